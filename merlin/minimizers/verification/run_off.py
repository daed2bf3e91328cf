"""The test for a function that levels off as a parameter grows, and so has no finite minimum.

Far along such a tail, slope and predicted decrease pass any tolerance. What is missing is a rise
of f on the far side, so that is looked for along the directions in which f hardly curves.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from merlin.engine.noise import noise_near
from merlin.engine.result import Point
from merlin.engine.table import listing
from merlin.minimizers.context import Context, lowest
from merlin.minimizers.costs import MOST_FOR_MATRICES
from merlin.numerics.arrays import Matrix, Vector
from merlin.numerics.linalg import singular_triplets

_WEAK = 1e-5  # of f: the rise over a whole size below which a direction is tested
_LEVEL = 1e-7  # of f: a rise that a slightly wrong direction may cause
_AHEAD, _BEHIND = (2.0**-8, 2.0**-4, 1.0), (0.5, 0.95)  # in sizes
_FAR = 1e3  # times its start: a parameter that went so far along a level line has run off
_CLEAR = 1e3  # times a level rise: f clearly fell on the way here
_TOLERANCES = 1e4  # of ftol: a loose run may have stopped so far short in a firm direction
_SHORT, _SAME = 0.01, 1e-6  # in sizes: a line that means nothing, and two that count as one
_INVOLVED = 0.1  # of a line's largest entry
# f has lost its precision if its noise is this share of it and so many times that at the start,
# while a parameter has grown so many times.
_COARSE, _NOISIER, _GROWN = 1e-8, 1e7, 4.0


def run_off(context: Context, moves: Sequence[Vector] = ()) -> str:
    """What to tell the user, if f does not rise along some line that leads away from the start.

    If `moves` are given, only they are tried.
    """
    evaluator, centre = context.evaluator, lowest(context.evaluator)
    sizes = evaluator.sizes(centre.x)
    travel = (centre.x - context.convergence.origin) / sizes
    if verdict := _lost_precision(context, centre):
        return verdict
    lines = _scaled([move / sizes for move in moves])
    for line in lines if moves else _weak_lines(context, centre, sizes, travel):
        if _levels_off(context, centre, line * sizes, bool(line @ travel > line @ line / 2)):
            return _verdict(context, centre.x, line)
    return ""


def _growth(context: Context, x: Vector) -> Vector:
    """Of each parameter since the start."""
    started = np.maximum(np.abs(context.convergence.origin), context.evaluator.scales.at_zero)
    return np.abs(x) / started


def _lost_precision(context: Context, centre: Point) -> str:
    """Far along a tail, huge terms cancel in f, and their rounding makes minima of its own."""
    evaluator, convergence = context.evaluator, context.convergence
    noise, growth = evaluator.accuracy.noise, _growth(context, centre.x)
    if noise <= _COARSE * abs(centre.f) or convergence.at_floor(centre.f) or growth.max() < _GROWN:
        return ""
    start = evaluator.sample(convergence.origin)
    if start.f == np.inf or noise < _NOISIER * (first := noise_near(evaluator, start).f):
        return ""
    leader = int(growth.argmax())
    return (
        f"no finite minimum was found: as {evaluator.label(leader)} ran to {centre.x[leader]:.3g}, "
        f"the rounding error of f grew from {first:.0e} to {noise:.0e}; set a bound"
    )


def _weak_lines(context: Context, centre: Point, sizes: Vector, travel: Vector) -> Iterator[Vector]:
    """In units of the sizes: the weak parts of the way here and of x, and the weakest direction."""
    convergence, place = context.convergence, centre.x / sizes
    limit = max(_WEAK, _TOLERANCES * convergence.ftol) * abs(centre.f)
    if abs(centre.f) < _WEAK * convergence.span(centre.f):  # f may be falling to zero for ever
        yield from _scaled([travel, place])
    curvature = context.evaluator.curvature
    if curvature is not None and len(sizes) <= MOST_FOR_MATRICES:
        weak = _weak_directions(curvature.factor() * sizes, limit)
        weakest = weak[-1:] * np.where(weak[-1:] @ place < 0, -1, 1)[:, None]
        yield from _scaled([weak @ travel @ weak, *weakest, weak @ place @ weak])
    elif context.measured is not None:
        axes = (sizes / context.measured.lengths) ** 2 / 2 < limit
        yield from _scaled([travel * axes, place * axes])
    # Perhaps only the ratios of those that have grown matter; no curvature shows that exactly.
    yield from _scaled([place * (_growth(context, centre.x) > _FAR)])


def _weak_directions(factor: Matrix, limit: float) -> Matrix:
    _, singular, directions = singular_triplets(factor)
    return np.asarray(directions[singular**2 / 2 < limit])


def _scaled(lines: list[Vector]) -> Iterator[Vector]:
    """Those that are long enough to mean something, each once, with a largest entry of 1."""
    seen: list[Vector] = []
    for line in lines:
        if (largest := np.abs(line).max()) > _SHORT:
            line = line / largest
            if all(np.abs(line - other).max() > _SAME for other in seen):
                seen.append(line)
                yield line


def _levels_off(context: Context, centre: Point, move: Vector, travelled: bool) -> bool:
    evaluator, (x, f), convergence = context.evaluator, centre, context.convergence
    leader = int(np.abs(move / evaluator.sizes(x)).argmax())
    bound = (evaluator.box.upper if move[leader] > 0 else evaluator.box.lower)[leader]
    if np.isfinite(bound):
        return False

    def rise(t: float) -> float:
        return float(evaluator.distant_values([evaluator.box.move(x, t * move)])[0] - f)

    level = _LEVEL * convergence.size(f) + evaluator.accuracy.least_significant
    if any(rise(t) > level for t in _AHEAD):
        return False
    if travelled and _growth(context, x)[leader] > _FAR:
        return True
    to_start = [(x[leader] - convergence.origin[leader]) / move[leader]] * travelled
    return any(_CLEAR * level < rise(-t) < np.inf for t in (*_BEHIND, *to_start))


def _verdict(context: Context, x: Vector, line: Vector) -> str:
    leaders = [int(i) for i in np.argsort(-np.abs(line)) if abs(line[i]) > _INVOLVED]
    ways = [
        f"{context.evaluator.label(i)} {'rises' if line[i] > 0 else 'falls'} past {x[i]:.3g}"
        for i in leaders
    ]
    return (
        f"no finite minimum was found: f levels off to a plateau as {listing(ways, 3)}, and does "
        "not rise again; set a bound, add a penalty, or try another start"
    )
