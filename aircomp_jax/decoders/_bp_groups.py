"""Check nodes. A check convolves its messages over the code's group: a product after a Fourier transform.

Messages have shape [degree, *group.shape, batch], and are probabilities up to a factor.
"""

import abc
import dataclasses
import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aircomp_jax._core.fusion import materialise, unrolled_sum
from aircomp_jax.codes._modular import reduce_mod

# A spectrum is at most 1, so one this small is zero to single precision, yet safe to divide by.
_TINY = 1e-12
_LONGEST_UNROLLED = 24


class Group(abc.ABC):
    """The alphabet of a code. Element 0 is the identity."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The axes over which the elements are laid out."""

    @abc.abstractmethod
    def check(self, incoming: Array, coefficients: Int[Array, " degree"]) -> tuple[Array, Array]:
        """Each edge's outgoing message, with mean 1, and the reciprocal of each incoming message's sum."""

    @abc.abstractmethod
    def decide(self, beliefs: Float[Array, "columns size batch"]) -> Int[Array, "columns batch"]:
        """Hard decisions."""

    @abc.abstractmethod
    def syndrome(self, decisions: list[Int[Array, "layers batch"]], coefficients: np.ndarray) -> Array:
        """[layers, batch]: zero where a check holds, from each edge's decisions and coefficients [layers]."""


@dataclasses.dataclass(frozen=True)
class BitVectors(Group):
    """One bit of each of `users` devices, under XOR. Its transform is Walsh-Hadamard's (You et al., eq. 13).

    A decision has a bit for each device, and above them one for the parity of their sum.
    """

    users: int

    @property
    def shape(self) -> tuple[int, ...]:
        bits = self.users
        return (2**bits,) if bits <= 3 else (4, 4) if bits == 4 else (4, 4, 2 ** (bits - 4))

    def check(self, incoming: Array, coefficients: Int[Array, " degree"]) -> tuple[Array, Array]:
        spectra = _walsh_hadamard(incoming)
        scale = 1 / spectra[(slice(None), *[slice(1)] * len(self.shape))]
        return _walsh_hadamard(_product_of_others(spectra * scale)), scale

    def decide(self, beliefs: Float[Array, "columns size batch"]) -> Int[Array, "columns batch"]:
        size = 2**self.users
        signs = _hadamard(size)[[*2 ** np.arange(self.users), size - 1]]
        ones = (unrolled_sum(beliefs[:, c] * row[c] for c in range(size)) < 0 for row in signs)
        return unrolled_sum(one.astype(jnp.int32) << place for place, one in enumerate(ones))

    def syndrome(self, decisions: list[Int[Array, "layers batch"]], coefficients: np.ndarray) -> Array:
        return functools.reduce(operator.xor, decisions)


@dataclasses.dataclass(frozen=True)
class Residues(Group):
    """Z_q for an odd prime q. An edge's coefficient only permutes the frequencies of the length-q transform.

    Spectra are [degree, 2, (q - 1) / 2, batch]: real and imaginary parts, without the conjugate half.
    """

    modulus: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.modulus,)

    def check(self, incoming: Array, coefficients: Int[Array, " degree"]) -> tuple[Array, Array]:
        q, half = self.modulus, self.modulus // 2
        angles = 2 * np.pi / q * np.outer(np.arange(q), np.arange(q))
        frequencies = coefficients[:, None] * np.arange(1, half + 1)[None] % q
        waves = jnp.asarray(np.stack([np.cos(angles), np.sin(angles)]), incoming.dtype)[:, frequencies]
        waves = waves.swapaxes(0, 1).reshape(len(incoming), q - 1, q)
        scale = 1 / _multiply(jnp.ones_like(waves[:, :1]), incoming)
        spectra = materialise(_multiply(waves, incoming) * scale).reshape(len(incoming), 2, half, -1)
        # An edge must cancel the sum of the others, which conjugates their spectrum.
        others = _conjugate_product_of_others(spectra).reshape(len(incoming), q - 1, -1)
        return 1 + 2 * _multiply(waves.swapaxes(1, 2), others), scale

    def decide(self, beliefs: Float[Array, "columns size batch"]) -> Int[Array, "columns batch"]:
        return most_likely(beliefs)

    def syndrome(self, decisions: list[Int[Array, "layers batch"]], coefficients: np.ndarray) -> Array:
        terms = (edge * scale[:, None] for edge, scale in zip(decisions, coefficients, strict=True))
        return reduce_mod(unrolled_sum(terms), self.modulus)


