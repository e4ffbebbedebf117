"""One-bit broadband digital aggregation (Zhu, Du, Gündüz and Huang), as Şahin, Everette and Hoque run it."""

from typing import Any, ClassVar

from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Num, PRNGKeyArray

from aircomp_jax._core.pytree import Scalar, pytree
from aircomp_jax.modem._constellations import from_iq, qpsk
from aircomp_jax.schemes._precoded import Precoded, precoding_option, truncation_option
from aircomp_jax.schemes._uncoded import WidebandScheme
from aircomp_jax.schemes._votes import VoteScheme
from aircomp_jax.schemes.interface import Reception, Transmission
from aircomp_jax.transceiver import Csit
from aircomp_jax.transceiver._precoding import power_control_bits

__all__ = ["Obda"]

_PAPER_TRUNCATION = 0.2


@pytree
class Obda(Precoded, VoteScheme, WidebandScheme):
    """Two votes form a QPSK symbol, and the server takes the signs of what the air has added.

    Attributes:
        users: devices that transmit at once.
        numerology, resource_blocks: another grid; see `RadioScheme`.
        subcarriers, spacing_hz: how many subcarriers are centred on DC, and the distance between them.
        fft_size, prefix: in samples.
        absentee_threshold: a device abstains where its gradient's magnitude is below this.
        votes_for: in a sweep, so many devices vote +1 and the others -1. By default each tosses a coin.
        precoding: "inversion" of the channel, "none", or a design as for `Analog`.
        truncation: with inversion, a device is silent where its power gain |h|² is below this; by default
            0.2.

    >>> import aircomp_jax as air
    >>> scheme = air.Obda(users=25, subcarriers=1200)
    >>> scheme.block_size, scheme.device_csi
    (2400, True)
    """

    name: ClassVar[str] = "obda"

    precoding: Any = precoding_option("inversion", "none", "uniform_forcing", "minimum_mse")
    truncation: Scalar | None = truncation_option(f"The default is {_PAPER_TRUNCATION}.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_precoding()

    @property
    def block_size(self) -> int:
        return 2 * self.subcarriers

    @property
    def sweep_blocks(self) -> int:
        # A carrier offset does more harm the longer the frame, so a sweep must send whole frames.
        return self.max_frame_blocks

    def side_bits(self, blocks: int) -> int:
        return self._alignment_bits

    @property
    def _alignment_bits(self) -> int:
        """The server needs no map of who is truncated, since it only takes signs."""
        return self.users + (power_control_bits(self.users) if self.precoding == "inversion" else 0)

    def _default_truncation(self, noise_power: Float[Array, ""] | None) -> ArrayLike:
        return _PAPER_TRUNCATION

    def _modulate(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks block_size"],
        active: Bool[Array, " users"],
        csit: Csit,
    ) -> Transmission:
        if not self.device_csi:
            return Transmission(qpsk(symbols), announced=active)
        grid, alignment = self._precode(qpsk(symbols), active, csit)
        return Transmission(grid, announced=alignment if self.needs_gain_reports else active)

    def detect(self, grid: Complex[Array, "symbols subcarriers"], announced: Any) -> Reception:
        return self.decide(from_iq(grid), announced.senders if self.needs_gain_reports else announced)
