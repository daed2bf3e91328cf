"""The search for starts where each trial is slow, as an integration is.

It draws tens of trials in place of thousands, about values that suit the units of the data, and
spends its work on descents. It ends when several have found one minimum, or the work is spent.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from merlin.engine.workspace import Workspace
from merlin.fitting.models.model import Costly
from merlin.fitting.starts.logarithms import Stopping, descend_in_logarithms
from merlin.fitting.starts.search import Search
from merlin.fitting.starts.subproblem import branch_for
from merlin.fitting.terms.goodness import CLEAR_PATTERN, is_exact, is_poor, pattern
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Mask, Matrix, Vector

_TRIALS = 8  # for each descent
_SPREADS = (1.0, 2.0, 0.5, 4.0)  # of the logarithms of the trials, in turn
_WORK_EACH, _MOST_WORK = 2.0, 14.0  # for each parameter that is sought, and in all
_SHARE = 0.25  # of the work, the most for one descent
_SAME = 1e-3  # of f: two descents have found one minimum
_AGREEING, _AGREEING_IF_POOR = 2, 6
_IDLE, _IDLE_IF_POOR = 6, 40  # descents in a row that find nothing lower
_FEW = 4  # each parameter beyond these makes false minima likelier, and adds two descents
_TILT = 1.5
_HORIZONS = (0.2, 0.35, 0.6)
_IMPLAUSIBLE = 10.0  # reduced χ²


def explains(misfit: Misfit, x: Vector) -> bool:
    """Whether the residuals give no cause to look for a lower minimum."""
    if is_exact(misfit, x):
        return True
    if misfit.knows_errors and misfit.likelihood.is_chi_square:
        return misfit.objective(x) < misfit.size + 3 * math.sqrt(2 * misfit.size)
    return not is_poor(misfit, x) and pattern(misfit, x) < CLEAR_PATTERN / 2


def is_plausible(misfit: Misfit, x: Vector) -> bool:
    """Whether a fit from the user's start is too good to be worth a search."""
    if explains(misfit, x):
        return True
    has_chi_square = misfit.knows_errors and misfit.likelihood.is_chi_square
    is_small = has_chi_square and misfit.objective(x) < _IMPLAUSIBLE * misfit.size
    return is_small and not is_poor(misfit, x)


