"""Profile intervals of any smooth function g of the parameters.

Whatever minimizes f + w·(g − target)² has the lowest f for its own value of g. So a mild penalty
gives exact points of the profile, only not quite at the target, and any minimizer can find them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, product
from typing import Any

import numpy as np

from merlin.analysis.covariance import Covariance
from merlin.analysis.intervals import Limits, profile_axes, rise_for
from merlin.analysis.profile import FARTHEST, Crossing, Ending, Profile, ProfilePoint, lowest
from merlin.engine.problem import Kind, Problem, invoke
from merlin.engine.workspace import Workspace
from merlin.errors import Undefined
from merlin.execution.parallel_runs import in_parallel
from merlin.numerics.arrays import Vector, norm
from merlin.numerics.linear.forms import dense, is_operator, on_top

_KINDS: tuple[Kind, ...] = ("objective", "residuals", "gradient", "jacobian", "linearization")
_TOLERANCE, _ROUGHLY = 1e-6, 0.1
_FIRST_SLACK, _LEAST_SLACK = 0.1, 1e-3  # of a step: the miss that costs as much as the rise
_MOST_STEPS = 60
_TO_ZERO = 1e-4, 1e-8, 1e-12
_FAR = 4.0  # first steps, beyond which the profile may well be open
_STILL_GROWING = 0.7  # a change of g over the one before, at equal ratios of a parameter


@dataclass(frozen=True)
class Quantity:
    """g and its gradient, as functions of all N parameters."""

    value: Callable[[Vector], float]
    gradient: Callable[[Vector], Vector]


def derived_intervals(
    workspace: Workspace, covariance: Covariance, quantities: Sequence[Quantity], probability: float
) -> list[Limits]:
    rise = rise_for(covariance, probability)
    jobs = [partial(_end, one, sign, covariance, rise) for one in quantities for sign in (-1, 1)]
    ends = in_parallel(workspace, jobs)
    pairs = zip(ends[::2], ends[1::2], strict=True)
    return [Limits(low, high, (below, above)) for (low, below), (high, above) in pairs]


def _end(
    quantity: Quantity, sign: int, covariance: Covariance, rise: float, workspace: Workspace
) -> tuple[float, Ending]:
    with np.errstate(all="ignore"):
        return _DerivedProfile(workspace, quantity, sign, covariance, rise).end()


class _DerivedProfile(Profile):
    """t counts first steps of g. A point's t is its target, and `_reached` says where it is."""

    def __init__(
        self, workspace: Workspace, g: Quantity, sign: int, covariance: Covariance, rise: float
    ) -> None:
        table = workspace.table
        x, self._g, self._centre = table.values, g, g.value(table.values)
        along = np.nan_to_num(g.gradient(x)) @ covariance.root
        along *= ~covariance.pinned(g.gradient(x)[np.newaxis])  # leaving no rounding error
        step = sign * math.sqrt(rise) * (covariance.root @ along) / (norm(along) or 1.0)
        super().__init__(workspace, [], step, rise)
        self._nearby = [] if norm(along) else self._along_axes(covariance)
        changes = [abs(g.value(point) - self._centre) for point in self._nearby]
        size = math.sqrt(rise) * norm(along) or min(changes, default=0.0)
        self._first = sign * (size if 0 < size < math.inf else abs(self._centre) or 1.0)
        self._width, self._covariance = _FIRST_SLACK, covariance
        self._is_undetermined = bool(covariance.undetermined(g.gradient(x)[np.newaxis])[0])

    def _along_axes(self, covariance: Covariance) -> list[Vector]:
        """Points at which g differs, for when it is level or on a bound."""
        x, found = self._origin, []
        alone = math.sqrt(self._rise) / covariance.stiffness
        alone = np.where(np.isfinite(alone), alone, np.abs(x) + (x == 0))
        for i, sign in product(np.flatnonzero(self._workspace.table.free), (-1, 1)):
            point = self._box.move(x, sign * alone * (np.arange(len(x)) == i))
            if abs(self._g.value(point) - self._centre) > 0:
                found.append(point)
        return found

    def end(self) -> tuple[float, Ending]:
        inner, stride, slack = ProfilePoint(0.0, -1.0, self._origin), 1.0, _FIRST_SLACK
        for _ in range(_MOST_STEPS):
            if inner.t > FARTHEST or ((inner.t > _FAR or slack < _FIRST_SLACK) and self._is_open):
                return self._first * math.inf, "unbounded"
            self._width = slack * stride
            point = self._minimized_at(inner.t + stride, inner)
            if point.excess > -_TOLERANCE:
                return self._crossing_between(inner, point)
            gain = self._reached(point.x) - inner.t
            if gain < stride / 2:  # f is steep there, or g can go no further
                if slack <= _LEAST_SLACK and gain < _TOLERANCE * max(inner.t, 1.0):
                    return self._g.value(point.x if gain > 0 else inner.x), self._barrier(point)
                slack = max(slack / 10, _LEAST_SLACK)
            if gain > 0:
                slope = (point.excess - inner.excess) / gain
                inner = point._replace(t=inner.t + gain)
                far = (3 if inner.t < 100 else 15) * max(inner.t, 1.0)
                stride = min(max(-1.2 * inner.excess / slope, far / 30), far) if slope > 0 else far
        return self._g.value(inner.x), "unsure"

    @cached_property
    def _is_open(self) -> bool:
        """Whether g grows without limit along the profile of one of its parameters.

        A logarithm does that too slowly for any penalty to follow.
        """
        slopes = np.nan_to_num(self._g.gradient(self._origin)) * self._workspace.table.free
        for i in np.flatnonzero(slopes).tolist():
            step = profile_axes(self._covariance, [i], self._rise)[:, 0]
            own = Profile(self._workspace, [i], np.sign(slopes[i] * self._first) * step, self._rise)
            ending = own.crossing(_ROUGHLY).ending
            earlier, later = np.diff([*map(self._reached, _approach(own.inside, i, ending))])
            if later > _STILL_GROWING * earlier > 0:
                return True
        return False

    def _crossing_between(self, inner: ProfilePoint, outer: ProfilePoint) -> tuple[float, Ending]:
        found = Crossing(outer.t, "crossing" if outer.converged else "unsure")
        if outer.excess > _TOLERANCE:
            found = self._narrow(inner, outer, _TOLERANCE)
            outer = self._latest if self._latest.excess < math.inf else inner
        return self._g.value(outer.x), found.ending

    def _reached(self, x: Vector) -> float:
        return (self._g.value(x) - self._centre) / self._first

    def _barrier(self, point: ProfilePoint) -> Ending:
        table, x = self._workspace.table, point.x
        moves = (self._g.gradient(x) != 0) | (self._g.gradient(self._origin) != 0)
        if (((x == table.lower) | (x == table.upper)) & moves & table.free).any():
            return "margin"
        if self._workspace.problem.constraints:
            return "constraint"
        return "unsure" if self._is_undetermined else "extreme"  # a·b has a second branch

    def _minimized_at(self, t: float, near: ProfilePoint) -> ProfilePoint:
        workspace, free = self._workspace, self._workspace.table.free
        weight = math.sqrt(self._rise) / (self._width * self._first)
        penalized = _Penalized(workspace, self._g, self._centre + t * self._first, weight)
        side = Workspace(penalized.problem(), workspace.table.at(near.x))
        side.calls, side.modes = workspace.calls, workspace.modes
        trend = (near.x - self._origin) / near.t if near.t else self._step
        guesses = [self._box.move(near.x, (t - near.t) * trend), near.x]
        guesses += [] if near.t else self._nearby
        converged = lowest(side, [guess[free] for guess in guesses])[1]
        f = workspace.branch(side.table).value()
        self._latest = self._at(t, side, math.inf if math.isnan(f) else f, converged)
        return self._latest


