"""Dense convex quadratic programs, solved by DAQP (Arnström, Bemporad and Axehill 2022)."""

import math
import time
from functools import partial
from typing import NamedTuple

import numpy as np

from merlin.numerics.arrays import EPS, Matrix, Vector
from merlin.numerics.box import Box
from merlin.numerics.interruptible import QUICK_ORDER, deadline, interruptible
from merlin.numerics.linalg import scipy_linalg
from merlin.numerics.linear.forms import row_norms

_BOX_TOLERANCE = 1e-14  # of the solution's size
_ZERO = 1e-24
_SOLVED = 1, 4  # DAQP's flags for an optimum, and for one that is inexact
_WORTH_A_GUESS = 20  # active rows
_SHORTEST = 1e-3  # seconds; a limit of 0 is none
# The weight of ‖d‖² that picks one of many equally infeasible points. Below it, DAQP would take
# rows that differ only in their slacks for dependent.
_DAMPING = 1e-8


class Polyhedron(NamedTuple):
    """The points d of the box with lower ≤ matrix·d ≤ upper, each row to within its tolerance."""

    box: Box
    matrix: Matrix
    lower: Vector
    upper: Vector
    tolerances: Vector

    def excess(self, d: Vector) -> Vector:
        values = self.matrix @ d
        return np.asarray(values - np.clip(values, self.lower, self.upper))


class Solution(NamedTuple):
    """A minimum. A multiplier is the change of its value for a unit of the limit that holds."""

    d: Vector
    row_multipliers: Vector
    box_multipliers: Vector


def solve(
    hessian: Matrix, gradient: Vector, region: Polyhedron, sides: Vector | None = None
) -> Solution | None:
    """Minimize gᵀd + ½dᵀHd for a positive definite H. None if no d is found in the region.

    Equalities enter the active set only when violated, like any row, so that one which repeats
    others to within its tolerance takes away no freedom. `sides` is a guess at the signs of the
    rows' multipliers, which spares a large program most of its iterations.
    """
    moving = (region.box.lower != 0) | (region.box.upper != 0)
    if moving.all() or not moving.any():
        return _by_daqp(hessian, gradient, region, sides)
    box = Box(region.box.lower[moving], region.box.upper[moving])
    part = region._replace(box=box, matrix=region.matrix[:, moving])
    if (found := _by_daqp(hessian[moving][:, moving], gradient[moving], part, sides)) is None:
        return None
    d = np.zeros(len(gradient))
    d[moving] = found.d
    of_box = gradient + hessian @ d - found.row_multipliers @ region.matrix
    of_box[moving] = found.box_multipliers
    return Solution(d, found.row_multipliers, of_box)


