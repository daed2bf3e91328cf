"""What a run yields on its way, why it stops, and what it leaves."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any, NamedTuple, Self

import numpy as np

from merlin.engine.table import Table
from merlin.numerics.arrays import Matrix, Vector
from merlin.reports.lines import Line, aligned, printable, table_lines
from merlin.reports.report import Report, data_frame

_MOST_ROWS = 20  # of a report's table
_MOST_MULTIPLIERS = _MOST_MINIMA = 8


class Status(StrEnum):
    """Why a run stopped. Each member equals its word: `result.status == "stalled"`."""

    GRADIENT = "gradient"
    X = "x"
    F = "f"
    TARGET = "target"
    ROOT = "root"
    SINGULAR = "singular"
    STALLED = "stalled"
    UNBOUNDED = "unbounded"
    CALLS = "calls"
    ITERATIONS = "iterations"
    TIME = "time"
    INTERRUPTED = "interrupted"
    UNDEFINED = "undefined"
    FIXED = "fixed"
    INFEASIBLE = "infeasible"

    def __repr__(self) -> str:
        return repr(self.value)

    @property
    def meaning(self) -> str:
        """A few words for people. The value alone, such as `x`, is for programs."""
        return _MEANINGS[self]


_MEANINGS = {
    Status.GRADIENT: "gradient near zero",
    Status.X: "parameters settled",
    Status.F: "f settled",
    Status.TARGET: "target reached",
    Status.ROOT: "root found",
    Status.SINGULAR: "flat direction",
    Status.STALLED: "no further progress",
    Status.UNBOUNDED: "f falls without limit",
    Status.CALLS: "call limit",
    Status.ITERATIONS: "iteration limit",
    Status.TIME: "time limit",
    Status.INTERRUPTED: "interrupted",
    Status.UNDEFINED: "f undefined",
    Status.FIXED: "all parameters fixed",
    Status.INFEASIBLE: "constraints not met",
}


class Point(NamedTuple):
    """The free parameters and the function's value there."""

    x: Vector
    f: float


OUT_OF_BUDGET = (Status.CALLS, Status.TIME)
"""The ends that come from `noc` or `time`, and so say nothing against a minimum found before."""


class Stop(NamedTuple):
    """Why a minimizer ended. `success` asks for evidence of a minimum, or the target reached."""

    status: Status
    message: str
    success: bool = False


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where `count` runs ended. Without `success`, none of them had evidence of a minimum."""

    x: Vector
    fun: float
    count: int
    success: bool
    status: Status

    def __repr__(self) -> str:
        verdict = f"{'' if self.success else 'not '}converged ({self.status.meaning})"
        return f"Minimum(x={self.x}, fun={self.fun:.12g}, count={self.count}, {verdict})"


class SearchEnd(Stop):
    """Why a search ended, with the distinct minima that its runs found."""

    minima: tuple[Minimum, ...] = ()
    starts = 0

    @classmethod
    def of(cls, stop: Stop, minima: Iterable[Minimum], starts: int) -> Self:
        end = cls(*stop)
        end.minima, end.starts = tuple(minima), starts
        return end


Iterates = Generator[Point, None, Stop]


class Progress(NamedTuple):
    """One iteration, with all N parameters and the function calls spent of those allowed."""

    iteration: int
    x: Vector
    f: float
    calls: int
    noc: int


@dataclass(frozen=True)
class Observer:
    """The callbacks of a run. `progress` may end it by raising StopIteration."""

    progress: Callable[[Progress], None] | None = None
    note: Callable[[str], None] | None = None
    warning: Callable[[str], None] | None = None


class Halt(BaseException):
    """Ends a run from inside a call. Not an Exception, so that no minimizer swallows it."""

    def __init__(self, stop: Stop, gate: object = None) -> None:
        super().__init__(stop)
        self.stop, self.gate = stop, gate


@dataclass(slots=True)
class Calls:
    """How often each of the user's routines was called."""

    function: int = 0
    gradient: int = 0
    hessian: int = 0
    jacobian: int = 0

    def __sub__(self, other: Self) -> Self:
        return type(self)(
            self.function - other.function,
            self.gradient - other.gradient,
            self.hessian - other.hessian,
            self.jacobian - other.jacobian,
        )