class CostlySearch(Search):
    """`near` is a start of the user's that led to a poor fit. Some trials are drawn about it."""

    def __init__(
        self, misfit: Misfit, workspace: Workspace, unknown: Mask, seed: int, near: Vector | None
    ) -> None:
        self.near = near
        super().__init__(misfit.roughly(), workspace, unknown, seed)
        self._allowed = min(_WORK_EACH * len(self._sought), _MOST_WORK)
        self._end = self._misfit.work + self._allowed

    def best(self) -> Vector:
        lowest, agreeing, idle, is_good = math.inf, 0, 0, False
        for k, (x, f) in enumerate(map(self._refined, self._candidates()), 1):
            is_lower = f < lowest * (1 - _SAME)
            is_same = not is_lower and f <= lowest * (1 + _SAME) + self._negligible < math.inf
            agreeing, idle = (1, 0) if is_lower else (agreeing + is_same, idle + 1)
            # Of equal fits, the one with fewer negative parameters is more likely meant.
            if is_lower or (is_same and (x < 0).sum() < (self.incumbent < 0).sum()):
                self.incumbent, lowest = x, f
                is_good = explains(self._misfit, self._tied(x))
            self.on_trial(lowest)
            enough, most = (_AGREEING, _IDLE) if is_good else (_AGREEING_IF_POOR, _IDLE_IF_POOR)
            enough = 1 if is_good and self.near is not None else enough
            fewest = 0 if enough == 1 else 2 * (len(self._sought) - _FEW)
            is_done = (agreeing >= enough or idle >= most) and k >= fewest
            if is_done or self._misfit.work > self._end:
                break
        return self.incumbent

    def _candidates(self) -> Iterator[Vector]:
        typical = self.incumbent = self._typical()
        if self.near is None:
            # Of two rates that may change places, the first named then tends to be the faster.
            first = typical.copy()
            first[self._sought] *= np.geomspace(_TILT, 1 / _TILT, len(self._sought))
            yield self._completed(self._inside(first[np.newaxis]))[0][0]
        else:
            yield self._by_horizons(self.near)
        yield from self._from_surrogate(typical)
        for k in count():
            centres = [typical, self.incumbent, *([] if self.near is None else [self.near] * 2)]
            centre, spread = centres[-1 - k % len(centres)], _SPREADS[k // 2 % len(_SPREADS)]
            x = self._best_about(centre, spread, k)
            yield self._by_horizons(x) if k % 3 == 1 else x

    def _typical(self) -> Vector:
        table, x = self._table, self._table.values.copy()
        for one, places in zip(self._misfit.terms, self._misfit.places, strict=True):
            if isinstance(one.model, Costly):
                own = dict(zip(one.model.parameters, places.tolist(), strict=False))
                known = {name: x[i] for name, i in own.items() if not self._unknown[i]}
                sizes = one.model.typical(known)
                for name in own.keys() & sizes.keys() - known.keys():
                    x[own[name]] = sizes[name]
        x = np.where((table.upper <= 0) & self._unknown, -np.abs(x), x)
        is_outside = (x < table.lower) | (x > table.upper)
        return np.where(is_outside, self._inside(x), x)

    def _inside(self, points: Matrix) -> Matrix:
        """Reflected at a bound, by ratio where the bound has the point's sign."""
        lower, upper = self._table.lower, self._table.upper
        bound = np.clip(points, lower, upper)
        ratio = np.where(bound * points > 0, np.sqrt(bound / points).clip(0.3, 3), np.nan)
        there = np.where(np.isnan(ratio), 2 * bound - points, bound * ratio)
        middle = np.where(np.isfinite(upper - lower), lower / 2 + upper / 2, bound)
        return np.where((lower <= there) & (there <= upper), there, middle)

    def _best_about(self, centre: Vector, spread: float, k: int) -> Vector:
        """Signs are doubted only now and then, since most such parameters are positive."""
        points, shape = np.tile(centre, (_TRIALS, 1)), (_TRIALS, len(self._sought))
        may_flip = (self._table.lower * self._table.upper < 0)[self._sought] & (k % 4 == 2)
        flips = may_flip & (self._random.random(shape) < 0.3)
        points[:, self._sought] *= np.exp(self._random.normal(0, spread, shape)) * (1 - 2 * flips)
        points, scores = self._completed(self._inside(points))
        return np.asarray(points[scores.argmin()])

    def _from_surrogate(self, x: Vector) -> Iterator[Vector]:
        models = [one.model for one in self._misfit.terms]
        found = [model.surrogate() if isinstance(model, Costly) else None for model in models]
        terms, used = [], np.zeros(len(x), bool)
        for one, places, cheap in zip(self._misfit.terms, self._misfit.places, found, strict=True):
            if cheap is None or cheap.model.graph is None:
                return
            sigma = np.full(len(cheap.y), cheap.y.std() or 1.0)
            changes = {"model": cheap.model, "predictors": cheap.predictors, "context": None}
            terms.append(one.plain(cheap.y, sigma, **changes))
            used[one.own(places)] |= np.isin(cheap.model.parameters, list(cheap.model.graph.names))
        there = self._workspace.branch(self._table.at(x))
        yield Search(self._misfit.with_terms(terms), there, self._unknown & used, 0).best()

    def _by_horizons(self, x: Vector) -> Vector:
        """Fit ever more of the time, so that an oscillation is never far out of step."""
        for share in _HORIZONS:
            terms = [
                one.rows(np.flatnonzero(times <= np.quantile(times, share)))
                for one in self._misfit.terms
                for times in one.predictors[:1]
            ]
            if self._misfit.is_divisible and len(terms) == len(self._misfit.terms):
                early = self._misfit.with_terms(terms).without_unscored(x)
                x = self._descended(branch_for(self._workspace, early), x, 8)[0]
        return x

    def _refined(self, x: Vector) -> tuple[Vector, float]:
        return self._descended(self._workspace, x, 100)

    def _descended(self, workspace: Workspace, x: Vector, iterations: int) -> tuple[Vector, float]:
        side = workspace.branch(self._table.at(x))
        end = min(self._misfit.work + _SHARE * self._allowed, self._end)
        stopping = Stopping(1e-5, 1e-2, iterations, lambda: self._misfit.work > end)
        f = descend_in_logarithms(side, self._misfit.logarithmic, stopping).fun
        return side.table.values, f

    def _linear_parameters(self) -> Mask:
        """Only those that cost nothing to change, such as scale factors."""
        cheap = self._unknown & ~self._misfit.expensive
        factors = np.where(cheap, self._random.uniform(0.5, 2, (2, 2, len(cheap))), 1.0)
        here, there = self._typical() * factors
        return self._linear_among(np.flatnonzero(cheap), here, there)
