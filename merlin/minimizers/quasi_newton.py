"""The loop that bfgs, dfp, tolmin and lbfgs share (MERLIN-3.0, section 3.2).

A metric says which way to go and learns from each step; the line search says how far.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Iterates, Point
from merlin.minimizers.coasting import coast, is_quadratic
from merlin.minimizers.convergence import stalled
from merlin.minimizers.course import Course
from merlin.minimizers.guide import first_scale
from merlin.minimizers.linesearch import LineSearch, Trial
from merlin.minimizers.value_search import ValueSearch
from merlin.numerics.arrays import EPS, Vector, norm


class Metric(Protocol):
    def direction(self, x: Vector, g: Vector) -> Vector:
        """The quasi-Newton step, which does not leave the box at once."""
        ...

    def update(self, delta: Vector, gamma: Vector) -> None:
        """Learn from a step δ and the change γ of the gradient over it, where δᵀγ > 0."""
        ...

    def diagonal(self) -> Vector:
        """The curvature along each axis, roughly."""
        ...


def descend(
    course: Course,
    point: Point,
    new_metric: Callable[[Point, Vector], Metric],
    thrifty: bool = False,
) -> Iterates:
    """The textbook iteration; with `thrifty`, auto's, which wrings more from each call."""
    evaluator, convergence = course.evaluator, course.convergence
    line = ValueSearch(evaluator) if thrifty else LineSearch(evaluator, course.settings)
    g = evaluator.gradient(*point)
    metric = new_metric(point, g)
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
        g, quadratic = _learn(course, metric, before, found, g, found.t * slope, thrifty)
        yield point
        if quadratic and evaluator.exact_gradient:
            point, g = yield from coast(course, metric, point, g)
    return claim


def _learn(
    course: Course,
    metric: Metric,
    before: Point,
    found: Trial,
    g: Vector,
    slope: float,
    by_values_too: bool,
) -> tuple[Vector, bool]:
    """Update the metric for a step. Returns the new gradient, and whether f was quadratic."""
    delta, fall, new = found.x - before.x, before.f - found.f, found.g
    if new is None:
        if course.evaluator.may_sharpen:
            watch_differences(course, Point(found.x, found.f), metric.diagonal(), delta, -slope)
        new = course.evaluator.gradient(found.x, found.f)
    gamma = new - g
    curvature = float(delta.dot(gamma))
    expected = -slope - curvature / 2
    if curvature > -1e-10 * slope:
        if by_values_too and fall > 1e3 * EPS * abs(found.f):
            gamma *= _stiffening(fall - expected, curvature)
        metric.update(delta, gamma)
    return new, by_values_too and is_quadratic(fall, expected)


def _stiffening(surplus: float, mean: float) -> float:
    """The curvature late in a step, where the next one starts, against its mean (Yuan 1991).

    `surplus` is how much more f fell than a quadratic with the same slopes would have.
    """
    return 1 + min(max(2 * surplus / mean, -0.5), 1.0)


def watch_differences(
    course: Course, point: Point, diagonal: Vector, delta: Vector, fall: float
) -> None:
    """Go central when the error of forward differences spoils the slope along a step like δ."""
    evaluator = course.evaluator
    steps = evaluator.differences.steps(point.x, 1)
    errors = diagonal * steps / 2 + EPS * abs(point.f) / steps
    if norm(errors * delta) > course.settings["gerror"] * fall:
        evaluator.sharpen()


def first_lengths(evaluator: Evaluator, point: Point, g: Vector) -> Vector:
    """1/√Bᵢᵢ of a first, diagonal model, whose step moves no parameter by more than its scale."""
    scale = first_scale(evaluator, point.x)
    slopes = np.where(evaluator.box.blocked(point.x, -g), 0.0, g * scale)
    return np.asarray(scale / math.sqrt(norm(slopes) or 1.0))
