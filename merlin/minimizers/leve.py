"""Levenberg-Marquardt for sums of squares, after Moré (MERLIN-3.0, section 3.4).

Every decision rests on ratios in which the units cancel, so a problem rescaled by powers of two
has the very same iterates (Moré 1979, section 4).
"""

import math
from collections.abc import Iterator

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.gate import Sample
from merlin.engine.panel import Settings
from merlin.engine.registry import minimizer
from merlin.engine.result import Iterates, Point, Status, Stop
from merlin.minimizers.confirm import Course, confirmed
from merlin.minimizers.convergence import stalled
from merlin.minimizers.gauss_newton import GaussNewton
from merlin.minimizers.memory import require_matrices
from merlin.minimizers.radius import next_radius
from merlin.numerics.arrays import EPS, TINY, Vector, norm

_MOST_REFINEMENTS = 40


class _Descent:
    def __init__(self, course: Course, start: Point) -> None:
        self._course, self._evaluator, self._settings = course, course.evaluator, course.settings
        self._point = start
        self._scale = np.zeros_like(start.x)
        self._first_sizes = np.abs(start.x)
        self._moved = False
        self._linearize()
        size = max(norm(self._scale * start.x), self._size_of_residuals())
        self._radius = self._settings["radius"] * size

    def _norms(self) -> Vector:
        return np.where(self._model.norms > 0, self._model.norms, math.inf)

    def _size_of_residuals(self) -> float:
        """The scaled length of a step that changes the residuals by their own size."""
        return math.sqrt(self._point.f) * float((self._scale / self._norms()).max())

    def _linearize(self) -> None:
        x = self._point.x
        self._model = GaussNewton(self._evaluator.box, x, self._evaluator.linearize(x))
        norms, rule = self._model.norms, self._settings["scaling"]
        if rule == "largest":  # step 3
            self._scale = np.maximum(self._scale, norms)
        elif rule == "current":
            self._scale = norms
        else:
            sizes = np.maximum(np.abs(x), self._first_sizes)
            self._scale = np.where(sizes > 0, 1 / sizes, norms / math.sqrt(self._point.f + TINY))

    def run(self) -> Iterates:
        evaluator = self._evaluator
        while True:
            claim = self._claim()
            if claim is None and self._advance():
                yield self._point
            elif self._may_sharpen(claim):
                evaluator.sharpen()
                self._linearize()
                self._radius = max(self._radius, norm(self._scale * self._model.full_step()))
            else:
                break
        if evaluator.exact_jacobian or evaluator.central:
            yield from self._refine()
        claim = self._claim() or claim or self._claim_at_noise()
        if claim is None:
            return stalled("the trust region has shrunk to nothing")
        return claim._replace(success=self._is_evident())

    def _may_sharpen(self, claim: Stop | None) -> bool:
        """Forward differences bias the minimum in proportion to the residuals that remain."""
        evaluator = self._evaluator
        exact_fit = (claim is not None and claim.status == Status.X) or not self._point.f
        return not (evaluator.exact_jacobian or evaluator.central or exact_fit)

    def _advance(self) -> bool:
        """Try steps until one lowers f (steps 1 and 2); false once they are too short to."""
        evaluator, model, (x, f) = self._evaluator, self._model, self._point
        while True:
            step = model.step(self._scale, self._radius)
            predicted, moved = model.fall(step), evaluator.box.move(x, step)
            if not predicted > 4 * EPS * f or np.array_equal(moved, x):
                return False
            value = evaluator.value(moved)
            length, slope = norm(self._scale * step), 2 * float(model.half_gradient @ step)
            self._radius = next_radius(self._radius, length, f - value, predicted, slope)
            if value < f:
                self._point, self._moved = Point(moved, value), True
                self._linearize()
                return True
            if predicted <= self._noise():
                return False

    def _claim(self) -> Stop | None:
        """The three tests of section 3.6, on the undamped step."""
        model, (x, f), convergence = self._model, self._point, self._course.convergence
        free = ~self._evaluator.box.blocked(x, -model.half_gradient)
        cosine = float(np.abs(model.half_gradient / self._norms())[free].max(initial=0.0))
        cosine /= math.sqrt(f) or 1.0
        if cosine <= convergence.gtol:
            message = f"the residuals' cosine to the Jacobian is {cosine:.1e}"
            return Stop(Status.GRADIENT, f"{message} (gtol {convergence.gtol:g})")
        step = model.full_step()
        if (share := self._relative(step)) <= convergence.xtol:
            return Stop(
                Status.X, f"the minimum is within {share:.1e} of x (xtol {convergence.xtol:g})"
            )
        if (share := model.fall(step) / f) <= convergence.ftol:
            return Stop(
                Status.F, f"f can fall by {share:.1e} of itself (ftol {convergence.ftol:g})"
            )
        return None

    def _relative(self, step: Vector) -> float:
        """The largest relative change. A parameter near zero is measured by the largest term."""
        x, norms = self._point.x, self._model.norms
        sizes = np.maximum(np.abs(x), 2.0**-20 * float((norms * np.abs(x)).max()) / self._norms())
        sizes = np.maximum(sizes, 2.0**-40 * self._first_sizes)
        return float(np.max(np.abs(step) / sizes, where=step != 0, initial=0.0))

    def _noise(self) -> float:
        """The rounding error of f, if each term of the model is good to its last digit."""
        x, f = self._point
        error = EPS * norm(self._model.norms * x)
        return 4 * (EPS * f + math.sqrt(f) * error + error * error)

    def _claim_at_noise(self) -> Stop | None:
        fall, noise = self._model.fall(self._model.full_step()), self._noise()
        if fall > noise:
            return None
        return Stop(Status.F, f"f can fall by {fall:.1e}, below its rounding error of {noise:.1e}")

    def _refine(self) -> Iterator[Point]:
        """Undamped steps for as long as they shrink, whether or not f is seen to fall.

        f is flat to rounding within √ε of a minimum, but the steps still point to it.
        """
        evaluator = self._evaluator
        step = self._model.full_step()
        for _ in range(_MOST_REFINEMENTS if evaluator.exact_jacobian else 1):
            if self._relative(step) <= self._course.convergence.xtol / 1000:
                break
            before = self._point, self._model
            sample = evaluator.sample(evaluator.box.move(self._point.x, step))
            if not self._ties(sample):
                break
            self._point, length = Point(sample.x, sample.f), norm(self._model.r @ step)
            if evaluator.exact_jacobian:
                self._linearize()
                step = self._model.full_step()
                if not norm(self._model.r @ step) < 0.95 * length and sample.f >= before[0].f:
                    self._point, self._model = before
                    break
            evaluator.adopt(sample)
            yield self._point

    def _ties(self, sample: Sample) -> bool:
        return sample.f <= self._evaluator.best.f + self._noise()

    def _is_evident(self) -> bool:
        """Gauss-Newton is not drawn to saddles, so a full-rank model that led here is evidence."""
        limit = 1e10 if self._evaluator.exact_jacobian else 1e6
        return (self._moved or not self._point.f) and self._model.condition() < limit


def descend(course: Course, start: Point) -> Iterates:
    return _Descent(course, start).run()


@minimizer(panel="leve", needs_residuals=True)
def leve(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Levenberg-Marquardt, for a sum of squares"""
    require_matrices(8, evaluator.n)
    return confirmed(descend, evaluator, start, settings)
