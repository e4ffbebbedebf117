"""What the schemes share whose devices precode: by channel inversion, or by a design with a beam."""

import dataclasses
import typing
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Num, PRNGKeyArray

from aircomp_jax._compat import carried_csit, modulate_as_released, scheme_with
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import overrides
from aircomp_jax._core.pytree import marked, option
from aircomp_jax.channel._channel import Channel
from aircomp_jax.schemes.interface import RadioScheme, Transmission
from aircomp_jax.transceiver import Csit
from aircomp_jax.transceiver._designs import DESIGNS, minimum_mse
from aircomp_jax.transceiver._precoding import Alignment, alignment_bits

_PRECODINGS = {
    "inversion": "each device inverts its own channel",
    "none": "the devices do not precode",
    "random": "each subcarrier starts the frame with a random phase, as in Analog-Random-CFO of You et al",
    "uniform_forcing": "the server uses a receive beamformer, and each device inverts the resulting channel "
    "within its power limit",
    "minimum_mse": "the transmit powers and the receive beamformer minimise the MSE, which biases the sum",
}


def precoding_option(*choices: str, default: str | None = "inversion", remark: str = "") -> Any:
    """The field `precoding` of a `Precoded` scheme."""
    text = " ".join(f"{choice}: {_PRECODINGS[choice]}." for choice in choices)
    text += f" You can also give your own transceiver design, a function, as file.py:name. {remark}"
    return marked(option(text.strip(), default=default), choices=choices, takes_function=True)


def truncation_option(remark: str) -> Any:
    """The field `truncation` of a `Precoded` scheme."""
    text = (
        "The threshold of truncated channel inversion. A device is silent on subcarriers where its power "
        f"gain |h|² is below this value. {remark}"
    )
    return marked(option(text, default=None, leaf=True, low=0), needs=("precoding", ("inversion", None)))


