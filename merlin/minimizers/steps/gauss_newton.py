"""The Gauss-Newton model of a sum of squares: what all its forms share, and the small one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from merlin.engine.accuracy import Accuracy
from merlin.engine.evaluator import Linear
from merlin.minimizers.costs import MOST_FOR_FACTOR
from merlin.minimizers.steps.radius import radius_left
from merlin.numerics.arrays import EPS, Mask, Matrix, Vector, column_norms, norm, same
from merlin.numerics.bent import Solver, bent_step
from merlin.numerics.box import Box
from merlin.numerics.damped import DampedSolver
from merlin.numerics.linalg import triangular_factor
from merlin.numerics.linear.forms import AnyMatrix

OnFace = Callable[[Vector, Mask, Vector, float], Vector]
"""From the scale, the free parameters, the others' step and a radius to the scaled free step."""

RIDGE = EPS**0.5  # of a column's length: added to a Hessian's factor in case it is singular


class GaussNewton(ABC):
    """f(x + s) ≈ f + ‖A·s + b‖² − ‖b‖², with steps inside the box and a scaled region."""

    is_large = False

    def __init__(self, box: Box, x: Vector, a: AnyMatrix, b: Vector, norms: Vector) -> None:
        self._box, self.x, self._rows = box, x, len(b)
        self.a, self.b, self.norms = a, b, norms
        self.divisors = np.where(norms > 0, norms, math.inf)
        self.half_gradient: Vector = b @ a
        self.damping = 0.0  # of the latest step
        self._full_step: Vector | None = None
        self._latest_fall: tuple[Vector, float] | None = None

    @abstractmethod
    def hessian_factor(self) -> Callable[[], Matrix] | None:
        """What gives the factor of 2JᵀJ, if a matrix of that size is affordable."""

    @abstractmethod
    def _damped(self, scale: Vector, free: Mask, held: Vector, radius: float) -> Vector:
        """An `OnFace` that is the best step, and sets `damping`."""

    @abstractmethod
    def _dogleg(self, scale: Vector, free: Mask, held: Vector, radius: float) -> Vector:
        """An `OnFace` along Powell's path."""

    @abstractmethod
    def _by_slopes(self, scale: Vector, free: Mask, slopes: Vector, damping: float) -> Vector:
        """The scaled free step for a right side c that is known by its scaled slopes Jᵀc."""

    @abstractmethod
    def _is_conditioned(self, free: Mask, limit: float) -> bool: ...

    def step(self, scale: Vector, radius: float) -> Vector:
        """The best step with ‖scale·step‖ ≤ radius. A parameter of scale 0 does not move."""
        return self._bent(scale, radius, self._damped)

    def dogleg(self, scale: Vector, radius: float) -> Vector:
        """Powell's cheaper approximation of that step."""
        return self._bent(scale, radius, self._dogleg)

    def full_step(self) -> Vector:
        """The undamped step."""
        if self._full_step is None:
            self._full_step = self._bent(self.norms, math.inf, self._damped)
        self.damping = 0.0
        return self._full_step

    def _bent(self, scale: Vector, radius: float, on_face: OnFace) -> Vector:
        def solve(free: Mask, held: Vector) -> Vector:
            room = radius_left(radius, scale * held)
            return on_face(scale, free, held, room) / units_of(scale)[free]

        if not self._box.bounded:
            return solve(np.ones(len(scale), bool), np.zeros(len(scale)))
        return self._within_box(solve, radius)

    def _within_box(self, solve: Solver, radius: float) -> Vector:
        return bent_step(self._box, self.x, self.half_gradient, self._times, solve)

    def cancel(
        self, jacobian: AnyMatrix, miss: Vector, scale: Vector, damping: float, x: Vector
    ) -> Vector:
        """The damped step that cancels `miss`, for the parameters that are off the bounds at x."""
        free = (self._box.lower < x) & (x < self._box.upper)
        return self._solved(miss @ jacobian, free, scale, damping)

    def solve(self, slopes: Vector, free: Mask) -> Vector:
        """The undamped step of the `free` parameters for a half gradient of `slopes`."""
        return self._solved(slopes, free, self.norms, 0.0)

    def _solved(self, slopes: Vector, free: Mask, scale: Vector, damping: float) -> Vector:
        step, units = np.zeros_like(slopes), units_of(scale)
        if free.any():
            step[free] = self._by_slopes(scale, free, (slopes / units)[free], damping) / units[free]
        return step

    def error(self, accuracy: Accuracy, f: float) -> float:
        """Of f, if each term of the model is as good as the accuracy says."""
        return accuracy.error_of_squares(f, norm(self.norms * self.x), self._rows)

    def fall(self, step: Vector) -> float:
        """The decrease that the model predicts. It is asked several times for each step."""
        if self._latest_fall is None or not same(self._latest_fall[0], step):
            change = self.a @ step
            self._latest_fall = step.copy(), -float(change @ (2 * self.b + change))
        return self._latest_fall[1]

    def has_condition_below(self, limit: float) -> bool:
        """That of the unit columns, but for those pressed against a bound."""
        free = ~self._box.blocked(self.x, -self.half_gradient)
        return not free.any() or self._is_conditioned(free, limit)

    def _times(self, step: Vector) -> Vector:
        return np.asarray((self.a @ step) @ self.a)


class SmallModel(GaussNewton):
    """Reduced to n rows by a QR factorization, and solved by singular values."""

    def __init__(self, box: Box, x: Vector, linear: Linear) -> None:
        n = len(x)
        both = triangular_factor(np.column_stack(linear))[:n]
        super().__init__(box, x, both[:, :n], both[:, n], column_norms(both[:, :n]))
        self._rows = len(linear.vector)
        self._solvers: dict[bytes, DampedSolver] = {}

    def hessian_factor(self) -> Callable[[], Matrix] | None:
        return self._hessian_factor if len(self.x) <= MOST_FOR_FACTOR else None

    def _hessian_factor(self) -> Matrix:
        ridge = np.where(self.norms > 0, self.norms, self.norms.max() or 1.0) * RIDGE
        return math.sqrt(2) * triangular_factor(np.vstack([self.a, np.diag(ridge)]))

    def _damped(self, scale: Vector, free: Mask, held: Vector, radius: float) -> Vector:
        solver, b = self._solver(scale, free), self.b + self.a @ held
        self.damping = solver.damping(b, radius)
        return solver.step(b, self.damping)

    def _dogleg(self, scale: Vector, free: Mask, held: Vector, radius: float) -> Vector:
        return self._solver(scale, free).dogleg(self.b + self.a @ held, radius)

    def _by_slopes(self, scale: Vector, free: Mask, slopes: Vector, damping: float) -> Vector:
        return self._solver(scale, free).step_by_slopes(slopes, damping)

    def _is_conditioned(self, free: Mask, limit: float) -> bool:
        return self._solver(self.norms, free).condition < limit

    def _solver(self, scale: Vector, free: Mask) -> DampedSolver:
        key = scale.tobytes() + free.tobytes()
        if key not in self._solvers:
            self._solvers[key] = DampedSolver((self.a / units_of(scale))[:, free])
        return self._solvers[key]


def units_of(scale: Vector) -> Vector:
    return np.where(scale > 0, scale, math.inf)
