"""The entries of AᵀA for a sparse A, by dense products where its rows come in blocks."""

from typing import NamedTuple

import numpy as np

from merlin.numerics.arrays import Vector
from merlin.numerics.linear.forms import Indices, Sparse, rows_of_entries, with_entries

_LEAST_HEIGHT = 4  # of the mean block; the products of lower ones cost more than a sparse product


class Entries(NamedTuple):
    """A place may occur several times, and then holds the sum of those values."""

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
        self._stacks = _stacks(a, starts) if _LEAST_HEIGHT * len(starts) <= a.shape[0] else []
        if self._stacks:
            pairs = [np.broadcast_arrays(own, own.transpose(0, 2, 1)) for _, own in self._stacks]
            self._places = [np.concatenate(side, axis=None) for side in zip(*pairs, strict=True)]

    def entries(self, a: Sparse, factors: Vector) -> Entries:
        """Those of AᵀA for A = a·diag(factors)."""
        if not self._stacks:
            a = with_entries(a, a.data * factors.take(a.indices))
            normal = a.T.tocsr() @ a
            return Entries(rows_of_entries(normal), normal.indices, normal.data)
        products = []
        for places, columns in self._stacks:
            blocks = a.data.take(places)
            blocks *= factors[columns]
            products.append(blocks @ blocks.transpose(0, 2, 1))
        return Entries(self._places[0], self._places[1], np.concatenate(products, axis=None))


def _stacks(a: Sparse, starts: Indices) -> list[tuple[Indices, Indices]]:
    """For each shape of block: the places of their entries, transposed, and their columns."""
    heights, firsts = np.diff(starts, append=a.shape[0]), a.indptr[starts].astype(np.intp)
    widths = a.indptr[starts + 1] - firsts
    shapes = widths * (a.shape[0] + 1) + heights
    order = np.argsort(shapes, kind="stable")
    found = []
    for alike in np.split(order, np.flatnonzero(np.diff(shapes[order])) + 1):
        width, height = widths[alike[0]], heights[alike[0]]
        top = firsts[alike, None, None] + np.arange(width)[:, None]
        found.append((top + width * np.arange(height), a.indices[top].astype(np.intp)))
    return found
