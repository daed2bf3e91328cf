"""Roll: a step along each axis in turn, then a search along them all (MERLIN-3.0, 3.1.1)."""

import math

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import registered
from merlin.engine.result import Iterates, Point
from merlin.minimizers.context import Context
from merlin.minimizers.convergence import stalled
from merlin.minimizers.steps.brent import search_line
from merlin.minimizers.steps.search_steps import first_steps
from merlin.minimizers.verification.checked_run import checked_run
from merlin.numerics.arrays import EPS

_LINE_TOLERANCE, _LINE_CALLS = 0.1, 12


def _descend(context: Context, point: Point) -> Iterates:
    evaluator, settings = context.evaluator, context.settings
    steps = first_steps(context, point.x)
    failures = 0
    while True:
        before = point
        for axis in range(evaluator.n):
            point, steps[axis] = _step_along(
                evaluator, point, axis, steps[axis], settings["factor"]
            )
        direction = np.where(evaluator.box.blocked(point.x, steps), 0.0, steps)
        point = search_line(evaluator, point, direction, _LINE_TOLERANCE, _LINE_CALLS)
        yield point
        slow = before.f - point.f <= settings["tol"] * (context.began - point.f)
        still = context.convergence.claim(point, point.x - before.x, before.f - point.f)
        failures = failures + 1 if slow or still else 0
        if failures >= settings["failures"]:
            return stalled(f"{failures} sweeps in a row made too little progress")


def _step_along(
    evaluator: Evaluator, point: Point, axis: int, step: float, factor: float
) -> tuple[Point, float]:
    """Steps 1 to 7: the new point, and the step to try next time."""
    rises = []
    for move in (step, -step):
        x = point.x.copy()
        x[axis] = _within_bounds(evaluator, axis, x[axis], move)
        f = point.f if x[axis] == point.x[axis] else evaluator.value(x)
        if f < point.f:
            return Point(x, f), factor * float(x[axis] - point.x[axis])
        rises.append(f - point.f)
    total = rises[0] + rises[1]
    if total == 0:  # a plateau, where step 7 would divide by zero: look farther
        return point, step * (factor if abs(step) < evaluator.sizes(point.x)[axis] else 1.0)
    share = (rises[1] - rises[0]) / total / 2 if total < math.inf else 0.25
    # Step 7 gives zero when both sides rise alike, and the axis would never be tried again.
    length = max(abs(share * step), abs(step) / 10, 4 * EPS * abs(point.x[axis]))
    return point, math.copysign(length, share * step)


def _within_bounds(evaluator: Evaluator, axis: int, value: float, move: float) -> float:
    """A step past a bound goes halfway to it (section 3.7), or all the way once that is short."""
    lower, upper = evaluator.box.lower[axis], evaluator.box.upper[axis]
    if lower <= value + move <= upper:
        return value + move
    bound = float(upper if move > 0 else lower)
    return bound if abs(bound - value) <= abs(move) / 2 else value + (bound - value) / 2


@registered()
def roll(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Pattern search along the axes, without derivatives"""
    return checked_run(_descend, evaluator, start, settings, derivatives=False)
