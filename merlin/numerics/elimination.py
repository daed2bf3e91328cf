"""Linear equations solved for some of their unknowns, the basic ones, in terms of the others."""

from typing import NamedTuple

import numpy as np

from merlin.numerics.arrays import Indices, Mask, Matrix, Vector
from merlin.numerics.interruptible import interruptible
from merlin.numerics.linalg import scipy_linalg
from merlin.numerics.linear.forms import row_norms

DEPENDENT = 1e-7  # unit rows that are this near to being dependent count as such
_LEAST_ROOM = 1e-3  # in sizes; a lower weight would pass for dependence


class Elimination(NamedTuple):
    """A move d of the `own` unknowns keeps the equations if the `basic` ones move by follows·d."""

    own: Indices
    basic: Indices
    follows: Matrix


def eliminate(rows: Matrix, room: Vector, tolerance: float) -> Elimination:
    """The basic unknowns are those with most `room` to move, by a pivoted QR factorization."""
    weights = np.clip(room, _LEAST_ROOM, 1.0)
    _, triangle, order, rank = pivoted_qr(unit_rows(rows) * weights, tolerance, mode="r")
    basic, own = order[:rank], order[rank:]
    follows = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:])
    return Elimination(own, basic, -follows * weights[basic, None] / weights[own])


def null_space(rows: Matrix, held: Mask) -> tuple[Matrix, Matrix]:
    """Orthonormal bases of the steps that change neither the rows nor the held parameters, and of
    the rest."""
    n, moving = len(held), np.flatnonzero(~held)
    part = unit_rows(rows)[:, moving]
    basis, rank = np.eye(n)[:, np.r_[moving, np.flatnonzero(held)]], 0
    if part.size:
        q, _, _, rank = pivoted_qr(part.T, DEPENDENT)
        basis[moving, : len(moving)] = np.roll(q, -rank, axis=1)
    return basis[:, : len(moving) - rank], basis[:, len(moving) - rank :]


def unit_rows(rows: Matrix) -> Matrix:
    norms = row_norms(rows)
    return np.asarray(rows / np.where(norms > 0, norms, 1.0)[:, None])


def pivoted_qr(
    a: Matrix, tolerance: float, mode: str = "full"
) -> tuple[Matrix, Matrix, Indices, int]:
    """Q (but not in mode "r"), R, the order of the columns, and the rank."""
    *q, r, order = interruptible(
        min(a.shape), lambda: scipy_linalg().qr(a, mode=mode, pivoting=True, check_finite=False)
    )
    return q[0] if q else r, r, order, int((np.abs(np.diag(r)) > tolerance).sum())
