"""What the schemes share whose devices align their channels: by inversion, or by a design with a beam."""

import copy
import typing
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import marked, option
from aircomp_jax.channel._channel import Channel
from aircomp_jax.schemes.interface import Load, RadioScheme
from aircomp_jax.transceiver._beamforming import beamform
from aircomp_jax.transceiver._designs import DESIGNS, minimum_mse
from aircomp_jax.transceiver._precoding import Alignment, alignment_bits, invert

_PRECODINGS = {
    "inversion": "devices know their channels and undo them",
    "none": "they do not",
    "random": "each subcarrier starts the frame at a random phase, as in You et al.'s Analog-Random-CFO",
    "uniform_forcing": "inversion behind a receive beam, under each device's power limit",
    "minimum_mse": "the powers and the beam of least MSE, which is biased",
}


def precoding_option(*choices: str, default: str | None = "inversion", remark: str = "") -> Any:
    """The field `precoding` of an `Aligning` scheme."""
    text = " ".join(f"{choice}: {_PRECODINGS[choice]}." for choice in choices)
    text += f" Or a function of yours, as file.py:name. {remark}"
    return marked(option(text.strip(), default=default), choices=choices, takes_function=True)


def truncation_option(remark: str) -> Any:
    """The field `truncation` of an `Aligning` scheme."""
    text = f"A device is silent where its power gain |h|² is below this. {remark}"
    return marked(option(text, default=None, leaf=True, low=0), needs=("precoding", ("inversion", None)))


class Aligning(RadioScheme if typing.TYPE_CHECKING else object):  # type: ignore[misc]
    """Each scheme declares the two fields itself, since their place among its arguments is fixed."""

    precoding: Any
    truncation: Any

    _whole_sums: ClassVar[bool] = False
    """Whether the receiver rounds, and so cannot live with a biased design."""
    _inverts_to_first_antenna: ClassVar[bool] = False
    """Whether it has a use for further antennas without a beam."""
    _RECEIVERS: ClassVar[tuple[str, ...]] = ("receive_grid",)

    # What `at_noise` and `_knowing` have told it.
    _noise_power = _gains = _max_power = _load = None

    @property
    def device_csi(self) -> bool:
        """Whether devices must know their channels."""
        return self.precoding == "inversion" or self._designs

    @property
    def power_is_limit(self) -> bool:
        """Whether each device's mean power is at most 1, as under a design."""
        return self._designs

    def at_noise(self, noise_power: Float[Array, ""]) -> Self:
        """The scheme with its design, or its default truncation, set up for this `noise_power` (N0)."""
        if self._designs:
            return self._told(_noise_power=noise_power / self._averaged_repeats)
        return self._told(truncation=self._truncation(self._best_truncation(noise_power)))

    def check_channel(self, channel: Channel) -> None:
        """Refuses a design for a `channel` that changes with every symbol."""
        if self._designs and channel._changes_every_symbol(self.users, self.ofdm):
            raise UsageError(
                f"The {channel.name} channel changes with every symbol, and a design holds for a frame; "
                "choose flat, or precoding=inversion."
            )

    def _best_truncation(self, noise_power: Float[Array, ""]) -> Any:
        raise NotImplementedError

    @property
    def _averaged_repeats(self) -> int:
        return 1

    @property
    def _designs(self) -> bool:
        return callable(self.precoding) or self.precoding in DESIGNS

    @property
    def _limited(self) -> bool:
        return self._max_power is not None

    @property
    def _rows(self) -> Bool[Array, " symbols"] | None:
        """Those that a device's mean power is taken over, unless all are."""
        return self._load and self._load.rows

    @property
    def _alignment_bits(self) -> int:
        """Of a frame. The link counts a design's own."""
        return self.users if self._designs else alignment_bits(self.users, len(self.ofdm.subcarriers))

    def _check_precoding(self) -> None:
        if self._whole_sums and self.precoding in ("minimum_mse", minimum_mse):
            raise UsageError(
                f"{self.name} needs whole sums, and precoding=minimum_mse is biased; use uniform_forcing."
            )
        if self.truncation is not None and self.precoding not in (None, "inversion"):
            raise UsageError("truncation applies only to precoding=inversion.")

    def _require_antennas(self, antennas: int, served: bool = True) -> None:
        if antennas > 1 and not (self._designs or self._inverts_to_first_antenna):
            raise UsageError(
                f"Without a beam the {self.name} scheme receives on one antenna; give "
                "precoding=uniform_forcing, or leave antennas out."
            )
        super()._require_antennas(antennas, served)

    def _with_edge(self, at_edge: Float[Array, " users"]) -> Self:
        """Devices know their gains times their powers, and a given truncation is of the gains alone."""
        return (
            self
            if self.truncation is None
            else self._told(truncation=self.truncation * at_edge[:, None, None])
        )

    def _knowing(
        self, gains: Complex[Array, "users antennas #symbols bands"], max_power: Any, load: Load | None
    ) -> Self:
        return self._told(_gains=gains, _max_power=max_power, _load=load)

    def _told(self, **facts: Any) -> Self:
        scheme: Any = copy.copy(self)
        vars(scheme).update(facts)
        return scheme

    def _truncation(self, default: ArrayLike) -> ArrayLike:
        return default if self.truncation is None else self.truncation

    def _aligned(
        self,
        grid: Complex[Array, "users symbols subcarriers"],
        active: Bool[Array, " users"],
        knowledge: Complex[Array, "users #symbols subcarriers"] | None,
        truncation: ArrayLike | None = None,
    ) -> tuple[Complex[Array, "users symbols subcarriers"], Any]:
        """`grid` as the devices send it, and what the server must know of that."""
        if not self._designs:
            truncation = self._truncation(0.0) if truncation is None else truncation
            return invert(grid, active, knowledge, truncation, self._limited, self._rows)
        if self._noise_power is None or knowledge is None:
            raise UsageError(
                "A design needs the channels and the noise: call at_noise(N0).modulate with both."
            )
        gains: Any = jnp.asarray(knowledge)[:, None] if self._gains is None else self._gains
        max_power = jnp.ones(self.users) if self._max_power is None else self._max_power
        design = DESIGNS.get(self.precoding, self.precoding)
        return beamform(design, grid, active, gains[:, :, 0], self._noise_power, max_power, self._rows)


def stand_ins(
    alignment: Alignment | None,
) -> tuple[Float[Array, "#symbols subcarriers"], Float[Array, "users #symbols subcarriers"]]:
    """How many devices are heard on each subcarrier, and how many senders each of them stands for."""
    if alignment is None:
        raise UsageError("This receiver needs the frame's announced amplitude and senders.")
    heard = alignment.heard.sum(0, dtype=float)
    return heard, alignment.heard * (alignment.senders.sum() / jnp.maximum(heard, 1))[None]
