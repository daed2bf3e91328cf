"""Random search in a box around the best point, with volume exclusion (MERLIN 1987, 4b)."""

from functools import partial

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import minimizer
from merlin.engine.result import Iterates, Point
from merlin.minimizers.brent import search_line
from merlin.minimizers.confirm import confirmed
from merlin.minimizers.convergence import stalled
from merlin.minimizers.course import Course
from merlin.minimizers.search_steps import first_steps
from merlin.numerics.arrays import Vector


def _descend(course: Course, point: Point, rng: "np.random.Generator") -> Iterates:
    evaluator, settings = course.evaluator, course.settings
    steps = np.abs(first_steps(course, point.x))
    first, mark, successes, failed_cycles = point, point, 0, 0
    while failed_cycles < settings["failures"]:
        found = _cycle(course, point, steps, rng)
        if found is None:
            steps, failed_cycles = steps * settings["factor"], failed_cycles + 1
            continue
        # The box follows the length of the steps that succeed, so that it can also grow.
        steps = np.maximum(0.9 * steps, 1.5 * np.abs(found.x - point.x))
        point, successes, failed_cycles = found, successes + 1, 0
        if settings["period"] and successes % settings["period"] == 0:
            heading = point.x - mark.x
            heading[evaluator.box.blocked(point.x, heading)] = 0.0
            mark, point = point, search_line(evaluator, point, heading, 0.1, 12)
        yield point
        if successes % (10 * evaluator.n) == 0:
            if first.f - point.f <= settings["tol"] * (course.began - point.f):
                return stalled("progress has become slow")
            first = point
    return stalled(f"{failed_cycles} cycles in a row found nothing lower")


def _cycle(course: Course, point: Point, steps: Vector, rng: "np.random.Generator") -> Point | None:
    """The first lower point among one cycle's trials.

    After a failure, exclusion cuts off the part of the box that lies beyond the trial. It cuts one
    side, not all n as the paper does, which would shrink the box to nothing in a few trials.
    """
    evaluator = course.evaluator
    low, high = point.x - steps, point.x + steps
    for _ in range(course.settings["cycle"]):
        x = evaluator.box.clip(low + (high - low) * rng.random(len(low)))
        if np.array_equal(x, point.x):
            continue
        if (f := evaluator.value(x)) < point.f:
            return Point(x, f)
        if course.settings["exclude"]:
            axis = int(np.argmax(np.abs(x - point.x) / steps))
            (high if x[axis] > point.x[axis] else low)[axis] = x[axis]
    return None


@minimizer(panel="random")
def random(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Random search, without derivatives"""
    descend = partial(_descend, rng=np.random.default_rng(settings["seed"]))
    return confirmed(descend, evaluator, start, settings, derivatives=False)
