"""Solving equations: a descent on their squares, from one start after another, until a root."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from merlin.engine import driver
from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import Minimizer
from merlin.engine.result import Iterates, Point, Result, SearchEnd, Status, Stop
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.minimizers.strategies.multistart import sobol_starts
from merlin.minimizers.verification.root_check import RootCheck
from merlin.numerics.arrays import Vector

Listener = Callable[[Vector, Vector], object]
"""Hears the point and the residuals after each iteration."""

# How far the other starts lie from the first, in its sizes and by turns, where there are no bounds.
_REACHES = (3.0, 10.0, 1.0, 100.0)
# A descent judges its steps against the size of its start, and so stops short of a root that is
# far smaller. One that has lowered f and an unknown to these shares is followed by another.
_FALLEN, _SHRUNK, _RESTARTS = 1e-20, 1e-6, 2
_MOST_FROM_OTHERS = 60  # iterations; past that, a new start is the better use of calls
_PANEL = {
    "starts": {"default": 30, "range": [1, 100_000], "description": "Most starting points"},
    "seed": {},
    "xtol": {"default": 1e-13},
    "iter": {"default": 500, "description": "Limit on iterations from each start"},
}


def root_finder(local: Minimizer, hear: Listener | None = None) -> Minimizer:
    """A search whose success means a root. It is no minimizer, so the registry does not have it."""
    if local.is_search:
        raise MerlinError(f"{local.name} is no local method; other starts are tried in any case")

    def search(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
        return _Search(evaluator, local, settings, hear).run()

    return Minimizer("root", search, _PANEL, needs_residuals=True, is_search=True)


class _Search:
    def __init__(
        self, evaluator: Evaluator, local: Minimizer, settings: Settings, hear: Listener | None
    ) -> None:
        if evaluator.feasibility:
            raise MerlinError("equations may have bounds, but no constraints; try leve or auto")
        self._evaluator, self._local, self._settings = evaluator, local, settings
        self._hear = hear
        self._ends: list[Result] = []
        self._first: Vector | None = None  # the residuals where the search began
        self._check = RootCheck(evaluator.typical.copy(), settings["xtol"])

    def run(self) -> Iterates:
        try:
            for x in self._starts():
                if (end := self._follow(x)).status == Status.ROOT:
                    origin = f", from start {len(self._ends)}" * (len(self._ends) > 1)
                    stop = Stop(Status.ROOT, end.message + origin, True)
                    break
                if self._evaluator.left < 1:
                    raise self._evaluator.out_of_calls()
                yield Point(*self._evaluator.best[:2])
            else:
                stop = self._failure()
        except driver.ENDINGS as limit:
            stop = driver.ending(self._evaluator, limit)
            stop = Stop(stop.status, f"no root was found: {stop.message}")
        return SearchEnd.of(stop, (), len(self._ends))

    def _starts(self) -> Iterator[Vector]:
        evaluator, table = self._evaluator, self._evaluator.table
        yield table.values
        if (count := self._settings["starts"] - 1) < 1:
            return
        evaluator.note("the start leads to no root, so others are tried")
        ones = np.ones(len(table))
        cube = replace(table, lower=-ones, upper=ones)
        x, box, free = table.values[evaluator.free], evaluator.box, evaluator.free
        is_closed = np.isfinite(box.lower) & np.isfinite(box.upper)
        for k, unit in enumerate(sobol_starts(cube, count, self._settings["seed"])):
            reach = np.where(is_closed, np.inf, _REACHES[k % len(_REACHES)] * evaluator.typical)
            low, high, share = box.clip(x - reach), box.clip(x + reach), (unit[free] + 1) / 2
            yield evaluator.whole(box.clip((1 - share) * low + share * high))

    def _follow(self, x: Vector) -> Result:
        for _ in range(1 + _RESTARTS):
            end = self._run_from(x)
            has_fallen = end.history and 0 < end.fun < _FALLEN * end.history[0][1]
            if end.success or not (has_fallen and (np.abs(end.x) < _SHRUNK * np.abs(x)).any()):
                break
            x = end.x
        self._ends.append(end)
        return end

    def _run_from(self, x: Vector) -> Result:
        evaluator, local = self._evaluator, self._local
        branch = Workspace.of(evaluator, evaluator.table.at(x))
        settings = local.panel.defaults()
        if "xtol" in local.panel:
            settings = {**settings, "xtol": self._settings["xtol"]}
        checked = replace(local, method=self._descend)
        end = driver.child(evaluator, branch, checked, settings)
        if end.status == Status.ROOT:  # even if the squares are lower somewhere on the way to ∞
            evaluator.take_over(branch.derived)
        return end

    def _descend(self, evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
        """However the descent ends, the point where it does may be a root."""
        here = np.array(evaluator.residuals(start.x))
        first = here if self._first is None else np.where(self._first != 0, self._first, here)
        self._first = first
        if self._ends and not start.f and here.any():
            return Stop(Status.STALLED, "not a root: the squares of the residuals underflow")
        iterates, most = self._local.method(evaluator, start, settings), self._settings["iter"]
        most = most or driver.default_noc(evaluator.n)
        most = min(most, _MOST_FROM_OTHERS) if self._ends else most
        stop = Stop(Status.ITERATIONS, f"all {most} iterations allowed are done")
        try:
            for _ in range(most):
                yield next(iterates)
                if self._hear:
                    self._tell(self._hear, evaluator)
        except StopIteration as end:
            stop = end.value or Stop(Status.STALLED, "the method ended")
        is_root, figures = self._check.verdict(evaluator, first)
        if is_root:
            return Stop(Status.ROOT, figures, True)
        if stop.success:
            return Stop(Status.STALLED, f"only a minimum of the squares, not a root: {figures}")
        return Stop(stop.status, f"not a root: {figures} ({stop.status.meaning})")

    def _tell(self, hear: Listener, evaluator: Evaluator) -> None:
        try:
            hear(evaluator.whole(evaluator.best.x), np.array(evaluator.best.residuals))
        except StopIteration:
            raise KeyboardInterrupt from None

    def _failure(self) -> Stop:
        best, count = min(self._ends, key=lambda end: end.rank), len(self._ends)
        tried = f"{count} start{'s' * (count > 1)}"
        if best.status == Status.UNDEFINED:
            return Stop(best.status, f"the equations are undefined at {tried}; try another")
        advice = "Check the equations, or give a better start or bounds"
        ran_off = best.status == Status.UNBOUNDED
        found = (
            "The residuals fall as x grows without limit"
            if ran_off
            else f"The best is {best.message}"
        )
        return Stop(best.status, f"no root from {tried}. {found}. {advice}")
