"""How a fit reaches its minimum: find the missing starts, run `leve`, and try again if need be."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from merlin.engine.driver import run_named
from merlin.engine.result import Result, Status
from merlin.engine.table import Table, listing
from merlin.engine.workspace import Workspace
from merlin.fitting.progress import Progress
from merlin.fitting.starts.best_start import best_start
from merlin.fitting.starts.costly import is_plausible
from merlin.fitting.starts.logarithms import COSTLY_PANEL, approach, in_a_valley
from merlin.fitting.starts.scoring import most_likely, with_fitted_errors
from merlin.fitting.starts.search import Search
from merlin.fitting.starts.subproblem import branch_for
from merlin.fitting.starts.symmetry import MOST_ORDERS, exchanged, ordered
from merlin.fitting.terms.goodness import CLEAR_PATTERN, is_exact, is_poor, pattern
from merlin.fitting.terms.misfit import Misfit
from merlin.fitting.terms.steps import Step, steps_of
from merlin.numerics.arrays import Mask, Vector
from merlin.objectives.formula.ties import ties_of

_PILOT_ROWS = 30_000
_ITERATIONS = 2000
_MOST_SCANS = 20
_MOST_TRIED = 16  # values of a discrete parameter, for each of which starts are sought
_CLEARLY = 1e-6  # the share by which f must be lower to count as another minimum


class Strategy:
    """Works on `workspace`, and keeps a note of each decision."""

    def __init__(
        self, misfit: Misfit, workspace: Workspace, seed: int = 0, progress: Progress | None = None
    ) -> None:
        self.misfit, self.workspace, self.seed = misfit, workspace, seed
        self.progress = progress or Progress()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._searched = self._guessed = False
        self._pilot_rows = _PILOT_ROWS // misfit.likelihood.cost
        self._sample = misfit.for_residuals().thinned(self._pilot_rows)
        workspace.table, moved = workspace.table.inside()
        self.warnings += [f"the start was {moved}"] if moved else []
        self._start = workspace.table.values

    def find_starts(self, unknown: Mask) -> None:
        """An interrupt leaves the workspace at the best point so far."""
        if unknown.any() and self._has_discrete:
            self._try_discrete_values(unknown)
        elif unknown.any():
            self.workspace.table = self.workspace.table.at(self._search(unknown))
            self._guessed = self._searched = np.array_equal(unknown, self.workspace.table.free)
            names = [self.workspace.table.label(int(i)) for i in np.flatnonzero(unknown)]
            names = [name for name in names if name not in self.misfit.folded]
            self.notes += [f"found a start for {listing(names, 10)}"] if names else []

    def minimize(self) -> Result:
        """The verdict of the run that reached the point at which the workspace is left."""
        if self._has_discrete:
            return self._with_discrete()
        if self.workspace.problem.constraints:
            return self._under_constraints()
        result = self._best_of_tries()
        x, sample = self.workspace.table.values, self._sample
        if not (self._guessed and result.success and pattern(sample, x) > CLEAR_PATTERN):
            return result
        pairs = (one.cancelling_terms(own) for one, own in sample.each(x))
        if is_exact(sample, x) or not any(pairs):
            return result
        message = (
            "the search for starts found only a poor fit, in which huge terms cancel; "
            "give starts or bounds for the positions, widths and rates"
        )
        return replace(result, success=False, status=Status.STALLED, message=message)

    def refine(self) -> Result:
        """One descent from a start that is known to be good, with no second tries."""
        if self.workspace.problem.constraints:
            return run_named(self.workspace, "auto")
        return self._descend(self.workspace, "largest")

    @property
    def _has_discrete(self) -> bool:
        return self.workspace.smooth() is not self.workspace

    def _with_discrete(self) -> Result:
        result = self._fit_reals(self.workspace.table, np.zeros(len(self._start), bool))
        if not (self._searched or self.misfit.costly or self._is_settled(result)):
            self.notes.append(f"{_fault(result)}, so other discrete values were tried")
            self._try_discrete_values(self.workspace.table.free)
        return run_named(self.workspace, "auto")

    def _try_discrete_values(self, unknown: Mask) -> None:
        """One parameter after another, since neighbouring values may need quite other starts."""
        self._fit_reals(table := self.workspace.table, unknown)
        allowed, self._searched = table.allowed(), bool(np.array_equal(unknown, table.free))
        for i in np.flatnonzero(unknown & table.discrete).tolist():
            for value in allowed.others(i, table.values[i], _MOST_TRIED):
                self._fit_reals(table.with_values({i: value}), unknown)
            table = table.with_values({i: self.workspace.table.values[i]})

    def _fit_reals(self, table: Table, unknown: Mask) -> Result:
        """With the discrete parameters held. The workspace moves there, if that is better."""
        side = self.workspace.branch(table).smooth()
        inner = Strategy(self.misfit, side, self.seed, self.progress)
        inner.find_starts(unknown & side.table.free)
        found, known = inner.minimize(), self.workspace.derived.sample
        if known is None or (found.rank[0], found.fun + _CLEARLY * abs(found.fun)) < known.rank:
            self.workspace.table = table.at(side.table.values)
            self.workspace.value()
        return found

    def _under_constraints(self) -> Result:
        """From the best fit without constraints and, if that breaks one, from the start too."""
        workspace, start = self.workspace, self.workspace.table
        plain = Strategy(self.misfit, branch_for(workspace, self.misfit), self.seed, self.progress)
        plain.workspace.runner, plain._searched = workspace.runner, self._searched
        plain.minimize()
        side = self._least_broken(plain.workspace.table.values)
        workspace.table, workspace.derived, known = side.table, side.derived, side.derived.sample
        result = run_named(workspace, "auto")
        if result.status == Status.FIXED:
            return replace(result, success=True, message="every parameter is fixed")
        if known and known.feasible and result.success:
            self.notes += plain.notes
            self.warnings += plain.warnings
            return result
        if result.success and self.misfit.is_sparse:  # no one start is better for all groups
            return result
        again = run_named(side := workspace.branch(start), "auto")
        if again.feasible > result.feasible or (again.feasible and _is_better(again, result)):
            workspace.table, workspace.derived = side.table, side.derived
            return again
        return result

    def _least_broken(self, x: Vector) -> Workspace:
        """A constraint such as tau1 <= tau2 may ask only for another order of like terms."""
        table = self.workspace.table
        sides = []
        for other in islice(exchanged(self.misfit, x, table.free), MOST_ORDERS):
            side = self.workspace.branch(table.at(other))
            sample = None if math.isnan(side.value()) else side.derived.sample
            if sample and sample.feasible:
                return side
            sides.append((sample.rank[0] if sample else math.inf, side))
        return min(sides, key=lambda pair: pair[0])[1]

    def _best_of_tries(self) -> Result:
        if self.misfit.is_divisible and self.misfit.rows > 4 * self._pilot_rows:
            self._pilot()
        start = self._start = self.workspace.table.values
        result = self._descend(self.workspace, "largest")
        if result.status == Status.FIXED:
            return replace(result, success=True, message="every parameter is fixed")
        for why, x, scaling in self._second_tries(start):
            if self._is_settled(result):
                return result
            side, again = self._attempt(x, scaling)
            if _is_better(again, result):
                result = self._adopt(side, again, f"{_fault(result)}, so it was tried again {why}")
        return result if self._is_settled(result) else self._search_widely(result)

    def _pilot(self) -> None:
        """Most of the way is as plain in a sample of the rows, at a fraction of the cost."""
        sample = self.misfit.thinned(self._pilot_rows, self.workspace.table.values)
        pilot = Strategy(sample, branch_for(self.workspace, sample), self.seed, self.progress)
        pilot._searched = self._searched
        # The sample's squares alone may show that the start is worse, which spares a pass.
        at_least = pilot.workspace.value() if self.workspace.problem.is_sum_of_squares else math.nan
        if pilot.minimize().success:
            side = self.workspace.branch(pilot.workspace.table)
            f = side.value()
            if f < at_least or not (math.isnan(f) or f > self.workspace.value()):
                self.workspace.table, self.workspace.derived = side.table, side.derived
                self.notes += pilot.notes
                self.warnings += pilot.warnings
                self._searched = True

    def _is_settled(self, result: Result) -> bool:
        """Converged, with residuals that give no reason to suspect a better minimum."""
        x, sample = self.workspace.table.values, self._sample
        if self.misfit.costly and not math.isnan(result.fun):
            return self._searched or is_plausible(sample, x)
        if not _is_determined(result):
            return False
        if self._searched or is_exact(sample, x):
            return True
        # A search of many groups takes long, and one at a wrong minimum leaves a clear pattern.
        suspect = CLEAR_PATTERN if self.misfit.is_sparse else 1.5
        return not (pattern(sample, x) > suspect or is_poor(sample, x))

    def _second_tries(self, start: Vector) -> Iterator[tuple[str, Vector, str]]:
        if self.misfit.is_sparse and not self._searched:  # to search each group is quicker
            return
        if self.misfit.costly or not self.misfit.likelihood.has_residuals:
            return
        if self.workspace.problem.is_sum_of_squares:
            yield "with steps scaled by the parameters", start, "sizes"
            yield "with steps scaled by the present Jacobian", start, "current"
        if self.misfit.is_sparse:  # solving for linear parameters takes a dense matrix
            return
        with np.errstate(all="ignore"):
            search = self._search_from(start)
            solved = search.solved()
        if search.linear.any():
            yield "with its linear parameters solved for", solved, "largest"
        self._searched |= bool(np.array_equal(search.linear, self.workspace.table.free))

    def _search_from(self, start: Vector) -> Search:
        there = self.workspace.branch(self.workspace.table.at(start))
        with np.errstate(all="ignore"):
            return Search(self.misfit.approximation(), there, there.table.free, self.seed)

    def _search_widely(self, result: Result) -> Result:
        """Search as if no start had been given.

        A converged fit gives way only to one that explains the data; otherwise the start may well
        have been chosen to pick one feature of several.
        """
        if self._searched:
            return result
        start = self._search(self.workspace.table.free, self._start)
        side, found = self._attempt(start, "largest")
        if not _is_better(found, result):
            return result
        x = side.table.values
        explains = 0 <= found.fun < 1e-3 * result.fun or pattern(self._sample, x) < 3
        if self.misfit.costly or not result.success or (found.success and explains):
            return self._adopt(side, found, f"{_fault(result)}, so other starts were searched")
        values = zip(side.table.labels, x, strict=True)
        at = listing([f"{name}={value:.6g}" for name, value in values], 12)
        self.warnings.append(f"a lower minimum, {found.fun:.6g}, lies away from the start, at {at}")
        return result

    def _attempt(self, x: Vector, scaling: str) -> tuple[Workspace, Result]:
        side = self.workspace.branch(self.workspace.table.at(x))
        return side, self._descend(side, scaling)

    def _descend(self, workspace: Workspace, scaling: str) -> Result:
        self.progress.update("fitting")
        if self.misfit.has_events:
            return most_likely(self.misfit, workspace)
        if ended := approach(self.misfit, workspace):
            return ended
        if not self.misfit.likelihood.has_residuals:
            return with_fitted_errors(self.misfit, workspace)
        if not workspace.problem.is_sum_of_squares:
            return run_named(workspace, "auto")
        panel = COSTLY_PANEL if self.misfit.costly else {"iter": _ITERATIONS}
        result = run_named(workspace, "leve", scaling=scaling, **panel)
        if self.misfit.costly and result.status == Status.ITERATIONS:
            return in_a_valley(workspace, result)
        return self._with_steps_scanned(workspace, result, scaling=scaling, **panel)

    def _with_steps_scanned(self, workspace: Workspace, result: Result, **panel: Any) -> Result:
        """`leve`, in turn with a scan of each step's position, which has no derivative."""
        for _ in range(_MOST_SCANS):
            if not (steps := steps_of(self.misfit, workspace)):
                break
            before = workspace.value()
            for i, step in steps.items():
                here = Step(self.misfit, workspace, i, step.direction)  # after the others' moves
                workspace.table = workspace.table.at(here.best_point())
            smooth = workspace.branch(workspace.table.with_fixed(steps))
            result = run_named(smooth, "leve", **panel)
            workspace.table = workspace.table.at(smooth.table.values)
            if result.status == Status.FIXED:
                message = "no neighbouring gap between rows fits the step better"
                result = replace(result, status=Status.X, success=True, message=message)
            if not result.fun < before * (1 - _CLEARLY):
                break
        return result

    def _adopt(self, side: Workspace, result: Result, note: str) -> Result:
        if not (self.misfit.has_events or self.misfit.costly):
            side = self._named_as_at_start(side)
        self.workspace.table, self.workspace.derived = side.table, side.derived
        self.notes.append(note)
        return replace(result, x=side.table.values)

    def _named_as_at_start(self, side: Workspace) -> Workspace:
        """Another try may find the same fit with two peaks or decays exchanged."""
        table = side.table
        if ties_of(side.problem) or side.problem.constraints or self.misfit.priors:
            return side
        movable = table.free & np.isinf(table.lower) & np.isinf(table.upper)
        linear = self._search_from(self._start).linear
        x = ordered(self.misfit, table.values, movable, linear, self._start)
        return side if np.array_equal(x, table.values) else side.branch(table.at(x))

    def _search(self, unknown: Mask, near: Vector | None = None) -> Vector:
        return best_start(self.misfit, self.workspace, unknown, self.seed, self.progress, near)


def _is_better(new: Result, old: Result) -> bool:
    """Clearly lower, or as low and with a verdict that the old one lacked."""
    if math.isnan(new.fun) or math.isnan(old.fun):
        return not math.isnan(new.fun)
    if Status.UNBOUNDED in (new.status, old.status):  # a density's spike, which is no fit
        return new.status != Status.UNBOUNDED
    tie = _CLEARLY * abs(old.fun)
    return new.fun < old.fun - tie or (
        _is_determined(new) > _is_determined(old) and new.fun <= old.fun + tie
    )


def _is_determined(result: Result) -> bool:
    return result.success and result.status != Status.SINGULAR


def _fault(result: Result) -> str:
    if result.status == Status.UNDEFINED:
        return "the model is undefined at the start"
    ending = "at a poor minimum" if _is_determined(result) else f"({result.status})"
    return f"the fit first stopped {ending} with {result.fun:.6g}"
