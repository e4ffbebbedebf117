"""Check nodes. A check convolves its messages over the code's group: a product after a Fourier transform.

Messages are probabilities [size, degree, checks, blocks], over the `size` elements of the group.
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
from aircomp_jax.decoders._rails import Rails
from aircomp_jax.decoders.decision import most_likely
from aircomp_jax.modem._constellations import combination_bits

Messages = Float[Array, "size degree checks blocks"]

# A spectrum is at most 1, so one this small is zero even in double precision, and yet safe to divide by.
_TINY = 1e-18
_LONGEST_UNROLLED = 24


class Group(abc.ABC):
    """The alphabet of a code. Element 0 is the identity."""

    quadrature = 0
    """See `Rails`."""

    @property
    @abc.abstractmethod
    def level_of(self) -> Int[np.ndarray, " size"]:
        """The sum that each element stands for."""

    @abc.abstractmethod
    def check(self, incoming: Messages, coefficients: Int[Array, " degree"]) -> Messages:
        """Each edge's outgoing message, with mean 1, from `incoming` ones that sum to 1."""

    @abc.abstractmethod
    def decide(self, beliefs: Float[Array, "size *variables"]) -> Int[Array, "*variables"]:
        """Hard decisions."""

    @abc.abstractmethod
    def failing(self, decisions: list[Array], coefficients: list[Array]) -> tuple[Array, Array]:
        """Which checks fail, and which fail on the sum alone, from the `decisions` on each of their edges."""

    def sum_of(self, decisions: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        return decisions


@dataclasses.dataclass(frozen=True)
class BitVectors(Group):
    """One bit of each of `users` devices, under XOR. Its transform is Walsh-Hadamard's (You et al., eq. 13).

    A decision has a bit for each device, and above them one for the parity of their sum.
    """

    users: int
    quadrature: int = 0

    @property
    def level_of(self) -> Int[np.ndarray, " size"]:
        return Rails(self.quadrature).level(np.arange(2**self.users))

    def check(self, incoming: Messages, coefficients: Int[Array, " degree"]) -> Messages:
        return _walsh_hadamard(_real_product_of_others(_walsh_hadamard(incoming)))

    def decide(self, beliefs: Float[Array, "size *variables"]) -> Int[Array, "*variables"]:
        signs = _hadamard(self.users)[[*2 ** np.arange(self.users), -1]].astype(beliefs.dtype)
        ones = jnp.tensordot(signs, beliefs, 1, precision="highest") < 0
        return functools.reduce(operator.or_, (one.astype(jnp.int32) << k for k, one in enumerate(ones)))

    def failing(self, decisions: list[Array], coefficients: list[Array]) -> tuple[Array, Array]:
        syndrome = functools.reduce(operator.xor, decisions)
        return syndrome != 0, syndrome >> self.users != 0

    def sum_of(self, decisions: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        return Rails(self.quadrature).level(decisions & 2**self.users - 1)


@dataclasses.dataclass(frozen=True)
class Residues(Group):
    """Z_q for an odd prime q, where a check is Σ h x = 0 (Xie et al., section III-B)."""

    modulus: int

    @property
    def level_of(self) -> Int[np.ndarray, " size"]:
        return np.arange(self.modulus)

    def check(self, incoming: Messages, coefficients: Int[Array, " degree"]) -> Messages:
        q = self.modulus
        # exp(2πj f h x / q), in real arithmetic. Frequency 0 gives 1, and the upper half mirrors the lower.
        frequencies = coefficients[:, None] * np.arange(1, q // 2 + 1)[None] % q
        angles = 2 * np.pi / q * np.outer(np.arange(q), np.arange(q))
        cos, sin = (jnp.asarray(wave(angles), incoming.dtype)[frequencies] for wave in (np.cos, np.sin))
        real, imag = _complex_product_of_others(_edgewise(cos, incoming), _edgewise(sin, incoming))
        return 1 + 2 * (_edgewise(cos.mT, real) - _edgewise(sin.mT, imag))

    def decide(self, beliefs: Float[Array, "size *variables"]) -> Int[Array, "*variables"]:
        return most_likely(beliefs.reshape(1, len(beliefs), -1))[0].reshape(beliefs.shape[1:])

    def failing(self, decisions: list[Array], coefficients: list[Array]) -> tuple[Array, Array]:
        failed = (
            functools.reduce(operator.add, map(operator.mul, coefficients, decisions)) % self.modulus != 0
        )
        return failed, failed


def _hadamard(bits: int) -> Float[np.ndarray, "size size"]:
    each = combination_bits(bits)
    return np.float32(-1) ** (each @ each.T).astype(np.float32)


def _walsh_hadamard(values: Messages) -> Messages:
    """The product with `_hadamard`, two or three bits at a time. Such short sums beat a matrix product."""
    shape, bits, done = values.shape, len(values).bit_length() - 1, 0
    while done < bits:
        step = bits - done if bits - done <= 3 else 2
        values = (materialise(values) if done else values).reshape(2**done, 2**step, -1, *shape[1:])
        signs = _hadamard(step).reshape(2**step, 1, 2**step, 1, 1, 1, 1)
        # XLA would drop the first row's ones in some programs only, and those would round differently.
        first, *others = jnp.split(values, 2**step, axis=1)
        values = unrolled_sum([first, *map(operator.mul, others, signs[1:])])
        done += step
    return values.reshape(shape)


def _edgewise(matrices: Float[Array, "degree outputs inputs"], values: Array) -> Array:
    """Each edge's matrix times its `values`, which are [inputs, degree, checks, blocks]."""
    if values.shape[-1] > 1 or len(values) > _LONGEST_UNROLLED:
        return jnp.einsum("doi,idcb->odcb", matrices, values, precision="highest")
    # For a single block, a call of the matrix product would cost more than the sums themselves.
    columns = jnp.unstack(matrices.T[..., None, None])
    return unrolled_sum(map(operator.mul, columns, jnp.split(values, len(values))))


def _product_of_others(spectra: Array) -> Array:
    """For each edge on axis 1, the product of all the others.

    The two forms below are faster: they divide the product of all by the edge's own. The derivative of that
    quotient would cancel badly, so they take this one's.
    """
    edges = np.arange(spectra.shape[1])[None, :, None, None]
    factors = (jnp.where(edges == edge, 1, spectra[:, edge, None]) for edge in edges.flat)
    return functools.reduce(operator.mul, factors)


@jax.custom_jvp
def _real_product_of_others(spectra: Array) -> Array:
    inverses = 1 / _not_zero(spectra)
    return inverses * (1 / functools.reduce(operator.mul, _by_edge(inverses)))


@jax.custom_jvp
def _complex_product_of_others(real: Array, imag: Array) -> tuple[Array, Array]:
    def times(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, Array]:
        return first[0] * second[0] - first[1] * second[1], first[0] * second[1] + first[1] * second[0]

    real, imag = _not_zero(materialise(real)), materialise(imag)
    whole = functools.reduce(times, zip(_by_edge(real), _by_edge(imag), strict=True))
    scale = 1 / (real**2 + imag**2)
    real, imag = times(tuple(map(materialise, whole)), (real * scale, -imag * scale))
    return materialise(real), materialise(imag)


def _in_complex_arithmetic(real: Array, imag: Array) -> tuple[Array, Array]:
    others = _product_of_others(jax.lax.complex(real, imag))
    return others.real, others.imag


_real_product_of_others.defjvp(functools.partial(jax.jvp, _product_of_others))
_complex_product_of_others.defjvp(functools.partial(jax.jvp, _in_complex_arithmetic))


def _not_zero(spectra: Array) -> Array:
    return jnp.where(jnp.abs(spectra) > _TINY, spectra, _TINY)


def _by_edge(spectra: Array) -> list[Array]:
    return jnp.split(spectra, spectra.shape[1], axis=1)
