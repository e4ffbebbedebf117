"""What a lattice receiver assumes about the sums of digits."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from aircomp_jax._core.eager import compiled_once
from aircomp_jax.modem._lattice import IMPOSSIBLE, sum_distributions

PRIORS = ("learned", "uniform_digits", "flat")

_LEARNING_STEPS = 4
_FLAT_SHARE = 0.1
_PSEUDO_COUNT = 16


def log_of(probabilities: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    possible = probabilities > 0
    return jnp.where(possible, jnp.log(jnp.where(possible, probabilities, 1)), IMPOSSIBLE)


@compiled_once
def log_digit_prior(
    kind: str, log_likelihoods: Float[Array, "blocks levels k"], base: int, senders: Int[Array, ""]
) -> Float[Array, "#blocks levels 1"]:
    """The prior of each sum of `senders` digits.

    `uniform_digits` is the paper's (eq. 31). Devices' real updates are alike, so their digits agree far more
    often than it allows. `learned` starts from it and fits each block's own histogram by
    expectation-maximisation.
    """
    levels = log_likelihoods.shape[1]
    independent = jnp.asarray(sum_distributions(base, (levels - 1) // (base - 1)))[senders]
    possible = jnp.arange(levels) <= senders * (base - 1)
    flat = possible / possible.sum()
    if kind != "learned":
        return log_of(flat if kind == "flat" else independent)[None, :, None]
    start = ((1 - _FLAT_SHARE) * independent + _FLAT_SHARE * flat)[None, :, None]
    relative = log_likelihoods - log_likelihoods.max(1, keepdims=True)
    # One position with a NaN must not spoil the histogram of its whole block.
    likelihoods = jnp.exp(jnp.where(jnp.isnan(relative).any(1, keepdims=True), 0, relative)) + 1e-12

    def step(prior: Array, _: None) -> tuple[Array, None]:
        joint = likelihoods * prior
        counts = (joint / sum(jnp.split(joint, levels, axis=1))).sum(2, keepdims=True)
        return (counts + _PSEUDO_COUNT * start) / (likelihoods.shape[2] + _PSEUDO_COUNT), None

    return log_of(jax.lax.scan(step, start.repeat(len(likelihoods), 0), length=_LEARNING_STEPS)[0])
