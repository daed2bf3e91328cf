"""The QR factorization of a large dense matrix, in pieces between which the clock is read."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from merlin.numerics.arrays import Indices, Matrix, Vector
from merlin.numerics.linalg import scipy_linalg, solve_factored
from merlin.numerics.linear.forms import AnyMatrix, dense

Inverse = Callable[[Vector], Vector]

_ROWS_AT_ONCE = 256
_PANEL = 32


class DenseQR:
    """Factors AᵀA + D by orthogonal transformations, for A = matrix·diag(factors)."""

    ridges = (1e-6, 1e-9, 1e-14, 1e-22)

    def __init__(self, matrix: AnyMatrix, factors: Vector, check_clock: Callable[[], None]) -> None:
        self._matrix, self._factors, self._check_clock = matrix, factors, check_clock

    @cached_property
    def triangle(self) -> Matrix:
        """The square R of A = QR."""
        return self._triangle_of(dense(self._matrix), slice(None), self._factors)

    def inverses(self, chosen: Indices) -> Callable[[Vector], Inverse | None]:
        """From a diagonal D to the inverse of AᵀA + D, for the chosen columns."""
        r = self.triangle
        if len(chosen) < len(r):
            r = self._triangle_of(r[: chosen[-1] + 1], chosen, np.ones(len(chosen)))
        return lambda diagonal: partial(solve_factored, self.with_diagonal(r, diagonal))

    def with_diagonal(self, r: Matrix, diagonal: Vector) -> Matrix:
        """The factor of RᵀR + diag(diagonal)."""
        r, roots = np.array(r, order="F"), np.sqrt(diagonal)
        for first in range(0, len(r), _ROWS_AT_ONCE):
            some = roots[first : first + _ROWS_AT_ONCE]
            rows = np.eye(len(some), len(r) - first) * some[:, None]
            r[first:, first:] = self._with_rows(r[first:, first:], rows)
        return r

    def _triangle_of(self, matrix: Matrix, chosen: Indices | slice, factors: Vector) -> Matrix:
        r = np.zeros((len(factors), len(factors)), order="F")
        for first in range(0, len(matrix), _ROWS_AT_ONCE):
            r = self._with_rows(r, matrix[first : first + _ROWS_AT_ONCE, chosen] * factors)
        return r

    def _with_rows(self, r: Matrix, rows: Matrix) -> Matrix:
        self._check_clock()
        update = scipy_linalg().lapack.dtpqrt
        return np.asarray(update(0, min(len(r), _PANEL), r, rows, overwrite_a=1, overwrite_b=1)[0])
