"""The Gauss-Newton model of a sum of squares, reduced to n rows by a QR factorization."""

import math

import numpy as np

from merlin.engine.evaluator import Linear
from merlin.numerics.arrays import Mask, Vector, column_norms, norm
from merlin.numerics.bent import bent_step
from merlin.numerics.box import Box
from merlin.numerics.damped import DampedSolver
from merlin.numerics.linalg import triangular_factor


class GaussNewton:
    """f(x + s) ≈ f + ‖R·s + b‖² − ‖b‖², with steps inside the box and a scaled region."""

    def __init__(self, box: Box, x: Vector, linear: Linear) -> None:
        self._box, self._x = box, x
        n = len(x)
        both = triangular_factor(np.column_stack(linear))[:n]
        self.r, self.b = both[:, :n], both[:, n]
        self.norms = column_norms(self.r)
        self.half_gradient: Vector = self.b @ self.r
        self._solvers: dict[bytes, DampedSolver] = {}
        self.damping = 0.0  # of the latest step

    def step(self, scale: Vector, radius: float) -> Vector:
        """The best step with ‖scale·step‖ ≤ radius. A parameter of scale 0 does not move."""
        scale = np.where(scale > 0, scale, math.inf)

        def solve(free: Mask, held: Vector) -> Vector:
            used = norm(np.where(held != 0, scale * held, 0.0)) / radius
            solver, b = self.solver(scale, free), self.b + self.r @ held
            self.damping = solver.damping(b, radius * math.sqrt(max(1 - used * used, 1e-6)))
            return solver.step(b, self.damping) / scale[free]

        if not self._box.bounded:
            return solve(np.ones(len(scale), bool), np.zeros(len(scale)))
        return bent_step(self._box, self._x, self.half_gradient, self._times, solve)

    def solver(self, scale: Vector, free: Mask) -> DampedSolver:
        key = scale.tobytes() + free.tobytes()
        if key not in self._solvers:
            self._solvers[key] = DampedSolver((self.r / scale)[:, free])
        return self._solvers[key]

    def full_step(self) -> Vector:
        """The undamped step."""
        return self.step(self.norms, math.inf)

    def fall(self, step: Vector) -> float:
        change = self.r @ step
        return -float(change @ (2 * self.b + change))

    def condition(self) -> float:
        """The condition number of the unit columns, but for those pressed against a margin."""
        free = ~self._box.blocked(self._x, -self.half_gradient)
        if not free.any():
            return 1.0
        return self.solver(np.where(self.norms > 0, self.norms, math.inf), free).condition

    def _times(self, step: Vector) -> Vector:
        return (self.r @ step) @ self.r
