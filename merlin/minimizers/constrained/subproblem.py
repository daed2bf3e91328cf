"""One step of SQP: the quadratic model of the Lagrangian, minimized over the linearized constraints
within a trust region, which is a box in units of the sizes.

If the linearized constraints cannot be met there, the step is elastic (Byrd and Omojokun; Nocedal
and Wright, section 18.5): a first program finds how far their violation can be reduced, and the
second minimizes the model among the steps that achieve a share of that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.numerics.linear.forms import row_norms
from merlin.numerics.quadratic_program import (
    Polyhedron,
    Solution,
    least_infeasible,
    least_norm,
    solve,
)

# Jacobians by differences are this inexact, so rows that repeat others disagree by as much.
_JACOBIAN_ERROR = 1e-7
_SHARES = (0.9, 0.45, 0.2, 0.1, 0.03, 0.01)  # of the reduction that an elastic step could achieve


class Step(NamedTuple):
    d: Vector
    sides: Vector  # of each row: 1 if the step rests on its lower limit, -1 on the upper, else 0
    held: Mask  # the parameters that it leaves on a bound or on the edge of the trust region
    elastic: bool


def row_scales(region: Polyhedron) -> Vector:
    """What each row's violation is measured in, so that its units do not matter."""
    excess = np.abs(region.excess(np.zeros(region.matrix.shape[1])))
    scales = np.maximum(row_norms(region.matrix), excess)
    return np.where(scales > 0, scales, 1.0)


def sqp_step(
    convex: Matrix,
    gradient: Vector,
    region: Polyhedron,
    linear: Mask,
    sides: Vector,
    merit: Callable[[Vector], float] | None = None,
) -> Step | None:
    """None if the programs fail. Linear rows that hold go on holding, even in an elastic step.

    Such a step takes the largest share, or the one that is best by the model of the `merit`
    function. The largest ignores the rows' curvature, and zigzags like steepest descent.
    """
    if found := _solved(convex, gradient, region, linear, sides):
        return _as_step(found, elastic=False)
    excess = region.excess(np.zeros(len(gradient)))
    firm = linear & (np.abs(excess) <= 8 * region.tolerances)
    loose = _including(region, np.where(firm, excess, 0.0))
    normal = least_infeasible(loose, np.where(firm, 0.0, 1 / row_scales(region)))
    for share in _SHARES if merit else _SHARES[:1]:
        other = _solved(
            convex, gradient, _including(region, region.excess(share * normal)), linear, sides
        )
        if other is None or (found and merit and merit(other.d) >= merit(found.d)):
            break
        found = other
    if found:
        return _as_step(found, elastic=True)
    if normal.any():
        return Step(_SHARES[0] * normal, -np.sign(excess), np.zeros(len(normal), bool), True)
    return None


def _as_step(found: Solution, elastic: bool) -> Step:
    return Step(found.d, np.sign(found.row_multipliers), found.box_multipliers != 0, elastic)


def _including(region: Polyhedron, excess: Vector) -> Polyhedron:
    """The region with its limits widened by this much."""
    return region._replace(
        lower=region.lower + np.minimum(excess, 0.0), upper=region.upper + np.maximum(excess, 0.0)
    )


def _solved(
    convex: Matrix, gradient: Vector, region: Polyhedron, linear: Mask, sides: Vector
) -> Solution | None:
    """Each nonlinear row is met as closely as its Jacobian is known, over the step's length."""
    errors = np.where(linear, 1e-13, _JACOBIAN_ERROR) * row_norms(region.matrix)
    length = min(1.0, float(np.maximum(-region.box.lower, region.box.upper).max()))
    found = None
    for _ in range(3):
        loose = region._replace(tolerances=np.maximum(region.tolerances, errors * length))
        if (closer := solve(convex, gradient, loose, sides)) is None:
            break
        found, length = closer, float(np.abs(closer.d).max())
        sides = np.sign(found.row_multipliers)
        if (np.abs(region.excess(found.d)) <= region.tolerances + 4 * errors * length).all():
            break
    return found


def estimate_multipliers(
    gradient: Vector, normals: Matrix, sides: Vector, held: Mask, equality: Mask
) -> Vector:
    """The multipliers of the active rows that best balance a gradient, with their proper signs."""
    norms = row_norms(normals)
    active = ((sides != 0) | equality) & (norms > 0)
    multipliers = np.zeros(len(sides))
    if active.any() and not held.all():
        units = normals[active][:, ~held] / norms[active, None]
        multipliers[active] = least_norm(units.T, gradient[~held], 1e-7) / norms[active]
    return np.where(equality | (multipliers * sides > 0), multipliers, 0.0)
