"""The LDLᵀ factorization of a sparse symmetric matrix that is indefinite, by QDLDL.

QDLDL orders the unknowns once, by approximate minimum degree, which puts dense rows last. It does
not pivot, so the caller must keep the diagonal away from zero.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from merlin.numerics.arrays import Indices, Vector
from merlin.numerics.interruptible import interruptible
from merlin.numerics.linear.forms import Sparse, magnitudes, rows_of_entries, with_entries


class Block(NamedTuple):
    """A matrix whose first entry lies in column 0 of this row. What is above the diagonal is left
    out, and blocks that overlap add up."""

    matrix: Sparse
    row: int = 0


class SymmetricMatrix:
    """Its pattern is that of all the blocks so far, so a new ordering is seldom needed."""

    _solver: Any
    _order: int  # that of a dense matrix whose factorization takes as long

    def __init__(self, size: int) -> None:
        self.size = size
        self._blocks: Sequence[Block] = ()
        self._set_pattern(np.arange(size) * (size + 1))

    def assign(self, blocks: Sequence[Block]) -> None:
        if len(blocks) != len(self._blocks) or not all(map(_same_places, blocks, self._blocks)):
            self._find_places(blocks)
        self._blocks, entries = blocks, np.concatenate([block.matrix.data for block in blocks])
        self._lower.data = np.bincount(self._places, entries.take(self._kept), len(self._keys))
        self._upper.data = self._lower.data
        self.diagonal: Vector = self._lower.data.take(self._diagonal)

    def __matmul__(self, v: Vector) -> Vector:
        return np.asarray(self._lower @ v + self._upper @ v - self.diagonal * v)

    def off_diagonal(self, weights: Vector) -> Vector:
        """In each row, the weighted sum of the magnitudes beside the diagonal."""
        lower, upper = magnitudes(self._lower), magnitudes(self._upper)
        return np.asarray(lower @ weights + upper @ weights - 2 * np.abs(self.diagonal) * weights)

    def factor(self, shifts: Vector) -> int | None:
        """Of this matrix plus diag(shifts). Returns how many eigenvalues are positive, or None if
        a pivot vanished."""
        entries = self._lower.data.copy()
        entries[self._diagonal] += shifts
        pivots = interruptible(self._order, partial(self._factor, entries))
        return int((pivots > 0).sum()) if pivots.all() and np.isfinite(pivots).all() else None

    def solve(self, right: Vector) -> Vector:
        """With the latest factors."""
        return np.asarray(self._solver.solve(right))

    def _factor(self, entries: Vector) -> Vector:
        if is_new := self._solver is None:
            import qdldl

            identity = np.zeros(len(entries))  # the first factorization raises at a zero pivot
            identity[self._diagonal] = 1.0
            self._solver = qdldl.Solver(with_entries(self._upper, identity), upper=True)
        self._solver.update(with_entries(self._upper, entries), upper=True)
        triangle, pivots, _ = self._solver.factors()
        if is_new:
            self._order = int(np.cbrt(3 * np.square(np.diff(triangle.indptr), dtype=float).sum()))
        return np.asarray(pivots)

    def _find_places(self, blocks: Sequence[Block]) -> None:
        rows = np.concatenate([rows_of_entries(matrix) + row for matrix, row in blocks])
        columns = np.concatenate([block.matrix.indices for block in blocks])
        self._kept = np.flatnonzero(columns <= rows)
        keys = (rows * self.size + columns).take(self._kept)
        if (self._keys.take(self._keys.searchsorted(keys)) != keys).any():
            both = np.sort(np.r_[self._keys, keys])  # np.union1d would hash them, far more slowly
            self._set_pattern(both[np.r_[True, both[1:] > both[:-1]]])
        self._places = self._keys.searchsorted(keys)

    def _set_pattern(self, keys: Indices) -> None:
        from scipy.sparse import csr_matrix

        rows, columns = np.divmod(keys, self.size)
        ends = rows.searchsorted(np.arange(self.size + 1))
        self._lower: Any = csr_matrix((np.zeros(len(keys)), columns, ends), (self.size, self.size))
        self._upper, self._keys, self._diagonal = self._lower.T, keys, ends[1:] - 1
        self._solver, self._order = None, self.size


def _same_places(one: Block, other: Block) -> bool:
    parts = ((getattr(one.matrix, p), getattr(other.matrix, p)) for p in ("indptr", "indices"))
    return one.row == other.row and all(a is b or np.array_equal(a, b) for a, b in parts)
