"""The Cholesky factorization of a band with a dense border, by LAPACK.

The border holds the parameters that are shared, and the band those of each group or point.
"""

from functools import partial

import numpy as np

from merlin.numerics.arrays import Indices, Matrix, Vector
from merlin.numerics.linalg import scipy_linalg
from merlin.numerics.linear.dense_qr import Inverse


class Band:
    """Where the entries of a lower triangle are stored, if its first `inner` columns are the band.

    An entry whose column is −1 is left out.
    """

    def __init__(self, rows: Indices, columns: Indices, size: int, inner: int) -> None:
        self._size, self._inner, below = size, inner, rows - columns
        self._width = int(below.max(initial=0, where=(rows < inner) & (columns >= 0))) + 1
        self._places = columns * self._width + below
        if inner < size:
            in_border = inner * self._width + columns * (size - inner) + rows - inner
            self._places = np.where(rows < inner, self._places, in_border)
        self._count = inner * self._width + size * (size - inner)
        self._places[columns < 0] = self._count

    def inverse(self, values: Vector, diagonal: Vector) -> Inverse | None:
        """That of the matrix with these entries plus diag(diagonal), if it is positive definite."""
        lapack, inner = scipy_linalg().lapack, self._inner
        sums = np.asarray(np.bincount(self._places, values, self._count + 1), float)
        band, border = np.split(sums[:-1], [inner * self._width])
        band[:: self._width] += diagonal[:inner]
        factor, failed = lapack.dpbtrf(band.reshape(inner, -1).T.copy("F"), lower=1, overwrite_ab=1)
        if inner < self._size and not failed:
            return _bordered(factor, border.reshape(self._size, -1), diagonal[inner:])
        return None if failed else lambda v: lapack.dpbtrs(factor, v, lower=1)[0]


def _bordered(factor: Matrix, border: Matrix, diagonal: Vector) -> Inverse | None:
    """Carry the band's factorization on through the last columns, by their Schur complement."""
    lapack, inner = scipy_linalg().lapack, factor.shape[1]
    through_band = partial(lapack.dtbtrs, factor, uplo="L")
    coupling = _solved_for_many(factor, border[:inner])
    corner, failed = lapack.dpotrf(border[inner:] + np.diag(diagonal) - coupling.T @ coupling)

    def solve(v: Vector) -> Vector:
        first = through_band(v[:inner])[0]
        last = lapack.dpotrs(corner, v[inner:] - first @ coupling)[0]
        return np.concatenate([through_band(first - coupling @ last, trans="T")[0], last])

    return None if failed else solve


def _solved_for_many(factor: Matrix, columns: Matrix) -> Matrix:
    """L⁻¹·columns. LAPACK takes them one by one, so a block-diagonal L is inverted first."""
    from scipy.sparse import dia_array

    solve, n = partial(scipy_linalg().lapack.dtbtrs, factor, uplo="L"), factor.shape[1]
    places = np.arange(n)
    ends = _block_ends(factor) if columns.shape[1] > 2 * len(factor) else np.array([n - 1])
    longest = int(np.diff(ends, prepend=-1).max())
    if 2 * longest >= columns.shape[1]:
        return np.asarray(solve(columns)[0])
    # Columns that are `longest` apart share no row, so one solve gives them together.
    together = solve(np.eye(longest)[places % longest])[0]
    rows = places + np.arange(longest)[:, None]
    diagonals = together[np.minimum(rows, n - 1), places % longest]
    diagonals[rows > ends[ends.searchsorted(places)]] = 0.0
    return np.asarray(dia_array((diagonals, -np.arange(longest)), (n, n)).tocsr() @ columns)


def _block_ends(factor: Matrix) -> Indices:
    """The columns past which none of the earlier ones reaches."""
    places = np.arange(factor.shape[1])
    reach = places + ((factor != 0) * np.arange(len(factor))[:, None]).max(axis=0)
    return np.flatnonzero(np.maximum.accumulate(reach) == places)
