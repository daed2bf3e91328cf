"""BFGS in a trust region, by the double dogleg (MERLIN-3.0, section 3.5.1, and Gay's SUMSL).

The region is ‖D·step‖ ≤ radius, where the scale vector D makes the parameters comparable.
"""

import math
from functools import partial

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import registered
from merlin.engine.result import Iterates, Point, Status, Stop
from merlin.minimizers.context import Context
from merlin.minimizers.convergence import stalled
from merlin.minimizers.costs import require_matrices
from merlin.minimizers.steps.cholesky_metric import CholeskyMetric
from merlin.minimizers.steps.metric import first_scale
from merlin.minimizers.steps.quasi_newton import watch_differences
from merlin.minimizers.steps.radius import next_radius, step_within
from merlin.minimizers.verification.checked_run import checked_run
from merlin.numerics.arrays import EPS, Mask, Vector, norm
from merlin.numerics.dogleg import double_dogleg
from merlin.numerics.updates import bfgs_update


class _Region:
    """The model, the scale vector and the radius of one descent."""

    def __init__(self, context: Context, point: Point, g: Vector) -> None:
        evaluator, measured = context.evaluator, context.measured
        self._box = evaluator.box
        stored = evaluator.curvature.region if evaluator.curvature else None
        self.metric = CholeskyMetric(context, point, g, bfgs_update)
        if measured is not None:
            self.scale, self.radius = 1 / measured.lengths, math.inf
        elif stored is not None:
            self.scale, self.radius = stored
        else:
            unit = context.settings["scale"] == "unit"
            self.scale = np.ones_like(g) if unit else 1 / first_scale(evaluator, point.x)
            self.radius = context.settings["radius"]

    def step(self, x: Vector, g: Vector, radius: float) -> Vector:
        metric = self.metric

        def solve(free: Mask, slopes: Vector, room: float) -> Vector:
            return double_dogleg(metric.face(free) / self.scale[free], slopes, room)

        return step_within(self._box, x, g, metric.times, self.scale, radius, solve)

    def fall(self, g: Vector, step: Vector) -> float:
        return -float(g.dot(step)) - norm(self.metric.r @ step) ** 2 / 2


def _descend(context: Context, point: Point) -> Iterates:
    evaluator, convergence = context.evaluator, context.convergence
    g = evaluator.gradient(*point)
    region, poor_steps = _Region(context, point, g), 0
    while not (claim := convergence.claim_by_gradient(point, g)):
        if poor_steps > 50 + 10 * evaluator.n:  # the check of a minimum will measure a better model
            return stalled("the model keeps failing")
        predicted = region.fall(g, step := region.step(point.x, g, region.radius))
        if claim := _claim(context, region, point, g, step, predicted):
            if claim.status != Status.STALLED or not evaluator.may_sharpen:
                return claim
            evaluator.sharpen()
            g, region.radius = evaluator.gradient(*point), math.inf
            continue
        step_for = partial(region.step, point.x, g)
        step, used = context.limit.cut(point.x, step_for, region.scale, region.radius, step)
        predicted = region.fall(g, step)
        x = evaluator.box.move(point.x, step)
        f, slope = evaluator.value(x), float(g.dot(step))
        length = norm(region.scale * step)
        region.radius = next_radius(region.radius, length, point.f - f, predicted, slope)
        poor_steps += point.f - f < 0.25 * predicted
        region.metric.stored.region = region.scale, region.radius
        if f < point.f:
            step, point = x - point.x, Point(x, f)
            context.limit.accept(x, step, used)
            if evaluator.may_sharpen:
                watch_differences(context, point, region.metric.diagonal(), step, -slope)
            before, g = g, evaluator.gradient(x, f)
            change = _damped(region.metric, step, g - before)
            region.metric.update(step, change, float(step.dot(change)))
            yield point
    return claim


def _claim(
    context: Context, region: _Region, point: Point, g: Vector, step: Vector, predicted: float
) -> Stop | None:
    """Gay's kinds of convergence. Those in x and f count only for Newton's own step."""
    convergence = context.convergence
    if not math.isfinite(predicted):
        return stalled("the model has broken down")
    if convergence.claim(point, step, predicted) is None:
        return None
    newton = region.step(point.x, g, math.inf)
    if claim := convergence.claim(point, newton, region.fall(g, newton)):
        return claim
    sizes = context.evaluator.sizes(point.x)
    ordinary = region.step(point.x, g, norm(region.scale * sizes))
    if region.fall(g, ordinary) <= convergence.ftol * abs(point.f):
        return Stop(Status.SINGULAR, "no step of ordinary length can lower f")
    if predicted <= EPS * abs(point.f) or (np.abs(step) <= 100 * EPS * sizes).all():
        return stalled("the trust region has shrunk to nothing")
    return None


def _damped(metric: CholeskyMetric, delta: Vector, gamma: Vector) -> Vector:
    """γ, moved towards Bδ if need be to keep δᵀγ ≥ 0.1 δᵀBδ (Powell 1978).

    Nothing like a Wolfe condition guarantees a positive curvature here.
    """
    expected = metric.times(delta)
    modelled, found = float(delta.dot(expected)), float(delta.dot(gamma))
    if found > 1e-3 * modelled or not modelled > 0:
        return gamma
    weight = 0.9 * modelled / (modelled - found)
    return weight * gamma + (1 - weight) * expected


@registered()
def trust(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """BFGS in a trust region, by the double dogleg"""
    require_matrices(4, evaluator.n)
    return checked_run(_descend, evaluator, start, settings)
