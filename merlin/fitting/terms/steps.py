"""The position of a step, which the data fix only to the gap between two rows.

The misfit is a staircase in such a parameter, so no derivative can move it or give it an error.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from merlin.analysis.covariance import Covariance
from merlin.engine.table import Table
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.fitting.terms.misfit import Misfit
from merlin.fitting.terms.term import Term
from merlin.numerics.arrays import Indices, Mask, Matrix, Vector, column_norms
from merlin.numerics.box import Box
from merlin.objectives.formula.derivatives import PIECEWISE_CONSTANT
from merlin.objectives.formula.graph import Node, in_order
from merlin.objectives.formula.program import Program
from merlin.objectives.formula.ties import ties_of

ONE_SIGMA = math.erf(1 / math.sqrt(2))
_NUDGE = 1e-11  # of a parameter: any real slope shows, and no row is passed
_FAR_ABOVE = 50.0  # error levels above the best, where a scan of the gaps ends
_MOST_EQUAL = 60  # trials in a row with the same f, which mean that the scan has left the data
_FEW_ROWS = 500
_SAME_EFFECT = 1e-9  # between columns of an exact Jacobian, scaled to length 1
_STRIDES = np.r_[np.arange(1.0, 32), 32 * 1.1 ** np.arange(160)]  # in gaps, up to 1e8


class Gap(NamedTuple):
    """The values of a parameter over which no residual changes."""

    lower: float
    upper: float

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2


class Step:
    """Parameter i as the position of a step, at the workspace's point.

    In b*step(x - u)*exp(u - x) a change of u within its gap is made up for by b. So the position
    moves along `direction`, which has 1 for itself and takes such parameters with it.
    """

    def __init__(self, misfit: Misfit, workspace: Workspace, i: int, direction: Vector) -> None:
        self._misfit, self._workspace, self._i = misfit, workspace, i
        self.direction, self._value = direction, float(workspace.table.values[i])
        self._nudge = _NUDGE * (abs(self._value) or max(map(_extent_of, misfit.terms)) or 1.0)

    def at(self, value: float) -> "Step":
        x = self._workspace.table.values + (value - self._value) * self.direction
        x[self._i] = value
        moved = self._workspace.branch(self._workspace.table.at(x))
        return Step(self._misfit, moved, self._i, self.direction)

    @cached_property
    def gap(self) -> Gap | None:
        """None unless the residuals are constant along the direction, up to a jump on each side."""
        if not any(self._is_level(self._value + sign * self._nudge) for sign in (-1, 1)):
            return None
        lower, table = self._edge(-1), self._workspace.table
        upper = None if lower is None else self._edge(1)
        if lower is None or upper is None or not lower < upper:
            return None
        bounds = table.lower[self._i], table.upper[self._i]
        return None if (lower, upper) == bounds else Gap(lower, upper)

    def best_point(self) -> Vector:
        """The parameters with the step in the middle of the best gap around."""
        if self.gap is None:
            return self._workspace.table.values
        f = self._workspace.value()
        trials = [(self.gap.middle, f), *self._scan(self.gap, f / self._misfit.rows)]
        best = self.at(min(trials, key=lambda trial: trial[1])[0])
        if best._value != self.gap.middle and best.gap:
            best = best.at(best.gap.middle)
        return (self if math.isnan(best._workspace.value()) else best)._workspace.table.values

    def interval(self, unit: float, probability: float) -> Gap:
        """From the first to the last gap that the data allow, with the other parameters held.

        At a change point the rise of f has the distribution function (1 − exp(−c/2))², not that of
        χ² (Siegmund 1988; Hansen 2000).
        """
        own = self.gap
        assert own is not None
        highest = self._workspace.value() - 2 * unit * math.log1p(-math.sqrt(probability))
        allowed = [own.middle, *(value for value, f in self._scan(own, unit) if f <= highest)]
        first, last = (
            own if end == own.middle else self.at(end).gap for end in (min(allowed), max(allowed))
        )
        return Gap(first.lower if first else -math.inf, last.upper if last else math.inf)

    def _scan(self, gap: Gap, unit: float) -> Iterator[tuple[float, float]]:
        """Positions in the gaps on either side, each with f, until f is far above its best."""
        for sign in (-1, 1):
            lowest, equal = self._workspace.value(), 0
            latest, stride = lowest, gap.upper - gap.lower
            for value in gap.middle + sign * stride * _STRIDES:
                f = self.at(value)._workspace.value()
                equal = equal + 1 if f == latest else 0
                if not f <= lowest + _FAR_ABOVE * unit or equal > _MOST_EQUAL:
                    break
                yield float(value), f
                lowest, latest = min(lowest, f), f

    def _edge(self, sign: int) -> float | None:
        inner, outer = self._value, self._value + sign * self._nudge
        for _ in range(30):
            if not self._is_level(outer):
                break
            inner, outer = outer, self._value + 8 * (outer - self._value)
        else:
            return None
        while abs(outer - inner) > self._nudge / 100:
            if (middle := (inner + outer) / 2) in (inner, outer):
                break
            inner, outer = (middle, outer) if self._is_level(middle) else (inner, middle)
        # A plateau that ends smoothly changes by a rounding error at its edge.
        jump = np.abs(self.at(outer)._residuals - self.at(inner)._residuals).max()
        height = max(float(np.ptp(one.weighted(one.y))) for one in self._misfit.terms)
        return float(f"{outer:.12g}") if jump > 1e-7 * height else None

    def _is_level(self, value: float) -> bool:
        there = self.at(value)
        if np.count_nonzero(self.direction) == 1:
            return np.array_equal(there._residuals, self._residuals)
        inside = not there._workspace.table.inside()[1]
        return inside and all(map(np.array_equal, there._switches, self._switches))

    @cached_property
    def _residuals(self) -> Vector:
        with suppress(MerlinError):
            return self._workspace.residuals()
        return np.array([math.inf])

    @cached_property
    def _switches(self) -> list[Vector]:
        """The outcome of each comparison or the like, at each row."""
        x, found = self._workspace.table.values, []
        for one, own in self._misfit.each(x):
            model = one.model
            program = Program(_switches_in(model.graph), [*model.parameters, *model.columns])
            with np.errstate(all="ignore"):
                found += program([*one.own(own), *one.predictors])
        return found


@dataclass(frozen=True, kw_only=True)
class StepCovariance(Covariance):
    """Each of the `steps` has half its one-sigma interval as an error, independent of the rest."""

    steps: Mapping[int, Gap]
    positions: Mapping[int, Step]

    @property
    def rank(self) -> int:
        return super().rank + len(self.steps)

    def undetermined(self, gradients: Matrix) -> Mask:
        """A step that may as well lie beyond the last row is no step."""
        endless = [i for i, gap in self.steps.items() if math.isinf(gap.upper - gap.lower)]
        return super().undetermined(gradients) | gradients[:, endless].any(axis=1)

    def spread(self, gradients: Matrix) -> Matrix:
        widths = np.nan_to_num([gap.upper - gap.lower for gap in self.steps.values()], posinf=0)
        directions = np.column_stack([self.positions[i].direction for i in self.steps])
        return np.hstack([super().spread(gradients), gradients @ directions * widths / 2])

    def interval(self, i: int, probability: float) -> Gap:
        return self.positions[i].interval(self.level.unit, probability)


def steps_of(misfit: Misfit, workspace: Workspace) -> dict[int, Step]:
    """The free parameters that place a step."""
    if math.isnan(workspace.value()) or not misfit.likelihood.has_residuals:
        return {}
    frozen, candidates = workspace.branch(), _candidates(misfit, workspace)
    directions = _directions(misfit, frozen, candidates)
    steps = {i: Step(misfit, frozen, i, directions[i]) for i in candidates}
    return {i: step for i, step in steps.items() if step.gap}


@lru_cache(maxsize=8)
def _switches_in(graph: Node | None) -> list[Node]:
    return [node for node in in_order([graph] if graph else []) if node.op in PIECEWISE_CONSTANT]


def _candidates(misfit: Misfit, workspace: Workspace) -> list[int]:
    """In a formula only a name under a comparison or the like can be one."""
    found, free = set[int](), workspace.table.free
    for one, places in zip(misfit.terms, misfit.places, strict=True):
        names = set(one.model.parameters)
        if one.model.has_slopes:
            if not (switches := _switches_in(one.model.graph)):
                continue
            names &= {name for node in switches for name in node.names}
        elif misfit.is_sparse:  # a trial of each parameter in the whole fit would take very long
            names = set(_level_in(one, workspace.table, places))
        elif one.likelihood.cost > 1 and len(one.y) > _FEW_ROWS and not ties_of(workspace.problem):
            # What changes some of the rows is no step, and a trial on them all is slow.
            few = one.rows(slice(None, None, len(one.y) // _FEW_ROWS))
            names = set(_level_in(few, workspace.table, places))
        found |= {int(i) for n, i in zip(one.parameters, places, strict=True) if n in names}
    if found and (ties := ties_of(workspace.problem)):
        slopes = ties.quantities.jacobian(workspace.table.values)[sorted(found)]
        found = set(np.flatnonzero(slopes.any(axis=0)).tolist())
    return [i for i in sorted(found) if free[i]]


def _level_in(one: Term, table: Table, places: Indices) -> Iterator[str]:
    """The parameters that can be nudged to one side with no change in this term."""
    x, box = table.values[places], Box(table.lower[places], table.upper[places])
    nudges = np.diag(_NUDGE * np.where(x, x, _extent_of(one) or 1.0))
    with np.errstate(all="ignore"):
        here = one.deviations(x)
        for name, nudge in zip(one.parameters, nudges, strict=True):
            sides = (there for there in (x + nudge, x - nudge) if box.contains(there))
            if any(_is_same(one, there, here) for there in sides):
                yield name


def _is_same(one: Term, x: Vector, deviations: Vector) -> bool:
    try:
        return np.array_equal(one.deviations(x), deviations)
    except Exception:  # the trial in the whole fit knows what to make of it
        return True


def _directions(misfit: Misfit, workspace: Workspace, candidates: list[int]) -> dict[int, Vector]:
    """Each one's own axis, less the mix of other parameters that has the same effect, if any."""
    size, free = len(workspace.table), np.flatnonzero(workspace.table.free)
    found = {i: np.eye(1, size, i)[0] for i in candidates}
    if not (found and misfit.has_slopes and workspace.problem.is_sum_of_squares):
        return found
    with workspace.exploring() as evaluator:
        jacobian = evaluator.linearize(evaluator.best.x).matrix
    norms = column_norms(jacobian)
    others = ~np.isin(free, candidates) & (norms > 0)
    units = jacobian[:, others] / norms[others]
    for k in np.flatnonzero(np.isin(free, candidates) & (norms > 0) & np.isfinite(norms).all()):
        mix = np.linalg.lstsq(units, jacobian[:, k] / norms[k], rcond=None)[0]
        if np.linalg.norm(units @ mix - jacobian[:, k] / norms[k]) < _SAME_EFFECT:
            mix[np.abs(mix) < _SAME_EFFECT] = 0
            found[int(free[k])][free[others]] = -mix * norms[k] / norms[others]
    return found


def _extent_of(one: Term) -> float:
    return max((float(np.abs(x).max()) for x in one.predictors), default=0.0)
