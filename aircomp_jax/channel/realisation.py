"""One draw of every device's channel, and what it does to a frame."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from aircomp_jax._core.fusion import without_fusion
from aircomp_jax._core.pytree import pytree
from aircomp_jax.channel._filters import carrier, convolve, frequency_response
from aircomp_jax.channel._oscillators import PhaseNoise
from aircomp_jax.channel._slow_motion import is_slow, superpose_slow_rays
from aircomp_jax.modem.ofdm import Ofdm

__all__ = ["Realisation"]


@pytree
class Realisation:
    """The channels of one frame. The axis of antennas is there only if the server has several.

    Attributes:
        gains: flat gains, or a gain for each symbol and subcarrier on a channel that exists only on the grid.
        taps: multipath and delay, laid out as in `filters.delay_taps`; None if there is neither.
        cfo: carrier offsets in cycles a sample, or None.
        knowledge: what each device believes its gains to be. It never holds the timing error, CFO or
            power error, unless a handshake has measured it.

    `gains` and `taps` are those of the frame's first sample. The methods follow Doppler and phase noise from
    there. After a handshake, all three parts include each device's correction of its carrier offset.

    >>> import numpy as np
    >>> halved = Realisation(np.full((2, 1, 1), 0.5j), None, None, np.ones((2, 1, 48)))
    >>> halved.superpose(np.ones((2, 3))).tolist()
    [1j, 1j, 1j]
    """

    gains: Complex[Array, "users *antennas #symbols #subcarriers"]
    taps: Complex[Array, "users *antennas taps"] | None
    cfo: Float[Array, " users"] | None
    knowledge: Complex[Array, "users *antennas #symbols subcarriers"]
    # With Doppler, the `gains`, `taps` and `cfo` of each ray, stacked. The channel is their sum.
    _rays: Any = dataclasses.field(default=None, kw_only=True, repr=False)
    # Whether `knowledge` is the same on all subcarriers.
    _flat: bool = dataclasses.field(default=False, kw_only=True, repr=False, metadata={"static": True})
    _phase_noise: PhaseNoise | None = dataclasses.field(default=None, kw_only=True, repr=False)
    # Each device's timing error, as a fraction of the largest.
    _timing: Any = dataclasses.field(default=None, kw_only=True, repr=False)

    def response(
        self, ofdm: Ofdm, symbols: int, start: int = 0
    ) -> Complex[Array, "users *antennas symbols subcarriers"]:
        """The gains on `symbols` symbols of `ofdm` that begin `start` samples into the frame.

        This is eq. 3 of You et al. It leaves out the leakage between subcarriers and symbols, which
        `superpose` has.
        """
        middles = start + ofdm.prefix + (ofdm.fft_size - 1) / 2 + np.arange(symbols) * ofdm.symbol_samples
        if self._phase_noise is not None:
            steady = dataclasses.replace(self, _phase_noise=None).response(ofdm, symbols, start)
            wander = self._phase_noise.at(middles[None])
            return steady * wander.reshape(len(steady), *[1] * (steady.ndim - 3), symbols, 1)
        if self._rays is not None:
            return self._over_rays(lambda ray: ray.response(ofdm, symbols, start))
        gains = self.gains
        if self.taps is not None:
            gains = gains * frequency_response(self.taps, ofdm.frequencies)[..., None, :]
        if self.cfo is not None:
            rotations = without_fusion(jnp.exp, 2j * jnp.pi * self.cfo[:, None] * middles[None])
            gains = gains * rotations.reshape(len(gains), *[1] * (gains.ndim - 3), symbols, 1)
        return jnp.broadcast_to(gains, (*gains.shape[:-2], symbols, len(ofdm.subcarriers)))

    def _separated(
        self, ofdm: Ofdm, symbols: int, start: int
    ) -> tuple["Realisation", Complex[Array, "users symbols"]] | None:
        """`response` as that of a channel that holds still, times each symbol's turn; or None if it moves."""
        if self._rays is not None or self.gains.shape[-2] > 1:
            return None
        oscillators = dataclasses.replace(self, gains=jnp.ones((len(self.gains), 1, 1), complex), taps=None)
        steady = dataclasses.replace(self, cfo=None, _phase_noise=None)
        return steady, oscillators.response(ofdm, symbols, start)[..., 0]

    def superpose(self, samples: Complex[Array, "users time"]) -> Complex[Array, "*antennas time"]:
        """What the server receives of all devices' `samples`, before noise."""
        if self._phase_noise is not None:
            wander = self._phase_noise.on_samples(samples.shape[1])
            return dataclasses.replace(self, _phase_noise=None).superpose(samples * wander)
        if self._rays is not None:
            return self._superpose_rays(samples)
        if self.gains.ndim == 4:
            # One antenna at a time: all devices' signals at all antennas would not fit in memory.
            return jax.lax.map(
                lambda own: dataclasses.replace(self, gains=own[0], taps=own[1]).superpose(samples),
                jax.tree.map(lambda part: part.swapaxes(0, 1), (self.gains, self.taps)),
            )
        flat = self.gains.reshape(len(samples), 1)
        arriving = samples * flat if self.taps is None else convolve(samples, self.taps * flat)
        if self.cfo is not None:
            arriving = arriving * carrier(self.cfo, samples.shape[1])
        return arriving.sum(0)

    @property
    def known_gains(self) -> Complex[Array, "users antennas #symbols bands"]:
        """`knowledge` with an axis of antennas, and one band for all subcarriers if they are alike."""
        knowledge = self.knowledge if self.knowledge.ndim == 4 else self.knowledge[:, None]
        return knowledge[..., :1] if self._flat else knowledge

    def with_path_loss(self, amplitudes: Float[Array, " users"]) -> "Realisation":
        """With each device's gains, and its knowledge of them, times its entry in `amplitudes`."""
        scale = jax.vmap(jnp.multiply)
        rays = self._rays and (jax.vmap(scale, (0, None))(self._rays[0], amplitudes), *self._rays[1:])
        gains, knowledge = scale(self.gains, amplitudes), scale(self.knowledge, amplitudes)
        return dataclasses.replace(self, gains=gains, knowledge=knowledge, _rays=rays)

    def _superpose_rays(self, samples: Complex[Array, "users time"]) -> Complex[Array, "*antennas time"]:
        gains, taps, shifts = self._rays

        def one_by_one() -> Array:
            return self._over_rays(lambda ray: ray.superpose(samples))

        def interpolated() -> Array:
            filters = (taps * gains[..., 0]).reshape(*shifts.shape, -1, taps.shape[-1])
            return superpose_slow_rays(samples, filters, shifts).reshape(*taps.shape[2:-1], -1)

        if taps is None or len(samples) == 1:  # There would be nothing to share.
            return one_by_one()
        return jax.lax.cond(is_slow(shifts, samples.shape[1]), interpolated, one_by_one)

    def _over_rays(self, effect: Callable[["Realisation"], Array]) -> Array:
        """One ray at a time, which bounds memory."""

        def add(total: Array, ray: tuple[Any, Any, Any]) -> tuple[Array, None]:
            return total + effect(Realisation(*ray, self.knowledge)), None

        like = jax.eval_shape(effect, dataclasses.replace(self, _rays=None))
        return jax.lax.scan(add, jnp.zeros(like.shape, complex), self._rays)[0]