@dataclass(frozen=True, eq=False, repr=False)
class Result(Report):
    """The lowest point that a run saw and how the run ended, under SciPy's field names.

    `njev` counts calls of the gradient and of the Jacobian. `notes` has a line for each decision
    that the run took, and `history` the pair (function calls, f) for each new lowest value.
    `minimize` and `least_squares` also give `jac`, `hess_inv` and `residuals` where they know them.

    With constraints it is the lowest feasible point, or else the least infeasible. `violation` is
    the most by which one is broken. At a checked minimum, `multipliers` has for each row the change
    of f for a unit rise of its limit.
    """

    x: Vector
    fun: float
    success: bool
    status: Status
    message: str
    nfev: int
    njev: int
    nhev: int
    nit: int
    method: str
    names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    history: tuple[tuple[int, float], ...] = ()
    jac: Vector | Matrix | None = None
    hess_inv: Matrix | None = None
    residuals: Vector | None = None
    violation: float = 0.0
    feasible: bool = True
    multipliers: Vector | None = None
    _table: Table | None = None  # tells the report what is fixed or on a bound

    _ITERATION = "iteration"  # what `nit` counts

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: feasible results by f, then the others by their violation."""
        if math.isnan(self.fun):
            return math.inf, math.inf
        return 0.0 if self.feasible else self.violation, self.fun

    @property
    def cost(self) -> float:
        """Half of `fun`: SciPy's figure for a sum of squares."""
        return self.fun / 2

    @property
    def words(self) -> dict[str, str]:
        """The word of each parameter that is a choice among words, by its name."""
        return {} if self._table is None else self._table.words

    def keys(self) -> list[str]:
        return [entry.name for entry in fields(self) if not entry.name.startswith("_")]

    def __contains__(self, key: object) -> bool:
        return key in self.keys()

    def __getitem__(self, key: str) -> Any:
        if key not in self and key != "cost":
            raise KeyError(key)
        return getattr(self, key)

    def get(self, key: str, default: Any = None) -> Any:
        return getattr(self, key) if key in self else default

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each parameter: its `value`, and a `remark`."""
        rows = [(self._label(i), x, self._remark(i)) for i, x in enumerate(self.x.tolist())]
        return data_frame(("parameter", "value", "remark"), rows)

    def _lines(self) -> Iterator[Line]:
        yield Line(f"{self.method}: f = {self.fun:.12g}", "heading")
        yield from self._parameter_lines()
        if not self.feasible:
            yield Line(f"a constraint is broken by {self.violation:.3g}", "warning")
        elif self.multipliers is not None and len(self.multipliers):
            first = ", ".join(f"{m + 0.0:.4g}" for m in self.multipliers[:_MOST_MULTIPLIERS])
            more = ", ..." * (len(self.multipliers) > _MOST_MULTIPLIERS)
            yield Line(f"the constraints are met, with multipliers {first}{more}")
        yield from self._details()
        counts = (
            (self.nit, self._ITERATION + "{}"),
            (self.nfev, "call{} of f"),
            (self.njev, "call{} of its derivatives"),
            (self.nhev, "call{} of its Hessian"),
        )
        spent = [f"{n:,} {noun.format('s' * (n > 1))}" for n, noun in counts if n]
        yield from [Line(", ".join(spent), "faint")] * bool(spent)
        yield verdict_line(Stop(self.status, self.message, self.success))

    def _details(self) -> Iterator[Line]:
        """What a special kind of result adds to the report."""
        return iter(())

    def _parameter_lines(self) -> Iterator[Line]:
        """Of many parameters, those on a bound are sure of a place, unless they are many too."""
        bounded = np.zeros(len(self.x), bool)
        if (table := self._table) is not None:
            bounded = table.free & ((table.values == table.lower) | (table.values == table.upper))
        preferred = bounded & (bounded.sum() <= _MOST_ROWS)
        shown = np.sort(np.argsort(~preferred, kind="stable")[:_MOST_ROWS]).tolist()
        rows = [(printable(self._label(i)), f"{self.x[i]:.10g}", self._remark(i)) for i in shown]
        for i, text in zip(shown, aligned(rows, "<><"), strict=True):
            yield Line(text, "warning" if bounded[i] else "", True)
        if hidden := len(self.x) - len(shown):
            unseen = int(bounded.sum() - bounded[shown].sum())
            more = f"{hidden:,} more" + f", {unseen:,} of them on a bound" * bool(unseen)
            yield Line(f"  and {more}; `x` has them all", "faint")

    def _label(self, i: int) -> str:
        return self.names[i] if self.names else f"x[{i}]"

    def _remark(self, i: int) -> str:
        if (table := self._table) is None:
            return ""
        if word := table.word(i):
            return printable(word) + ", fixed" * (not table.free[i])
        if not table.free[i]:
            return "fixed"
        sides = {table.lower[i]: "on its lower bound", table.upper[i]: "on its upper bound"}
        return sides.get(table.values[i], "")


@dataclass(frozen=True, eq=False, repr=False)
class Search(Result):
    """A Result with the distinct minima, lowest first. `nit` counts the local runs."""

    minima: tuple[Minimum, ...] = ()

    _ITERATION = "start"

    def _details(self) -> Iterator[Line]:
        if not self.minima:
            return
        rows = [["minimum", "f", "times found", ""]]
        for k, one in enumerate(self.minima[:_MOST_MINIMA]):
            doubt = "" if one.success else f"not converged ({one.status.meaning})"
            rows.append([f"minima[{k}]", f"{one.fun:.12g}", str(one.count), doubt])
        yield from (Line(""), *table_lines(rows, "<>><"))
        if hidden := len(self.minima[_MOST_MINIMA:]):
            yield Line(f"  and {hidden:,} higher", "faint")


def verdict_line(stop: Stop) -> Line:
    words = f"converged ({stop.status.meaning}): {printable(stop.message)}"
    return Line(words, "good") if stop.success else Line(f"not {words}", "warning")
