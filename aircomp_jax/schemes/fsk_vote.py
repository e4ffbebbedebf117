"""Majority vote by frequency-shift keying on OFDM (Şahin's demonstration, section III)."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import overrides
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import marked, option, pytree
from aircomp_jax._moved import moved_names
from aircomp_jax.frames import _ppdu as ppdu
from aircomp_jax.modem.dft_s_ofdm import contiguous_ofdm
from aircomp_jax.modem.ofdm import Ofdm
from aircomp_jax.schemes._energy_vote import EnergyVote

__all__ = ["FskVote"]

_SIZES = ("subcarriers", "fft_size", "prefix", "spacing_hz")
_MAX_FFT_SIZE = 16_384


def _size_option(text: str, low: int, high: int = _MAX_FFT_SIZE) -> Any:
    text += (
        " Give all of --subcarriers, --fft_size, --prefix and --spacing_hz. If you give none, the 20 MHz "
        "numerology of the scheme's original paper is used."
    )
    return marked(option(text, default=None, low=low, high=high), added=True, together=_SIZES)


@pytree
class FskVote(EnergyVote):
    """A position is one subcarrier (eqs. 4 to 6), by default in the numerology of the paper's radios.

    Attributes:
        users: devices that transmit at once.
        numerology, resource_blocks: another grid; see `RadioScheme`.
        absentee_threshold: a device abstains where its gradient's magnitude is below this.
        votes_for: in a sweep, so many devices vote +1 and the others -1. By default each tosses a coin.
        mapping: where a vote's two positions lie: "adjacent", in the two "halves" of an OFDM symbol, or
            "scattered" over the frame.
        downlink: in training, send the majority back by FSK too, so that each device keeps its own model.
        subcarriers, fft_size, prefix, spacing_hz: all four together give another grid, as for `Obda`.

    >>> import aircomp_jax as air
    >>> scheme = air.FskVote(users=5, mapping="halves")
    >>> scheme.block_size, scheme.positions(blocks=1)[0, :2].tolist()
    (96, [[0, 96], [1, 97]])
    """

    name: ClassVar[str] = "fsk_vote"
    radio_protocol: ClassVar[str | None] = "voting"

    downlink: bool = marked(
        option(
            "In training, also send the majority vote back to the devices by FSK. Each device then keeps its "
            "own copy of the model.",
            default=False,
        ),
        only="train",
    )

    subcarriers: int | None = _size_option(
        "The number of used subcarriers, which must be even. They are centred on DC.", low=2
    )
    fft_size: int | None = _size_option(
        "The FFT size: the number of samples in an OFDM symbol without its cyclic prefix.", low=2
    )
    prefix: int | None = _size_option("The length of the cyclic prefix, in samples.", low=0)
    spacing_hz: float | None = _size_option("The subcarrier spacing, in Hz.", low=1, high=1_000_000)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (sizes := self._own_sizes):
            return
        if self._chosen_ofdm is not None:
            raise UsageError(f"numerology sets the grid of {self.name}; leave out {', '.join(sizes)}.")
        if missing := [name for name in _SIZES if name not in sizes]:
            raise UsageError(f"With {', '.join(sizes)}, {self.name} needs {', '.join(missing)} too.")
        for name in ("subcarriers", "prefix"):
            if sizes[name] > sizes["fft_size"]:
                raise UsageError(f"{name}={sizes[name]} must be at most fft_size={self.fft_size}.")
        if sizes["subcarriers"] % 2:
            raise UsageError(f"A vote takes two subcarriers, so subcarriers={self.subcarriers} must be even.")

    @property
    def _own_sizes(self) -> dict[str, Any]:
        """A subclass that has its own `ofdm` may mean something else by these names."""
        if overrides(self, FskVote, "ofdm"):
            return {}
        return {name: getattr(self, name) for name in _SIZES if getattr(self, name) is not None}

    @property
    def ofdm(self) -> Ofdm:
        return self._chosen_ofdm or (contiguous_ofdm(**sizes) if (sizes := self._own_sizes) else ppdu.OFDM)

    @property
    def block_size(self) -> int:
        return len(self.ofdm.subcarriers) // 2

    @property
    def max_frame_blocks(self) -> int:
        return self.fitting_symbols(320)

    def fill(self, phasors: Complex[Array, "users blocks positions"]) -> Array:
        if spare := len(self.ofdm.subcarriers) % 2:  # The odd subcarrier stays empty.
            phasors = jnp.pad(phasors, [(0, 0), (0, 0), (0, spare)]) * (1 + 0.5 / self.block_size) ** 0.5
        return phasors * 2**0.5

    def energies(self, grid: Complex[Array, "blocks subcarriers"]) -> Float[Array, "blocks positions"]:
        return power(grid)[:, : 2 * self.block_size]

    @property
    def broadcasts_majority(self) -> bool:
        return self.downlink

    def downlink_scheme(self) -> "FskVote":
        return dataclasses.replace(self, users=1, absentee_threshold=0.0, votes_for=None)


__getattr__ = moved_names(__name__)
