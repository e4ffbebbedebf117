"""Quasi-cyclic LDPC codes over Z_q, among them the twelve of IEEE 802.11n."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from importlib import resources

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax._core.fusion import take_last, unrolled_sum, without_fusion
from aircomp_jax._core.sequences import shared_words
from aircomp_jax.codes._modular import inverse_matrix, is_prime, reduce_mod

__all__ = ["LdpcCode", "QuasiCyclicCode", "wifi_code"]

WIFI_LENGTHS = (648, 1296, 1944)
WIFI_RATES = ("1/2", "2/3", "3/4", "5/6")
MAX_MODULUS = 257
_MAX_DRAWS = 1000


class LdpcCode(abc.ABC):
    """A systematic code whose checks are grouped in layers; no variable appears twice in a layer.

    Attributes:
        n: symbols in a codeword.
        modulus: the prime q. Symbols and checks are in Z_q.

    >>> code = wifi_code(648, "1/2")
    >>> isinstance(code, LdpcCode), code.parity_checks().shape
    (True, (324, 648))
    """

    n: int
    modulus: int

    @property
    @abc.abstractmethod
    def source_positions(self) -> np.ndarray:
        """[k]: where the source symbols lie in a codeword."""

    @property
    @abc.abstractmethod
    def layers(self) -> np.ndarray:
        """[layers, degree, checks]: the variables of each check, padded with -1."""

    @property
    def coefficients(self) -> np.ndarray:
        """[layers, degree]: the entry of H on each edge, equal for all the checks of a layer."""
        return np.ones(self.layers.shape[:2], int)

    @property
    def k(self) -> int:
        return len(self.source_positions)

    def parity_checks(self) -> np.ndarray:
        """The dense matrix H."""
        layer, slot, check = np.nonzero(self.layers >= 0)
        matrix = np.zeros((len(self.layers), self.layers.shape[2], self.n), np.int16)
        matrix[layer, check, self.layers[layer, slot, check]] = self.coefficients[layer, slot]
        return matrix[matrix.any(2)]

    @compiled_once
    def encode(self, source: Int[Array, "*blocks k"]) -> Int[Array, "*blocks n"]:
        """The codewords of `source` symbols from 0 to `modulus` - 1."""
        source = jnp.asarray(source, jnp.int32)
        if source.shape[-1:] != (self.k,):
            raise UsageError(
                f"This code needs {self.k} source symbols in each block, not shape {source.shape}."
            )
        return self._encode(source.reshape(-1, self.k)).reshape(*source.shape[:-1], self.n)

    @abc.abstractmethod
    def _encode(self, source: Int[Array, "blocks k"]) -> Int[Array, "blocks n"]: ...


@dataclasses.dataclass(frozen=True)
class QuasiCyclicCode(LdpcCode):
    """H is made of `lifting`-square blocks. The encoder needs the dual-diagonal parity part of 802.11n.

    Attributes:
        base: -1 for a zero block, or s for an identity whose row r has its one in column r + s.
        modulus: the prime q. Beyond 2, each block is scaled by a non-zero coefficient.
        seed: picks the coefficients. Draws that leave the parity part singular are passed over.
        lifting: the side Z of a block.

    >>> QuasiCyclicCode(base=((1, 0),), lifting=3).parity_checks().tolist()
    [[0, 1, 0, 1, 0, 0], [0, 0, 1, 0, 1, 0], [1, 0, 0, 0, 0, 1]]
    """

    base: tuple[tuple[int, ...], ...]
    lifting: int
    modulus: int = 2
    seed: int = 0

    def __post_init__(self) -> None:
        if not is_prime(self.modulus) or self.modulus > MAX_MODULUS:
            raise UsageError(f"The modulus must be a prime up to {MAX_MODULUS}, not {self.modulus}.")

    @property
    def n(self) -> int:  # type: ignore[override]
        return len(self.base[0]) * self.lifting

    @property
    def source_positions(self) -> np.ndarray:
        return np.arange(self.n - len(self.base) * self.lifting)

    @functools.cached_property
    def _columns(self) -> np.ndarray:
        """[layers, degree]: the block columns of each layer, the non-zero ones first."""
        present = np.array(self.base) >= 0
        return np.argsort(~present, axis=1, kind="stable")[:, : present.sum(1).max()]

    @functools.cached_property
    def layers(self) -> np.ndarray:
        shifts = np.take_along_axis(np.array(self.base), self._columns, 1)[..., None]
        variables = (
            self._columns[..., None] * self.lifting + (shifts + np.arange(self.lifting)) % self.lifting
        )
        return np.where(shifts >= 0, variables, -1)

    @property
    def coefficients(self) -> np.ndarray:
        return np.take_along_axis(self._scales, self._columns, 1)

    @functools.cached_property
    def _scales(self) -> np.ndarray:
        """The coefficient of each block of `base`."""
        base = np.array(self.base)
        for draw in range(_MAX_DRAWS):
            words = shared_words(f"coefficients {self.seed} {draw}", base.size).reshape(base.shape)
            scales = 1 + words.astype(int) % (self.modulus - 1)
            if not self._dual_diagonal or self._elimination(scales)[1] is not None:
                return scales
        raise UsageError("The parity part of this base matrix is singular.")

    @property
    def _dual_diagonal(self) -> bool:
        rows = len(self.base)
        staircase = np.eye(rows, rows - 1) + np.eye(rows, rows - 1, -1) - 1
        return np.array_equal(np.array(self.base)[:, len(self.base[0]) - rows + 1 :], staircase)

    def _elimination(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Row weights that cancel the staircase, and the inverse of what is then left of the parity part."""
        rows, q = len(self.base), self.modulus
        first = len(self.base[0]) - rows
        weights = [1]
        for row in range(1, rows):
            above, here = (int(scale) for scale in scales[row - 1 : row + 1, first + row])
            weights.append(-weights[-1] * above * pow(here, -1, q) % q)
        identity = np.eye(self.lifting, dtype=int)
        left = sum(
            weight * scale * np.roll(identity, row[first], 1) * (row[first] >= 0)
            for weight, scale, row in zip(weights, scales[:, first], self.base, strict=True)
        )
        return np.array(weights), inverse_matrix(np.asarray(left), q)

    def _encode(self, source: Int[Array, "blocks k"]) -> Int[Array, "blocks n"]:
        if not self._dual_diagonal:
            raise UsageError("This base matrix has no dual-diagonal parity part; use MatrixCode for it.")
        largest_sum = max(sum(shift >= 0 for row in self.base for shift in row), self.lifting)
        if self.modulus > 2 or largest_sum > 255 or len(source) < 2:
            parity = self._parity(source, lambda sums: reduce_mod(sums, self.modulus))
            return jnp.concatenate([source, parity], axis=1)
        # The sums of a binary code fit in a byte, so up to four blocks share each word and its gathers.
        shared = min(len(source), 4)
        bits = jnp.pad(source & 1, [(0, -len(source) % shared), (0, 0)]).reshape(shared, -1, self.k)
        words = without_fusion(lambda bits: unrolled_sum(bits[at] << 8 * at for at in range(shared)), bits)
        words = self._parity(words, lambda sums: sums & 0x01010101)
        parity = words[None] >> 8 * np.arange(shared, dtype=np.int32)[:, None, None] & 1
        return jnp.concatenate([source, parity.reshape(-1, self.n - self.k)[: len(source)]], axis=1)

    def _parity(
        self, source: Int[Array, "blocks k"], reduced: Callable[[Array], Array]
    ) -> Int[Array, "blocks parity"]:
        """Back substitution after Richardson and Urbanke, in integers that are `reduced` by the modulus."""
        q, lifting, rows = self.modulus, self.lifting, len(self.base)
        first = self.k // lifting
        weights, inverse = self._elimination(self._scales)
        assert inverse is not None
        weighted = self._scales * weights[:, None] % q

        def contribution(columns: Array, start: int) -> Array:
            """[blocks, rows, lifting]: the weighted checks' sums over block columns from `start` on."""
            count = columns.shape[1] // lifting
            variables = np.where(self._columns[..., None] - start < count, self.layers - start * lifting, -1)
            order = np.argsort(variables[..., 0] < 0, axis=1, kind="stable")
            variables = np.take_along_axis(variables, order[..., None], 1)
            factors = np.take_along_axis(np.take_along_axis(weighted, self._columns, 1), order, 1)
            factors = factors * (variables[..., 0] >= 0)
            terms = (
                take_last(columns, np.maximum(variables[:, slot], 0)) * factors[None, :, slot, None]
                for slot in np.flatnonzero(factors.any(0))
            )
            return unrolled_sum(terms)

        from_source = without_fusion(lambda source: contribution(source, 0), source)
        total = unrolled_sum(jnp.unstack(from_source, axis=1))
        leading = reduced(total if q == 2 else -total)
        if not np.array_equal(inverse, np.eye(lifting)):
            leading = reduced((leading[:, None, :] * inverse[None]).sum(2))
        checks = without_fusion(
            lambda leading, rest: rest + contribution(leading, first), leading, from_source
        )
        earlier = np.tri(rows - 1, dtype=np.int32).T[:, None, :, None]
        running = reduced(unrolled_sum(checks[:, row, None] * earlier[row] for row in range(rows - 1)))
        steps = [pow(-int(weighted[row, first + row + 1]), -1, q) for row in range(rows - 1)]
        rest = without_fusion(lambda running: reduced(running * np.array(steps)[None, :, None]), running)
        return jnp.concatenate([leading, rest.reshape(len(source), -1)], axis=1)


@functools.cache
def wifi_code(n: int = 1296, rate: str = "1/2", modulus: int = 2, seed: int = 0) -> QuasiCyclicCode:
    """An LDPC code of IEEE 802.11n, or its graph with seeded coefficients from Z_modulus.

    Args:
        n: symbols in a codeword: 648, 1296 or 1944.
        rate: "1/2", "2/3", "3/4" or "5/6".
        modulus: a prime up to 257. With 2 it is the standard's binary code.
        seed: picks the coefficients.

    >>> code = wifi_code(648, "3/4")
    >>> code.k, code.lifting
    (486, 27)
    """
    require_choice("block_length", n, WIFI_LENGTHS)
    require_choice("code_rate", rate, WIFI_RATES)
    tables = resources.files(__package__).joinpath("wifi_ldpc.txt").read_text().split("\n\n")
    lines = next(table for table in tables if table.startswith(f"{n} {rate}")).splitlines()[1:]
    rows = [dict(entry.split(":") for entry in line.split()) for line in lines]
    base = tuple(tuple(int(row.get(str(column), -1)) for column in range(24)) for row in rows)
    return QuasiCyclicCode(base, n // 24, modulus, seed)