def most_likely(probabilities: Float[Array, "rows size batch"]) -> Int[Array, "rows batch"]:
    """`argmax` over axis 1, as comparisons that the CPU back end vectorises."""
    if probabilities.shape[1] > _LONGEST_UNROLLED:
        return probabilities.argmax(1).astype(jnp.int32)
    best, index = probabilities[:, 0], jnp.zeros_like(probabilities[:, 0], jnp.int32)
    for element in range(1, probabilities.shape[1]):
        better = probabilities[:, element] > best
        best, index = jnp.where(better, probabilities[:, element], best), jnp.where(better, element, index)
    return index


def _hadamard(size: int) -> np.ndarray:
    return (-1.0) ** np.bitwise_count(np.arange(size)[:, None] & np.arange(size)).astype(np.float32)


def _walsh_hadamard(values: Array) -> Array:
    for axis in range(1, values.ndim - 1):
        values = materialise(values) if axis > 1 else values
        size = values.shape[axis]
        signs = _hadamard(size).reshape(size, *[1] * axis, size, *[1] * (values.ndim - 1 - axis))
        values = unrolled_sum(
            part * row for part, row in zip(jnp.split(values, size, axis), signs, strict=True)
        )
    return values


def _multiply(
    matrices: Float[Array, "degree rows inner"], values: Float[Array, "degree inner batch"]
) -> Array:
    if values.shape[1] > _LONGEST_UNROLLED:
        return jnp.matmul(matrices, values, precision="highest")
    return unrolled_sum(matrices[:, :, i, None] * values[:, i, None] for i in range(values.shape[1]))


def _exact_product_of_others(spectra: Array) -> Array:
    ones = jnp.ones_like(spectra[:1])
    before = jax.lax.associative_scan(operator.mul, jnp.concatenate([ones, spectra[:-1]]))
    after = jax.lax.associative_scan(operator.mul, jnp.concatenate([spectra[1:], ones]), reverse=True)
    return before * after


@jax.custom_jvp
def _product_of_others(spectra: Array) -> Array:
    """Dividing the whole product is fastest. Its derivative would cancel badly: use the exact form's."""
    spectra = jnp.where(jnp.abs(spectra) > _TINY, spectra, _TINY)
    return materialise(functools.reduce(operator.mul, jnp.split(spectra, len(spectra)))) / spectra


_product_of_others.defjvp(functools.partial(jax.jvp, _exact_product_of_others))


def _exact_conjugate_product_of_others(spectra: Array) -> Array:
    others = _exact_product_of_others(jax.lax.complex(spectra[:, 0], spectra[:, 1]))
    return jnp.stack([others.real, -others.imag], axis=1)


@jax.custom_jvp
def _conjugate_product_of_others(spectra: Float[Array, "degree 2 frequencies batch"]) -> Array:
    """The complex form of `_product_of_others`, in real arithmetic, which vectorises."""
    unit = np.array([1, 0], np.float32).reshape(1, 2, 1, 1)

    def squared(values: Array) -> Array:
        return values[:, :1] ** 2 + values[:, 1:] ** 2

    def times(left: Array, right: Array) -> Array:
        return left[:, :1] * right + left[:, 1:] * right[:, ::-1] * (1 - 2 * unit)

    spectra = materialise(jnp.where(squared(spectra) > _TINY**2, spectra, _TINY * unit))
    product = spectra
    while (half := len(product) // 2) > 0:
        pairs = materialise(times(product[:half], product[half : 2 * half]))
        product = jnp.concatenate([pairs, product[2 * half :]]) if len(product) % 2 else pairs
    return materialise(times(product * (2 * unit - 1), spectra) * (1 / squared(spectra)))


_conjugate_product_of_others.defjvp(functools.partial(jax.jvp, _exact_conjugate_product_of_others))
