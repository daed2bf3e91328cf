"""The factorization of a sparse matrix's normal equations, by LAPACK for a band or by SuperLU."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from merlin.numerics.arrays import Matrix, Vector
from merlin.numerics.linalg import scipy_linalg
from merlin.numerics.linear.dense_qr import Inverse
from merlin.numerics.linear.forms import Indices, Sparse, sparse_matrix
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
        normal = _among(self._normal, _places(chosen[order], n))
        size = len(order)
        factored = (
            _banded(normal, size, inner or size) if ordering.is_band else _general(normal, size)
        )

        def inverse(diagonal: Vector) -> Inverse | None:
            solve = factored(diagonal[order])
            return solve and partial(_in_order, solve, order)

        return inverse

    @cached_property
    def _normal(self) -> Entries:
        rows, matrix = self._ordering.rows, self._matrix
        return self._ordering.normal.entries(
            matrix if rows is None else matrix[rows], self._factors
        )


def _places(chosen: Indices, n: int) -> Indices:
    """Where each of n indices stands among the chosen ones, or −1."""
    places = np.full(n, -1)
    places[chosen] = np.arange(len(chosen))
    return places


def _among(normal: Entries, places: Indices) -> Entries:
    """The lower triangle, with each row and column moved to its place."""
    rows, columns = places.take(normal.rows), places.take(normal.columns)
    kept = np.flatnonzero((rows >= columns) & (columns >= 0))
    return Entries(rows.take(kept), columns.take(kept), normal.values.take(kept))


def _in_order(solve: Inverse, order: Indices, v: Vector) -> Vector:
    found = np.empty_like(v)
    found[order] = solve(v[order])
    return found


def _banded(lower: Entries, size: int, inner: int) -> Inverses:
    """The first `inner` columns form a band, and the others a dense border."""
    lapack, (rows, columns, values) = scipy_linalg().lapack, lower
    in_band, below = rows < inner, rows - columns
    width = int(below.max(initial=0, where=in_band)) + 1
    places = columns * width + below
    if inner < size:
        places = np.where(in_band, places, inner * width + (rows - inner) * size + columns)
    sums = np.asarray(np.bincount(places, values, inner * width + (size - inner) * size), float)
    band, border = sums[: inner * width].reshape(inner, -1).T, sums[inner * width :]

    def factored(diagonal: Vector) -> Inverse | None:
        shifted = band.copy(order="F")
        shifted[0] += diagonal[:inner]
        factor, failed = lapack.dpbtrf(shifted, lower=1, overwrite_ab=1)
        if inner < size and not failed:
            return _bordered(factor, border.reshape(-1, size), diagonal[inner:])
        return None if failed else lambda v: lapack.dpbtrs(factor, v, lower=1)[0]

    return factored


def _bordered(band_factor: Matrix, border: Matrix, diagonal: Vector) -> Inverse | None:
    """Carry the Cholesky factorization on through the last rows, by their Schur complement."""
    lapack, inner = scipy_linalg().lapack, band_factor.shape[1]
    through_band = partial(lapack.dtbtrs, band_factor, uplo="L")
    coupling = through_band(border[:, :inner].T)[0]
    complement = border[:, inner:] + np.diag(diagonal) - coupling.T @ coupling
    corner, failed = lapack.dpotrf(complement, lower=1)

    def solve(v: Vector) -> Vector:
        first = through_band(v[:inner])[0]
        last = lapack.dpotrs(corner, v[inner:] - first @ coupling, lower=1)[0]
        return np.concatenate([through_band(first - coupling @ last, trans="T")[0], last])

    return None if failed else solve


def _general(lower: Entries, size: int) -> Inverses:
    from scipy.sparse import diags_array, tril
    from scipy.sparse.linalg import splu

    normal = sparse_matrix((lower.values, (lower.rows, lower.columns)), shape=(size, size))
    normal = normal + tril(normal, -1).T

    def factored(diagonal: Vector) -> Inverse | None:
        shifted = for_superlu(normal + diags_array(diagonal, format="csr"))
        try:
            factor = splu(shifted, permc_spec="NATURAL", panel_size=4, **SYMMETRIC)
        except (RuntimeError, MemoryError):  # a zero pivot, or more fill-in than was foreseen
            return None
        return factor.solve if np.array_equal(factor.perm_r, factor.perm_c) else None

    return factored