class Precoded(RadioScheme if typing.TYPE_CHECKING else object):  # type: ignore[misc]
    """Each scheme declares the two fields itself, since their place among its arguments is fixed."""

    precoding: Any
    truncation: Any

    _whole_sums: ClassVar[bool] = False
    """Whether the receiver rounds, and so cannot live with a biased design."""
    _inverts_to_first_antenna: ClassVar[bool] = False
    """Whether it has a use for further antennas without a beam."""
    _RECEIVERS: ClassVar[tuple[str, ...]] = ("receive_array", "_detect_array", "receive_grid")

    @property
    def device_csi(self) -> bool:
        """Whether devices must know their channels."""
        return self.precoding == "inversion" or self.needs_gain_reports

    @property
    def power_is_limit(self) -> bool:
        """Whether each device's mean power is at most 1, as under a design."""
        return self.needs_gain_reports

    @property
    def needs_gain_reports(self) -> bool:
        """Whether `precoding` is a design of powers and a beam."""
        return callable(self.precoding) or self.precoding in DESIGNS

    def at_noise(self, noise_power: Float[Array, ""]) -> Self:
        """The scheme with its design, or its default truncation, set up for this `noise_power` (N0)."""
        if self.needs_gain_reports:
            return scheme_with(self, _noise_power=noise_power)
        return scheme_with(self, truncation=self._threshold(Csit(noise_power=noise_power)))

    def modulate(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks block_size"],
        active: Bool[Array, " users"],
        knowledge: Complex[Array, "users #symbols subcarriers"] | None,
    ) -> Transmission:
        """The `active` devices' `symbols`, precoded with their `knowledge`; `key` is for what they draw."""
        return self._modulate(key, symbols, active, carried_csit(self, Csit(), knowledge))

    def modulate_with_csit(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks block_size"],
        active: Bool[Array, " users"],
        csit: Csit,
    ) -> Transmission:
        """`modulate` of `key`, `symbols` and `active`, with the whole `csit`."""
        if csit.error_power is not None and csit.noise_power is not None and not self.needs_gain_reports:
            # The default truncation takes the devices' errors for noise that no repeat averages out.
            errors = self.users * self._averaged_repeats * csit.error_power
            csit = dataclasses.replace(csit, noise_power=csit.noise_power + errors)
        if overrides(self, Precoded, "modulate") or overrides(self, Precoded, "at_noise"):
            return modulate_as_released(self, key, symbols, active, csit)
        return self._modulate(key, symbols, active, csit)

    def check_channel(self, channel: Channel) -> None:
        """Refuses a design for a `channel` that changes with every symbol."""
        if self.needs_gain_reports and channel.changes_every_symbol(self.users, self.ofdm):
            raise UsageError(
                f"The {channel.name} channel changes with every symbol, but a transceiver design is fixed "
                "for a frame; choose flat, or precoding=inversion."
            )

    def check_antenna_count(self, antennas: int) -> None:
        """Refuses several `antennas` without a beam."""
        if antennas > 1 and not (self.needs_gain_reports or self._inverts_to_first_antenna):
            raise UsageError(
                f"Without a receive beamformer the {self.name} scheme receives on one antenna; give "
                "precoding=uniform_forcing, or a channel with one antenna."
            )
        super().check_antenna_count(antennas)

    def _modulate(self, key: PRNGKeyArray, symbols: Array, active: Array, csit: Csit) -> Transmission:
        raise NotImplementedError

    def _default_truncation(self, noise_power: Float[Array, ""] | None) -> ArrayLike:
        """The noise is None if `modulate` is called without `at_noise`."""
        raise NotImplementedError

    @property
    def _averaged_repeats(self) -> int:
        return 1

    @property
    def _alignment_bits(self) -> int:
        """Of a frame. The link counts a design's own."""
        return (
            self.users if self.needs_gain_reports else alignment_bits(self.users, len(self.ofdm.subcarriers))
        )

    def _check_precoding(self) -> None:
        if self._whole_sums and self.precoding in ("minimum_mse", minimum_mse):
            raise UsageError(
                f"{self.name} rounds its sums to whole numbers, so it needs unbiased sums, but "
                "precoding=minimum_mse is biased; use uniform_forcing."
            )
        if self.truncation is not None and self.precoding not in (None, "inversion"):
            raise UsageError("truncation applies only to precoding=inversion.")

    def _threshold(self, csit: Csit) -> ArrayLike:
        if self.truncation is None:
            return self._default_truncation(csit.noise_power)
        return csit.threshold(self.truncation)

    def _precode(
        self, grid: Complex[Array, "users symbols subcarriers"], active: Bool[Array, " users"], csit: Csit
    ) -> tuple[Complex[Array, "users symbols subcarriers"], Any]:
        """`grid` as the devices send it, and what the server must know of that."""
        if not self.needs_gain_reports:
            return csit.invert(grid, active, self._threshold(csit))
        if csit.noise_power is not None:
            csit = dataclasses.replace(csit, noise_power=csit.noise_power / self._averaged_repeats)
        return csit.beamform(grid, active, DESIGNS.get(self.precoding, self.precoding))

    def _combine(
        self, grid: Complex[Array, "antennas symbols subcarriers"], announced: Any
    ) -> Complex[Array, "symbols subcarriers"]:
        return self._alignment(announced).combine(grid) if self.needs_gain_reports else grid[0]

    def _noise_gain(self, announced: Any) -> Float[Array, "1 #subcarriers"]:
        """Of `_combine`. It is never zero, since a decoder divides by it."""
        gain = announced.noise_gain if self.needs_gain_reports else jnp.ones((1, 1))
        return jnp.where(gain > 0, gain, 1)

    def _alignment(self, announced: Alignment | None) -> Alignment:
        if announced is None:
            raise UsageError(f"The {self.name} receiver needs the frame's announced amplitude and senders.")
        return announced
