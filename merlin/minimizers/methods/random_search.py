"""Random search in a box around the best point, with volume exclusion (MERLIN 1987, 4b)."""

from functools import partial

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
from merlin.numerics.arrays import Vector


def _descend(context: Context, point: Point, rng: "np.random.Generator") -> Iterates:
    evaluator, settings = context.evaluator, context.settings
    steps = np.abs(first_steps(context, point.x))
    first, mark, successes, failed_cycles = point, point, 0, 0
    while failed_cycles < settings["failures"]:
        found = _cycle(context, point, steps, rng)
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
            if first.f - point.f <= settings["tol"] * (context.began - point.f):
                return stalled("progress has become slow")
            first = point
    return stalled(f"{failed_cycles} cycles in a row found nothing lower")


def _cycle(
    context: Context, point: Point, steps: Vector, rng: "np.random.Generator"
) -> Point | None:
    """The lowest point of the first batch of a cycle's trials that has a lower one.

    After a failure, exclusion cuts off the part of the box that lies beyond the trial. It cuts one
    side, not all n as the paper does, which would shrink the box to nothing in a few trials.
    """
    evaluator = context.evaluator
    low, high = point.x - steps, point.x + steps
    trials, batch = context.settings["cycle"], context.settings["batch"]
    for made in range(0, trials, batch):
        draws = low + (high - low) * rng.random((min(batch, trials - made), len(low)))
        points = [x for x in map(evaluator.box.clip, draws) if not np.array_equal(x, point.x)]
        values = evaluator.values(points)
        if (values < point.f).any():
            return Point(points[values.argmin()], float(values.min()))
        for x in points if context.settings["exclude"] else ():
            axis = int(np.argmax(np.abs(x - point.x) / steps))
            if low[axis] <= x[axis] <= high[axis]:
                (high if x[axis] > point.x[axis] else low)[axis] = x[axis]
    return None


@registered()
def random(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Random search, without derivatives"""
    descend = partial(_descend, rng=np.random.default_rng(settings["seed"]))
    return checked_run(descend, evaluator, start, settings, derivatives=False)
