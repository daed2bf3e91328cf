"""The trust-region descent on a sum of squares that leve, hybrid and auto share.

Every decision rests on ratios in which the units cancel, so a problem rescaled by powers of two
has the very same iterates (Moré 1979, section 4).
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from merlin.engine.evaluator import Curvature, Linear
from merlin.engine.gate import Sample
from merlin.engine.result import Iterates, Point, Status, Stop
from merlin.errors import MerlinError
from merlin.minimizers.context import Context
from merlin.minimizers.convergence import stalled
from merlin.minimizers.step_limit import SHARE_BY_RESIDUALS, growth_for
from merlin.minimizers.steps.gauss_newton import GaussNewton
from merlin.minimizers.steps.large_model import Models
from merlin.minimizers.steps.radius import GOOD_GAIN, next_radius
from merlin.numerics.arrays import EPS, TINY, Vector, norm

_MOST_REFINEMENTS = 40
_HOLDS = 0.1  # a model that misses less than this share of a change may be followed farther
_SLIGHT = 1e-6  # of f: a gain that the error of differences could explain
# Steps that gain this share of what the model promised, so often in a row, may be along a kink.
_CREEP, _MOST_CREEPING = 1e-3, 100
_NEGLIGIBLE = 2.0**-20  # a value this far below the move that matters says nothing of its scale


class Descent:
    """Moré's method, with two ways to spare calls.

    `secant_failures` poor steps are allowed on a Broyden-updated Jacobian; 0 never updates it.
    `corrects_steps` bends a poor step along the curve of the residuals.
    """

    def __init__(
        self, context: Context, start: Point, secant_failures: int = 0, corrects_steps: bool = False
    ) -> None:
        self.secant_failures, self.corrects_steps = secant_failures, corrects_steps
        self._context, self._evaluator = context, context.evaluator
        self._settings = context.settings
        self._point = start
        self._scale = np.zeros_like(start.x)
        self._first_sizes = np.abs(start.x)
        self._models = Models(self._evaluator)
        self._linearize()
        terms = norm(self.model.norms * np.maximum(self._first_sizes, self._evaluator.typical))
        if not start.f and self._linear.vector.any() and terms < TINY**0.5:
            raise MerlinError("the squares of the residuals underflow; multiply them by a constant")
        least_sizes = self._least_sizes(start.x)
        if self.model.is_large:  # each parameter meets its own limit, which must follow its units
            self._evaluator.scales.measured_at_zero(start.x, least_sizes)
        context.limit.begin(start.x, least_sizes)
        size = math.sqrt(start.f) * float((self._scale / self.model.divisors).max())
        self._radius = self._settings["radius"] * max(norm(self._scale * start.x), size)

    def step(self, model: GaussNewton, scale: Vector, radius: float) -> Vector:
        return model.step(scale, radius)

    def run(self) -> Iterates:
        evaluator = self._evaluator
        creeping = 0
        while True:
            claim, f = self._claim(), self._point.f
            promised = self.model.fall(self.model.full_step()) if claim is None else 0.0
            if claim is None and self._advance():
                yield self._point
                creeping = creeping + 1 if f - self._point.f < _CREEP * promised else 0
                if creeping == _MOST_CREEPING:
                    return stalled("the model keeps failing")
            elif not self._fresh and self._point.f:
                self._linearize()
            elif self._may_sharpen(claim):
                evaluator.sharpen()
                self._linearize()
                self._radius = max(self._radius, norm(self._scale * self.model.full_step()))
            else:
                break
        if self._point.f:
            yield from self._refine()
        self._context.squares = self.model
        return self._claim() or claim or stalled("the trust region has shrunk to nothing")

    def _linearize(self) -> None:
        x, f = self._point
        self._adopt(self._evaluator.linear_model(x))
        self._fresh, self._failures = True, 0
        norms, rule = self.model.norms, self._settings["scaling"]
        if rule == "largest":  # section 3.4, step 3
            self._scale = np.maximum(self._scale, norms)
        elif rule == "current":
            self._scale = norms
        else:
            sizes = np.maximum(np.abs(x), self._first_sizes)
            self._scale = np.where(sizes > 0, 1 / sizes, norms / math.sqrt(f + TINY))

    def _adopt(self, linear: Linear) -> None:
        self._linear = linear
        self.model = self._models.at(self._point.x, linear)
        factor = self.model.hessian_factor()
        self._evaluator.curvature = None if factor is None else Curvature(factor)

    def _may_sharpen(self, claim: Stop | None) -> bool:
        """Forward differences bias the minimum in proportion to the residuals that remain."""
        evaluator = self._evaluator
        exact_fit = not self._point.f or (claim is not None and claim.status == Status.X)
        return not (evaluator.exact_jacobian or evaluator.central or exact_fit)

    def _advance(self) -> bool:
        """Try steps until one lowers f; false once they are too short to, or the model is stale."""
        evaluator, (x, f) = self._evaluator, self._point
        while True:
            step, used = self._limited_step()
            predicted, moved = self.model.fall(step), evaluator.box.move(x, step)
            if used < 1 and (not predicted > 4 * EPS * f or np.array_equal(moved, x)):
                return False
            sample = evaluator.sample(moved)
            if self._shows_errors(sample, step):
                self._fresh = False
                return False
            if used == 1 or self._may_widen(sample, step):
                sample, step, used = self._extended(sample, step, used)
                predicted = self.model.fall(step)
            if self.corrects_steps and self._fresh:
                sample = self._corrected(sample, step, predicted)
            gain, slope = f - sample.f, 2 * float(self.model.half_gradient @ step)
            radius = next_radius(self._radius, norm(self._scale * step), gain, predicted, slope)
            if not gain > GOOD_GAIN * predicted:
                self._models.note_poor_step()
            if self._fresh or radius > self._radius or self.secant_failures > 1:
                self._radius = radius
            if gain > 0:
                self._context.limit.accept(sample.x, step, used, share=SHARE_BY_RESIDUALS)
                self._move_to(sample, gain / predicted)
                return True
            self._failures += not self._fresh
            if predicted <= self._noise() or self._failures >= max(self.secant_failures, 1):
                return False

    def _shows_errors(self, sample: Sample, step: Vector) -> bool:
        """The first step is so short that only rounding or noise should spoil its differences."""
        evaluator, is_first = self._evaluator, self._context.limit.untried
        if not is_first or evaluator.exact_jacobian or sample.residuals is None:
            return False
        has_missed = self._miss(sample, step) > _HOLDS
        return has_missed and evaluator.differences.finds_errors(self._point.x)

    def _limited_step(self) -> tuple[Vector, float]:
        step_for = partial(self.step, self.model, self._scale)
        fall = self.model.fall if self.model.is_large else None
        return self._context.limit.cut(
            self._point.x, step_for, self._scale, self._radius, None, fall
        )

    def _may_widen(self, sample: Sample, step: Vector) -> bool:
        """A large model is too costly to give up only because the step has reached the radius."""
        if not (self.model.is_large and sample.f < (1 - _SLIGHT) * self._point.f):
            return False
        return bool(norm(self._scale * step) > 0.9 * self._radius)

    def _extended(self, sample: Sample, step: Vector, used: float) -> tuple[Sample, Vector, float]:
        """Lengthen a step that the limit cut, for as long as the model holds, at one call each."""
        evaluator, x = self._evaluator, self._point.x
        while used == 1 or self._may_widen(sample, step):
            if not (miss := self._miss(sample, step)) < _HOLDS:
                break
            self._radius *= growth_for(miss) if self._may_widen(sample, step) else 1
            self._context.limit.accept(sample.x, step, used, growth_for(miss), SHARE_BY_RESIDUALS)
            longer, used = self._limited_step()
            if not norm(self._scale * longer) > 1.5 * norm(self._scale * step):
                break
            if (trial := evaluator.sample(evaluator.box.move(x, longer))).f > sample.f:
                self._radius = norm(self._scale * step)
                return sample, step, 0.0
            sample, step = trial, longer
        return sample, step, used

    def _miss(self, sample: Sample, step: Vector) -> float:
        """The share of a step's change that the model got wrong; 0 if rounding hides the change."""
        predicted = self.model.fall(step)
        if sample.f < math.inf and max(predicted, abs(self._point.f - sample.f)) <= self._noise():
            return 0.0
        if sample.residuals is None:
            return abs((self._point.f - sample.f) / predicted - 1) if predicted else math.inf
        change = self._linear.matrix @ step
        return norm(sample.residuals - self._linear.vector - change) / (norm(change) or TINY)

    def _least_sizes(self, x: Vector) -> Vector:
        """For a parameter at or near zero, the move that would account for all of the residuals."""
        moves = math.sqrt(self._point.f) / self.model.divisors
        near_zero = np.minimum(moves, self._evaluator.scales.at_zero) * (
            np.abs(x) < _NEGLIGIBLE * moves
        )
        return np.where(x == 0, moves, near_zero)

    def _move_to(self, sample: Sample, agreement: float) -> None:
        (x, f), (jacobian, residuals) = self._point, self._linear
        self._point = Point(sample.x, sample.f)
        self._failures = self._failures + 1 if agreement < 0.1 else 0
        if self.model.is_large and self._fresh and agreement < 0.1 and sample.f > (1 - _SLIGHT) * f:
            self._evaluator.sharpen()  # the step followed the error of forward differences
        if sample.residuals is None or not self._worth_updating(sample.f / f):
            self._linearize()
            return
        # Broyden's update, least in the scaled norm.
        step = sample.x - x
        length = norm(self._scale * step)
        miss = (sample.residuals - residuals - jacobian @ step) / length
        jacobian = jacobian + np.outer(miss, self._scale * (self._scale * step / length))
        self._adopt(Linear(jacobian, sample.residuals))
        self._fresh = False

    def _worth_updating(self, remainder: float) -> bool:
        """Whether to go on without a new Jacobian, given the share of f that the step left."""
        is_dense = isinstance(self._linear.matrix, np.ndarray)  # an update would fill any other
        return is_dense and self._failures < self.secant_failures and remainder < 0.99

    def _corrected(self, sample: Sample, step: Vector, predicted: float) -> Sample:
        """Geodesic acceleration (Transtrum and Sethna 2012), from a trial that is already paid for.

        What the trial's residuals miss of the linear model is their curvature along the step.
        """
        (x, f), (jacobian, residuals) = self._point, self._linear
        damping, correction = self.model.damping, np.zeros_like(step)
        for _ in range(2):
            if sample.residuals is None or f - sample.f > GOOD_GAIN * predicted:
                break
            miss = sample.residuals - residuals - jacobian @ (sample.x - x)
            before = correction
            correction = self.model.cancel(jacobian, miss, self._scale, damping, sample.x)
            expected = norm(sample.residuals + jacobian @ (correction - before)) ** 2
            too_long = norm(self._scale * correction) > 0.75 * norm(self._scale * step)
            if too_long or min(f, sample.f) - expected < 0.1 * predicted:
                break
            better = self._evaluator.sample(self._evaluator.box.move(x, step + correction))
            if better.f >= sample.f:
                break
            sample = better
        return sample

    def _claim(self) -> Stop | None:
        """The three tests of section 3.6, on the undamped step."""
        model, (x, f), convergence = self.model, self._point, self._context.convergence
        free = ~self._evaluator.box.blocked(x, -model.half_gradient)
        cosine = float(np.abs(model.half_gradient / model.divisors)[free].max(initial=0.0))
        cosine /= math.sqrt(f) or 1.0
        if cosine <= convergence.gtol:
            return convergence.by_gradient(cosine)
        step = model.full_step()
        if convergence.is_short(share := self._relative(step), f, model.fall(step)):
            return convergence.by_x(share)
        if (share := model.fall(step) / (f or 1.0)) <= convergence.ftol:
            return convergence.by_f(share)
        return None

    def _relative(self, step: Vector) -> float:
        """The largest relative change. A parameter near zero is measured by the largest term."""
        x, model = np.abs(self._point.x), self.model
        sizes = np.maximum(x, 2.0**-20 * float((model.norms * x).max()) / model.divisors)
        sizes = np.maximum(sizes, 2.0**-20 * self._first_sizes)
        if self._evaluator.scales.widths is not None:
            sizes = np.minimum(sizes, self._evaluator.scales.ceilings(self._point.x))
        return float(np.max(np.abs(step) / sizes, where=step != 0, initial=0.0))

    def _noise(self) -> float:
        return self.model.error(self._evaluator.accuracy, self._point.f)

    def _refine(self) -> Iterator[Point]:
        """Undamped steps for as long as they shrink, whether or not f is seen to fall.

        f is flat to rounding within √ε of a minimum, but the steps still point to it. Differences
        are too rough to go on like this and large models too costly, so they get one step.
        """
        evaluator = self._evaluator
        step = self.model.full_step()
        goes_on = evaluator.exact_jacobian and not self.model.is_large
        for _ in range(_MOST_REFINEMENTS if goes_on else 1):
            if not self._context.convergence.xtol / 1000 < self._relative(step) < math.inf:
                break
            if self._context.limit.longest(self._point.x, step) < 1:
                break
            point, model = self._point, self.model
            sample = evaluator.sample(evaluator.box.move(point.x, step))
            if sample.f > evaluator.best.f + (self._noise() if evaluator.exact_jacobian else 0.0):
                break
            self._point, length = Point(sample.x, sample.f), norm(model.a @ step)
            if goes_on:
                self._linearize()
                step = self.model.full_step()
                if not norm(self.model.a @ step) < 0.95 * length and sample.f >= point.f:
                    self._point, self.model = point, model
                    break
            evaluator.adopt(sample)
            yield self._point


def descend(context: Context, start: Point) -> Iterates:
    return Descent(context, start, corrects_steps=True).run()
