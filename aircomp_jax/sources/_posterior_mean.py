"""The expected sums of digits, from a decoder's posteriors and a prior on model updates.

An update is small beside its range, so its upper digits all follow its sign. The prior says so: a value has
one of a few Laplace scales, common to the devices, and some number of the devices are positive. Given that
class the digits are independent, exactly so in base 2. The classes' shares are fitted to each frame.
Rotated values are Gaussian at every scale.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from aircomp_jax.sources._quantiser import Quantiser

_SCALES = np.array([*2.0 ** np.arange(-8, -1), np.inf])
"""Mean magnitudes, in units of the range. The last stands for uniform values."""
_FIRST_SHARES = 0.6 ** np.arange(len(_SCALES)) / (0.6 ** np.arange(len(_SCALES))).sum()
"""They lean to small scales, so that a frame which says little adds little noise."""
_TEMPERING = 0.8
"""An exponent on the evidence: a decoder that fails is surer than it should be."""
_FITTING_STEPS = 4
_PSEUDO_VALUES = 8
_SURPRISE = 2e-4
"""The chance that every class leaves for any sum."""
_TINY = 1e-12


@functools.partial(jax.jit, static_argnums=0)
def expected_sums(
    source: Quantiser,
    posterior: Float[Array, "blocks levels values digits"],
    senders: Int[Array, ""],
    trusted: Bool[Array, " blocks"],
) -> Float[Array, "blocks values digits"]:
    """Each digit sum's posterior mean. For a trusted block that is wholly certain, it is the decision."""
    levels = np.arange(posterior.shape[1], dtype=np.float32)[None, :, None, None]
    certain = trusted & (posterior.max(1) >= 1).all((1, 2))

    def plain() -> Array:
        return (posterior * levels).sum(1)

    def with_prior() -> Array:
        return jnp.where(certain[:, None, None], plain(), _under_prior(source, posterior, senders, trusted))

    return jax.lax.cond(certain.all(), plain, with_prior)


def _under_prior(source: Quantiser, posterior: Array, senders: Array, trusted: Array) -> Array:
    levels = np.arange(posterior.shape[1])
    top = senders * (source.base - 1)
    # The decoder's own prior is what its posteriors average to, and the scrambler makes it symmetric.
    assumed = posterior.mean((2, 3), keepdims=True)
    assumed = (assumed + assumed[:, (top - levels) % len(levels)]) / 2
    likelihoods = (posterior / (assumed + _SURPRISE) + _TINY) ** _TEMPERING
    laws = _sum_laws(source, len(levels), senders) + _SURPRISE
    both = jnp.stack([laws, laws * levels[None, None, None]])
    evidence, moments = jnp.einsum("wspdl,blvd->wdspbv", both, likelihoods, precision="highest")
    weights = _class_weights(jnp.log(evidence).sum(0), senders)
    # A decoder that is sure and wrong also gives digits that look uniform. Those say nothing of the value.
    junk = np.isinf(_SCALES)[:, None] & ~trusted[None]
    middle = senders * (_digit_laws(source)[:, -1].mean(0) @ np.arange(source.base))
    means = jnp.where(junk[None, :, None, :, None], middle[:, None, None, None, None], moments / evidence)
    return (weights[None] * means).sum((1, 2)).transpose(1, 2, 0)


def _class_weights(log_evidence: Float[Array, "scales positives blocks values"], senders: Array) -> Array:
    """P(class | value), by expectation-maximisation: of scales in each block, of signs in the frame."""
    _, seats, blocks, values = log_evidence.shape
    possible = (np.arange(seats) <= senders)[None, :, None, None]
    log_evidence = jnp.where(possible, log_evidence, -jnp.inf)
    evidence = jnp.exp(log_evidence - jax.lax.stop_gradient(log_evidence.max((0, 1), keepdims=True)))
    first_scales = jnp.asarray(_FIRST_SHARES)[:, None, None, None]
    first_signs = jax.scipy.stats.binom.pmf(np.arange(seats), senders, 0.5)[None, :, None, None] + _TINY

    def weigh(scales: Array, signs: Array) -> Array:
        joint = evidence * scales * signs
        return joint / joint.sum((0, 1), keepdims=True)

    def shares(weights: Array, axes: tuple[int, ...], count: int, before: Array) -> Array:
        return (weights.sum(axes, keepdims=True) + _PSEUDO_VALUES * before) / (count + _PSEUDO_VALUES)

    def refit(weights: Array, _: None) -> tuple[Array, None]:
        in_frame = shares(weights, (1, 2, 3), blocks * values, first_scales)
        signs = shares(weights, (0, 2, 3), blocks * values, first_signs)
        return weigh(shares(weights, (1, 3), values, in_frame), signs), None

    return jax.lax.scan(refit, weigh(first_scales, first_signs), length=_FITTING_STEPS)[0]


def _sum_laws(
    source: Quantiser, levels: int, senders: Array
) -> Float[Array, "scales positives digits levels"]:
    """P(digit sum | class): the senders' laws convolved, as a product of their transforms."""
    negative, positive = np.log(np.fft.rfft(_digit_laws(source), levels)[:, :, None] + _TINY)
    positives = np.arange((levels - 1) // (source.base - 1) + 1)[None, :, None, None]
    spectra = jnp.exp(positives * positive + jnp.maximum(senders - positives, 0) * negative)
    return jnp.maximum(jnp.fft.irfft(spectra, levels), 0)


@functools.lru_cache(maxsize=16)
def _digit_laws(source: Quantiser) -> Float[np.ndarray, "2 scales digits base"]:
    """The law of each digit of one device's value, if that is negative and if it is positive."""
    half = 2 ** (source.bits - 1)
    chances = source._magnitudes(_SCALES)
    chances /= chances.sum(1, keepdims=True)
    sides = np.stack([half - 1 - np.arange(half), half + np.arange(half)])
    digits = sides[:, None] // source.base ** np.arange(source.symbols_per_value)[:, None] % source.base
    return np.array(
        [[[np.bincount(digit, row, source.base) for digit in side] for row in chances] for side in digits]
    )
