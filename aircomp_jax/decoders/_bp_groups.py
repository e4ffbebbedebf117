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
from aircomp_jax.modem._constellations import combination_bits

Messages = Float[Array, "size degree checks blocks"]

# A spectrum is at most 1, so one this small is zero even in double precision, and yet safe to divide by.
_TINY = 1e-18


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
        return _walsh_hadamard(_product_by_division(_walsh_hadamard(incoming)))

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
        q, half = self.modulus, self.modulus // 2
        # exp(2πj f h x / q), in real arithmetic. Frequency 0 gives 1, and the upper half mirrors the lower.
        phases = coefficients[:, None, None] * np.outer(np.arange(1, half + 1), np.arange(q))[None] % q
        angles = 2 * np.pi / q * phases.astype(incoming.dtype)
        waves = jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=1)
        spectra = jnp.einsum("dfx,xdcb->fdcb", waves, incoming, precision="highest")
        others = _product_of_others(spectra[:half] + 1j * spectra[half:])
        parts = jnp.concatenate([others.real, -others.imag])
        return 1 + 2 * jnp.einsum("dfx,fdcb->xdcb", waves, parts, precision="highest")

    def decide(self, beliefs: Float[Array, "size *variables"]) -> Int[Array, "*variables"]:
        return beliefs.argmax(0).astype(jnp.int32)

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
        values = unrolled_sum(map(operator.mul, jnp.split(values, 2**step, axis=1), signs))
        done += step
    return values.reshape(shape)


def _product_of_others(spectra: Array) -> Array:
    """For each edge on axis 1, the product of all the others."""
    edges = np.arange(spectra.shape[1])[None, :, None, None]
    factors = (jnp.where(edges == edge, 1, spectra[:, edge, None]) for edge in edges.flat)
    return functools.reduce(operator.mul, factors)


@jax.custom_jvp
def _product_by_division(spectra: Messages) -> Messages:
    """`_product_of_others` of real spectra, as the product of all over each edge's own."""
    inverses = 1 / jnp.where(jnp.abs(spectra) > _TINY, spectra, _TINY)
    return inverses * (1 / functools.reduce(operator.mul, jnp.split(inverses, spectra.shape[1], axis=1)))


# The derivative of the quotient would cancel badly.
_product_by_division.defjvp(functools.partial(jax.jvp, _product_of_others))
