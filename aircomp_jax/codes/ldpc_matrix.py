"""A binary LDPC code from any parity-check matrix."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from aircomp_jax._core.errors import UsageError
from aircomp_jax.codes.ldpc import LdpcCode

__all__ = ["MatrixCode", "require_size"]

MAX_LENGTH = 24_000
"""What one uplink frame holds."""
MAX_CHECK_DEGREE = 128
_LAYER_CHECKS = 64


@dataclasses.dataclass(frozen=True)
class MatrixCode(LdpcCode):
    """The words of `n` bits that satisfy every check. Checks may be redundant: k is n less their rank.

    Attributes:
        checks: the bits of each check, counted from 0.

    >>> import numpy as np
    >>> single_parity = MatrixCode(n=3, checks=((0, 1, 2),))
    >>> single_parity.encode(np.array([[1, 0], [1, 1]])).tolist()
    [[1, 0, 1], [1, 1, 0]]
    """

    n: int
    checks: tuple[tuple[int, ...], ...] = dataclasses.field(repr=False)
    modulus = 2

    def __post_init__(self) -> None:
        require_size(self.n, len(self.checks))
        for index, check in enumerate(self.checks, 1):
            if not 2 <= len(check) <= MAX_CHECK_DEGREE:
                raise UsageError(f"Check {index} has {len(check)} bits; it needs 2 to {MAX_CHECK_DEGREE}.")
            if len(set(check)) < len(check) or not all(0 <= bit < self.n for bit in check):
                raise UsageError(f"Check {index} names a bit twice, or one outside the {self.n} of the code.")
        if unchecked := set(range(self.n)).difference(*self.checks):
            raise UsageError(f"Column {min(unchecked) + 1} of the parity-check matrix is in no check.")
        if not self.k:
            raise UsageError("The parity-check matrix has full column rank, so the code carries nothing.")

    @classmethod
    def from_matrix(cls, matrix: Any) -> "MatrixCode":
        """From a parity-check `matrix` [checks, n] of zeros and ones, dense or SciPy-sparse."""
        if len(np.shape(matrix)) != 2:
            raise UsageError(f"A parity-check matrix has two axes, not shape {np.shape(matrix)}.")
        require_size(*np.shape(matrix)[::-1])
        matrix = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
        if not ((matrix == 0) | (matrix == 1)).all():
            raise UsageError("A parity-check matrix must hold only zeros and ones.")
        return cls(matrix.shape[1], tuple(tuple(np.flatnonzero(row).tolist()) for row in matrix))

    def to_json(self) -> dict[str, Any]:
        """The length and the checks as plain lists, which `load_code` reads back."""
        return {"n": self.n, "checks": [list(check) for check in self.checks]}

    @property
    def source_positions(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.n), self._echelon[0])

    @functools.cached_property
    def layers(self) -> np.ndarray:
        width = min(_LAYER_CHECKS, len(self.checks))
        members: list[list[tuple[int, ...]]] = []
        taken: list[set[int]] = []
        for check in self.checks:
            fits = (len(layer) < width and bits.isdisjoint(check) for layer, bits in zip(members, taken))  # noqa: B905
            index = next((index for index, fit in enumerate(fits) if fit), len(members))
            if index == len(members):
                members.append([])
                taken.append(set())
            members[index].append(check)
            taken[index].update(check)
        layers = np.full((len(members), max(map(len, self.checks)), max(map(len, members))), -1)
        for index, layer in enumerate(members):
            for place, check in enumerate(layer):
                layers[index, : len(check), place] = check
        return layers

    @functools.cached_property
    def _echelon(self) -> tuple[np.ndarray, np.ndarray]:
        """The parity positions, taken from the right, and each one's reduced check packed in 32-bit words."""
        rows = np.zeros((len(self.checks), -(-self.n // 32)), np.uint32)
        for row, check in zip(rows, self.checks, strict=True):
            np.bitwise_or.at(row, np.array(check) // 32, np.uint32(1) << np.array(check, np.uint32) % 32)
        free = np.ones(len(rows), bool)
        pivots = {}
        for column in reversed(range(self.n)):
            has_bit = (rows[:, column // 32] >> column % 32 & 1).astype(bool)
            if (candidates := np.flatnonzero(has_bit & free)).size:
                pivots[column] = pivot = candidates[0]
                free[pivot] = has_bit[pivot] = False
                rows[has_bit] ^= rows[pivot]
        return np.array(list(pivots)), rows[list(pivots.values())]

    def _encode(self, source: Int[Array, "blocks k"]) -> Int[Array, "blocks n"]:
        parity_positions, rows = self._echelon
        words = jnp.zeros((len(source), 32 * rows.shape[1]), jnp.uint32)
        words = words.at[:, self.source_positions].set(source.astype(jnp.uint32))
        packed = (words.reshape(len(source), -1, 32) << np.arange(32, dtype=np.uint32)[None, None]).sum(2)
        parity = jax.lax.map(lambda word: jax.lax.population_count(word[None] & rows).sum(1) & 1, packed)
        return words.at[:, parity_positions].set(parity)[:, : self.n].astype(jnp.int32)


def require_size(n: int, checks: int) -> None:
    """Refuses a matrix of `n` columns and `checks` rows that is too small for a code, or too large.

    >>> require_size(n=648, checks=324)
    >>> require_size(n=1, checks=1)
    Traceback (most recent call last):
    aircomp_jax._core.errors.UsageError: A parity-check matrix has ... columns, not 1 and 1.
    """
    if not (2 <= n <= MAX_LENGTH and 1 <= checks <= MAX_LENGTH):
        raise UsageError(
            f"A parity-check matrix has 1 to {MAX_LENGTH:,} rows and 2 to {MAX_LENGTH:,} columns, "
            f"not {checks} and {n}."
        )
