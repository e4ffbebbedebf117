"""One-bit broadband digital aggregation (Zhu, Du, Gündüz and Huang), as Şahin, Everette and Hoque run it."""

from typing import Any, ClassVar

from jaxtyping import Array, Bool, Complex, Num, PRNGKeyArray

from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax._core.pytree import option, pytree
from aircomp_jax.channel._channel import Scalar
from aircomp_jax.schemes._uncoded import WidebandScheme, from_iq, to_iq
from aircomp_jax.schemes._votes import VoteScheme
from aircomp_jax.schemes.interface import Reception, Transmission
from aircomp_jax.transceiver._precoding import invert, power_control_bits, require_knowledge

_PAPER_TRUNCATION = 0.2


@pytree
class Obda(VoteScheme, WidebandScheme):
    """Two votes form a QPSK symbol, and the server takes the signs of what the air has added."""

    name: ClassVar[str] = "obda"

    precoding: str = option(
        "inversion: devices know their channels and undo them. none: they do not.", default="inversion"
    )
    truncation: Scalar | None = option(
        f"A device is silent where its power gain |h|² is below this ({_PAPER_TRUNCATION} unless given).",
        default=None,
        leaf=True,
        low=0,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("precoding", self.precoding, ("inversion", "none"))
        if self.truncation is not None and not self.device_csi:
            raise UsageError("truncation applies only to precoding=inversion.")

    @property
    def block_size(self) -> int:
        return 2 * self.subcarriers

    @property
    def sweep_blocks(self) -> int:
        # A carrier offset does more harm the longer the frame, so a sweep must send whole frames.
        return self.max_frame_blocks

    @property
    def device_csi(self) -> bool:
        return self.precoding == "inversion"

    def side_bits(self, blocks: int) -> int:
        return super().side_bits(blocks) + self.device_csi * power_control_bits(self.users)

    def modulate(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks symbols"],
        active: Bool[Array, " users"],
        knowledge: Complex[Array, "users #symbols subcarriers"] | None,
    ) -> Transmission:
        grid = to_iq(symbols) * 0.5**0.5
        if self.device_csi:
            truncation = _PAPER_TRUNCATION if self.truncation is None else self.truncation
            grid, _ = invert(grid, active, require_knowledge(knowledge), truncation)
        return Transmission(grid, announced=active)

    def detect(self, grid: Complex[Array, "symbols subcarriers"], announced: Any) -> Reception:
        return self.decide(from_iq(grid), announced)