def _approach(inside: Sequence[Vector], i: int, ending: Ending) -> list[Vector]:
    """Three points on the way of parameter i to zero or to infinity, if its profile goes there."""
    for near, beyond in pairwise(inside):
        if near[i] * beyond[i] <= 0:
            return [np.where(np.arange(len(near)) == i, near * share, near) for share in _TO_ZERO]
    return list(inside[-3:]) if ending == "unbounded" else [inside[0]] * 3


@dataclass(frozen=True)
class _Penalized:
    """The workspace's problem with the further residual weight·(g − target)."""

    workspace: Workspace
    g: Quantity
    target: float
    weight: float

    def problem(self) -> Problem:
        base = self.workspace.problem
        routines: Any = {k: partial(self._answer, k) for k in _KINDS if getattr(base, k)}
        return Problem(
            **routines,
            settle=base.settle,
            loss=base.loss,
            constraints=base.constraints,
            accuracy=base.accuracy,
        )

    def _answer(self, kind: Kind, x: Vector) -> Any:
        base, runner = self.workspace.problem, self.workspace.runner
        miss = self.weight * (self.g.value(x) - self.target)
        own: Any = next(runner.answers(base, kind, [x])) if runner else invoke(base, kind, x.copy())
        if own is None or not math.isfinite(miss):
            raise Undefined
        if kind == "objective":
            return own + miss**2
        if kind == "residuals":
            return (np.ma.append if np.ma.is_masked(own) else np.append)(own, miss)
        slopes = self.weight * self.g.gradient(x)
        if kind == "gradient":
            return own + 2 * miss * slopes
        row = slopes if kind == "jacobian" else np.append(slopes, miss)
        own = dense(own, "the profile of a derived quantity") if is_operator(own) else own
        return on_top(own, row[np.newaxis])
