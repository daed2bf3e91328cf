"""The entries of AᵀA for a sparse A, by dense products where its rows come in blocks."""

from typing import NamedTuple

import numpy as np

from merlin.numerics.arrays import Indices, Matrix, Vector
from merlin.numerics.linear.forms import Sparse, rows_of_entries, with_column_factors

_LEAST_HEIGHT = 2  # of the mean block; the products of lower ones cost more than a sparse product
_MOST_PRODUCTS = 16  # that the blocks give for each entry; a sparse product adds them up at once
_AT_ONCE = 1 << 15  # numbers, which stay in the processor's cache


class Entries(NamedTuple):
    """One triangle of a symmetric matrix. A place that occurs several times holds their sum."""

    rows: Indices
    columns: Indices
    values: Vector


def block_starts(a: Sparse) -> Indices:
    """The rows whose pattern differs from that of the row above, as where a new group begins."""
    lengths = np.diff(a.indptr)
    repeats = np.flatnonzero((lengths[1:] == lengths[:-1]) & (lengths[1:] > 0)) + 1
    places, differing = a.indptr[repeats].astype(np.intp), np.ones(len(lengths), bool)
    if np.any(a.indices[places] == a.indices[places - lengths[repeats]]):  # never so in a band
        above = np.arange(a.nnz) - np.repeat(lengths, lengths)
        differing[repeats] = False
        changed = np.flatnonzero(a.indices != a.indices.take(above, mode="clip"))
        differing[a.indptr.searchsorted(changed, side="right") - 1] = True
    return np.flatnonzero(differing)


def distinct_rows(a: Sparse, starts: Indices | None = None) -> Sparse:
    """One row of each block, which is enough to tell which columns meet."""
    starts = block_starts(a) if starts is None else starts
    return a if len(starts) == a.shape[0] else a[starts]


class NormalMatrix:
    """For matrices with the pattern of `a`."""

    def __init__(self, a: Sparse) -> None:
        starts = block_starts(a)
        self.distinct_rows = distinct_rows(a, starts)
        widths = np.diff(self.distinct_rows.indptr).astype(float)
        is_compact = bool(widths @ widths <= _MOST_PRODUCTS * a.nnz)
        self.has_blocks = is_compact and 0 < _LEAST_HEIGHT * len(starts) <= a.shape[0]
        if self.has_blocks:
            self._stacks = _stacks(a, starts)
            self._rows, self._columns = (
                np.concatenate([one.columns[:, one.triangle[side]] for one in self._stacks], None)
                for side in (0, 1)
            )

    def entries(self, a: Sparse, factors: Vector) -> Entries:
        """Those of AᵀA for A = a·diag(factors)."""
        if self.has_blocks:
            products = [one.products(a.data, factors) for one in self._stacks]
            return Entries(self._rows, self._columns, np.concatenate(products, axis=None))
        a = with_column_factors(a, factors)
        normal = a.T.tocsr() @ a
        rows = rows_of_entries(normal)
        lower = np.flatnonzero(rows >= normal.indices)
        return Entries(rows.take(lower), normal.indices.take(lower), normal.data.take(lower))


class _Stack(NamedTuple):
    """Blocks of one shape: the places of their entries, transposed, and their columns."""

    places: Indices
    columns: Indices
    triangle: tuple[Indices, ...]

    def products(self, entries: Vector, factors: Vector) -> Matrix:
        """The triangle of BᵀB for each block B."""
        found, (first, second) = np.empty((len(self.places), len(self.triangle[0]))), self.triangle
        width = self.columns.shape[1]
        count = _AT_ONCE // max(self.places[0].size, width * width, 1) + 1
        for some in (slice(k, k + count) for k in range(0, len(found), count)):
            blocks = entries.take(self.places[some]) * factors.take(self.columns[some, :, None])
            squares = blocks @ blocks.transpose(0, 2, 1).copy()  # a view is slower if B is small
            found[some] = squares.reshape(len(blocks), width * width)[:, first * width + second]
        return found


def _stacks(a: Sparse, starts: Indices) -> list[_Stack]:
    heights, firsts = np.diff(starts, append=a.shape[0]), a.indptr[starts].astype(np.intp)
    widths = a.indptr[starts + 1] - firsts
    shapes = widths * (a.shape[0] + 1) + heights
    order = np.argsort(shapes, kind="stable")
    found = []
    for alike in np.split(order, np.flatnonzero(np.diff(shapes[order])) + 1):
        width, height = widths[alike[0]], heights[alike[0]]
        top = firsts[alike, None, None] + np.arange(width)[:, None]
        places, columns = top + width * np.arange(height), a.indices[top[:, :, 0]]
        found.append(_Stack(places, columns, np.tril_indices(width)))
    return found
