"""Vector quantisers: a codebook that one device fits in each round, and a fixed one for rotated values."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.pytree import pytree, static
from aircomp_jax._core.sequences import shared_words
from aircomp_jax.sources._gaussian import ForGaussians
from aircomp_jax.sources._interface import Source

_NUMBER_BITS = 32
_MAX_FITTED = 8192
"""Vectors that a codebook is fitted to. A longer update gives a random sample."""
_SAFE_BITS_PER_VALUE = 0.3
"""The authors' rate. Below about 0.25, a vector is farther from its nearest random centroid than from 0."""
_CANDIDATES = 6
"""For each centroid of k-means++. The authors' scikit-learn draws as many for their 64."""
_MEASURED_VALUES, _VECTORS_AT_ONCE = 2**18, 1024


@pytree
class _Centroids(Source):
    """A vector's symbols are one-hot, for its nearest centroid. Their sums count each centroid's devices."""

    centroids: Float[Any, "centroids values"]

    @property
    def vector_size(self) -> int:
        return self.centroids.shape[1]

    @property
    def symbols_per_value(self) -> int:
        return len(self.centroids)

    @property
    def information_bits_per_symbol(self) -> float:
        return float(np.log2(len(self.centroids)) / len(self.centroids))

    def encode(
        self, key: PRNGKeyArray, values: Float[Array, "*batch values"]
    ) -> Int[Array, "*batch vectors centroids"]:
        unit = _unit(self.centroids)
        return _nearest(
            values.reshape(*values.shape[:-1], -1, self.vector_size) / unit, self.centroids / unit
        )

    def decode(
        self, sums: Num[Array, "*batch vectors centroids"], senders: Int[Array, ""]
    ) -> Float[Array, "*batch values"]:
        return jnp.tensordot(sums, self.centroids, 1, precision="highest").reshape(*sums.shape[:-2], -1)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Num[Array, "users blocks symbols"]:
        """Uniform indices."""
        count = len(self.centroids)
        indices = jax.random.randint(key, (*shape[:-1], shape[-1] // count), 0, count)
        return jax.nn.one_hot(indices, count, dtype=int).reshape(shape)

    def errors(self, sums: Num[Array, "*shape"], truth: Num[Array, "*shape"]) -> tuple[Array, Array]:
        """An estimate is wrong unless the true count is the whole number nearest to it."""
        return super().errors(jnp.round(sums), truth)


@pytree
class Codebook(_Centroids):
    """One device fits it anew in each round. It carries the scale, so tensors have no ranges of their own.

    Attributes:
        kmeans_steps: Lloyd's iterations, after k-means++ has drawn the centroids.
    """

    range_bits: ClassVar[int] = 0
    vectors_along_inputs: ClassVar[bool] = True

    kmeans_steps: int = static(default=0)

    @classmethod
    def fixed(cls, centroids: int, values: int, kmeans_steps: int) -> "Codebook":
        """With pseudo-random centroids, which serve sweeps, until `for_round` has fitted others."""
        return cls(_shared_gaussians("centroids", centroids, values).astype(np.float32) / 3, kmeans_steps)

    @property
    def side_bits(self) -> int:
        """The device uploads its codebook. The server's broadcast of it is free, as the model's is."""
        return _NUMBER_BITS * self.centroids.size

    @property
    def is_contractive(self) -> bool:
        return bool(np.log2(len(self.centroids)) / self.vector_size >= _SAFE_BITS_PER_VALUE)

    def agree_range(self, tensors: Float[Array, "devices values"]) -> Float[Array, ""]:
        return jnp.ones(())

    def agree_ranges(
        self, rows: Float[Array, "devices values"], sizes: tuple[int, ...]
    ) -> Float[Array, " tensors"]:
        return jnp.ones(len(sizes))

    def for_round(
        self, key: PRNGKeyArray, values: Float[Array, "devices values"], active: Bool[Array, " devices"]
    ) -> Source:
        device_key, sample_key, seed_key = jax.random.split(key, 3)
        lots = jax.random.uniform(device_key, active.shape) + active + (values != 0).any(1)
        own = jax.lax.stop_gradient(jnp.asarray(values)[lots.argmax()])
        unit = _unit(own)
        vectors = jnp.pad(own / unit, (0, -len(own) % self.vector_size)).reshape(-1, self.vector_size)
        if len(vectors) > _MAX_FITTED:
            vectors = vectors[jax.random.randint(sample_key, (_MAX_FITTED,), 0, len(vectors))]
        seeds = _kmeans_plus_plus(seed_key, vectors, len(self.centroids))
        centroids = jax.lax.fori_loop(0, self.kmeans_steps, lambda _, old: _lloyd(vectors, old), seeds)
        return dataclasses.replace(self, centroids=centroids * unit)


@pytree
class GaussianCodebook(ForGaussians, _Centroids):
    """For rotated values. The centroids are pseudo-random and known to all, and only σ is signalled.

    Attributes:
        slope: E[q x] for a unit Gaussian x whose centroid gives q. `decode` divides by it.
        distortion: see `Source.rotated_distortion`.
    """

    slope: float = static()
    distortion: float = static()

    @classmethod
    def of(cls, centroids: int, values: int) -> "GaussianCodebook":
        return cls(*_gaussian_codebook(centroids, values))

    @property
    def rotated_distortion(self) -> float:
        return self.distortion

    def decode(
        self, sums: Num[Array, "*batch vectors centroids"], senders: Int[Array, ""]
    ) -> Float[Array, "*batch values"]:
        return super().decode(sums, senders) / self.slope


def _shared_gaussians(label: str, rows: int, values: int) -> Float[np.ndarray, "rows values"]:
    return scipy.special.ndtri((shared_words(label, rows * values) + 0.5) / 2**32).reshape(rows, values)


@functools.lru_cache(maxsize=16)
def _gaussian_codebook(count: int, values: int) -> tuple[Float[np.ndarray, "centroids values"], float, float]:
    """The centroids, their slope and their distortion. The last two are measured on a fixed sample."""
    centroids = _shared_gaussians("centroids", count, values)
    centroids -= centroids.mean(0)  # An error that all devices share would not average out.
    # At R bits per value, the best reproduction of a unit Gaussian has a variance of 1 - 2^(-2R).
    centroids *= np.sqrt((1 - count ** (-2 / values)) / np.mean(centroids**2))
    parts = max(_MEASURED_VALUES // (values * _VECTORS_AT_ONCE), 4)
    sample, halves = _shared_gaussians("vectors", parts * _VECTORS_AT_ONCE, values), (centroids**2).sum(1) / 2
    rounded = np.concatenate(
        [centroids[(part @ centroids.T - halves).argmax(1)] for part in np.split(sample, parts)]
    )
    inner = np.vdot(rounded, sample)
    slope = inner / np.vdot(sample, sample)
    return centroids.astype(np.float32), float(slope), float(1 - slope * inner / np.vdot(rounded, rounded))


def _unit(values: Array) -> Float[Array, ""]:
    """Dividing by it keeps squares inside single precision."""
    peak = jnp.abs(values).max()
    return jnp.where(peak > 0, peak, 1)


def _nearest(
    vectors: Float[Array, "*batch values"], centroids: Float[Array, "centroids values"]
) -> Int[Array, "*batch centroids"]:
    closeness = jnp.tensordot(vectors, centroids.T, 1, precision="highest")
    closeness -= jnp.broadcast_to((centroids**2).sum(1) / 2, closeness.shape)
    return jax.nn.one_hot(closeness.argmax(-1), len(centroids), dtype=int)


def _kmeans_plus_plus(
    key: PRNGKeyArray, vectors: Float[Array, "vectors values"], count: int
) -> Float[Array, "centroids values"]:
    """Greedy k-means++ (Arthur and Vassilvitskii, 2007): each is the candidate that leaves the least error.

    A candidate is drawn in proportion to its squared distance from the nearest centroid so far.
    """

    def draw(distances: Array, lots: Array) -> tuple[Array, Array]:
        shares = jnp.where(jnp.isinf(distances), 1, distances).cumsum()
        candidates = vectors[(shares[None] >= lots[:, None] * shares[-1]).argmax(1)]
        left = jnp.minimum(distances[None], ((vectors[None] - candidates[:, None]) ** 2).sum(2))
        best = left.sum(1).argmin()
        return left[best], candidates[best]

    lots = 1 - jax.random.uniform(key, (count, _CANDIDATES))
    return jax.lax.scan(draw, jnp.full(len(vectors), jnp.inf), lots)[1]


def _lloyd(
    vectors: Float[Array, "vectors values"], centroids: Float[Array, "centroids values"]
) -> Float[Array, "centroids values"]:
    members = _nearest(vectors, centroids).T.astype(vectors.dtype)
    sizes = members.sum(1, keepdims=True)
    means = jnp.matmul(members, vectors, precision="highest") / jnp.maximum(sizes, 1)
    return jnp.where(sizes > 0, means, centroids)
