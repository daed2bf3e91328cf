"""Factorizations and solves. They go straight to LAPACK, whose wrappers cost more than they do
at the sizes of most problems, and they import SciPy only when first used."""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from merlin.numerics.arrays import EPS, TINY, Matrix, Vector
from merlin.numerics.interruptible import QUICK_ORDER, interruptible


@cache
def scipy_linalg() -> Any:
    import scipy.linalg

    return scipy.linalg


def solve_upper(r: Matrix, b: Vector, transposed: bool = False) -> Vector:
    """R⁻¹b or R⁻ᵀb for an upper triangular R; NaN if R is singular."""
    trtrs = scipy_linalg().lapack.dtrtrs
    if r.flags.f_contiguous:
        x, singular = trtrs(r, b, 0, transposed)
    else:
        x, singular = trtrs(r.T, b, 1, not transposed)
    return np.full_like(b, np.nan) if singular else np.asarray(x)


def solve_factored(r: Matrix, b: Vector) -> Vector:
    """(RᵀR)⁻¹b; not finite if R is singular."""
    potrs = scipy_linalg().lapack.dpotrs
    return np.asarray((potrs(r, b, 0) if r.flags.f_contiguous else potrs(r.T, b, 1))[0])


def cholesky(a: Matrix) -> Matrix | None:
    """The upper triangular R with RᵀR = A, or None if A is not positive definite."""
    r, failed = scipy_linalg().lapack.dpotrf(a)
    return None if failed or not np.isfinite(r).all() else np.asarray(r)


def triangular_factor(a: Matrix) -> Matrix:
    """The R of A = QR, with at most as many rows as columns."""
    columns = a.shape[1]
    packed = scipy_linalg().lapack.dgeqrf(a, lwork=64 * columns)[0]
    return np.triu(np.asarray(packed[:columns]))


def inverse_of_factored(r: Matrix) -> Matrix:
    """(RᵀR)⁻¹; NaN if R is singular."""
    upper, singular = scipy_linalg().lapack.dpotri(r)
    return np.full_like(r, np.nan) if singular else np.triu(upper) + np.triu(upper, 1).T


def eigen(a: Matrix) -> tuple[Vector, Matrix]:
    """The ascending eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    if len(a) > 2 * QUICK_ORDER and np.isfinite(a).all():  # NumPy's lets other threads run
        with suppress(np.linalg.LinAlgError):
            return interruptible(len(a), lambda: np.linalg.eigh(a, "U"))
    values, vectors = _first_to_converge(("dsyevd", "dsyev"), a)
    return values, vectors


def singular_triplets(a: Matrix) -> tuple[Matrix, Vector, Matrix]:
    """U, s and Vᵀ of the thin singular value decomposition."""
    u, s, vt = _first_to_converge(("dgesdd", "dgesvd"), a, full_matrices=False)
    return u, s, vt


def unit_diagonal(a: Matrix) -> tuple[Matrix, Vector]:
    """A scaled so that the parameters' units do not matter, and the scales."""
    units = np.sqrt(np.abs(np.diag(a)))
    units[units == 0] = units.max() or 1.0
    return a / units / units[:, None], units


def _first_to_converge(routines: tuple[str, str], a: Matrix, **options: Any) -> list[Any]:
    """Divide and conquer is several times quicker; QR iteration converges where it rarely fails.

    If neither does, as for a matrix that is not finite, every number is NaN.
    """
    for routine in routines if np.isfinite(a).all() else ():
        *found, failed = getattr(scipy_linalg().lapack, routine)(a, **options)
        if not failed:
            return list(found)
    shaped = getattr(scipy_linalg().lapack, routines[0])(np.zeros_like(a), **options)[:-1]
    return [np.full_like(part, np.nan) for part in shaped]


def positive_factor(a: Matrix) -> Matrix:
    """The Cholesky factor of A or, failing that, of A with its eigenvalues made positive."""
    exact = cholesky(a)
    if exact is not None:
        return exact
    scaled, units = unit_diagonal(a)
    values, vectors = eigen(scaled)
    values = np.maximum(np.abs(values), max(np.abs(values).max() * EPS**0.5, TINY**0.25))
    return triangular_factor(np.sqrt(values)[:, None] * vectors.T) * units
