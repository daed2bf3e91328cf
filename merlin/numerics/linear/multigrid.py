"""Algebraic multigrid for problems like diffusion on a grid, whose factors outgrow their size.

PyAMG chooses the coarse points and the interpolation, by Ruge and Stüben's rules. These assume that
a constant vector is smooth: that the matrix almost annihilates it. That holds only in some units,
so the columns are first scaled by a smooth vector that is found from the matrix itself.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from merlin.numerics.arrays import Indices, Matrix, Vector
from merlin.numerics.linear.dense_qr import Inverse
from merlin.numerics.linear.forms import (
    Sparse,
    compact_parts,
    largest_in_columns,
    largest_in_rows,
    rows_of_entries,
    scaled_rows,
    sparse_matrix,
    with_column_factors,
    with_entries,
    without_zeros,
)

Clock = Callable[[], None]

_COARSEST = 100  # unknowns, which are solved for densely
_SINGULAR = 1e-13  # of the coarsest matrix's largest singular value: less is rounding error
_MOST_WORK = 200  # for the coarse matrices, by the entries of the finest
_STRONG = 0.25  # of a row's largest link: Ruge and Stüben's usual threshold
_MOST_POSITIVE = 0.1  # of the weight of the entries off the diagonal, in a matrix like diffusion's
_SWEEPS, _CYCLES = 8, 4  # that make a vector smooth
_LEAST_SMOOTH = 1e-6  # of its start: a boundary condition takes a smooth vector to zero
_RIDGE = 1e-6  # differences alone leave a constant open


class _Level(NamedTuple):
    a: Sparse
    interpolation: Sparse
    restriction: Sparse


class _Cycle:
    """A V-cycle with a symmetric Gauss-Seidel sweep on each side: roughly the inverse of `a`."""

    def __init__(self, levels: list[_Level], coarsest: Sparse) -> None:
        self._levels, self._coarsest = levels, coarsest

    def __call__(self, b: Vector, depth: int = 0) -> Vector:
        if depth == len(self._levels):
            inverse = self._dense_inverse
            return _swept(self._coarsest, np.zeros(len(b)), b) if inverse is None else inverse @ b
        a, interpolation, restriction = self._levels[depth]
        x = _swept(a, np.zeros(len(b)), b)
        x += interpolation @ self(restriction @ (b - a @ x), depth + 1)
        return _swept(a, x, b)

    @cached_property
    def transposed(self) -> "_Cycle":
        levels = [level._replace(a=_for_pyamg(level.a.T)) for level in self._levels]
        return _Cycle(levels, _for_pyamg(self._coarsest.T))

    @cached_property
    def _dense_inverse(self) -> Matrix | None:
        """Coarsening ends early only if no unknown depends on another, and then a sweep serves."""
        a = self._coarsest
        return np.linalg.pinv(a.toarray(), _SINGULAR) if a.shape[0] <= _COARSEST else None


class Multigrid(Protocol):
    """The preconditioners for a matrix A with unit columns. None means that one cannot be made."""

    @property
    def right_inverse(self) -> Inverse | None:
        """Roughly A⁻¹, which only a square matrix has."""

    def inverse(self, diagonal: Vector) -> Inverse | None:
        """Roughly the inverse of AᵀA + diag(diagonal)."""


def multigrid_for(a: Sparse, check_clock: Clock) -> Multigrid | None:
    """None unless the matrix, or else AᵀA, has the signs of diffusion."""
    a = without_zeros(a)
    if np.count_nonzero(np.diff(a.indptr)) == a.shape[1]:
        rows = _own_equations(a)
        return None if rows is None else _OnEquations(a, rows, check_clock)
    normal = a.T.tocsr() @ a
    return _OnNormalEquations(a, normal, check_clock) if _is_like_diffusion(normal) else None


class _OnEquations:
    """For as many equations as unknowns. AᵀA would be of fourth order, which suits no multigrid."""

    def __init__(self, a: Sparse, rows: Indices, check_clock: Clock) -> None:
        self._rows, self._check_clock = rows, check_clock
        square = a[rows]
        self._signs = np.sign(square.diagonal())
        self._a = scaled_rows(square, self._signs)
        self._smooth = _smoothed(self._a, np.ones(len(rows)))

    @cached_property
    def right_inverse(self) -> Inverse | None:
        rows, signs, smooth = self._rows, self._signs, self._smooth
        cycle = self._cycle(np.zeros(len(rows)))
        return cycle and (lambda r: smooth * cycle(signs * r[rows]))

    def inverse(self, diagonal: Vector) -> Inverse | None:
        """(A + √D)ᵀ(A + √D) is within a factor 2 of AᵀA + D, if A is positive definite."""
        cycle, smooth = self._cycle(np.sqrt(diagonal)), self._smooth
        return cycle and (lambda v: smooth * cycle(cycle.transposed(smooth * v)))

    def _cycle(self, shift: Vector) -> _Cycle | None:
        return _coarsened(_scaled(self._a, shift, self._smooth), self._check_clock)


class _OnNormalEquations:
    """For residuals that are mostly differences between neighbours, as in a network or an image."""

    right_inverse = None

    def __init__(self, a: Sparse, normal: Sparse, check_clock: Clock) -> None:
        self._normal, self._check_clock = normal, check_clock
        self._smooth = _smoothed(normal, _without_differences(a, check_clock))

    def inverse(self, diagonal: Vector) -> Inverse | None:
        smooth = self._smooth
        balanced = scaled_rows(_scaled(self._normal, diagonal, smooth), smooth)
        cycle = _coarsened(balanced, self._check_clock)
        return cycle and (lambda v: smooth * cycle(smooth * v))


def _own_equations(a: Sparse) -> Indices | None:
    """The row for each unknown that gives the signs of diffusion, if there is such an order.

    Boundary conditions often come last. An unknown's own entry is the largest of its row or column.
    """
    from scipy.sparse.csgraph import maximum_bipartite_matching

    if _is_like_diffusion(a[rows := np.flatnonzero(np.diff(a.indptr))]):
        return rows
    sizes = np.abs(a.data)
    largest = sizes == largest_in_rows(a)[rows_of_entries(a)]
    largest |= sizes == largest_in_columns(a)[a.indices]
    candidates = without_zeros(with_entries(a, largest))
    rows = maximum_bipartite_matching(_for_pyamg(candidates), "row").astype(np.intp)
    return rows if rows.min() >= 0 and _is_like_diffusion(a[rows]) else None


def _is_like_diffusion(a: Sparse) -> bool:
    """Whether the entries of each row, on the whole, have the other sign than its diagonal one."""
    diagonal, rows = a.diagonal(), rows_of_entries(a)
    others = (a.data * np.sign(diagonal)[rows])[rows != a.indices]
    return bool(diagonal.all() and others[others > 0].sum() < _MOST_POSITIVE * np.abs(others).sum())


def _smoothed(a: Sparse, start: Vector) -> Vector:
    """What is left of a vector after some sweeps on a·x = 0."""
    smooth = _swept(_for_pyamg(a), start.copy(), np.zeros(len(start)), _SWEEPS)
    return np.clip(smooth, _LEAST_SMOOTH * start, start / _LEAST_SMOOTH)


def _without_differences(a: Sparse, check_clock: Clock) -> Vector:
    """A vector that the rows with two entries annihilate. They give its logarithm's differences."""
    pairs, n = a[np.flatnonzero(np.diff(a.indptr) == 2)], a.shape[1]
    differences = with_entries(pairs, np.resize([1.0, -1.0], pairs.nnz))
    wanted = np.diff(np.log(np.abs(pairs.data)).reshape(-1, 2)).ravel() @ differences
    laplacian = _scaled(differences.T.tocsr() @ differences, np.full(n, _RIDGE), np.ones(n))
    logarithms = np.zeros(n)
    if cycle := _coarsened(laplacian, check_clock):
        for _ in range(_CYCLES):
            logarithms += cycle(wanted - laplacian @ logarithms)
    most = -np.log(_LEAST_SMOOTH)
    return np.asarray(np.exp(np.clip(logarithms, -most, most)))


