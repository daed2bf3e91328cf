"""The search for one step of SQP: a trust region, an ℓ1 merit function, second-order corrections.

The merit function is f + Σ wᵢ·violationᵢ. Each weight follows its row's multiplier (Powell 1978),
which makes it independent of the rows' units. All lengths are in units of the sizes.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from merlin.engine.gate import Sample
from merlin.minimizers.constrained.linearization import Linearization, Linearizer
from merlin.minimizers.constrained.subproblem import (
    Step,
    estimate_multipliers,
    row_scales,
    sqp_step,
)
from merlin.minimizers.step_limit import USUAL_GROWTH, growth_for
from merlin.numerics.arrays import TINY, Mask, Matrix, Vector, norm
from merlin.numerics.quadratic_program import Polyhedron

USUAL_RADIUS = 0.15  # a region of this size is never given up merely because the steps are short
_LONGEST_RADIUS = 10.0
_UNPROVEN = 0.75  # for a parameter that has not itself moved far: it cannot change its sign
_ACCEPTED, _POOR, _GOOD = 1e-4, 0.2, 0.7  # shares of the predicted decrease
_WEIGHT_MARGIN = 1.2  # the merit function is exact if each weight exceeds its multiplier
_END_GAME = 3e-3  # after a step this short, a correction is likely to reach the constraints
_CORRECTIONS = 2
# The shortest radius, in steps of forward differences, which say nothing of a shorter move.
_ABOVE_STEPS, _BELOW_STEPS = 6.7, 6.7e-6

NoStep = Literal["converged", "stalled"]


class Model(NamedTuple):
    """The quadratic model at the iterate, and a positive definite stand-in for its Hessian."""

    gradient: Vector
    hessian: Matrix
    convex: Matrix
    guessed: bool = False  # no curvature has been seen yet
    resting: Mask | None = None  # parameters that stay on their bounds, and that `convex` omits


class Trial(NamedTuple):
    sample: Sample
    step: Step
    multipliers: Vector
    weights: Vector
    predicted: float
    at_edge: bool  # of the trust region
    ratio: float = 0.0  # of the merit function's decrease to the predicted one

    @property
    def length(self) -> float:
        return float(np.abs(self.step.d).max())


@dataclass
class StepSearch:
    """The trial steps from one iterate. It leaves the next iterate's radius in `radius`."""

    linearizer: Linearizer
    point: Linearization
    model: Model
    radius: float
    weights: Vector
    last_step: Vector
    sides: Vector  # of the rows, in the latest step
    negligible: float  # a decrease of f that is not worth a call
    rounding: float  # of the merit function
    steering: bool  # the latest steps were all elastic, so the weights mean something

    def run(self) -> Trial | NoStep:
        """Shrink the trust region until a step is accepted, or say why there is none."""
        linearizer, shrunk = self.linearizer, False
        evaluator = linearizer.evaluator
        finest = (evaluator.differences.steps(self.point.x, 1) / linearizer.sizes).min()
        shortest = finest * (
            _BELOW_STEPS if linearizer.exact or evaluator.central else _ABOVE_STEPS
        )
        while self.radius > shortest:
            trial = self._trial(self.radius)
            if not isinstance(trial, Trial):
                return "stalled" if shrunk else trial
            if trial.ratio >= _ACCEPTED:
                trial = trial if shrunk else self._extended(trial)
                self._adjust_radius(trial, growth=2.0 if shrunk else 3.0)
                return trial
            # The minimum of the parabola through the merit function's values, within limits.
            share = 0.5 / (1 - trial.ratio) if trial.ratio > -math.inf else 0.25
            self.radius, shrunk = trial.length * min(max(share, 0.15), 0.5), True
        return "stalled"

    def _adjust_radius(self, trial: Trial, growth: float) -> None:
        if trial.ratio >= _GOOD:
            self.radius = max(self.radius, growth * trial.length)
        elif trial.ratio < _POOR:
            self.radius = 0.6 * trial.length
        self.radius = min(self.radius, max(10 * trial.length, USUAL_RADIUS), _LONGEST_RADIUS)

    def _extended(self, trial: Trial) -> Trial:
        """While the model holds right to the edge of the region, try a wider one from the same
        point: that costs one call, and new derivatives cost more."""
        if self.model.guessed:
            self.model = self._with_curvature_of(trial)
        while trial.at_edge and abs(trial.ratio - 1) < 0.2 and self.radius < _LONGEST_RADIUS:
            growth = growth_for(abs(trial.ratio - 1) / 2)
            growth = max(USUAL_GROWTH, min(growth, 1 / self.radius))
            self.last_step = trial.step.d
            longer = self._trial(growth * self.radius, beyond=1.3 * trial.length)
            if not isinstance(longer, Trial) or longer.ratio < _POOR:
                break
            if self._merit(longer.sample, longer) >= self._merit(trial.sample, longer):
                break
            trial, self.radius = longer, growth * self.radius
        return trial

    def _with_curvature_of(self, trial: Trial) -> Model:
        """The Lagrangian's value at the first trial is a better guide than the guess."""
        point, sample, d = self.point, trial.sample, trial.step.d
        rows = sample.constraints - point.sample.constraints
        rise = sample.f - point.sample.f - trial.multipliers @ rows
        bend = rise - point.lagrangian_gradient(trial.multipliers) @ (sample.x - point.x)
        matrix = np.eye(len(d)) * max(2 * bend / (d @ d), 0.1 * self.model.hessian[0, 0])
        return self.model._replace(hessian=matrix, convex=matrix, guessed=False)

    def _trial(self, radius: float, beyond: float = 0.0) -> Trial | NoStep:
        """Try the model's step, unless it is not worth taking or no longer than `beyond`."""
        linearizer, point = self.linearizer, self.point
        limits = self._limits(radius)
        region = linearizer.region(point, limits)
        step = self._step(region)
        if step is None or np.abs(step.d).max() < beyond:
            return "stalled"
        x = linearizer.move(point.x, step.d)
        multipliers = self._multipliers(region, step, x)
        weights, predicted = self._weighed(region, step.d, multipliers)
        gain = predicted - float(weights @ self._violations(point.sample))
        if point.sample.feasible and gain <= self.negligible:
            return "converged"
        if not predicted > 0 or np.array_equal(x, point.x):
            return "converged" if point.sample.feasible else "stalled"
        at_edge = bool((np.abs(step.d) > 0.8 * limits).any())
        trial = Trial(
            linearizer.evaluator.sample(x), step, multipliers, weights, predicted, at_edge
        )
        return self._corrected(region, self._judged(trial))

    def _multipliers(self, region: Polyhedron, step: Step, x: Vector) -> Vector:
        """Those at the step's end. Linear rows that hold need no weight, and so need none."""
        layout, model = self.linearizer.layout, self.model
        if self.point.sample.feasible and layout.linear.all():
            return np.zeros(len(step.sides))
        gradient = model.gradient + model.hessian @ step.d
        held = step.held & self.linearizer.on_bounds(x)
        return estimate_multipliers(gradient, region.matrix, step.sides, held, layout.equality)

    def _limits(self, radius: float) -> Vector:
        """One parameter's long steps do not justify them for another, unless it has a bound."""
        box = self.linearizer.evaluator.box
        own = np.maximum(_UNPROVEN, USUAL_GROWTH * np.abs(self.last_step))
        limits = np.where(
            np.isinf(box.lower) & np.isinf(box.upper), np.minimum(own, radius), radius
        )
        return limits if self.model.resting is None else np.where(self.model.resting, 0.0, limits)

    def _step(self, region: Polyhedron) -> Step | None:
        model, linear = self.model, self.linearizer.layout.linear
        merit = partial(self._model_merit, region) if self.steering else None
        step = sqp_step(model.convex, model.gradient, region, linear, self.sides, merit)
        self.sides = self.sides if step is None else step.sides
        return step

    def _model_merit(self, region: Polyhedron, d: Vector) -> float:
        quadratic = self.model.gradient @ d + d @ self.model.convex @ d / 2
        return float(quadratic + self.weights @ np.abs(region.excess(d)))

    def _weighed(self, region: Polyhedron, d: Vector, multipliers: Vector) -> tuple[Vector, float]:
        """Weights for which the step is a descent of the merit function, and its decrease."""
        model, wanted = self.model, _WEIGHT_MARGIN * np.abs(multipliers)
        weights = np.maximum(wanted, (self.weights + wanted) / 2)
        before, after = self._violations(self.point.sample), np.abs(region.excess(d))
        gains = before - np.where(after > 8 * region.tolerances, after, np.minimum(after, before))
        rise = float(model.gradient @ d) + max(float(d @ model.hessian @ d), 0.0) / 2
        # Any shortfall is made up along the gradient of the violation's 2-norm, which must fall
        # (Nocedal and Wright, eq. 18.36, with ρ = 0.3).
        direction = before / row_scales(region) ** 2
        if not self.point.sample.feasible and (gain := float(direction @ gains)) > 0:
            needed = max(rise / 0.7, 1e-3 * float(d @ model.convex @ d), TINY)
            weights = weights + max(0.0, needed - float(weights @ gains)) / gain * direction
        return weights, float(weights @ gains) - rise

    def _corrected(self, region: Polyhedron, trial: Trial) -> Trial:
        """Correct a step that the constraints' curvature spoils, or that all but ends the run."""
        closing = trial.length < _END_GAME and not (trial.at_edge or trial.sample.feasible)
        for _ in range(_CORRECTIONS):
            spoilt = trial.ratio < 0.25
            if trial.sample.rows is None or not (spoilt or closing):
                break
            step, hoped = self._correction(region, trial)
            if step is None or (spoilt and hoped < max(trial.ratio, 0.0) + _POOR):
                break
            sample = self.linearizer.evaluator.sample(self.linearizer.move(self.point.x, step.d))
            corrected = self._judged(trial._replace(sample=sample, step=step))
            if corrected.ratio <= trial.ratio:
                break
            trial, closing = corrected, False
        return trial

    def _correction(self, region: Polyhedron, trial: Trial) -> tuple[Step | None, float]:
        """Solve again with the rows shifted by what their linearization missed (Fletcher 1982).

        Also gives the ratio to be hoped for.
        """
        d, here = trial.step.d, self.point.sample
        missed = trial.sample.constraints - here.constraints - region.matrix @ d
        missed[self.linearizer.layout.linear] = 0.0
        shifted = region._replace(lower=region.lower - missed, upper=region.upper - missed)
        step = self._step(shifted) if missed.any() else None
        if step is None or not 0 < norm(step.d - d) < 0.7 * norm(d):
            return None, 0.0
        merit = trial.sample.f + float(self.model.gradient @ (step.d - d))
        merit += float(trial.weights @ np.abs(shifted.excess(step.d)))
        return step, (self._merit(here, trial) - merit) / trial.predicted

    def _judged(self, trial: Trial) -> Trial:
        if trial.sample.rows is None:
            return trial._replace(ratio=-math.inf)
        samples = self.point.sample, trial.sample
        before, after = (self._merit(sample, trial) for sample in samples)
        ratio = (before - after + self.rounding) / (trial.predicted + self.rounding)
        # A row with no weight yet must not be broken without limit.
        scales = row_scales(self.linearizer.region(self.point))
        was, now = ((self._violations(one) / scales).max(initial=0.0) for one in samples)
        if now > 2 * (was + max(trial.length, USUAL_RADIUS)):
            ratio = min(ratio, -0.5)
        return trial._replace(ratio=ratio)

    def _merit(self, sample: Sample, trial: Trial) -> float:
        return sample.f + float(trial.weights @ self._violations(sample))

    def _violations(self, sample: Sample) -> Vector:
        return np.abs(self.linearizer.layout.excess(sample.constraints))
