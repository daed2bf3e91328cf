"""At a kink or a jump, no quadratic can confirm a minimum or give a step. A direct search can.

It is an evolution strategy, whose distribution can become as thin as a kink demands. The
evidence is that a new search, from a round distribution, comes back to the same value: one that
merely stalled would end somewhere else.
"""

import math
from collections import deque
from collections.abc import Generator

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import OUT_OF_BUDGET, Halt, Iterates, Point
from merlin.minimizers.context import Context, lowest
from merlin.minimizers.convergence import stalled
from merlin.minimizers.costs import MOST_FOR_PAIRS
from merlin.minimizers.verification.evidence import Evidence, judge
from merlin.numerics.arrays import Matrix
from merlin.numerics.search_distribution import SearchDistribution

_ADVICE = "if that is a penalty or a limit, state it as a constraint (`constrain`) or a bound"

_FIRST_WIDTH = 2.0**-12  # of the sizes
_SAME = 1e-8  # of f: two ends that agree so well are one minimum
_MOST_MISSES = 3  # searches that end above the lowest point
_MOST_SEARCHES = 12
_STAIRS = 2.0 ** np.arange(-8, 1)  # of the sizes: steps that double for as long as f does not rise


def settle(context: Context) -> Iterates:
    """Search again and again from the lowest point, until a search confirms it."""
    evaluator = context.evaluator
    if evaluator.n > MOST_FOR_PAIRS:
        return stalled(f"no step lowers f, but {context.rough}; {_ADVICE}")
    evaluator.note(f"searching without derivatives, since {context.rough}")
    evaluator.curvature = evaluator.known_gradient = None
    evaluator.accuracy.is_kinked = True
    try:
        return (yield from _searches(context))
    except Halt as halt:
        if halt.stop.status in OUT_OF_BUDGET:
            message = f"{halt.stop.message}; it is slow because {context.rough}: {_ADVICE}"
            halt.stop = halt.stop._replace(message=message)
        raise


def _searches(context: Context) -> Iterates:
    evaluator, rng = context.evaluator, np.random.default_rng(0)
    population, width, misses = 6 + 2 * evaluator.n, _FIRST_WIDTH, 0
    for _ in range(_MOST_SEARCHES):
        before = lowest(evaluator)
        deviations = width * evaluator.sizes(before.x)
        distribution = SearchDistribution.around(before.x, deviations, population)
        end = yield from _search(context, distribution, rng)
        limit = _tolerance(context, before.f)
        figure = f"{context.rough}; the change of f in a new search around this point"
        if verdict := judge(Evidence(abs(end - before.f), resolution=limit, figure=figure)):
            if _descends_stairs(evaluator, limit):
                continue
            return verdict
        if end > before.f:
            if (misses := misses + 1) == _MOST_MISSES:
                break
            population, width = 2 * population, width / 16
    return stalled(f"{context.rough}, and repeated searches do not agree on a minimum; {_ADVICE}")


def _descends_stairs(evaluator: Evaluator, limit: float) -> bool:
    """Whether f falls past the edge of a level stretch, as it does with a rounded count."""
    first = evaluator.best.f
    for edge in np.diag(evaluator.sizes(evaluator.best.x)):
        for side in (edge, -edge):
            x, last = lowest(evaluator)
            for share in _STAIRS:
                (f,) = evaluator.distant_values([evaluator.box.move(x, share * side)])
                if f > last:
                    break
                last = f
    return evaluator.best.f < first - limit


def _tolerance(context: Context, f: float) -> float:
    convergence = context.convergence
    share = max(_SAME, convergence.ftol)
    return max(
        share * convergence.size(f), convergence.floor(f), context.evaluator.accuracy.uncertainty
    )


def _search(
    context: Context, distribution: SearchDistribution, rng: "np.random.Generator"
) -> Generator[Point, None, float]:
    """The lowest value that this search reaches by itself."""
    evaluator, end, idle = context.evaluator, math.inf, 0
    middles: deque[float] = deque(maxlen=8)
    while idle < 100 + 30 * evaluator.n and not distribution.has_collapsed:
        record, draws = evaluator.best.f, distribution.draw(rng)
        values = evaluator.values(list(_mirrored(evaluator, distribution.points(draws))))
        order = np.argsort(values, kind="stable")
        least, most = values[order[0]], values[order[-1]]
        if least == math.inf or least == most > record + _tolerance(context, record):
            distribution = distribution.retreated(evaluator.best.x)
        else:
            distribution = distribution.updated(draws[order])
        idle = 0 if least < end else idle + 1
        end = min(end, least)
        if evaluator.best.f < record:
            yield lowest(evaluator)
        middles.append(values[order[len(order) // 4]])
        if len(middles) == middles.maxlen and max(middles) - end <= _tolerance(context, end) / 16:
            break
    return float(end)


def _mirrored(evaluator: Evaluator, points: Matrix) -> Matrix:
    """Points past a bound are mirrored in it, which makes the bound one more kink."""
    box = evaluator.box
    return box.clip(2 * box.clip(points) - points) if box.bounded else points
