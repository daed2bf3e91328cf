"""Restoring feasibility where SQP cannot, and naming the constraints that conflict."""

import math
from collections.abc import Generator

import numpy as np

from merlin.engine.registry import MINIMIZERS
from merlin.engine.result import Point, Status, Stop
from merlin.engine.table import listing
from merlin.minimizers.constrained.elastic import Elastic
from merlin.minimizers.constrained.linearization import Linearization, Linearizer
from merlin.minimizers.constrained.penalty import Penalty
from merlin.minimizers.constrained.subproblem import row_scales
from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.numerics.box import Box
from merlin.numerics.quadratic_program import Polyhedron, nearest

_RESTORED = 1e-8  # of the squared violation; SQP does the rest better
_NEARLY = 100.0  # times that: a run that ends here has still done its part
_INVOLVED = 1e-4  # of the largest share in a conflict
_CALLS_EACH = 100  # for each parameter


def restore(
    point: Linearization, linearizer: Linearizer
) -> Generator[Point, None, tuple[Penalty, Stop | None]]:
    """Minimize the squared violation. The check of that minimum gets away from a saddle, such as
    the centre of a circle that the point must lie on. Returns its verdict if the run came to an
    end short of the constraints."""
    evaluator, scales = linearizer.evaluator, row_scales(linearizer.region(point))
    form, name = (Elastic, "interior") if linearizer.is_sparse else (Penalty, "auto")
    penalty = form(linearizer, 1 / scales**2, np.zeros(len(scales)), point.sample, False)
    enough, method = _RESTORED * penalty.value(point.sample), MINIMIZERS[name]
    calls = _CALLS_EACH * (evaluator.n + 1)
    for lowest in penalty.minimize(method, method.panel.defaults(), calls):
        yield Point(lowest.x.copy(), lowest.f)
        if lowest.feasible or penalty.value(lowest) <= enough:
            break
    ending, is_near = penalty.ending, penalty.value(penalty.lowest) <= _NEARLY * enough
    return penalty, None if is_near or not ending or ending.status == Status.CALLS else ending


def linear_conflict(point: Linearization, linearizer: Linearizer) -> Stop | None:
    """A verdict, if the point's violations prove that the linear rows have no solution.

    The proof is Farkas's: a combination of the broken rows that no move inside the bounds changes.
    """
    evaluator, layout = linearizer.evaluator, linearizer.layout
    excess = layout.excess(point.sample.constraints)
    broken = layout.linear & (np.abs(excess) > linearizer.feasibility.tolerances)
    if not broken.any():
        return None
    normals, box = point.jacobian[broken] * np.sign(excess[broken])[:, None], evaluator.box
    shares = _cancelling(normals, point.x <= box.lower, point.x >= box.upper)
    if shares is None:
        return None
    weights = np.zeros(len(excess))
    weights[broken] = shares * np.sign(excess[broken])
    return conflict(point, linearizer, weights)


def _cancelling(normals: Matrix, at_lower: Mask, at_upper: Mask) -> Vector | None:
    """Weights ≥ 0, not all zero, under which the normals cancel but for what bounds block."""
    count = len(normals)
    columns = np.abs(normals).max(axis=0)
    scaled = normals / np.where(columns > 0, columns, 1.0)
    rows = np.abs(scaled).max(axis=1)
    rows[rows == 0] = 1.0
    scaled = (scaled / rows[:, None]).T
    scaled /= np.where(columns > 0, np.abs(scaled).max(axis=1), 1.0)[:, None]
    lower = np.r_[np.where(at_upper, -math.inf, 0.0), 1.0]
    upper = np.r_[np.where(at_lower, math.inf, 0.0), 1.0]
    box, matrix = Box(np.zeros(count), np.ones(count)), np.vstack([scaled, np.ones(count)])
    found = nearest(
        np.zeros(count), Polyhedron(box, matrix, lower, upper, np.full(len(lower), 1e-13))
    )
    return None if found is None else np.where(found.d > 1e-9, found.d, 0.0) / rows


def conflict(point: Linearization, linearizer: Linearizer, weights: Vector) -> Stop:
    """The verdict at a minimum of the violation, whose gradient is Σ weightᵢ·∇cᵢ."""
    evaluator, layout = linearizer.evaluator, linearizer.layout
    shares = np.abs(weights * layout.excess(point.sample.constraints))
    rows = np.flatnonzero(shares >= _INVOLVED**2 * shares.max())
    pull, size = weights @ point.jacobian, np.abs(weights) @ abs(point.jacobian)
    pressed = evaluator.box.blocked(point.x, -pull) & (np.abs(pull) > 1e-3 * size)
    parts = [listing([layout.label(int(row)) for row in rows], 8)]
    if bounds := [evaluator.label(int(i)) for i in np.flatnonzero(pressed)]:
        parts.append(f"within the bounds of {listing(bounds)}")
    if evaluator.n < len(evaluator.table):
        parts.append("with the fixed parameters as they are")
    named = " ".join(parts) + (" at once" if len(rows) > 1 and len(parts) == 1 else "")
    if layout.linear[rows].all():
        return Stop(Status.INFEASIBLE, f"no point satisfies {named}; relax or remove one")
    return Stop(
        Status.INFEASIBLE,
        f"no point near here satisfies {named}; relax one, or try another start or multistart",
    )
