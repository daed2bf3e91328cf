"""The loop that bfgs, dfp, tolmin and lbfgs share (MERLIN-3.0, section 3.2).

A metric says which way to go and learns from each step; the line search says how far.
"""

import math
from collections.abc import Callable

from merlin.engine.result import Iterates, Point
from merlin.minimizers.context import Context
from merlin.minimizers.convergence import stalled
from merlin.minimizers.steps.linesearch import LineSearch, Trial
from merlin.minimizers.steps.metric import Metric
from merlin.minimizers.steps.quadratic_steps import is_quadratic, quadratic_steps
from merlin.minimizers.steps.value_search import ValueSearch
from merlin.numerics.arrays import Vector, norm

# Steps that gain this share of what the model promised, so often in a row, creep along a kink.
_FAILED, _MOST_FAILURES = 1e-4, 4


def descend(
    context: Context,
    point: Point,
    new_metric: Callable[[Point, Vector], Metric],
    frugal: bool = False,
) -> Iterates:
    """The textbook iteration; with `frugal`, auto's, which needs fewer calls."""
    evaluator, convergence = context.evaluator, context.convergence
    line = ValueSearch(context) if frugal else LineSearch(context)
    g = evaluator.gradient(*point)
    metric, failures = new_metric(point, g), 0
    while not (claim := convergence.claim_by_gradient(point, g)):
        direction = metric.direction(point.x, g)
        slope = float(g.dot(direction))
        if not -math.inf < slope < 0:
            return stalled("the model has no direction that leads downhill")
        if claim := convergence.claim(point, direction, -slope / 2):
            break
        found = line.search(point, slope, direction)
        if found is None and not evaluator.may_sharpen:
            return stalled("the line search found no lower point")
        if found is None:
            evaluator.sharpen()
            g = evaluator.gradient(*point)
            continue
        before, point = point, Point(found.x, found.f)
        failures = failures + 1 if before.f - point.f < _FAILED * -slope else 0
        if failures == _MOST_FAILURES:
            return stalled("the model keeps failing")
        g, quadratic = _learn(context, metric, before, found, g, frugal)
        yield point
        if quadratic and evaluator.exact_gradient:
            point, g = yield from quadratic_steps(context, metric, point, g)
    return claim


def _learn(
    context: Context,
    metric: Metric,
    before: Point,
    found: Trial,
    g: Vector,
    by_values_too: bool,
) -> tuple[Vector, bool]:
    """Update the metric for a step. Returns the new gradient, and whether f was quadratic."""
    delta, fall, new = found.x - before.x, before.f - found.f, found.g
    slope = float(g.dot(delta))
    if new is None:
        if context.evaluator.may_sharpen:
            watch_differences(context, Point(found.x, found.f), metric.diagonal(), delta, -slope)
        new = context.evaluator.gradient(found.x, found.f)
    gamma = new - g
    curvature = float(delta.dot(gamma))
    expected = -slope - curvature / 2
    if curvature > 1e-10 * abs(slope):
        if by_values_too and fall > 1e3 * context.evaluator.accuracy.precision * abs(found.f):
            gamma *= _stiffening(fall - expected, curvature)
            curvature = float(delta.dot(gamma))
        metric.update(delta, gamma, curvature)
    return new, by_values_too and is_quadratic(fall, expected)


def _stiffening(surplus: float, mean: float) -> float:
    """The curvature late in a step, where the next one starts, against its mean (Yuan 1991).

    `surplus` is how much more f fell than a quadratic with the same slopes would have.
    """
    return 1 + min(max(2 * surplus / mean, -0.5), 1.0)


def watch_differences(
    context: Context, point: Point, diagonal: Vector, delta: Vector, fall: float
) -> None:
    """Go central when the error of forward differences spoils the slope along a step like δ."""
    evaluator = context.evaluator
    steps = evaluator.differences.steps(point.x, 1)
    errors = diagonal * steps / 2 + evaluator.accuracy.precision * abs(point.f) / steps
    if norm(errors * delta) > context.settings["gerror"] * fall:
        evaluator.sharpen()
