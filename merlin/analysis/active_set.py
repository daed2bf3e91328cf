"""The constraints that hold a minimum, as far as its errors depend on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from merlin.engine.constraints import Layout, Standing, standings
from merlin.engine.differencing.stencils import Stencils
from merlin.engine.evaluator import Evaluator
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.minimizers.constrained.facets import Facets
from merlin.minimizers.constrained.linearization import Linearizer
from merlin.minimizers.constrained.sparse_linearization import linearizer_for
from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.numerics.elimination import DEPENDENT, null_space
from merlin.numerics.linear.forms import (
    AnyMatrix,
    Sparse,
    dense,
    is_finite,
    row_norms,
    scaled_rows,
    unit_copy,
)

_OUTER_STEP = 2.0**-12  # of the sizes, for differences of a Jacobian that may be one of differences


@dataclass(frozen=True)
class ActiveSet:
    """`normals` has the active rows' gradients, of unit length. They run over the parameters that
    move, each scaled by its stiffness. So does `tangents`, a basis of the steps that keep them."""

    normals: AnyMatrix
    involved: Mask  # of all N parameters
    inequalities: tuple[str, ...]  # the labels of those that are active
    sparse_tangents: Sparse | None = None  # of unit length, but not orthogonal

    @cached_property
    def tangents(self) -> AnyMatrix:
        if self.sparse_tangents is not None:
            return self.sparse_tangents
        normals = dense(self.normals, "the covariance under these constraints")
        return null_space(normals, np.zeros(normals.shape[1], bool))[0]

    def fixes(self, gradients: AnyMatrix) -> Mask:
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
    workspace: Workspace, scales: Vector, moving: Mask, reach: float
) -> ActiveSet | None:
    """The equalities, and the inequalities that a scaled step of `reach` would meet, if any."""
    if not workspace.problem.constraints:
        return None
    with workspace.exploring() as evaluator:
        here, linearizer = evaluator.recall(evaluator.best.x), linearizer_for(evaluator)
        layout, jacobian = linearizer.layout, _jacobian(linearizer, here.x)
    normals = unit_copy(jacobian, np.flatnonzero(moving), 1 / scales[moving])
    lengths = row_norms(normals)
    is_near = layout.slacks(here.constraints) <= reach * lengths + linearizer.feasibility.tolerances
    if not (active := (layout.equality | is_near) & (lengths > 0)).any():
        return None
    involved = np.zeros(len(workspace.table), bool)
    involved[evaluator.free] = active @ abs(jacobian) > 0
    labels = tuple(map(layout.label, np.flatnonzero(active & ~layout.equality).tolist()))
    return ActiveSet(scaled_rows(normals[active], 1 / lengths[active]), involved, labels)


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

        linearizer = linearizer_for(evaluator)

        def slopes(points: Sequence[Vector]) -> list[Vector]:
            return [weights @ _jacobian(linearizer, point) for point in points]

        steps, stencils = _OUTER_STEP * evaluator.sizes(x), Stencils(evaluator.box, slopes)
        matrix = stencils.quotients(x, slopes([x])[0], steps, 2, evaluator.all_columns)
    return np.asarray((matrix + matrix.T) / 2)


def _multipliers(evaluator: Evaluator) -> Vector:
    here = evaluator.recall(evaluator.best.x)
    linearizer = Linearizer(evaluator)
    evaluator.sharpen()
    point = linearizer.at(here, across=True)
    evaluator.calibrate(here, point.jacobian)
    return Facets(linearizer.region(point)).multipliers(point.gradient * linearizer.sizes)


def _jacobian(linearizer: Linearizer, x: Vector) -> AnyMatrix:
    linearizer.evaluator.sharpen()
    if not is_finite(jacobian := linearizer.jacobian(x)):
        raise MerlinError("a constraint is undefined close to this point, so it has no errors")
    return jacobian
