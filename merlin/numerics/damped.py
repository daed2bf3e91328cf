"""The Levenberg-Marquardt step: the least squares ‖A·s + b‖² subject to ‖s‖ ≤ radius."""

import math

import numpy as np

from merlin.numerics.arrays import EPS, Matrix, Vector, norm
from merlin.numerics.dogleg import double_dogleg
from merlin.numerics.linalg import singular_triplets


class DampedSolver:
    """Solves for any right side and radius from one singular value decomposition of A.

    A is the small triangular factor of a Jacobian, so AᵀA and its squared condition never arise.
    """

    def __init__(self, a: Matrix) -> None:
        u, values, vt = singular_triplets(a)
        kept = values > len(values) * EPS * values[0]
        self._u, self._values, self._vt = u[:, kept], values[kept], vt[kept]
        self.condition = float(values[0] / values[-1]) if kept.sum() == a.shape[1] else math.inf

    def damping(self, b: Vector, radius: float) -> float:
        """The λ of (AᵀA + λI)s = −Aᵀb, by Newton's method on 1/‖s(λ)‖ (Moré 1978, section 5)."""
        slopes, squares = self._values * (b @ self._u), self._values**2
        damping = 0.0
        for _ in range(60):
            step = slopes / (squares + damping)
            length = norm(step)
            if not length > 1.01 * radius:
                break
            unit = step / length
            damping += (length / radius - 1) / float(unit @ (unit / (squares + damping)))
        return damping

    def step(self, b: Vector, damping: float) -> Vector:
        weights = self._values / (self._values**2 + damping)
        return np.asarray(-(weights * (b @ self._u)) @ self._vt)

    def step_by_slopes(self, slopes: Vector, damping: float) -> Vector:
        """The same step from Aᵀb, for a b that is not at hand in A's few rows."""
        return np.asarray(-(self._vt @ slopes / (self._values**2 + damping)) @ self._vt)

    def dogleg(self, b: Vector, radius: float) -> Vector:
        """Powell's dogleg, taken along the singular vectors so that A need not have full rank."""
        slopes = self._values * (b @ self._u)
        if not slopes.any():
            return np.zeros(self._vt.shape[1])
        step = double_dogleg(np.diag(self._values), slopes, radius, bias=0.0)
        return np.asarray(step @ self._vt)
