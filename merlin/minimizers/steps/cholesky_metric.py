"""A Hessian approximation B = RᵀR kept as its Cholesky factor, for bfgs, dfp and trust."""

import math
from collections.abc import Callable

import numpy as np

from merlin.engine.evaluator import Curvature
from merlin.engine.result import Point
from merlin.minimizers.context import Context
from merlin.minimizers.steps.metric import first_lengths
from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.numerics.bent import bent_step
from merlin.numerics.linalg import solve_factored, triangular_factor

Update = Callable[[Matrix, Vector, Vector, float, Matrix], Matrix]


def first_factor(context: Context, point: Point, g: Vector) -> tuple[Matrix, bool]:
    """The measured factor, or the stored one, or a guess; and whether it is only a guess."""
    evaluator = context.evaluator
    if (measured := context.measured) is not None:
        factor = measured.factor
        return np.diag(1 / measured.lengths) if factor is None else factor.copy(), False
    if evaluator.curvature is not None:
        return np.array(evaluator.curvature.factor(), order="C"), False
    return np.diag(1 / first_lengths(evaluator, point, g)), True


def resizing(modelled: float, found: float, guessed: bool, self_scaling: bool) -> float:
    """The factor for B before an update, from the curvatures δᵀBδ and δᵀγ.

    A guess is sized to the first step. After that B is only ever made softer (Al-Baali 1998):
    the update itself soon mends a curvature that is too low, but is slow with one too high.
    """
    ratio = found / modelled
    if guessed:
        return ratio
    return min(max(ratio, 0.1), 1.0) if self_scaling else 1.0


class CholeskyMetric:
    def __init__(self, context: Context, point: Point, g: Vector, update: Update) -> None:
        evaluator = context.evaluator
        self.r, self._guessed = first_factor(context, point, g)
        self._box, self._update = evaluator.box, update
        self._self_scaling = bool(context.settings["rescale"])
        self._spare = np.empty_like(self.r, order="F")
        moves = context.limit.begin(point.x)
        self.stored = evaluator.curvature = Curvature(lambda: self.r, moves=moves)

    def times(self, step: Vector) -> Vector:
        return (self.r @ step) @ self.r

    def face(self, free: Mask) -> Matrix:
        """The factor of B's block for the free parameters."""
        return self.r if free.all() else triangular_factor(self.r[:, free])

    def direction(self, x: Vector, g: Vector) -> Vector:
        step = -solve_factored(self.r, g)
        if not self._box.bounded or self._box.clear_move(x, step) is not None:
            return step

        def solve(free: Mask, step: Vector) -> Vector:
            return -solve_factored(self.face(free), (g + self.times(step))[free])

        return bent_step(self._box, x, g, self.times, solve)

    def update(self, delta: Vector, gamma: Vector, curvature: float) -> None:
        image = self.r.dot(delta)
        modelled = float(image.dot(image))
        if not 0 < modelled < math.inf:
            return
        factor = resizing(modelled, curvature, self._guessed, self._self_scaling)
        if factor != 1:
            self.r *= math.sqrt(factor)
            image = self.r.dot(delta)
        self.r, self._guessed = self._update(self.r, image, gamma, curvature, self._spare), False

    def diagonal(self) -> Vector:
        return np.asarray(np.einsum("ij,ij->j", self.r, self.r))
