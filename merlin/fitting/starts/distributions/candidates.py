"""The start of a distribution: several candidates, each followed to its maximum, and the best."""

import math
from collections.abc import Iterator
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

import numpy as np

from merlin.engine.result import Status
from merlin.engine.workspace import Workspace
from merlin.fitting.progress import Progress
from merlin.fitting.starts.distributions.mixture import Mixture, Opaque
from merlin.fitting.starts.scoring import SAME, scored, with_positive_signs
from merlin.fitting.starts.subproblem import branch_for
from merlin.fitting.terms.distributions.checks import pearson, thin_component
from merlin.fitting.terms.distributions.events import events_in
from merlin.fitting.terms.distributions.quadrature import NoIntegral
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Mask, Vector

_BY_CHANCE = 20.0  # the most of −2·ln L that chance gives a thin or a negative component
_PLAUSIBLE = 0.01  # the p-value from which a fit gives no reason to look further
_ALIKE = 0.01  # a difference of −2·ln L between two ends at one maximum
_MOST_STARTS = 60  # of one kind, most of which may have no integral


class _Grade(IntEnum):
    MAXIMUM = 0
    SPIKE = 1
    CONTRIVED = 2  # one term cuts a hole in another, and still the fit is poor


class _Candidate(NamedTuple):
    """They sort with the best first. One that runs away to a spike is kept as it began."""

    grade: _Grade
    score: float
    is_sound: bool
    x: Vector


class DensityStart:
    """The search for the `unknown` parameters of one term. `best` may be read at any time."""

    def __init__(
        self, misfit: Misfit, workspace: Workspace, unknown: Mask, seed: int, progress: Progress
    ) -> None:
        self._misfit, self._progress, self._rank = misfit, progress, int(unknown.sum())
        self._workspace = branch_for(workspace, misfit.condensed)
        self._table = workspace.table.with_fixed(np.flatnonzero(~unknown).tolist())
        kind = Mixture if misfit.terms[0].model.graph else Opaque
        self._mixture = kind(misfit, workspace, unknown, seed)
        self._found: list[_Candidate] = []
        self._fallback: Vector | None = None

    @property
    def best(self) -> Vector:
        if self._found:
            return self._found[0].x
        return self._table.values if self._fallback is None else self._fallback

    def search(self) -> None:
        """Cheap sources first. Two that agree on a plausible fit end the search."""
        mixture = self._mixture
        drawn = self._defined(mixture.drawn())
        searched = self._defined(mixture.searched(positive=True))
        is_simple = len(mixture) == 1 or not mixture.has_shapes_to_find
        rounds = [[(drawn, 2)]] * is_simple + [
            [(searched, 1), (drawn, 1)],
            [(searched, 2), (drawn, 3)],
            [(self._defined(mixture.searched(positive=False)), 2), (drawn, 8)],
        ]
        for turn, sources in enumerate(rounds):
            for starts, count in sources:
                for workspace in islice(starts, count):
                    self._follow(workspace)
            if (turn or self._ends_at_best() > 1) and self._is_plausible():
                break
            if not (self._found or self._has_integral(self.best)):
                break
            if is_simple and self._ends_at_best() > 2:  # it seldom has a second maximum
                break
        self._tidy()

    def _defined(self, starts: Iterator[Vector]) -> Iterator[Workspace]:
        for x in (x for x in islice(starts, _MOST_STARTS) if np.isfinite(x).all()):
            self._fallback = x if self._fallback is None else self._fallback
            if not math.isnan((there := self._at(x)).value()):
                yield there

    def _follow(self, workspace: Workspace) -> None:
        start, before = workspace.table.values, workspace.value()
        result, x = scored(self._misfit, workspace), workspace.table.values
        if result.status == Status.UNBOUNDED:
            is_thin = thin_component(self._misfit, start) is not None
            score = math.inf if is_thin else before
            self._found.append(_Candidate(_Grade.SPIKE, score, False, start))
        else:
            (events,) = events_in(self._misfit.condensed)
            has_hole = len(events.integral(x).negative_points) > 0
            is_odd = has_hole or thin_component(self._misfit, x) is not None
            subtracts = self._mixture.subtracts(x)
            is_contrived = has_hole and subtracts and not (self._p_value(x) or 0) > _PLAUSIBLE
            grade = _Grade.CONTRIVED if is_contrived else _Grade.MAXIMUM
            score = result.fun + _BY_CHANCE * (is_odd or subtracts)
            self._found.append(_Candidate(grade, score, result.success and not is_odd, x))
        self._found.sort(key=lambda one: one[:2])
        self._progress.update(f"searching for starts, best {self._found[0].score:.6g}")

    def _has_integral(self, x: Vector) -> bool:
        """If the best of many starts has none, the formula needs a range and not another start."""
        try:
            events_in(self._misfit.condensed)[0].integral(self._at(x).table.values)
        except NoIntegral as fault:
            return not fault.needs_range
        return True

    def _ends_at_best(self) -> int:
        return sum(abs(one.score - self._found[0].score) < _ALIKE for one in self._found)

    def _is_plausible(self) -> bool:
        if not self._found or not self._found[0].is_sound:
            return False
        return (p_value := self._p_value(self.best)) is None or p_value > _PLAUSIBLE

    def _p_value(self, x: Vector) -> float | None:
        return pearson(self._misfit, x, self._rank).p_value

    def _tidy(self) -> None:
        """Of equal fits, that with positive widths and its like terms in order."""
        if not self._found:
            return
        with_positive_signs(self._misfit, there := self._at(self.best))
        in_order = self._at(self._mixture.in_order(there.table.values))
        there = in_order if in_order.value() <= there.value() + SAME else there
        self._found[0] = self._found[0]._replace(x=there.table.values)

    def _at(self, x: Vector) -> Workspace:
        return self._workspace.branch(self._table.at(x))
