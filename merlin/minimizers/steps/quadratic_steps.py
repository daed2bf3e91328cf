"""Quasi-Newton steps on the user's gradient alone, where f has shown itself to be quadratic.

The slopes at both ends of a step then give the fall of f, the lowest point of the line and the
gradient there. So an iteration with an exact line search costs one call instead of two or more.
A value of f after every few steps says whether that still holds.
"""

import math
from collections.abc import Generator

import numpy as np

from merlin.engine.result import Point
from merlin.minimizers.context import Context
from merlin.minimizers.step_limit import USUAL_GROWTH
from merlin.minimizers.steps.metric import Metric
from merlin.numerics.arrays import Vector

_MISS = 0.03  # of the fall
_STEPS = 3  # between two values of f


def is_quadratic(fall: float, expected: float) -> bool:
    """Whether f fell as the mean of the slopes at a step's two ends said it would."""
    return abs(fall - expected) < _MISS * fall


def quadratic_steps(
    context: Context, metric: Metric, point: Point, g: Vector
) -> Generator[Point, None, tuple[Point, Vector]]:
    """Go on while f stays quadratic. Returns the last point that was lower, and its gradient."""
    evaluator, trusted = context.evaluator, True
    while trusted:
        guess, slopes, measured = point, g, True
        for left in reversed(range(_STEPS)):
            if (step := _step(context, metric, guess, slopes, slide=left > 0)) is None:
                trusted = False
                break
            guess, slopes, measured = step
        if guess is point or not (f := evaluator.recall(guess.x).f) < point.f:
            break
        trusted = trusted and is_quadratic(point.f - f, point.f - guess.f)
        point = Point(guess.x, f)
        g = slopes if measured else evaluator.gradient(*point)
        evaluator.known_gradient = point.x, g
        yield point
    return point, g


def _step(
    context: Context, metric: Metric, guess: Point, g: Vector, slide: bool
) -> tuple[Point, Vector, bool] | None:
    """The next point with an estimate of f, its gradient, and whether that was measured there."""
    box, (x, f) = context.evaluator.box, guess
    direction = metric.direction(x, g)
    slope = float(g.dot(direction))
    if not -math.inf < slope < 0 or context.convergence.claim(guess, direction, -slope / 2):
        return None
    allowed = context.limit.longest(x, direction)
    moved = box.move(x, min(1.0, box.reach(x, direction), allowed) * direction)
    (there,) = context.evaluator.supplied_gradients([moved])
    if there is None or not np.isfinite(there).all():
        return None
    delta, gamma = moved - x, there - g
    slope, curvature = float(g.dot(delta)), float(gamma.dot(delta))
    if not 0 < -0.01 * slope < curvature < -20 * slope:  # too far from the model to trust
        return None
    metric.update(delta, gamma, curvature)
    # A run of steps ends on a measured gradient, unless that step went too far to lower f.
    if not slide and curvature < -1.9 * slope:
        return Point(moved, f + slope + curvature / 2), there, True
    t = min(-slope / curvature, 10.0, box.reach(x, delta), max(allowed, USUAL_GROWTH))
    return Point(box.move(x, t * delta), f + t * (slope + t * curvature / 2)), g + t * gamma, False
