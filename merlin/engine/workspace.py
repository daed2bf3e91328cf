"""The state that outlasts a run: problem, table, modes, counters and what was derived."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np

from merlin.engine.evaluator import Derived, Evaluator, Modes
from merlin.engine.gate import Limits
from merlin.engine.options import Options
from merlin.engine.problem import Problem, Runner
from merlin.engine.result import Calls
from merlin.engine.table import Table
from merlin.errors import MerlinError
from merlin.numerics.arrays import Vector


class Workspace:
    """One problem and its parameter table. Assigning either drops what no longer holds."""

    def __init__(
        self,
        problem: Problem,
        table: Table | None = None,
        modes: Modes | None = None,
        runner: Runner | None = None,
        calls: Calls | None = None,
    ) -> None:
        if table is None:
            table = Table.create(problem.x0, problem.names, problem.bounds)
            table = table.with_discrete(problem.integrality, problem.choices)
        self._problem, self._table = problem, _settled(problem, table)
        self._modes, self.runner, self.calls = modes or Modes(), runner, calls or Calls()
        self.derived = Derived()
        self.calls_at_reset = Calls()

    @property
    def problem(self) -> Problem:
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        self._table = _settled(problem, self._table)
        self._problem, self.derived = problem, Derived()

    @property
    def table(self) -> Table:
        return self._table

    @table.setter
    def table(self, table: Table) -> None:
        table = _settled(self._problem, table)
        old, self._table = self._table, table
        columns = ("values", "fixed", "lower", "upper")
        same = all(np.array_equal(getattr(old, c), getattr(table, c)) for c in columns)
        if not same or old.domains != table.domains:
            sample = self.derived.sample if np.array_equal(old.values, table.values) else None
            self.derived = Derived(sample and sample._replace(x=table.values[table.free]))

    @property
    def modes(self) -> Modes:
        return self._modes

    @modes.setter
    def modes(self, modes: Modes) -> None:
        Evaluator(self.problem, self.table, modes, Calls(), Limits())  # refuses impossible modes
        if modes.sos != self._modes.sos:
            self.derived = Derived()
        self._modes, self.derived.gradient = modes, None

    @property
    def calls_since_reset(self) -> Calls:
        return self.calls - self.calls_at_reset

    def reset_calls(self) -> None:
        self.calls_at_reset = replace(self.calls)

    def branch(self, table: Table | None = None) -> "Workspace":
        """A workspace for side runs. It shares the counters and leaves this point where it is."""
        other = Workspace(self.problem, self.table, self.modes, self.runner, self.calls)
        other.derived.sample = self.derived.sample
        if table is not None:
            other.table = table
        return other

    def smooth(self) -> "Workspace":
        """This one, or a branch with the integers and choices fixed, for work with derivatives."""
        table = self.table
        if not (table.has_domains and (table.free & table.discrete).any()):
            return self
        return self.branch(table.with_fixed(np.flatnonzero(table.discrete).tolist()))

    @classmethod
    def of(cls, evaluator: Evaluator, table: Table | None = None) -> Self:
        """As `branch`, from inside a run, which sees only its evaluator."""
        table = evaluator.table if table is None else table
        return cls(evaluator.problem, table, evaluator.modes, evaluator.runner, evaluator.tally)

    def move_to_best(self, evaluator: Evaluator) -> None:
        """Go to a run's lowest point, with what it knew there."""
        if (best := evaluator.best).f == math.inf:
            return
        self.table = self.table.at(evaluator.whole(best.x))
        derived, multipliers = self.derived, evaluator.at_best(evaluator.multipliers)
        derived.sample, derived.curvature = best, evaluator.curvature or derived.curvature
        derived.multipliers = None if multipliers is None else multipliers + 0.0
        if (gradient := evaluator.at_best(evaluator.known_gradient)) is not None:
            derived.gradient = gradient

    def evaluator(self, limits: Limits | None = None, options: Options | None = None) -> Evaluator:
        """An evaluator at the current point. What it finds does not change the workspace."""
        state = self.problem, self.table, self.modes, self.calls
        evaluator = Evaluator(*state, limits or Limits(), self.runner, options)
        if self.derived.sample is not None and self.derived.sample.f < math.inf:
            evaluator.adopt(self.derived.sample)
        return evaluator

    @contextmanager
    def exploring(self) -> Iterator[Evaluator]:
        """An evaluator for work outside a run, where no value is too low and NumPy keeps quiet."""
        if warning := self.table.inside()[1]:
            raise MerlinError(f"the point is outside its bounds; a run would have {warning}")
        evaluator = self.evaluator()
        evaluator.allow_any_value()
        with np.errstate(all="ignore"):
            yield evaluator

    def value(self) -> float:
        """f at the current point, or NaN if it is undefined or outside the bounds."""
        if self.derived.sample is None:
            if self.table.inside()[1]:
                return math.nan
            with self.exploring() as evaluator:
                self.derived.sample = evaluator.sample(evaluator.best.x)
        return self.derived.sample.f if self.derived.sample.f < math.inf else math.nan

    def defined_value(self) -> float:
        """f at the current point, for work that cannot go on without it."""
        if math.isnan(f := self.value()):
            raise MerlinError("f is undefined here, or the point is outside its bounds")
        return f

    def gradient(self) -> Vector:
        """∇f at the current point for all N parameters, with NaN for fixed or discrete ones."""
        if (smooth := self.smooth()) is not self:
            return smooth.gradient()
        whole = np.full(len(self.table), math.nan)
        if self.derived.gradient is None and self.table.free.any():
            f = self.defined_value()
            with self.exploring() as evaluator:
                self.derived.gradient = evaluator.gradient(evaluator.best.x, f)
        whole[self.table.free] = self.derived.gradient
        return whole

    def constraint_fields(self) -> dict[str, Any]:
        """What a Result at the current point says of the constraints."""
        if not self.problem.constraints:
            return {}
        rows = self.derived.sample.rows if self.derived.sample else None
        return {
            "violation": rows.violation if rows else math.nan,
            "feasible": bool(rows and rows.feasible),
            "multipliers": self.derived.multipliers,
        }

    def residuals(self) -> Vector:
        """The residuals at the current point."""
        self.defined_value()
        with self.exploring() as evaluator:
            residuals = evaluator.residuals(evaluator.best.x)
        if residuals is None:
            raise MerlinError("the residuals are undefined at this point")
        return residuals


def _settled(problem: Problem, table: Table) -> Table:
    return problem.settle(table) if problem.settle else table
