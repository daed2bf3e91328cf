"""The Gauss-Newton model of many parameters, whose Jacobian is dense, sparse or an operator."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from merlin.engine.evaluator import Evaluator, Linear
from merlin.minimizers.costs import MOST_FOR_FACTOR, MOST_FOR_SVD
from merlin.minimizers.steps.gauss_newton import (
    RIDGE,
    GaussNewton,
    OnFace,
    SmallModel,
)
from merlin.numerics.arrays import Mask, Matrix, Vector, norm
from merlin.numerics.bent import Solver, projected_step
from merlin.numerics.box import Box
from merlin.numerics.linear.dense_qr import DenseQR
from merlin.numerics.linear.forms import AnyMatrix, dense, is_small, norms_of_columns
from merlin.numerics.linear.preconditioners import SolverHistory, UnitColumns
from merlin.numerics.linear.subspace import SubspaceSolver
from merlin.numerics.linear.system import System

T = TypeVar("T")

_MOST_FACES, _MOST_FACES_DAMPED = 60, 3  # for one step; a damped one need not be the best
_NEARLY_ALL = 0.95  # of the decrease that there would be without bounds
_KEPT = 3  # faces of the box, each of which may hold a factorization
_EXACT, _CENTRAL, _FORWARD = 1e-12, 1e-10, 1e-7  # the relative errors of Jacobians


@dataclass
class _DescentHistory(SolverHistory):
    """Two costly precautions are taken only once the descent has shown a need for them."""

    bounds_bind: bool = False
    had_poor_step: bool = False


class Models:
    """Makes each model of a descent, in the form that suits its Jacobian."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._history = evaluator, _DescentHistory(evaluator.check_clock)

    def note_poor_step(self) -> None:
        self._history.had_poor_step = True

    def at(self, x: Vector, linear: Linear) -> GaussNewton:
        evaluator = self._evaluator
        if is_small(linear.matrix) or self._needs_singular_values(linear.matrix):
            return SmallModel(evaluator.box, x, Linear(dense(linear.matrix), linear.vector))
        error = _EXACT if evaluator.exact_jacobian else _CENTRAL if evaluator.central else _FORWARD
        return LargeModel(evaluator.box, x, linear, self._history, error)

    def _needs_singular_values(self, jacobian: AnyMatrix) -> bool:
        """Where even the least ridge was needed, they are quicker than hundreds of iterations."""
        is_hard = self._history.stage == len(DenseQR.ridges)
        return is_hard and isinstance(jacobian, np.ndarray) and min(jacobian.shape) <= MOST_FOR_SVD


class LargeModel(GaussNewton):
    """It keeps the Jacobian as it is, and forms nothing larger than that and one kind of factor."""

    is_large = True

    def __init__(
        self, box: Box, x: Vector, linear: Linear, history: _DescentHistory, precision: float
    ) -> None:
        super().__init__(box, x, *linear, norms_of_columns(linear.matrix))
        self._columns, self._precision = UnitColumns(self.a, self.norms, history), precision
        self._history = history
        self._systems: dict[Any, System] = {}
        self._solutions: dict[Any, tuple[Vector, Vector]] = {}
        self._solvers: dict[Any, SubspaceSolver] = {}

    def hessian_factor(self) -> Callable[[], Matrix] | None:
        if isinstance(self.a, np.ndarray) and len(self.x) <= MOST_FOR_FACTOR:
            return partial(_hessian_factor, self.a, self.norms)
        return None

    def _bent(self, scale: Vector, radius: float, on_face: OnFace) -> Vector:
        """The undamped step's bounds are costly to find, so it serves wherever it fits."""
        if radius < math.inf and norm(scale * self.full_step()) <= radius:
            return self.full_step()
        return super()._bent(scale, radius, on_face)

    def _within_box(self, solve: Solver, radius: float) -> Vector:
        """The gradient at a start on the bounds would hold most of a grid there, and release it
        one layer at a time. So the step that ignores the bounds is tried first."""
        if not self._history.bounds_bind:
            n, box = len(self.x), self._box
            whole = solve(np.ones(n, bool), np.zeros(n))
            clipped = np.clip(whole, box.lower - self.x, box.upper - self.x)
            is_inside = np.array_equal(clipped, whole)
            if is_inside or self.fall(clipped) > _NEARLY_ALL * self.fall(whole):
                return clipped
            self._history.bounds_bind = radius == math.inf
        most = _MOST_FACES if radius == math.inf else _MOST_FACES_DAMPED
        return projected_step(self._box, self.x, self.half_gradient, self._times, solve, most)

    def _damped(self, scale: Vector, free: Mask, held: Vector, radius: float) -> Vector:
        """Until a step is poor, the radius is only a precaution on the way to the undamped step."""
        step, live = np.zeros(len(free)), free & (self.norms > 0)
        roughly = self._columns.is_wide and not self._history.had_poor_step
        if live.any():
            step[live], self.damping = self._solver(scale, live, held).within(radius, roughly)
        return step[free]

    def _dogleg(self, scale: Vector, free: Mask, held: Vector, radius: float) -> Vector:
        step, live = np.zeros(len(free)), free & (self.norms > 0)
        if live.any():
            step[live] = self._solver(scale, live, held).dogleg(radius)
        return step[free]

    def _by_slopes(self, scale: Vector, free: Mask, slopes: Vector, damping: float) -> Vector:
        step, live = np.zeros(len(free)), free & (self.norms > 0)
        if live.any():
            weights = scale[live] / self.norms[live]
            unit_slopes = weights * slopes[live[free]]
            step[live] = weights * self._system(live).damped(unit_slopes, damping * weights**2)
        return step[free]

    def _is_conditioned(self, free: Mask, limit: float) -> bool:
        if not self.norms[free].all() or free.sum() > len(self.b):
            return False
        return not self._system(free).has_flat_direction(1 / limit)

    def _system(self, live: Mask) -> System:
        def make() -> System:
            return System(self._columns, np.flatnonzero(live), self._precision)

        return _recent(self._systems, live.tobytes(), make)

    def _solver(self, scale: Vector, live: Mask, held: Vector) -> SubspaceSolver:
        """The undamped step does not depend on the scale, so solvers share it."""
        system, face = self._system(live), (live.tobytes(), held[~live].tobytes())

        def solve() -> tuple[Vector, Vector]:
            if held.any():
                return (b := self.b + self.a @ held), system.least_squares(b)
            return self.b, system.least_squares(self.b, (self.half_gradient / self.divisors)[live])

        def make() -> SubspaceSolver:
            solution = _recent(self._solutions, face, solve)
            return SubspaceSolver(system, (scale / self.divisors)[live], *solution)

        return _recent(self._solvers, (*face, scale.tobytes()), make)


def _hessian_factor(jacobian: Matrix, norms: Vector) -> Matrix:
    """It outlives the run, so it uses neither the model nor the run's clock."""
    units = np.where(norms > 0, norms, norms.max() or 1.0)
    qr = DenseQR(jacobian, 1 / units, lambda: None)
    return math.sqrt(2) * qr.with_diagonal(qr.triangle, np.full(len(units), RIDGE**2)) * units


def _recent(known: dict[Any, T], key: Any, make: Callable[[], T]) -> T:
    """known[key], made if need be. The entry that was used longest ago gives way."""
    if key not in known and len(known) == _KEPT:
        del known[next(iter(known))]
    known[key] = found = known.pop(key) if key in known else make()
    return found
