"""The sectioning line search of Al-Baali and Fletcher (MERLIN-3.0, section 3.5.2)."""

import math
from typing import NamedTuple

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Point
from merlin.minimizers.context import Context
from merlin.minimizers.step_limit import USUAL_GROWTH, StepLimit
from merlin.numerics.arrays import Vector, same
from merlin.numerics.interpolation import cubic_minimum, tangent_minimum

_MOST_TRIALS = 60
_NEAR_END, _FAR_END = 0.1, 0.5  # τ₁ and τ₂ of eq. 4
_FIRST_FALL = 0.1
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 10.0  # τ₃ and τ₄ of eq. 5


class Trial(NamedTuple):
    """A step length, the point that it gives, and the slope and gradient there if known."""

    t: float
    x: Vector
    f: float
    slope: float = math.nan
    g: Vector | None = None


class LineSearch:
    """Finds a step that meets the weak or strong Wolfe conditions, within the bounds."""

    def __init__(self, context: Context) -> None:
        self._evaluator, self._limit, settings = context.evaluator, context.limit, context.settings
        self._rho: float = settings["rho"]
        self._sigma: float = max(settings["sigma"], 1.01 * self._rho)
        self._strong: bool = settings["wolfe"] == "strong"

    def search(self, start: Point, slope: float, direction: Vector, t: float = 1.0) -> Trial | None:
        """The best trial, or None if no step lowers f. The first trial is at length t."""
        allowed = self._limit.longest(start.x, direction)
        t = first_length(self._evaluator, self._limit, start, slope, min(t, allowed))
        found = self._search(start, slope, direction, t)
        if found is not None and (self._limit.untried or USUAL_GROWTH * found.t > allowed):
            self._limit.accept(found.x, found.t * direction, found.t / allowed)
        return found

    def _search(self, start: Point, slope: float, direction: Vector, t: float) -> Trial | None:
        evaluator, box = self._evaluator, self._evaluator.box
        best = origin = Trial(0.0, start.x, start.f, slope)
        beyond: Trial | None = None
        longest = math.inf  # until a trial meets a bound
        for count in range(_MOST_TRIALS):
            if (x := box.clear_move(start.x, direction if t == 1 else t * direction)) is None:
                t = min(t, longest := box.reach(start.x, direction))
                x = box.move(start.x, t * direction)
            # Rounding would hide whatever is left to gain.
            if count and (
                abs((t - best.t) * slope) <= evaluator.accuracy.precision * abs(best.f)
                or same(x, best.x)
            ):
                break
            if count > 2 and unresolved(evaluator, start.x, x):
                break
            f = evaluator.sample(x).f
            if f > start.f + self._rho * t * slope or f >= best.f:  # eq. 1
                beyond = Trial(t, x, f)
                t = section(best, beyond, hasty=count > 2 and best is origin)
                continue
            if evaluator.exact_gradient:
                g = evaluator.gradient(x, f)
                trial = Trial(t, x, f, float(g.dot(direction)), g)
            else:  # the slope of the parabola through the last point, which is free
                trial = Trial(t, x, f, 2 * (f - best.f) / (t - best.t) - best.slope)
            if self._flat_enough(trial.slope, slope) or (t == longest and trial.slope < 0):
                return trial
            if trial.slope * (t - best.t) >= 0:
                beyond = best
            t = min(_extend(best, trial), longest) if beyond is None else section(trial, beyond)
            best = trial
        return None if best is origin else best

    def _flat_enough(self, slope: float, first: float) -> bool:
        if self._strong:
            return abs(slope) <= -self._sigma * first  # eq. 3
        return slope >= self._sigma * first  # eq. 2


def first_length(
    evaluator: Evaluator, limit: StepLimit, start: Point, slope: float, t: float
) -> float:
    """A run's first trial is also one by which f should change by only a small share of itself.

    That share sees through a parameter whose size is not its scale. Differences have done so too.
    """
    if not limit.untried or not start.f:
        return t
    least = t * (2.0**-30 if evaluator.exact_gradient else 2.0**-10)
    return min(t, max(_FIRST_FALL * abs(start.f) / -slope, least))


def unresolved(evaluator: Evaluator, start: Vector, x: Vector) -> bool:
    """Forward differences say nothing of a move that is shorter than their own steps."""
    if not evaluator.may_sharpen:
        return False
    return bool((abs(x - start) <= evaluator.differences.steps(start, 1)).all())


def section(best: Trial, other: Trial, hasty: bool = False) -> float:
    """A step between two trials, truncated by eq. 4. Repeated failures allow a harder cut."""
    if math.isnan(other.slope):
        t = tangent_minimum(best.t, best.f, best.slope, other.t, other.f)
    else:
        t = cubic_minimum(best.t, best.f, best.slope, other.t, other.f, other.slope)
    share = (t - best.t) / (other.t - best.t)
    least = _NEAR_END**3 if hasty else _NEAR_END
    if math.isnan(share):
        share = _FAR_END if other.f < math.inf or best.t else math.sqrt(least) / 2
    most = _FAR_END if math.isnan(other.slope) else 1 - _NEAR_END
    return best.t + min(max(share, least), most) * (other.t - best.t)


def _extend(before: Trial, trial: Trial) -> float:
    """A step past a trial at which f still falls steeply (eq. 5)."""
    t = cubic_minimum(before.t, before.f, before.slope, trial.t, trial.f, trial.slope)
    if not t > trial.t:
        return USUAL_GROWTH * trial.t
    return min(max(t, _LEAST_GROWTH * trial.t), _MOST_GROWTH * trial.t)
