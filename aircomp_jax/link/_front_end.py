"""The C++ form of the way from the devices' grids to the server's noisy samples, and where it may serve.

`Air.radiate` and `Air.capture` are its specification, and serve wherever this file does not say otherwise.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from aircomp_jax._core.eager import is_staging
from aircomp_jax._core.extensible import latest_of, overrides
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._filters import PRECURSOR
from aircomp_jax.channel._threefry import is_threefry
from aircomp_jax.channel.realisation import Realisation
from aircomp_jax.decoders import _native
from aircomp_jax.frames._uplink import Layout
from aircomp_jax.modem.ofdm import Ofdm
from aircomp_jax.schemes.interface import RadioScheme

# Settings of a channel that act only through gains, taps and carrier offsets. Any other, such as the
# amplifier, Doppler or one that is added later, keeps the plain form.
_KNOWN_SETTINGS = {
    *("name", "_own", "_filled", "phase_deg", "delay_spread_ns", "rician_k_db", "keep_levels", "antennas"),
    *("cfo_hz", "delay_ns", "delay_room_ns", "power_spread_db"),
    *("device_csi_error_db", "correlation", "csi_age", "linewidth_hz"),
}
_KNOWN_PARTS = {"gains", "taps", "cfo", "knowledge", "_flat", "_timing", "_phase_noise"}
_FFT_SIZES = [2**bits for bits in range(4, 17)]
_MAX_TAPS = 72
"""The kernel's work grows with the taps, and that of the plain form's overlap-save filter hardly does."""
_MIN_SYMBOLS = 4
"""It transforms many symbols side by side, so the plain form is faster on a frame with fewer."""
_MAX_SAMPLES = 2**30


@dataclasses.dataclass(frozen=True)
class FrontEnd:
    """The kernel of `_native/front_end.h`, for frames of one `layout` in windows of so many samples."""

    layout: Layout
    window: int

    def __call__(
        self,
        grid: Complex[Array, "users symbols subcarriers"],
        active: Bool[Array, " users"],
        realisation: Realisation,
        start: Int[Array, ""],
        noise_key: PRNGKeyArray,
        noise_power: Float[Array, ""],
    ) -> Complex[Array, "*antennas window"]:
        (ofdm, pilots, preamble, slots, fill), users = self.layout, len(grid)
        grid, antennas = fill(grid), realisation.gains.shape[1:-2]
        if realisation._phase_noise is not None:  # The caller has made sure that it is steady.
            middles = (np.arange(grid.shape[1]) + 0.5) * ofdm.symbol_samples
            grid = grid * realisation._phase_noise.at(middles[None])[..., None]
        responses, precursor = realisation.gains[..., 0], 0
        if realisation.taps is not None:
            responses, precursor = realisation.taps * responses, PRECURSOR
        responses = responses.reshape(users, -1, responses.shape[-1])
        arrays = (
            jax.random.key_data(noise_key),
            jnp.asarray(grid, np.complex64),
            pilots.astype(np.complex64),
            np.array(ofdm.subcarriers, np.int32) % ofdm.fft_size,
            preamble.astype(np.complex64),
            slots.astype(np.complex64),
            jnp.asarray(active, bool),
            jnp.asarray(responses, np.complex64),
            jnp.zeros(users) if realisation.cfo is None else realisation.cfo,
            start,
        )
        (samples,) = _native.call(
            "capture",
            [((responses.shape[1], self.window), np.complex64)],
            _varying_with(arrays, jnp.sqrt(noise_power)),
            *arrays,
            fft_size=ofdm.fft_size,
            prefix=ofdm.prefix,
            precursor=precursor,
        )
        return samples.reshape(*antennas, self.window)


def front_end_for(
    scheme: RadioScheme, channel: Any, key: PRNGKeyArray, grid: Array, realisation: Realisation
) -> FrontEnd | None:
    """The kernel for this frame, or None unless it is there and knows all that happens to the frame."""
    single_precision = jax.dtypes.canonicalize_dtype(float) == np.float32
    if not (is_staging() and single_precision and is_threefry(key) and _knows(channel, realisation)):
        return None
    symbols = grid.shape[1]
    layout = _layout_of(scheme, symbols)
    if (
        layout is None
        or symbols < _MIN_SYMBOLS
        or not _can_modulate(layout.ofdm)
        or _native.status().obstacle
    ):
        return None
    if realisation._phase_noise is not None and (layout.pilots.size or layout.preamble.size):
        return None  # Phase noise reaches the kernel only through the grid.
    window = layout.samples + scheme.search_samples
    return FrontEnd(layout, window) if 0 < window * channel.antennas <= _MAX_SAMPLES else None


def native_on_cpu(native: Callable[..., Array], plain: Callable[..., Array]) -> Callable[..., Array]:
    """`plain`, as `native` where a program is lowered for a CPU and needs no gradient of it."""
    chosen = jax.custom_jvp(
        lambda *arguments: jax.lax.platform_dependent(*arguments, cpu=native, default=plain)
    )
    chosen.defjvp(functools.partial(jax.jvp, plain))
    return chosen


def _knows(channel: Any, realisation: Realisation) -> bool:
    return (
        type(channel) is Channel
        and _given(channel) <= _KNOWN_SETTINGS
        and _given(realisation) <= _KNOWN_PARTS
        and realisation.gains.shape[-2:] == (1, 1)
        and (realisation.taps is None or realisation.taps.shape[-1] <= _MAX_TAPS)
    )


def _given(instance: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(instance) if getattr(instance, field.name) is not None}


def _layout_of(scheme: RadioScheme, symbols: int) -> Layout | None:
    """That of the scheme's frames, or None if it has a waveform of its own."""
    if overrides(scheme, RadioScheme, "waveforms"):
        return None
    if not overrides(scheme, RadioScheme, "transmit"):
        return Layout(
            scheme.ofdm, np.zeros((scheme.users, symbols, 0)), np.zeros(0), np.zeros((scheme.users, 0))
        )
    if latest_of(scheme, "transmit", "_frame_layout") == {"transmit", "_frame_layout"}:
        return scheme._frame_layout(symbols)  # type: ignore[attr-defined]
    return None


def _can_modulate(ofdm: Ofdm) -> bool:
    return (
        type(ofdm) is Ofdm
        and ofdm.fft_size in _FFT_SIZES
        and 0 <= ofdm.prefix <= ofdm.fft_size
        and len(ofdm.subcarriers) <= ofdm.fft_size
    )


def _varying_with(arrays: tuple[Any, ...], value: Array) -> Array:
    """Under `shard_map` a kernel's result varies over the devices as its first input does."""
    for array in arrays if jax.sharding.get_abstract_mesh().manual_axes else ():
        value = jnp.where(jnp.ones_like(array, bool, ()), value, value)
    return value
