"""Convolutional codes of rate 1/2, with the puncturing of IEEE 802.11."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import UsageError, require_choice, require_integer

__all__ = ["ConvolutionalCode"]

# Which bits of the stream A0 B0 A1 B1 ... are sent, repeated for as long as the block lasts.
PUNCTURING = {
    "1/2": (1, 1),
    "2/3": (1, 1, 1, 0),
    "3/4": (1, 1, 1, 0, 0, 1),
    "5/6": (1, 1, 1, 0, 0, 1, 1, 0, 0, 1),
}
MAX_MEMORY = 8
# Path metrics are never renormalised; up to here single precision keeps them to a hundredth of a nat.
MAX_LENGTH = 2**18


@dataclasses.dataclass(frozen=True)
class ConvolutionalCode:
    """A shift register that starts at zero, and two parities of it at each step.

    Attributes:
        n: coded bits in a block, after puncturing.
        rate: a key of `PUNCTURING`.
        generators: the taps of streams A and B. The highest bit taps the newest input.
        systematic: use the recursive encoder, whose stream A is the source. The codewords are the same.
        terminated: end with a tail that empties the register. Otherwise it may end in any state.

    A single one brings out the generators, 111 and 101, interleaved:

    >>> import jax, numpy as np
    >>> code = ConvolutionalCode(n=8, generators=(0o7, 0o5))
    >>> jax.jit(code.encode)(np.array([1, 0])).tolist()
    [1, 1, 1, 0, 1, 1, 0, 0]
    """

    n: int = 1296
    rate: str = "1/2"
    generators: tuple[int, int] = (0o133, 0o171)
    systematic: bool = False
    terminated: bool = True

    def __post_init__(self) -> None:
        require_choice("rate", self.rate, PUNCTURING)
        require_integer("The block length", self.n, 2, MAX_LENGTH)
        if not isinstance(self.generators, tuple) or len(self.generators) != 2:
            raise UsageError(f"generators must be a pair such as (0o133, 0o171), not {self.generators}.")
        for generator in self.generators:
            require_integer("A generator", generator, 3, 2 ** (MAX_MEMORY + 1) - 1)
        if not all(generator & 1 and generator >> self.memory for generator in self.generators):
            raise UsageError("Both generators must tap the newest and the oldest bit, as 0o133 and 0o171 do.")
        period = sum(PUNCTURING[self.rate])
        if self.n % period:
            raise UsageError(
                f"At rate {self.rate} the block length must be a multiple of {period}: {self.n} is not."
            )
        if self.k < 1:
            raise UsageError(f"A block of {self.n} coded bits holds only the tail; make it longer.")

    @property
    def memory(self) -> int:
        """Bits of state: the constraint length less one."""
        return int(max(self.generators)).bit_length() - 1

    @property
    def steps(self) -> int:
        """Shifts of the register in a block, the tail included."""
        pattern = PUNCTURING[self.rate]
        return self.n // sum(pattern) * len(pattern) // 2

    @property
    def k(self) -> int:
        """Source bits in a block."""
        return self.steps - self.memory * self.terminated

    @property
    def sent(self) -> np.ndarray:
        """[n]: where the coded bits lie in the unpunctured stream."""
        return np.flatnonzero(np.resize(PUNCTURING[self.rate], 2 * self.steps))

    def encode(self, source: Int[Array, "*blocks k"]) -> Int[Array, "*blocks n"]:
        """The codewords of `source` bits that are 0 or 1, in the same dtype."""
        source = jnp.asarray(source)
        if source.shape[-1:] != (self.k,):
            raise UsageError(f"This code needs {self.k} source bits in each block, not shape {source.shape}.")
        inputs = source.astype(jnp.uint8)
        if self.systematic:
            inputs = self._feed_back(inputs)
        inputs = jnp.pad(inputs, [(0, 0)] * (source.ndim - 1) + [(self.memory, self.steps - self.k)])
        taps = range(self.memory + 1)
        streams = [
            sum(inputs[..., tap : tap + self.steps] for tap in taps if generator >> tap & 1) & 1
            for generator in self.generators
        ]
        stream = jnp.stack(streams, axis=-1).reshape(*source.shape[:-1], 2 * self.steps)
        return (stream if self.rate == "1/2" else stream[..., self.sent]).astype(source.dtype)

    def depuncture(self, soft: Float[Array, "*blocks n"]) -> Float[Array, "*blocks 2*steps"]:
        """The `soft` values spread over the whole stream A0 B0 A1 B1 ..., zero where nothing was sent."""
        if self.rate == "1/2":
            return soft
        origin = np.full(2 * self.steps, self.n)
        origin[self.sent] = np.arange(self.n)
        return jnp.take(soft, origin, axis=-1, fill_value=0)

    @compiled_once
    def _feed_back(self, source: Int[Array, "*blocks k"]) -> Int[Array, "*blocks k"]:
        """The register's inputs that make stream A equal the source."""

        def shift(state: Array, bit: Array) -> tuple[Array, Array]:
            entering = (bit ^ jax.lax.population_count(state & self.generators[0])) & 1
            return (entering << self.memory | state) >> 1, entering.astype(jnp.uint8)

        empty = jnp.zeros_like(source[..., 0], jnp.int32)
        return jnp.moveaxis(jax.lax.scan(shift, empty, jnp.moveaxis(source, -1, 0))[1], 0, -1)
