"""A line search by values alone, which leaves one gradient an iteration to pay for.

The Wolfe conditions need a slope at every trial that lowers f. A parabola through the values
tells as well whether the step was long enough, and one more value is cheaper than an iteration.
Past the first bound the line bends along it, so that one search can reach many bounds.
"""

import math

import numpy as np

from merlin.engine.result import Point
from merlin.minimizers.context import Context
from merlin.minimizers.step_limit import USUAL_GROWTH, growth_for
from merlin.minimizers.steps.linesearch import Trial, first_length, section, unresolved
from merlin.numerics.arrays import Vector, same
from merlin.numerics.interpolation import parabola

_MOST_TRIALS = 60
_ENOUGH = 1e-4  # of the fall that the slope predicts
_MOST_BY_SIZE = 64.0  # growth on the size of f alone: a first step, to a quarter of x
_PAST_ZERO = 16.0  # growth that is allowed on a straight f even if that takes it well below zero
_LONG = 0.125  # of a size: four times such a step could pass a minimum and the next maximum
_BENT, _AGREED = 0.01, 0.25  # a straight line misses less; two misses of a parabola agree so well
_STEEPENING = 0.5  # a miss at which the slope has doubled
_GAP = 8.0  # a trial this many times as long as the best says little about f near the best
_STRAIGHT = 16  # a value shows less of the shape of f than residuals do, so its miss counts more
# The share of its gain that a search may leave. The first direction has no length of its own.
_FIRST_GAIN_LEFT, _GAIN_LEFT = 0.2, 0.3


class ValueSearch:
    def __init__(self, context: Context) -> None:
        self._evaluator, self._limit = context.evaluator, context.limit
        self._gain_left = _FIRST_GAIN_LEFT

    def search(self, start: Point, slope: float, direction: Vector) -> Trial | None:
        """The best trial once another would add little to its gain, or None if none lowers f."""
        evaluator, box = self._evaluator, self._evaluator.box
        straight, longest = box.reach(start.x, direction), box.last_reach(start.x, direction)
        origin = Trial(0.0, start.x, start.f, slope)
        allowed = self._limit.longest(start.x, direction)
        trials, sizes = [origin], evaluator.sizes(start.x)
        t = first_length(evaluator, self._limit, start, slope, min(1.0, straight, allowed))
        for count in range(_MOST_TRIALS):
            x = box.move(start.x, t * direction)
            if count and (
                -t * slope <= evaluator.accuracy.precision * abs(start.f) or same(x, start.x)
            ):
                break
            if count > 2 and unresolved(evaluator, start.x, x):
                break
            trials.append(Trial(t, x, evaluator.value(x)))
            best = min(trials, key=lambda trial: trial.f)
            enough = start.f + _ENOUGH * min(t, straight) * slope
            if best is origin or (best is trials[-1] and best.f > enough):
                t = section(origin, trials[-1], hasty=count > 2)
                continue
            ordered = sorted(trials, key=lambda trial: trial.t)
            t, further = _next_length(ordered, best, longest, sizes)
            tried = any(abs(t - trial.t) < 0.01 * t for trial in trials)
            if tried or not further > self._gain_left * (start.f - best.f):
                break
        # The costlier a gradient, the smaller the gain that is worth another value.
        self._gain_left = _GAIN_LEFT if evaluator.exact_gradient else 0.1 / evaluator.n
        best = min(trials, key=lambda trial: trial.f)
        if best is origin:
            return None
        rose = any(best.t < trial.t <= USUAL_GROWTH * best.t for trial in trials)
        growth = 1.0 if rose else USUAL_GROWTH
        self._limit.accept(best.x, best.t * direction, best.t / allowed, growth)
        return best


def _next_length(
    trials: list[Trial], best: Trial, longest: float, sizes: Vector
) -> tuple[float, float]:
    """Where the parabola through the best trial and its neighbours leads, and the gain there."""
    place = next(k for k, trial in enumerate(trials) if trial is best)
    before, after = trials[place - 1], trials[place + 1 : place + 2]
    if after and after[0].t > _GAP * best.t:  # f may have met a wall there, which no parabola fits
        near = _next_length(trials[: place + 1], best, math.sqrt(best.t * after[0].t), sizes)
        if near[0] > 2 * best.t:
            return near
    if after and after[0].f == math.inf:
        return best.t, 0.0
    third = after[0] if after else trials[place - 2] if place > 1 else None
    if third is None or third.t - best.t == before.t - best.t:  # the same, to rounding
        bend = 2 * ((best.f - trials[0].f) / best.t - trials[0].slope) / best.t
        slope = trials[0].slope + bend * best.t
    else:
        slope, bend = parabola(
            before.t - best.t, before.f - best.f, third.t - best.t, third.f - best.f
        )
    least = 0.9 * (before.t - best.t)
    if after:
        most = 0.9 * (after[0].t - best.t)
    else:
        most = min(_growth(trials[0], before, best, sizes) * best.t, longest) - best.t
    move = min(max(-slope / bend, least), most) if bend > 0 else most
    above_tangent = best.f - trials[0].f - trials[0].slope * (best.t + move)
    gain = -move * (slope + bend * move / 2)
    # Between two trials, f is taken to be convex: a steep rise beyond promises no deep dip before.
    return best.t + move, min(gain, above_tangent) if after else gain


def _growth(origin: Trial, before: Trial, best: Trial, sizes: Vector) -> float:
    """More than the usual only while f is straight, or its slope would not yet undo all of f.

    Less where f is neither straight nor a parabola, as on the side of a narrow dip.
    """
    miss, to_zero = _miss(origin, best), 2 * abs(origin.f) / (-origin.slope * best.t)
    expected = 0.0 if before is origin else _miss(origin, before) * best.t / before.t
    is_long = np.abs((best.x - origin.x) / sizes).max() > _LONG
    is_parabola = abs(miss) < _BENT or abs(expected - miss) < -_AGREED * miss
    if miss > _STEEPENING or (is_long and not is_parabola):
        return 2.0
    by_shape = min(growth_for(_STRAIGHT * abs(miss)), max(to_zero, _PAST_ZERO))
    growth = max(by_shape, min(to_zero, _MOST_BY_SIZE))
    # Where f steepens, go no farther than its slope takes to double.
    return min(growth, growth_for(miss / 2)) if miss > 0 else growth


def _miss(origin: Trial, trial: Trial) -> float:
    """By what share f fell more than its slope said. On a parabola, that grows with the step."""
    return (origin.f - trial.f) / (-origin.slope * trial.t) - 1
