"""The tests by which a method claims to have converged (after Gay's SUMSL).

A claim is a Stop whose `success` is still false. The package `verification` looks for the evidence.
"""

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.result import Point, Status, Stop
from merlin.numerics.arrays import EPS, TINY, Vector

# Where f tends to zero no relative test passes, so these are shares of its fall, or of 1 if less.
NEGLIGIBLE_FALL, _FLOOR = 1e-20, 1e-12
MOST_CONSTANT = 1e4  # times the fall: what is more of |f| counts as a constant
NEARLY_DONE = 1e-5  # of the fall so far
_NEAR = 1e-5  # of the sizes: the step that may be left where f has vanished
_ROUNDING = 1e-13  # of x


class Convergence:
    """Judges the step that a model proposes, and the fall in f that it predicts."""

    def __init__(self, evaluator: Evaluator, start: Point, settings: Settings) -> None:
        self._evaluator = evaluator
        # A run that finishes a search is judged from the start of that search.
        self._options = options = evaluator.options
        origin = options.origin or start
        self.origin, self.first = origin.x, max(origin.f, start.f)
        self.ftol: float = settings["ftol"]
        self.xtol: float = settings["xtol"]
        self.gtol: float = settings.get("gtol") or options.gtol
        self._absolute = options.has_absolute_tolerances

    def met(
        self, point: Point, g: Vector | None, step: Vector, fall: float, claim: Stop
    ) -> Stop | None:
        """The tolerance that a measured model meets. A method may have its own test of gtol."""
        found = None if g is None else self.claim_by_gradient(point, g)
        if found is None and claim.status == Status.GRADIENT and self.gtol:
            return claim
        return found or self.claim(point, step, fall)

    def claim(self, point: Point, step: Vector, fall: float) -> Stop | None:
        x, f = point
        if self._absolute and (claim := self._claim_absolutely(point, step, fall)):
            return claim
        if fall <= self.ftol * abs(f) and (claim := self.claim_by_fall(f, fall)):
            return claim
        if fall > NEGLIGIBLE_FALL and abs(step.item(0)) > self.xtol * abs(x.item(0)):
            return None  # the usual case, settled without arithmetic on arrays
        length = np.abs(step)
        sizes = np.minimum(np.abs(x), self._evaluator.sizes(x))
        if (length <= self.xtol * sizes).all():
            share = float((length / (sizes + TINY)).max())
            return self.by_x(share) if self.is_short(share, f, fall) else None
        return self._vanished(point, length, fall)

    def claim_by_fall(self, f: float, fall: float) -> Stop | None:
        limit = min(self.ftol * abs(f), max(self.ftol * self.size(f), 16 * EPS * abs(f)))
        return self.by_f(fall / (abs(f) or 1.0)) if fall <= limit else None

    def _claim_absolutely(self, point: Point, step: Vector, fall: float) -> Stop | None:
        """SciPy's tolerances, which are in the units of the problem.

        One that is loose against those units must not pass a point where most of the fall is ahead.
        """
        options, known = self._options, self._evaluator.known_gradient
        if not fall <= NEARLY_DONE * (self.first - point.f):
            return None
        if options.gatol is not None and known is not None and np.array_equal(known[0], point.x):
            unblocked = ~self._evaluator.box.blocked(point.x, -known[1])
            if (slope := np.abs(known[1]).max(where=unblocked, initial=0)) <= options.gatol:
                figures = f"{slope:.1e}, below gtol = {options.gatol:g}"
                return Stop(Status.GRADIENT, f"the largest slope of f is {figures}")
        both = ("x", float(np.abs(step).max()), options.xatol), ("f", abs(fall), options.fatol)
        asked = [(name, change, limit) for name, change, limit in both if limit is not None]
        if not asked or any(change > limit for _, change, limit in asked):
            return None
        figures = " and ".join(f"{n} by {c:.1e} (below {n}atol = {m:g})" for n, c, m in asked)
        return Stop(Status(asked[0][0]), f"a step would change {figures}")

    def size(self, f: float) -> float:
        """|f|, unless that dwarfs all the progress made: a large constant must loosen no test."""
        return min(abs(f), MOST_CONSTANT * (self.first - f))

    def span(self, f: float) -> float:
        """|f|, or its fall since the start if that is larger."""
        return max(abs(f), self.first - f)

    def is_short(self, share: float, f: float, fall: float) -> bool:
        """Far from the origin, a step that is a small share of x can still matter to f."""
        matters = fall > self.xtol * self.span(f) and share > _ROUNDING
        return share <= self.xtol and not matters

    def _vanished(self, point: Point, length: Vector, fall: float) -> Stop | None:
        """Relative tests never pass where both f and a parameter tend to zero.

        The start's sizes serve then, but only up to 1: a distant start must not loosen a test.
        """
        if (claim := self.negligible(point.f, fall)) is None:
            return None
        sizes = np.maximum(np.abs(point.x), np.minimum(self._evaluator.typical, 1.0))
        return claim if (length <= _NEAR * sizes).all() else None

    def at_floor(self, f: float) -> bool:
        """f has fallen to zero, as a sum of squares can. That is no accident, so it ends there."""
        return abs(f) <= self.floor(f)

    def floor(self, f: float) -> float:
        return _FLOOR * min(self.first - f, 1.0)

    def negligible(self, f: float, fall: float) -> Stop | None:
        floor = NEGLIGIBLE_FALL * min(self.first - f, 1.0)
        if not fall <= floor:
            return None
        figures = f"{abs(fall):.1e}, below the limit of {floor:.1e}"
        return Stop(Status.F, f"predicted decrease of f is {figures}")

    def claim_by_gradient(self, point: Point, g: Vector) -> Stop | None:
        box = self._evaluator.box
        if not self.gtol and g.item(0) and box.lower.item(0) < point.x.item(0) < box.upper.item(0):
            return None  # the usual case, settled without arithmetic on arrays
        if box.bounded:
            g = np.where(box.blocked(point.x, -g), 0.0, g)
        if self.gtol:
            slope = float(np.abs(g * self._evaluator.sizes(point.x)).max()) / (abs(point.f) + TINY)
        else:
            slope = 1.0 if np.count_nonzero(g) else 0.0
        return None if slope > self.gtol else self.by_gradient(slope)

    def by_f(self, share: float) -> Stop:
        figures = _below(share, "ftol", self.ftol)
        return Stop(Status.F, f"predicted relative decrease of f is {figures}")

    def by_x(self, share: float) -> Stop:
        figures = _below(share, "xtol", self.xtol)
        return Stop(Status.X, f"estimated relative distance to the minimum is {figures}")

    def by_gradient(self, slope: float) -> Stop:
        return Stop(Status.GRADIENT, f"relative gradient is {_below(slope, 'gtol', self.gtol)}")


def _below(figure: float, keyword: str, limit: float) -> str:
    if not figure:
        return f"zero, within {keyword} = {limit:g}"
    return f"{abs(figure):.1e}, below {keyword} = {limit:g}"


def stalled(reason: str) -> Stop:
    return Stop(Status.STALLED, reason)