def _by_daqp(
    hessian: Matrix, gradient: Vector, region: Polyhedron, sides: Vector | None
) -> Solution | None:
    import daqp

    n, box, norms = len(gradient), region.box, row_norms(region.matrix)
    excess, empty = np.abs(region.excess(np.zeros(n))), norms == 0
    if (excess[empty] > region.tolerances[empty]).any():
        return None
    norms[empty] = math.inf
    # DAQP's own thresholds are absolute, so it is given a problem whose solution is of order 1.
    stiffness = float(np.trace(hessian)) / n
    free_step = min(np.abs(gradient).max() / stiffness, (box.upper - box.lower).max())
    unit = float(max(free_step, (excess / norms).max(initial=0.0))) or 1.0
    if not (0 < stiffness < math.inf and unit < math.inf):
        return None
    # It has one tolerance for all rows, so a row is weighted to give it its own.
    weights = np.clip(_BOX_TOLERANCE * unit * norms / region.tolerances, 1e-9, 1.0) / norms
    used = ~empty
    upper = np.concatenate([box.upper, region.upper[used] * weights[used]]) / unit
    lower = np.concatenate([box.lower, region.lower[used] * weights[used]]) / unit
    # It would put a row with equal limits into its active set from the start.
    upper = np.maximum(
        upper, lower + EPS * np.abs(lower) + 4 * _ZERO, where=lower == upper, out=upper
    )
    is_timed = deadline.get() < math.inf and n > QUICK_ORDER  # or an abandoned thread runs on
    is_warm = sides is not None and np.count_nonzero(sides) >= _WORTH_A_GUESS
    program = partial(
        daqp.solve,
        np.ascontiguousarray(hessian / stiffness),
        gradient / stiffness / unit,
        np.ascontiguousarray(region.matrix[used] * weights[used, None]),
        upper,
        lower,
        dual_start=np.append(np.zeros(n), -sides[used]) if is_warm and sides is not None else None,
        primal_tol=_BOX_TOLERANCE,
        zero_tol=_ZERO,
        eps_prox=0.0,
        progress_tol=0.0,
        iter_limit=100 + 10 * (n + len(norms)),
        time_limit=max(deadline.get() - time.monotonic(), _SHORTEST) if is_timed else 0.0,
    )
    d, _, outcome, details = interruptible(max(n, len(norms) // 4), program)
    if outcome not in _SOLVED or not np.isfinite(d).all():
        return _by_daqp(hessian, gradient, region, None) if is_warm else None
    multipliers, of_rows = -stiffness * unit * np.asarray(details["lam"]), np.zeros(len(norms))
    of_rows[used] = multipliers[n:] * weights[used]
    found = Solution(unit * np.asarray(d), of_rows, multipliers[:n])
    return found._replace(d=_onto_active(found, region, norms))


def _onto_active(found: Solution, region: Polyhedron, norms: Vector) -> Vector:
    """Remove the rounding errors by which the dual method misses its active rows."""
    box, held = region.box, found.box_multipliers != 0
    d = box.clip(np.where(held, np.where(found.box_multipliers > 0, box.lower, box.upper), found.d))
    active = found.row_multipliers != 0
    rows = region.matrix[active] / norms[active, None]
    limits = np.where(found.row_multipliers > 0, region.lower, region.upper)[active]
    misses = limits / norms[active] - rows @ d
    if not held.all() and (np.abs(misses) > 4 * EPS * (np.abs(rows) @ np.abs(d))).any():
        d[~held] += least_norm(rows[:, ~held], misses)
    return box.clip(d)


def least_norm(matrix: Matrix, wanted: Vector, rank_tolerance: float = 1e-12) -> Vector:
    """The shortest x that brings matrix·x nearest to `wanted`."""
    if (order := min(matrix.shape)) > 2 * QUICK_ORDER:  # slower, but it lets other threads run
        return np.asarray(
            interruptible(order, partial(np.linalg.lstsq, matrix, wanted, rank_tolerance))[0]
        )
    solution = scipy_linalg().lstsq(
        matrix, wanted, rank_tolerance, check_finite=False, lapack_driver="gelsy"
    )
    return np.asarray(solution[0])


def nearest(point: Vector, region: Polyhedron, sides: Vector | None = None) -> Solution | None:
    """The projection of a point on the region."""
    return solve(np.eye(len(point)), -point, region, sides)


def least_infeasible(region: Polyhedron, weights: Vector) -> Vector:
    """A short d in the box that minimizes Σ(weight·excess)².

    Rows of weight zero must hold. Zero is returned if they cannot.
    """
    n, soft = region.matrix.shape[1], np.flatnonzero(weights)
    size = float(np.abs(region.excess(np.zeros(n)) * weights).max(initial=0.0))
    steepest = float((row_norms(region.matrix) * weights).max(initial=0.0))
    if not (size and steepest):
        return np.zeros(n)
    # With u = root·d and a slack for each soft row, this is a projection of the origin.
    root = math.sqrt(_DAMPING) * steepest
    slacks = np.zeros((len(weights), len(soft)))
    slacks[soft, np.arange(len(soft))] = 1 / weights[soft]
    endless = np.full(len(soft), math.inf)
    box = Box(np.r_[root * region.box.lower, -endless], np.r_[root * region.box.upper, endless])
    wider = region._replace(box=box, matrix=np.hstack([region.matrix / root, slacks]))
    found = nearest(np.zeros(n + len(soft)), wider)
    return np.zeros(n) if found is None else region.box.clip(found.d[:n] / root)
