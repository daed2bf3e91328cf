"""Brent's one-dimensional search, for the methods that use no derivatives (section 3.5.3)."""

import math
from collections.abc import Callable

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Point
from merlin.numerics.arrays import Vector
from merlin.numerics.interpolation import parabola

_GOLDEN = (3 - math.sqrt(5)) / 2
_Pair = tuple[float, float]  # (f, t), so that pairs sort by f


def search_line(
    evaluator: Evaluator, start: Point, direction: Vector, tolerance: float, most: int
) -> Point:
    """The lowest point found on a line in at most `most` calls, to a relative `tolerance`."""
    box, x = evaluator.box, start.x
    last_call = evaluator.spent + most
    if not direction.any():
        return start

    def pair(t: float) -> _Pair:
        return evaluator.value(box.move(x, t * direction)), t

    def may_call() -> bool:
        return evaluator.spent < last_call

    ends = -box.reach(x, -direction), box.reach(x, direction)
    known = _bracket(pair, may_call, (start.f, 0.0), ends)
    f, t = _narrow(pair, may_call, known, tolerance) if len(known) == 3 else min(known)
    return Point(box.move(x, t * direction), f) if f < start.f else start


def _bracket(
    pair: Callable[[float], _Pair],
    may_call: Callable[[], bool],
    origin: _Pair,
    ends: tuple[float, float],
) -> list[_Pair]:
    """Three pairs with the lowest in the middle, or fewer if a bound or the budget comes first."""
    behind, best = pair(min(1.0, ends[1])) if ends[1] else None, origin
    stride = -1.0
    if behind is not None and behind[0] < origin[0]:
        behind, best, stride = origin, behind, 2.0
    while may_call():
        t = min(max(best[1] + stride, ends[0]), ends[1])
        if t == best[1]:
            break
        ahead = pair(t)
        if not ahead[0] < best[0]:
            return [best] if behind is None else [behind, best, ahead]
        behind, best, stride = best, ahead, 3 * stride
    return [best]


def _narrow(
    pair: Callable[[float], _Pair],
    may_call: Callable[[], bool],
    known: list[_Pair],
    tolerance: float,
) -> _Pair:
    low, high = sorted((known[0][1], known[2][1]))
    best, (second, third) = known[1], sorted(known[::2])
    move = earlier = high - low
    while may_call():
        t = best[1]
        epsilon = tolerance * max(abs(t), 0.1) + 1e-15
        if max(t - low, high - t) <= 2 * epsilon:
            break
        vertex = _vertex(best, second, third)
        if abs(vertex) < epsilon:  # the parabola agrees with the best point
            break
        if abs(vertex) < abs(earlier) / 2 and low + epsilon < t + vertex < high - epsilon:
            earlier, move = move, vertex
        else:
            earlier = (high if t < (low + high) / 2 else low) - t
            move = math.copysign(max(_GOLDEN * abs(earlier), epsilon), earlier)
        new = pair(t + move)
        if new[0] < best[0]:
            low, high = (t, high) if move > 0 else (low, t)
            best, second, third = new, best, second
        else:
            low, high = (low, new[1]) if move > 0 else (new[1], high)
            second, third = sorted((second, third, new))[:2]
    return best


def _vertex(best: _Pair, second: _Pair, third: _Pair) -> float:
    """The way from the best point to the minimum of the parabola through all three."""
    (f, t), (f2, t2), (f3, t3) = best, second, third
    if len({t, t2, t3}) < 3:
        return math.nan
    slope, curvature = parabola(t2 - t, f2 - f, t3 - t, f3 - f)
    return -slope / curvature if 0 < curvature < math.inf else math.nan
