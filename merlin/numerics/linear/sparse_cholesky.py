"""The factorization of a sparse matrix's normal equations, by LAPACK for a band or by SuperLU."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from merlin.numerics.arrays import Indices, Vector
from merlin.numerics.linear.banded import Band
from merlin.numerics.linear.dense_qr import Inverse
from merlin.numerics.linear.forms import Sparse, sparse_matrix
from merlin.numerics.linear.normal_matrix import Entries
from merlin.numerics.linear.ordering import SYMMETRIC, Ordering, for_superlu

Inverses = Callable[[Vector], Inverse | None]


class SparseCholesky:
    """Factors AᵀA + D for A = matrix·diag(factors), whose columns have unit length."""

    ridges = (1e-6, 1e-9, 1e-14)  # rounding would make AᵀA indefinite with less

    def __init__(self, matrix: Sparse, factors: Vector, ordering: Ordering) -> None:
        self._matrix, self._factors, self._ordering = matrix, factors, ordering

    def inverses(self, chosen: Indices) -> Inverses:
        """From a diagonal D to the inverse of AᵀA + D for the chosen columns, or None."""
        ordering, n = self._ordering, len(self._factors)
        if ordering.order is None:
            return lambda diagonal: None
        order = _places(chosen, n)[ordering.order]
        inner = int(np.count_nonzero(order[: n - len(ordering.border)] >= 0))
        order = order[order >= 0]
        if ordering.is_band:
            band = self._band(chosen[order], inner or len(order))
            factored: Inverses = partial(band.inverse, self._normal.values)
        else:
            factored = _general(self._lower(chosen[order]), len(order))

        def inverse(diagonal: Vector) -> Inverse | None:
            solve = factored(diagonal[order])
            return solve and partial(_in_order, solve, order)

        return inverse

    @cached_property
    def _normal(self) -> Entries:
        rows, matrix = self._ordering.rows, self._matrix
        matrix = matrix if rows is None else matrix[rows]
        return self._ordering.normal.entries(matrix, self._factors)

    def _lower(self, columns: Indices) -> Entries:
        """The lower triangle for these columns in this order. Other entries get the column −1."""
        places = _places(columns, len(self._factors))
        first, second = places.take(self._normal.rows), places.take(self._normal.columns)
        return Entries(np.maximum(first, second), np.minimum(first, second), self._normal.values)

    def _band(self, columns: Indices, inner: int) -> Band:
        """Blocks of rows give their entries in the same order each time, so the last may serve."""
        ordering = self._ordering
        if (last := ordering.last_band) and np.array_equal(last[0], columns):
            return last[1]
        lower = self._lower(columns)
        band = Band(lower.rows, lower.columns, len(columns), inner)
        if ordering.normal.has_blocks:
            ordering.last_band = columns, band
        return band


def _places(chosen: Indices, n: int) -> Indices:
    """Where each of n indices stands among the chosen ones, or −1."""
    places = np.full(n, -1)
    places[chosen] = np.arange(len(chosen))
    return places


def _in_order(solve: Inverse, order: Indices, v: Vector) -> Vector:
    found = np.empty_like(v)
    found[order] = solve(v[order])
    return found


def _general(lower: Entries, size: int) -> Inverses:
    from scipy.sparse import diags_array, tril
    from scipy.sparse.linalg import splu

    rows, columns, values = (part[lower.columns >= 0] for part in lower)
    normal = sparse_matrix((values, (rows, columns)), shape=(size, size))
    normal = normal + tril(normal, -1).T

    def factored(diagonal: Vector) -> Inverse | None:
        shifted = for_superlu(normal + diags_array(diagonal, format="csr"))
        try:
            factor = splu(shifted, permc_spec="NATURAL", panel_size=4, **SYMMETRIC)
        except (RuntimeError, MemoryError):  # a zero pivot, or more fill-in than was foreseen
            return None
        return factor.solve if np.array_equal(factor.perm_r, factor.perm_c) else None

    return factored
