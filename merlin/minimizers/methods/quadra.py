"""A trust region on interpolated quadratic models, for costly or noisy functions.

It follows Powell's NEWUOA and BOBYQA: one call an iteration, and a resolution below which the
region shrinks only when the points lie close enough for the model to be accurate.
"""

import numpy as np

from merlin.engine.evaluator import Curvature, Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import registered
from merlin.engine.result import Iterates, Point, Stop
from merlin.minimizers.context import Context
from merlin.minimizers.convergence import stalled
from merlin.minimizers.costs import require_matrices
from merlin.minimizers.steps.interpolation_set import InterpolationSet, most_points
from merlin.minimizers.steps.radius import exact_step
from merlin.minimizers.steps.search_steps import first_steps
from merlin.minimizers.verification.checked_run import checked_run
from merlin.numerics.arrays import EPS, Vector, norm
from merlin.numerics.linalg import positive_factor


class _Descent:
    def __init__(self, context: Context, start: Point) -> None:
        self._context, self._evaluator = context, context.evaluator
        self._set = InterpolationSet(context.evaluator, start, first_steps(context, start.x, 0.1))
        self._radius = self._resolution = 1.0
        self._evaluator.curvature = Curvature(lambda: positive_factor(self._set.hessian))

    def run(self) -> Iterates:
        points = self._set
        while points.refit():
            step, predicted = self._step(points.gradient, self._radius)
            before, length = points.best, norm(points.scale * step)
            if length < self._radius / 2 and (claim := self._claim(step, predicted)):
                return claim
            worthwhile = length >= 0.1 * self._resolution and predicted > EPS * abs(before.f)
            ratio = self._try(step, predicted) if worthwhile else -1.0
            self._resize(ratio, length)
            if points.best.f < before.f:
                yield points.best
            if ratio < 0.1 and not self._recover(ratio):
                return stalled("the trust region has shrunk to nothing")
        return stalled("the points no longer determine a model")

    def _step(self, gradient: Vector, radius: float) -> tuple[Vector, float]:
        points, box = self._set, self._evaluator.box
        return exact_step(box, points.best.x, gradient, points.hessian, points.scale, radius)

    def _claim(self, step: Vector, predicted: float) -> Stop | None:
        if self._set.reach() > 1e-3:
            return None
        return self._context.convergence.claim(self._set.best, step, predicted)

    def _try(self, step: Vector, predicted: float) -> float:
        """Call f at the step, and return the share of the predicted fall that came true."""
        before = self._set.best
        sample = self._evaluator.sample(self._evaluator.box.move(before.x, step))
        self._set.include(sample, self._radius)
        return (before.f - sample.f) / predicted

    def _resize(self, ratio: float, length: float) -> None:
        if ratio < 0.1:
            radius = min(self._radius / 2, length)
        elif ratio < 0.7:
            radius = max(self._radius / 2, length)
        else:
            radius = max(self._radius / 2, 2.0 * length)
        self._radius = radius if radius > 1.5 * self._resolution else self._resolution

    def _recover(self, ratio: float) -> bool:
        """After a poor step: bring a far point near, or else refine. False if neither can help."""
        points = self._set
        if not points.refit():
            return False
        spread = points.farthest() > max(2.0 * self._radius, 10 * self._resolution)
        if spread and points.replace_farthest(max(self._radius / 2, self._resolution)):
            return True
        if self._radius > self._resolution or ratio > 0:
            return True
        self._radius, self._resolution = self._resolution / 2, self._resolution / 10
        points.rescale()
        sizes = np.maximum(np.abs(points.best.x), 1e-6 * self._evaluator.typical)
        return bool((self._resolution / points.scale > 1e-10 * sizes).any())


def descend(context: Context, start: Point) -> Iterates:
    return _Descent(context, start).run()


@registered()
def quadra(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Interpolated quadratic models, for costly or noisy functions"""
    require_matrices(5, most_points(evaluator.n) + evaluator.n, evaluator.n)
    return checked_run(descend, evaluator, start, settings, derivatives=False)
