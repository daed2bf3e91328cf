"""Profiles: f at its lowest over the other parameters, as some are moved along a line."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from merlin.engine import driver
from merlin.engine.result import Status
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.numerics.arrays import Vector
from merlin.numerics.box import Box

Ending = Literal["crossing", "margin", "constraint", "extreme", "unbounded", "undefined", "unsure"]

FARTHEST = 1e7  # first steps, beyond which a profile counts as open
_MOST_POINTS = 60
_CALLS_EACH = 500  # for each parameter, at each point of a profile


class LowerPoint(MerlinError):
    """A profile passed through a point below the supposed minimum."""

    def __init__(self, x: Vector, f: float, before: float) -> None:
        super().__init__(
            f"a profile found f = {f:.8g}, below the {before:.8g} here, so this is not the lowest "
            f"minimum; start again from ({', '.join(f'{value:.6g}' for value in x[:20])})"
        )
        self.x = x


class Crossing(NamedTuple):
    """Where a line ends: `t` steps from the minimum, which is infinite if `ending` is unbounded."""

    t: float
    ending: Ending


class ProfilePoint(NamedTuple):
    """A point of a profile. `excess` is √(rise/wanted) − 1, which is linear for a parabola."""

    t: float
    excess: float
    x: Vector
    converged: bool = True
    feasible: bool = True


class Profile:
    """The line x + t·step, on which the parameters `held` stay while the others are minimized.

    The others' entries of `step` predict how they follow.
    """

    def __init__(
        self, workspace: Workspace, held: Sequence[int], step: Vector, rise: float
    ) -> None:
        self._workspace, self._held, self._step, self._rise = workspace, list(held), step, rise
        table = workspace.table
        self._box, self._origin = Box(table.lower, table.upper), table.values
        self._floor = workspace.defined_value()
        self._forced = np.zeros(len(table))
        self._forced[self._held] = step[self._held]
        self.inside = [self._origin]
        """The points that `crossing` has passed on its way out."""

    def crossing(self, tolerance: float) -> Crossing:
        """The first t > 0 at which the profile has risen by as much as is wanted."""
        reach = self._box.reach(self._origin, self._forced)
        inner, t = ProfilePoint(0.0, -1.0, self._origin), 1.0
        while inner.t < reach:
            if t > FARTHEST:
                return Crossing(math.inf, "unbounded")
            point = self._minimized_at(min(t, reach), inner)
            if abs(point.excess) <= tolerance:
                return _found(point)
            if point.excess > 0:
                return self._narrow(inner, point, tolerance)
            slope = (point.excess - inner.excess) / (point.t - inner.t)
            stride = 3 * point.t if point.t < 100 else 15 * point.t
            t = point.t + (min(-point.excess / slope, stride) if slope > 0 else stride)
            inner = point
            self.inside.append(point.x)
        return Crossing(reach, "margin")

    def _narrow(self, inner: ProfilePoint, outer: ProfilePoint, tolerance: float) -> Crossing:
        """Regula falsi with the Illinois rule, and halving while the outer end is undefined."""
        weights, latest = [1.0, 1.0], None
        for _ in range(_MOST_POINTS):
            below, above = -inner.excess * weights[0], outer.excess * weights[1]
            share = max(below / (below + above), 1e-3) if above < math.inf else 0.5
            point = self._minimized_at(inner.t + share * (outer.t - inner.t), inner)
            if abs(point.excess) <= tolerance:
                return _found(point)
            side = int(point.excess > 0)
            inner, outer = (inner, point) if side else (point, outer)
            weights[side] = 1.0
            weights[1 - side] /= 2 if side == latest else 1
            latest = side
            if outer.t - inner.t <= tolerance * max(outer.t, 1e-3):
                break
        if outer.excess < math.inf:
            return _found(outer)
        return Crossing(inner.t, "undefined" if outer.feasible else "constraint")

    def _minimized_at(self, t: float, near: ProfilePoint) -> ProfilePoint:
        on_line = self._box.move(self._origin, t * self._forced)
        trend = (near.x - self._origin) / near.t if near.t else self._step
        guesses = [self._box.move(near.x, (t - near.t) * trend), near.x.copy()]
        for guess in guesses:
            guess[self._held] = on_line[self._held]
        table = self._workspace.table.at(guesses[1]).with_fixed(self._held)
        side = self._workspace.branch(table)
        f, converged = lowest(side, [guess[table.free] for guess in guesses])
        return self._at(t, side, f, converged)

    def _at(self, t: float, side: Workspace, f: float, converged: bool) -> ProfilePoint:
        """The point where a minimization ended."""
        if (end := side.derived.sample) and end.rows and not end.feasible:
            return ProfilePoint(t, math.inf, side.table.values, feasible=False)
        if f < self._floor - 0.01 * self._rise:
            raise LowerPoint(side.table.values, f, self._floor)
        excess = math.sqrt(max(f - self._floor, 0.0) / self._rise) - 1
        return ProfilePoint(t, excess, side.table.values, converged)


def lowest(side: Workspace, guesses: list[Vector]) -> tuple[float, bool]:
    """Minimize from the better guess. The value is infinite if neither is defined."""
    with side.exploring() as evaluator:
        evaluator.values(guesses if evaluator.n else guesses[:1])
    best = evaluator.best
    if best.f == math.inf:
        return best.f, True
    side.table = side.table.at(evaluator.whole(best.x))
    side.derived.sample = best
    if not evaluator.n:
        return best.f, True
    # Only local methods will do, and a simplex gets past the kinks at which the others stall.
    methods = "leve" if evaluator.has_residuals else "bfgs", "simplex"
    for method in ["auto"] if side.problem.constraints else methods:
        result = driver.run_named(side, method, noc=_CALLS_EACH * (evaluator.n + 1))
        if result.status != Status.STALLED:
            break
    return result.fun, result.success or result.status == Status.SINGULAR


def _found(point: ProfilePoint) -> Crossing:
    return Crossing(point.t, "crossing" if point.converged else "unsure")
