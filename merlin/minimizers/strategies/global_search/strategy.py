"""A search for the lowest of many minima, which gives most calls to the tactic that lowers f.

1. A quick local run from the user's point or, with few calls, a search by a surrogate.
2. The tactics take turns, until a tenth of the budget is left.
3. The lowest point is polished and checked, and then the next lowest, for the list of minima.
4. What is left goes to the tactics again.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from merlin.engine import driver
from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import MINIMIZERS, registered
from merlin.engine.result import OUT_OF_BUDGET, Iterates, Minimum, Point, SearchEnd, Status, Stop
from merlin.engine.table import listing
from merlin.minimizers.costs import MOST_FOR_MATRICES
from merlin.minimizers.region import Region
from merlin.minimizers.strategies.global_search.basins import RADIUS, Basin
from merlin.minimizers.strategies.global_search.budget import Budget
from merlin.minimizers.strategies.global_search.local_runs import LocalRuns
from merlin.minimizers.strategies.global_search.surrogate import Surrogate, suits
from merlin.minimizers.strategies.global_search.tactics import Tactics, Turns
from merlin.minimizers.strategies.minima import are_near
from merlin.numerics.arrays import EPS

# CMA-ES needs many calls before it has anything to show. A tie goes to the first.
_SHARES = {
    "coordinates": 1.0,
    "restarts": 1.0,
    "evolution": 3.0,
    "hops": 1.0,
    "restarts_near_start": 1.0,
    "surrogate": 6.0,
}
_USE_VALUES_ONLY = ("coordinates", "evolution")
_LEADING = 3.0  # multiplies the share of the tactic that holds the record
_IF_VALUES_ONLY = 1 / 3  # likewise, of those that use values only, given a gradient or constraints
_IF_SEPARABLE = 4.0  # and of the search along coordinates, when f is a sum of one-parameter terms
_FREE_ROUNDS = 30  # that it may then make without a gain, before the others have a turn
_FIRST_STEP = 0.01  # of the region's widths
_RESERVE = 0.1  # of the budget, for step 3
_FEWEST_TO_CHECK = 25  # calls a parameter; a part of fewer would not pay for a check
_MOST_REPEATS = 20  # turns in a row that meet only known values of discrete parameters
_NOTABLE = 1e-3  # of the last gain that counted: a smaller one only refines a known minimum
_MOST_FINISHED = 40  # runs for the list of minima


@dataclass
class _Tactic:
    name: str
    turns: Turns
    idle: int = 0  # its calls since it last lowered the record
    repeats: int = 0  # its latest turns that made no call


class _Strategy:
    def __init__(self, evaluator: Evaluator, settings: Settings) -> None:
        self._evaluator, self._budget = evaluator, (budget := Budget(evaluator))
        self._region = Region(evaluator.table)
        self._runs = LocalRuns(budget, self._region)
        self._most_starts = settings["iter"]
        self._tactics = tactics = Tactics(budget, self._region, self._runs, settings["seed"])
        self._active = [_Tactic(name, getattr(tactics, name)()) for name in self._suitable()]
        self._surrogate = Surrogate(budget, settings["seed"]) if suits(evaluator) else None
        if self._surrogate:
            self._active.append(_Tactic("surrogate", self._surrogate.turns()))
        self._leader = ""  # the tactic that last lowered the record
        self._has_gradient = evaluator.exact_gradient
        self._constrained = bool(evaluator.problem.constraints)
        self._last_gain = 0.0
        self._reported = 0

    def _suitable(self) -> list[str]:
        """Points that are drawn never meet an equality: only a local run does."""
        constraints = self._evaluator.problem.constraints
        equalities = any((block.lower == block.upper).any() for block in constraints)
        unfit = [*_USE_VALUES_ONLY] if equalities or self._budget.n > MOST_FOR_MATRICES else []
        unfit += [] if self._region.open.any() else ["restarts_near_start"]
        return [name for name in _SHARES if name not in (*unfit, "surrogate")]

    def run(self) -> Iterates:
        stop = None
        try:
            yield from self._follow()
        except driver.ENDINGS as end:
            stop = driver.ending(self._evaluator, end)
        stop = self._verdict(stop)
        return SearchEnd.of(stop, self._minima(stop), self._runs.count)

    def _follow(self) -> Iterator[Point]:
        budget, runs = self._budget, self._runs
        if budget.best.f == math.inf:
            budget.samples(budget.best.x[None])
        runs.spare = self._cost_of_check()
        if self._surrogate:
            yield from self._lead(self._surrogate)
            if self._surrogate.noise:
                return
        elif budget.best.f < math.inf:
            runs.descend(budget.best, _FIRST_STEP * self._region.widths, independent=True)
        self._region.follow(budget.best.x)
        self._note_region()
        yield from self._search(self._reserve)
        yield from self._polish()
        self._finish_others()
        yield from self._search(self._cost_of_check)
        yield from self._polish()

    def _lead(self, surrogate: Surrogate) -> Iterator[Point]:
        """Until it has found a minimum. In noise, a check would cost more than the whole budget."""
        budget = self._budget
        spare = self._cost_of_check() * (budget.total >= _FEWEST_TO_CHECK * budget.n)
        self._runs.count += 1
        while not surrogate.has_settled and surrogate.advance(1 if surrogate.noise else spare):
            yield from [Point(*budget.best[:2])] * (budget.record < math.inf)
        if surrogate.noise:
            surrogate.conclude()
        else:
            self._region.follow(budget.best.x)
            yield from self._polish()

    def _cost_of_check(self) -> float:
        """In calls of f: the quadratic that the check measures, and a few steps before it."""
        n, problem = self._budget.n, self._evaluator.problem
        cheap = self._has_gradient or problem.is_sum_of_squares
        runs = 1 + 2 * int(self._evaluator.domains.discrete.sum())  # one for each neighbour too
        return min(runs * (10 * n + 30 + (0 if cheap else n * n / 2)), self._budget.total / 4)

    def _reserve(self) -> float:
        """For step 3. Noise, a kink or a flat direction can double the cost of a check."""
        check, total = self._cost_of_check(), self._budget.total
        return max(check, min(2 * check, 2 * _RESERVE * total), _RESERVE * total)

    def _search(self, reserve: Callable[[], float]) -> Iterator[Point]:
        """The turn goes to the tactic that has the fewest idle calls for its share.

        So one that lowers the record keeps the turn. One whose turns make no call is dropped, and
        therefore this loop ends.
        """
        budget, runs = self._budget, self._runs
        while self._active and (self._most_starts is None or runs.count < self._most_starts):
            yield from self._report()
            runs.spare = reserve()
            if budget.left <= (runs.spare if budget.best.f < math.inf else 0):
                return
            self._take_turn(min(self._active, key=self._idle_per_share))

    def _idle_per_share(self, tactic: _Tactic) -> float:
        if not self._budget.best.feasible:  # there is no point yet for the others to set out from
            return tactic.name != "restarts"
        idle, share = tactic.idle, _SHARES[tactic.name]
        if tactic.name == self._leader:
            share *= _LEADING
        if tactic.name == "coordinates" and self._tactics.separable:
            idle, share = max(idle - _FREE_ROUNDS * self._budget.n, 0), share * _IF_SEPARABLE
        elif tactic.name in _USE_VALUES_ONLY and (self._has_gradient or self._constrained):
            share *= _IF_VALUES_ONLY
        return idle / share

    def _take_turn(self, tactic: _Tactic) -> None:
        budget = self._budget
        record, cost, spent = budget.record, self._evaluator.cost, budget.spent
        next(tactic.turns, None)
        tactic.idle += self._evaluator.cost - cost
        tactic.repeats = tactic.repeats + 1 if budget.spent == spent else 0
        if tactic.repeats > _MOST_REPEATS * bool(self._evaluator.domains):
            self._active.remove(tactic)
        if (gain := record - budget.record) > 0:
            self._region.follow(budget.best.x)
        # Without a floor, the ever smaller gains along a plateau would shut the others out.
        floor = EPS * (self._runs.basins.usual - budget.record)
        if math.inf > gain > max(_NOTABLE * self._last_gain, floor):
            tactic.idle, self._last_gain, self._leader = 0, gain, tactic.name

    def _best_basin(self) -> Basin | None:
        return self._runs.basins.at(self._budget.best.x, self._budget.record)

    def _polish(self) -> Iterator[Point]:
        best = self._budget.best
        if best.f < math.inf and not self._region.run_off(best.x).any():
            self._runs.polish()
            yield from self._report()

    def _finish_others(self) -> None:
        runs = self._runs
        runs.spare = self._cost_of_check()
        for _ in range(_MOST_FINISHED):
            basin = runs.basins.next_to_finish()
            if basin is None or self._budget.left < 2 * runs.spare:
                return
            runs.finish(basin)

    def _report(self) -> Iterator[Point]:
        """Once for each start."""
        while self._reported < self._runs.count and self._budget.best.f < math.inf:
            self._reported += 1
            yield Point(*self._budget.best[:2])

    def _note_region(self) -> None:
        region, table = self._region, self._evaluator.table
        guessed = np.flatnonzero(region.open & (table.steps[table.free] == 0)).tolist()
        label, lower, upper = self._evaluator.label, region.lower, region.upper
        ranges = [f"{label(i)} from {lower[i]:.3g} to {upper[i]:.3g}" for i in guessed]
        if ranges:
            self._evaluator.note(
                f"searching {listing(ranges, 3)}; bounds or steps set other ranges"
            )

    def _verdict(self, stop: Stop | None) -> Stop:
        """A limit that comes after the check of the lowest point takes nothing from it."""
        budget, basin = self._budget, self._best_basin()
        if stop and stop.status not in OUT_OF_BUDGET:
            return stop
        if budget.best.f == math.inf:
            message = f"f is undefined at all {budget.spent} points tried; narrow the bounds"
            return Stop(Status.UNDEFINED, message)
        if (gone := np.flatnonzero(self._region.run_off(budget.best.x))).size:
            way = f"{self._evaluator.label(int(gone[0]))} reached {budget.best.x[gone[0]]:.3g}"
            message = f"f still fell as {way}; check the sign of f or set bounds"
            return Stop(Status.UNBOUNDED, message)
        verdict = basin and basin.verdict
        if not budget.best.feasible:
            ending = self._runs.conflict or stop or self._evaluator.out_of_calls().stop
            return ending._replace(message=f"no start led to a feasible point: {ending.message}")
        if not verdict or verdict.status == Status.CALLS:
            verdict = stop or self._evaluator.out_of_calls().stop
        if not verdict.success:
            doubt = "the lowest point found is not confirmed as a minimum"
            return verdict._replace(message=f"{doubt}: {verdict.message}")
        return verdict._replace(message=f"{self._evidence()}; there, {verdict.message}")

    def _evidence(self) -> str:
        """Minima of one value count together: they are usually copies, by a symmetry of f."""
        level, starts = self._runs.basins.level_with(self._budget.record), self._runs.count
        times = sum(basin.again + basin.independent for basin in level)
        times += not all(basin.independent for basin in level)
        advice = ", so raise noc to be surer" if times == 1 else ""
        return f"{times} of {starts} starts reached the lowest minimum found{advice}"

    def _minima(self, stop: Stop) -> tuple[Minimum, ...]:
        """The lowest point, and then every other minimum that has passed its check."""
        budget, evaluator, first = self._budget, self._evaluator, self._best_basin()
        if not budget.best.feasible:
            return ()
        verdict = (first and first.verdict) or Stop(stop.status, "")
        rows = [(budget.best, first.again if first else 0, verdict)]
        for basin in self._runs.basins.lowest_first:
            if basin.verdict and basin.verdict.success and basin is not first:
                # At a kink or in noise, two checks of one minimum need not end level.
                x, listed = basin.sample.x, np.array([row[0].x for row in rows])
                if not are_near(listed, x, evaluator.sizes(x), RADIUS).any():
                    rows.append((basin.sample, basin.again, basin.verdict))
        return tuple(
            Minimum(
                evaluator.table.at(evaluator.whole(x)).values, f, 1 + again, end.success, end.status
            )
            for (x, f, *_), again, end in rows
        )


@registered("global", is_search=True, keeps_domains=True)
def global_search(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Search for the lowest of many minima, within a budget of calls or time"""
    if not evaluator.n:
        return driver.nested(evaluator, MINIMIZERS["auto"], {})
    return _Strategy(evaluator, settings).run()
