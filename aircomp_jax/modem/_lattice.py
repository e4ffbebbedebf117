"""Nested cubic lattice modulation (Xie et al., section IV), in units of the fine lattice's spacing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

IMPOSSIBLE = -1e4
"""Stands for the logarithm of zero."""


def centred(residues: Int[Array, "*shape"], modulus: int) -> Int[Array, "*shape"]:
    """The points of the shaping cell [-q/2, q/2) with these residues: eq. 25, times q."""
    return (residues + modulus // 2) % modulus - modulus // 2


def to_points(coordinates: Float[Array, "*batch n"], dimensions: int) -> Complex[Array, "*batch uses"]:
    """With two dimensions, the first half of the coordinates goes on I and the second on Q."""
    return coordinates.astype(complex) if dimensions == 1 else jax.lax.complex(*jnp.split(coordinates, 2, -1))


def to_coordinates(points: Complex[Array, "*batch uses"], dimensions: int) -> Float[Array, "*batch n"]:
    """Inverts `to_points`."""
    return points.real if dimensions == 1 else jnp.concatenate([points.real, points.imag], axis=-1)


@functools.lru_cache(maxsize=16)
def sum_distributions(alphabet: int, users: int) -> np.ndarray:
    """[users + 1, users (alphabet - 1) + 1]: row m is the law of a sum of m uniform digits (eq. 31)."""
    rows = [np.eye(1, users * (alphabet - 1) + 1)[0]]
    for _ in range(users):
        rows.append(np.convolve(rows[-1], np.ones(alphabet) / alphabet)[: len(rows[0])])
    return np.array(rows)


def residue_log_likelihoods(
    received: Float[Array, "blocks n"],
    precision: Float[Array, "blocks n"],
    modulus: int,
    shift: Int[Array, " n"],
    log_prior: Float[Array, " sums"] | None = None,
) -> Float[Array, "blocks q n"]:
    """log p(received | the sum of the points is `shift` + v modulo q), for each v.

    Without `log_prior` this is the wrapped Gaussian of a receiver that takes the modulo (eq. 30, with the
    images that it omits). With it, each image is weighed by the chance of that very sum, counted from zero.

    Args:
        precision: one over the noise variance, or zero at an erasure.
    """
    residues = shift[None, None] + np.arange(modulus)[None, :, None]
    offset = jax.lax.stop_gradient(received)[:, None] - residues
    nearest = jnp.round(offset / modulus)
    # Beyond the two closest images, terms count only at an SNR far below that at which any code works.
    images = (nearest, nearest + jnp.where(offset > nearest * modulus, 1, -1))
    terms = []
    for image in images:
        total = residues + image * modulus
        term = -0.5 * (received[:, None] - total) ** 2 * precision[:, None]
        if log_prior is not None:
            term += jnp.pad(log_prior, 1, constant_values=IMPOSSIBLE)[
                (total + 1).clip(0, len(log_prior) + 1).astype(int)
            ]
        terms.append(term)
    return jnp.where(precision[:, None] > 0, jnp.logaddexp(*terms), 0)
