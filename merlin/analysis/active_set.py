"""The constraints that hold a minimum, as far as its errors depend on them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from merlin.engine.constraints import Layout, Standing, standings
from merlin.engine.differencing.stencils import Stencils
from merlin.engine.evaluator import Evaluator
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.minimizers.constrained.facets import Facets
from merlin.minimizers.constrained.linearization import Linearizer
from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.numerics.elimination import DEPENDENT, null_space
from merlin.numerics.quadratic_program import row_norms

_OUTER_STEP = 2.0**-12  # of the sizes, for differences of a Jacobian that may be one of differences


@dataclass(frozen=True)
class ActiveSet:
    """`tangents` is an orthonormal basis of the steps that keep the active rows. It runs over the
    parameters that move, each scaled by its stiffness."""

    tangents: Matrix
    involved: Mask  # of all N parameters
    inequalities: tuple[str, ...]  # the labels of those that are active

    def fixes(self, gradients: Matrix) -> Mask:
        """Which of the quantities with these scaled gradients cannot change."""
        return np.asarray(row_norms(gradients @ self.tangents) <= DEPENDENT * row_norms(gradients))


def workspace_standings(workspace: Workspace) -> list[Standing]:
    """Each row at the current point, if its values there are known."""
    sample = workspace.derived.sample
    if sample is None or sample.rows is None:
        return []
    layout = Layout(workspace.problem.constraints, sample.rows.counts, len(workspace.table))
    return standings(layout, sample.rows, workspace.derived.multipliers)


def active_set(
    workspace: Workspace, stiffness: Vector, moving: Mask, reach: float
) -> ActiveSet | None:
    """The equalities, and the inequalities that a scaled step of `reach` would meet, if any."""
    if not workspace.problem.constraints:
        return None
    with workspace.exploring() as evaluator:
        assert evaluator.feasibility is not None
        here = evaluator.recall(evaluator.best.x)
        layout, values, jacobian = (
            evaluator.feasibility.layout,
            here.constraints,
            _jacobian(evaluator, here.x),
        )
    normals = (jacobian / np.where(stiffness > 0, stiffness, 1.0))[:, moving]
    slacks = layout.slacks(values)
    active = layout.equality | (
        slacks <= reach * row_norms(normals) + evaluator.feasibility.tolerances
    )
    active &= normals.any(axis=1)
    if not active.any():
        return None
    involved = np.zeros(len(workspace.table), bool)
    involved[evaluator.free] = jacobian[active].any(axis=0)
    tangents = null_space(normals[active], np.zeros(normals.shape[1], bool))[0]
    rows = np.flatnonzero(active & ~layout.equality).tolist()
    return ActiveSet(tangents, involved, tuple(map(layout.label, rows)))


def constraint_curvature(workspace: Workspace) -> Matrix:
    """Σ λᵢ∇²cᵢ over the free parameters, with the multipliers that best balance the gradient."""
    with workspace.exploring() as evaluator:
        assert evaluator.feasibility is not None
        x, n = evaluator.recall(evaluator.best.x).x, evaluator.n
        multipliers = workspace.derived.multipliers
        multipliers = _multipliers(evaluator) if multipliers is None else multipliers
        weights = np.where(evaluator.feasibility.layout.linear, 0.0, multipliers)
        if not weights.any():
            return np.zeros((n, n))

        def slopes(points: Sequence[Vector]) -> list[Vector]:
            return [weights @ _jacobian(evaluator, point) for point in points]

        steps, stencils = _OUTER_STEP * evaluator.sizes(x), Stencils(evaluator.box, slopes)
        matrix = stencils.quotients(x, slopes([x])[0], steps, 2, evaluator.everyone)
    return np.asarray((matrix + matrix.T) / 2)


def _multipliers(evaluator: Evaluator) -> Vector:
    here = evaluator.recall(evaluator.best.x)
    linearizer = Linearizer(evaluator)
    evaluator.sharpen()
    point = linearizer.at(here, across=True)
    evaluator.calibrate(here, point.jacobian)
    return Facets(linearizer.region(point)).multipliers(point.gradient * linearizer.sizes)


def _jacobian(evaluator: Evaluator, x: Vector) -> Matrix:
    jacobian = evaluator.constraint_jacobian(x)
    if (missing := ~np.isfinite(jacobian).all(axis=1)).any():
        (centre,) = evaluator.constraint_values([x])
        if centre is None:
            raise MerlinError("a constraint is undefined close to this point, so it has no errors")
        rows = evaluator.constraint_values
        jacobian[missing] = evaluator.differences.of(rows, x, centre, evaluator.everyone, 2)[
            missing
        ]
    return jacobian
