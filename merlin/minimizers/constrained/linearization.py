"""First derivatives of f and of the constraints, from the user's routines or by differences."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from merlin.engine.differencing.derivative_test import contradicted
from merlin.engine.evaluator import Evaluator, Linear
from merlin.engine.gate import Sample
from merlin.engine.noise import inward_move
from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.numerics.box import Box
from merlin.numerics.linear.forms import AnyMatrix, with_column_factors
from merlin.numerics.quadratic_program import Polyhedron

_WITHIN = 1 / 8  # of a row's tolerance: what a step's program may use of it
_WRONG = 0.01  # of a row's change: the user's Jacobian may miss it by so much
_ROUNDING = 1e-12  # of f, with room for cancellation in it


class Linearization(NamedTuple):
    """f and the constraints to first order at a sample, over the free parameters."""

    sample: Sample
    gradient: Vector
    jacobian: AnyMatrix
    squares: Linear | None = None  # if f is a sum of squares
    curvature: Matrix | None = None  # what is known of the Hessian of f: the user's, or 2JᵀJ

    @property
    def x(self) -> Vector:
        return self.sample.x

    def lagrangian_gradient(self, multipliers: Vector) -> Vector:
        """∇L for L = f − λᵀc."""
        return np.asarray(self.gradient - multipliers @ self.jacobian)


class Linearizer:
    """Differentiates the problem. All steps are measured in its `sizes`, which it keeps."""

    is_sparse = False

    def __init__(self, evaluator: Evaluator) -> None:
        assert evaluator.feasibility is not None
        self.evaluator, self.feasibility = evaluator, evaluator.feasibility
        self.layout, self.sizes = self.feasibility.layout, evaluator.typical
        if evaluator.modes.gradient in ("quad", "numer"):
            evaluator.sharpen()

    @property
    def exact_objective(self) -> bool:
        evaluator = self.evaluator
        return evaluator.exact_gradient or (evaluator.has_residuals and evaluator.exact_jacobian)

    @property
    def objective_apart(self) -> bool:
        """f needs no differences together with the constraints."""
        return self.exact_objective or self.evaluator.grouped_gradient

    @property
    def is_cheap(self) -> bool:
        """All the derivatives take a few calls, however many parameters there are."""
        given = self.layout.linear | (self.layout.has_jacobian & self.evaluator.trusts_constraints)
        return self.objective_apart and bool(given.all())

    @property
    def exact(self) -> bool:
        return self.exact_objective and self.is_cheap

    def region(self, point: Linearization, radius: Vector | float = math.inf) -> Polyhedron:
        """The steps, in units of the sizes, that the bounds and the linearized rows allow."""
        box, values = self.evaluator.box, point.sample.constraints
        lower = np.maximum((box.lower - point.x) / self.sizes, -radius)
        upper = np.minimum((box.upper - point.x) / self.sizes, radius)
        limits = self.layout.lower - values, self.layout.upper - values
        tolerances = _WITHIN * self.feasibility.tolerances
        rows = with_column_factors(point.jacobian, self.sizes)
        return Polyhedron(Box(lower, upper), rows, *limits, tolerances)

    def on_bounds(self, x: Vector) -> Mask:
        box = self.evaluator.box
        return np.asarray((x == box.lower) | (x == box.upper))

    def move(self, x: Vector, d: Vector) -> Vector:
        return self.evaluator.box.move(x, d * self.sizes)

    def at(self, sample: Sample, across: bool = False) -> Linearization:
        """Differences leave out the slopes `across` the linear equalities, unless asked for."""
        evaluator, x, apart = self.evaluator, sample.x, self.objective_apart
        jacobian, slopes = evaluator.constraint_jacobian(x), np.zeros((0, len(x)))
        if (missing := ~np.isfinite(jacobian).all(axis=1)).any() or not apart:
            evaluator.latest, points = sample, 1 + evaluator.central
            outputs = self._outputs_at, x, self._outputs(sample)
            slopes = evaluator.differences.with_constraints(*outputs, points, across)
            jacobian[missing] = slopes[len(slopes) - len(jacobian) :][missing]
        evaluator.latest = sample
        if (
            evaluator.has_residuals
            and (evaluator.exact_jacobian or evaluator.grouped_gradient)
            and apart
        ):
            squares = evaluator.linearize(x)
        elif apart:
            return Linearization(sample, evaluator.gradient(x, sample.f), jacobian)
        elif sample.residuals is not None and evaluator.has_residuals:
            squares = Linear(slopes[: len(sample.residuals)], sample.residuals)
        else:
            return Linearization(sample, slopes[0], jacobian)
        return Linearization(sample, 2 * squares.vector @ squares.matrix, jacobian, squares)

    def jacobian(self, x: Vector, values: Vector | None = None) -> AnyMatrix:
        """That of the constraints alone, which is not finite where they are undefined."""
        evaluator, jacobian = self.evaluator, self.evaluator.constraint_jacobian(x)
        if (missing := ~np.isfinite(jacobian).all(axis=1)).any():
            rows = evaluator.constraint_values
            if (centre := rows([x])[0] if values is None else values) is not None:
                found = evaluator.differences.of(rows, x, centre, evaluator.all_columns, 2)
                jacobian[missing] = found[missing]
        return jacobian

    def gradient_near(self, x: Vector) -> Vector | None:
        """That of f at a point which is no iterate, or None if it is undefined."""
        evaluator = self.evaluator
        if evaluator.exact_gradient:
            return evaluator.supplied_gradients([x])[0]
        return evaluator.gradient(x, f) if (f := evaluator.value(x)) < math.inf else None

    def with_curvature(self, point: Linearization) -> Linearization:
        evaluator, known = self.evaluator, None
        if point.squares is not None:
            known = 2 * (point.squares.matrix.T @ point.squares.matrix)
        elif evaluator.exact_hessian:
            known = evaluator.supplied_hessian(point.x)
        elif evaluator.trusts_constraints and (times := evaluator.supplied_products(point.x)):
            known = np.array([times(axis) for axis in np.eye(evaluator.n)])
        return point._replace(curvature=known)

    def belies_jacobian(self, point: Linearization) -> bool:
        """Whether the rows change along some line otherwise than the user's Jacobian says.
        A formula's is right, even where it seems not to be, as beside a pole."""
        layout, errors = self.layout, self.feasibility.tolerances
        given = layout.has_jacobian & ~layout.is_symbolic
        if not (given.any() and self.evaluator.trusts_constraints):
            return False
        near, far = self.constraints_at(points := self._line_from(point.x))
        if near is None or far is None:
            return False
        values, move = (point.sample.constraints, near, far), points[0] - point.x
        return bool(contradicted(values, point.jacobian, move, _WRONG, errors)[given].any())

    def belies_gradient(self, point: Linearization) -> bool:
        """Likewise for f. Of its many terms, only one may be wrong."""
        if not self.exact_objective:
            return False
        values = np.r_[point.sample.f, self.evaluator.values(points := self._line_from(point.x))]
        errors = _ROUNDING * np.abs(values[:1]) + self.evaluator.accuracy.uncertainty
        slopes, move = point.gradient[None], points[0] - point.x
        return bool(contradicted(values[:, None], slopes, move, _WRONG / len(move), errors)[0])

    def _line_from(self, x: Vector) -> list[Vector]:
        evaluator = self.evaluator
        move = inward_move(evaluator, x, evaluator.differences.steps(x, 2))
        return [evaluator.box.move(x, t * move) for t in (1, 2)]

    def constraints_at(self, points: Sequence[Vector]) -> list[Vector | None]:
        """Without derivatives of f, one simulation may give it and them, so every point counts."""
        if self.objective_apart:
            return self.evaluator.constraint_values(points)
        return [sample.rows and sample.rows.values for sample in self.evaluator.samples(points)]

    def _outputs(self, sample: Sample) -> Vector:
        if self.objective_apart:
            return sample.constraints
        squares = sample.residuals is not None and self.evaluator.has_residuals
        return np.concatenate([sample.residuals if squares else [sample.f], sample.constraints])

    def _outputs_at(self, points: Sequence[Vector]) -> list[Vector | None]:
        if self.objective_apart:
            return self.evaluator.constraint_values(points)
        return [self._outputs(s) if s.rows else None for s in self.evaluator.samples(points)]
