"""Probes: the slope and curvature of f along a line, at a step that the function itself sets.

The step is sought at which the curvature changes f by a wanted amount, well above its noise.
That makes the measurement independent of the parameters' units. A probe's `bend` is the second
derivative over its step, and a `wall` is a place where f jumps or becomes undefined.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Point
from merlin.numerics.arrays import EPS, Vector
from merlin.numerics.interpolation import parabola

_MOST_TRIES, _MOST_WALLS = 32, 8
_LEAP = 2.0**12
LEAST_CHANGE, _MOST_CHANGE = 1 / 16, 64.0  # against the wanted one, for a probe that will do
_ROUNDING, _SHORTEST = 64 * EPS, 1e-100  # a step changes x by a good many rounding units
_SHORT_OF_WALL = 64.0  # the ratio of the step that met a wall to the next
_KINK_POWER = 1.3  # of the step, with which the bend grows: 1 at a kink, and 2 if f is smooth
_CLOSE = 1.2  # two steps in this ratio change a smooth f by like amounts
_JUMP = 4096.0  # a rise this many times the wanted one, and the other side's, may be a jump
_KINK_GROWTH = 4.0  # from a kink within _CLOSE of a step, the doubled step rises 7 times or more
_STEEP = 1e6  # a slope this many times the wanted change ends the search for curvature


@dataclass(frozen=True)
class Probe:
    """f(x + u·step·direction) ≈ f + slope·u + bend·u²/2, and it rose by `rise` at u = 1."""

    step: float = 0.0
    slope: float = 0.0
    bend: float = 0.0
    rise: float = 0.0
    one_sided: bool = False
    level_side: bool = False  # f did not change at all on one side
    kinked: bool = False  # the bend grows with the step, not with its square
    walled: bool = False  # f is undefined, or jumps, within the step that was wanted
    jump: float = 0.0  # the height of such a jump

    @property
    def change(self) -> float:
        return max(abs(self.bend), abs(self.slope) / _STEEP)


class _Range(NamedTuple):
    least: float
    blind: float
    farthest: float


_Search = Generator[tuple[float, float], list[float], Probe]


def probe_lines(
    evaluator: Evaluator,
    centre: Point,
    lines: Sequence[Vector],
    wanted: float,
    farthest: float | Vector,
    blind: Vector | None = None,
) -> list[Probe]:
    """Probe each line, first at step 1 and at most at `farthest`. All advance in one batch.

    With `blind`, the step up to which f need not respond at all, they may go where the user never
    meant f to be called. So exceptions do not count then.
    """
    ends = np.broadcast_to(farthest, len(lines)).tolist()
    blinds = ends if blind is None else blind.tolist()
    evaluate = evaluator.values if blind is None else evaluator.distant_values
    box, (x, f) = evaluator.box, centre
    least = np.maximum(_ROUNDING * np.abs(x), evaluator.scales.resolution)
    searches = {
        k: _search(
            [box.reach(x, line), box.reach(x, -line)],
            _Range(_least(least, line), blinds[k], ends[k]),
            wanted,
        )
        for k, line in enumerate(lines)
    }
    found = [Probe()] * len(lines)
    rises: dict[int, list[float]] = {}
    while searches:
        asked = {}
        for k, search in list(searches.items()):
            try:
                asked[k] = search.send(rises[k]) if k in rises else next(search)
            except StopIteration as end:
                found[k] = end.value
                del searches[k]
        values = evaluate([box.move(x, t * lines[k]) for k in asked for t in asked[k]])
        rises = dict(zip(asked, (values - f).reshape(-1, 2).tolist(), strict=True))
    return found


def _least(changes: Vector, line: Vector) -> float:
    """The shortest step that makes one of these changes."""
    moving = line != 0
    return max(float((changes[moving] / np.abs(line[moving])).min()), _SHORTEST)


def _search(rooms: list[float], ends: _Range, wanted: float) -> _Search:
    """Search within the `rooms` ahead and behind, and again within less on meeting a wall."""
    step, walled, jump = max(1.0, ends.least), False, 0.0
    for _ in range(_MOST_WALLS):
        probe, wall = yield from _bracket(rooms, step, ends, wanted)
        if not wall:
            break
        for node, rise in wall.items():
            rooms[node < 0] = min(rooms[node < 0], abs(node) / _SHORT_OF_WALL)
            step, walled, jump = abs(node), True, max(jump, rise if rise < math.inf else 0.0)
        probe = Probe()
        if max(rooms) < ends.least:
            break
    hindered = probe.one_sided or probe.change < LEAST_CHANGE * wanted
    return replace(probe, walled=True, jump=jump) if walled and hindered else probe


def _bracket(
    rooms: list[float], step: float, ends: _Range, wanted: float
) -> Generator[tuple[float, float], list[float], tuple[Probe, dict[float, float]]]:
    """The last probe, and the rise at each node that lies past a wall."""
    least, short, long = ends.least, 0.0, math.inf
    probe, beyond, steepest = Probe(), Probe(), dict[float, float]()
    for _ in range(_MOST_TRIES):
        step = min(step, max(min(rooms), max(rooms) / 2))
        if step <= short:
            break
        side = 1.0 if rooms[0] >= rooms[1] else -1.0
        nodes = (step, -step) if step <= min(rooms) else (side * step, 2 * side * step)
        rises = yield nodes
        if math.inf in rises:
            return probe, {
                t: rise for t, rise in zip(nodes, rises, strict=True) if rise == math.inf
            }
        probe = _fit(nodes, rises, probe, wanted)
        change, farthest = probe.change, ends.farthest if any(rises) else ends.blind
        against_bound = probe.one_sided and probe.slope >= wanted
        if change <= _MOST_CHANGE * wanted and (change >= LEAST_CHANGE * wanted or against_bound):
            break
        if change < wanted:
            short = step
        else:
            long, beyond, steepest = step, probe, _abrupt(nodes, rises, wanted, bool(short))
        if long <= max(_CLOSE * short, least):
            if steepest and 2 * long <= min(rooms) and (yield from _is_kink(beyond)):
                return replace(beyond, kinked=True), {}
            return probe, steepest
        if short >= farthest:
            break
        step *= min(max(math.sqrt(wanted / change) if change else _LEAP, _LEAP**-2), _LEAP)
        step = min(max(step, least), farthest) if short < step < long else math.sqrt(short * long)
    return probe, {}


def _is_kink(beyond: Probe) -> Generator[tuple[float, float], list[float], bool]:
    """Just past a kink f seems to jump. At twice the step a jump is no higher, but a kink's is."""
    rises = yield (2 * beyond.step, -2 * beyond.step)
    return _KINK_GROWTH * abs(beyond.bend) < abs(sum(rises)) < math.inf


def _abrupt(
    nodes: tuple[float, float], rises: list[float], wanted: float, gentle_within: bool
) -> dict[float, float]:
    """The nodes that are past a jump, should a step close to this one change f by little."""
    bar = _JUMP * (wanted if gentle_within else max(wanted, min(map(abs, rises))))
    return {
        t: rise for t, rise in zip(nodes, rises, strict=True) if rise > max(bar, max(rises) / 4)
    }


def _fit(nodes: tuple[float, float], rises: list[float], before: Probe, wanted: float) -> Probe:
    step, other = nodes
    slope, bend = parabola(1.0, rises[0], other / step, rises[1])
    kinked = False
    if min(bend, before.bend) > LEAST_CHANGE * wanted and abs(step) != abs(before.step):
        kinked = math.log(bend / before.bend) / math.log(abs(step / before.step)) < _KINK_POWER
    return Probe(step, slope, bend, rises[0], other != -step, 0 in rises, kinked)
