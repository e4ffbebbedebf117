"""Random complex values, and the conventions that tie noise power to SNR."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray, UInt32

from aircomp_jax._core.fusion import without_fusion
from aircomp_jax.channel._threefry import random_words

__all__ = ["complex_normal", "ebn0_to_snr_db", "noise_power", "random_phasors", "to_total_db"]

MIN_NOISE_POWER = 1e-20
"""Keeps likelihoods finite in single precision at any SNR."""


def noise_power(snr_db: ArrayLike, users: int, snr_per: str = "total") -> Float[Array, "..."]:
    """N0, the complex noise power on a sample or subcarrier, for `users` devices received at unit power.

    With `snr_per="total"`, `snr_db` is users / N0 (You et al.); with `"user"` it is 1 / N0 (Şahin).

    >>> import jax
    >>> round(jax.jit(noise_power)(10.0, users=4).item(), 3)
    0.4
    """
    signal_power = users if snr_per == "total" else 1
    return jnp.maximum(signal_power * 10 ** (-jnp.asarray(snr_db, float) / 10), MIN_NOISE_POWER)


def to_total_db(users: int, snr_per: str) -> float:
    """The decibels to add to an SNR in the convention `snr_per` to get the total SNR of `users` devices.

    >>> to_total_db(100, "user"), to_total_db(100, "total")
    (20.0, 0.0)
    """
    return 10 * math.log10(users) if snr_per == "user" else 0.0


def ebn0_to_snr_db(ebn0_db: float, bits_per_use: float, users: int = 1) -> float:
    """The total SNR in dB at which each of `users` devices has an Eb/N0 of `ebn0_db`.

    Each sends `bits_per_use` source bits per subcarrier.

    >>> float(ebn0_to_snr_db(3.0, bits_per_use=0.5, users=2))
    3.0
    """
    return ebn0_db + 10 * np.log10(bits_per_use * users)


def random_phasors(key: PRNGKeyArray, shape: tuple[int, ...]) -> Complex[Array, "..."]:
    """An array of this `shape` of independent points, uniform on the unit circle, drawn with `key`.

    >>> import jax, numpy as np
    >>> phasors = jax.jit(random_phasors, static_argnums=1)(jax.random.key(0), (3,))
    >>> np.abs(phasors).round(3).tolist()
    [1.0, 1.0, 1.0]
    """
    words = random_words(key, math.prod(shape))
    return jax.lax.complex(*without_fusion(_cosine_and_sine, words)).reshape(shape)


def complex_normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Complex[Array, "..."]:
    """An array of this `shape` of independent CN(0, 1) values, drawn with `key`.

    It uses Box and Muller's method. The tails reach 6.7 standard deviations.

    >>> import jax, numpy as np
    >>> noise = jax.jit(complex_normal, static_argnums=1)(jax.random.key(0), (10_000,))
    >>> round(np.asarray(noise).var().item(), 1)
    1.0
    """

    def parts(words: UInt32[Array, "2 count"]) -> tuple[Array, Array]:
        radius = jnp.sqrt(jnp.abs(jnp.log((words[0].astype(float) + 0.5) * 2.0**-32)))
        cosine, sine = _cosine_and_sine(words[1])
        return radius * cosine, radius * sine

    words = random_words(key, 2 * math.prod(shape)).reshape(2, -1)
    return jax.lax.complex(*without_fusion(parts, words)).reshape(shape)


def _cosine_and_sine(words: UInt32[Array, " count"]) -> tuple[Array, Array]:
    """Of a uniform angle, to 5e-7: a series for a quarter of it, doubled twice. Unlike `sin`, it is fast."""
    quarter = jax.lax.bitcast_convert_type(words, jnp.int32).astype(float) * (np.pi / 2**33)
    square = quarter * quarter
    cosine = sine = jnp.ones_like(square)
    for n in (8, 6, 4, 2):
        cosine, sine = 1 - cosine * square * (1 / (n * (n - 1))), 1 - sine * square * (1 / (n * (n + 1)))
    sine *= quarter
    for _ in range(2):
        cosine, sine = (cosine - sine) * (cosine + sine), 2 * cosine * sine
    return cosine, sine