def _scaled(a: Sparse, shift: Vector, factors: Vector) -> Sparse:
    """(a + diag(shift))·diag(factors)"""
    from scipy.sparse import diags_array

    return with_column_factors(a + diags_array(shift, format="csr"), factors)


def _coarsened(a: Sparse, check_clock: Clock) -> _Cycle | None:
    """None if the coarse matrices fill in, as those of a network with no geometry do."""
    from pyamg.classical.interpolate import direct_interpolation  # the classical kind may print
    from pyamg.classical.split import RS
    from pyamg.strength import classical_strength_of_connection

    levels: list[_Level] = []
    a, work_left = _for_pyamg(a), _MOST_WORK * a.nnz
    while a.shape[0] > _COARSEST:
        check_clock()
        strong = classical_strength_of_connection(a, theta=_STRONG, norm="min")
        is_coarse = RS(strong, second_pass=True)
        if not 0 < is_coarse.sum() < len(is_coarse):
            break
        interpolation = sparse_matrix(direct_interpolation(a, strong, is_coarse))
        sources = np.diff(interpolation.indptr).astype(float)
        work_left -= sources @ (with_entries(a, np.ones(a.nnz)) @ sources)
        if work_left < 0:
            return None
        levels.append(_Level(a, interpolation, interpolation.T.tocsr()))
        a = _for_pyamg(levels[-1].restriction @ (a @ interpolation))
    return _Cycle(levels, a) if np.isfinite(a.data).all() else None


def _swept(a: Sparse, x: Vector, b: Vector, times: int = 1) -> Vector:
    from pyamg.relaxation.relaxation import gauss_seidel

    gauss_seidel(a, x, b, times, "symmetric")
    return x


def _for_pyamg(a: Sparse) -> Sparse:
    """By rows, with 32-bit indices."""
    return sparse_matrix(compact_parts(a.tocsr()), shape=a.shape)
