"""A sparse Hessian from grouped differences of the gradient."""

import numpy as np

from merlin.engine.differencing.stencils import Sampler
from merlin.engine.sparse.grouped_stencils import GroupedStencils
from merlin.engine.sparse.pattern_search import pattern_at
from merlin.numerics.arrays import Indices, Mask, Vector
from merlin.numerics.box import Box
from merlin.numerics.linear.forms import Sparse, rows_of_entries, with_entries


class SymmetricStencils(GroupedStencils):
    """For entries at these places and their mirror images, and in the whole of the `long` rows.

    A long row would need a call for each column. By symmetry, one call for its own column gives it.
    """

    def __init__(self, box: Box, rows: Indices, columns: Indices, long: Mask) -> None:
        n, border, inner = len(long), np.flatnonzero(long), ~(long[rows] | long[columns])
        first = np.r_[rows[inner], columns[inner], np.tile(np.arange(n), len(border))]
        second = np.r_[columns[inner], rows[inner], border.repeat(n)]
        super().__init__(box, list, pattern_at(first, second, (n, n)))
        rows, columns = rows_of_entries(self.pattern), self.pattern.indices
        is_twice = (long[rows] == long[columns]) & (rows != columns)
        self._shares = np.where(is_twice, 0.5, 1.0)
        keys = np.maximum(rows, columns) * n + np.minimum(rows, columns)
        keys, self._places = np.unique(keys, return_inverse=True)
        self._lower = pattern_at(*np.divmod(keys, n), (n, n))

    def lower_triangle(
        self, gradients: Sampler, x: Vector, centre: Vector, steps: Vector
    ) -> Sparse:
        self._sample = gradients
        found = self.quotients(x, centre, steps, 1, np.ones(len(x), bool)) * self._shares
        return with_entries(self._lower, np.bincount(self._places, found, self._lower.nnz))
