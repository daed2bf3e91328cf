"""The gate through which every call of the user's code passes."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from merlin.engine.accuracy import Accuracy
from merlin.engine.constraints import Rows
from merlin.engine.feasibility import Feasibility
from merlin.engine.problem import Answer, Evaluation, Kind, Problem, Runner, invoke
from merlin.engine.residuals import Form, broadcasting_warning, read_residuals
from merlin.engine.result import Calls, Halt, Status, Stop
from merlin.engine.scales import Scales
from merlin.engine.table import Table
from merlin.errors import MerlinError, UserCodeError
from merlin.numerics.arrays import EPS, Vector, same
from merlin.numerics.box import Box
from merlin.numerics.linear.forms import AnyMatrix

_UNBOUNDED = -1e150
_TIE = 64 * EPS  # of f: the rounding of a sum of many terms
_FEW_POINTS, _MOST_AT_ONCE = 4, 1 << 17  # between these, a copy of a batch pays for itself
_MOST_REMEMBERED = 1 << 24  # numbers in points and answers: 128 MB
_COUNTERS = {"gradient": "gradient", "hessian": "hessian", "jacobian": "jacobian",
             "linearization": "jacobian"}  # fmt: skip


class Sample(NamedTuple):
    """A call's outcome. `f` is infinite where the function is undefined."""

    x: Vector
    f: float
    residuals: Vector | None = None
    form: Form | None = None
    gradient: Vector | None = None  # for all the parameters, if it came with f
    rows: Rows | None = None  # the constraints, if the problem has any

    @property
    def constraints(self) -> Vector:
        assert self.rows is not None
        return self.rows.values

    @property
    def feasible(self) -> bool:
        return self.f < math.inf if self.rows is None else self.rows.feasible

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: feasible points by f, then the others by their violation."""
        if self.feasible:
            return 0.0, self.f
        return self.rows.violation if self.rows else math.inf, self.f


_new_sample = partial(tuple.__new__, Sample)


@dataclass(frozen=True)
class Limits:
    calls: float = math.inf
    target: float = -math.inf
    seconds: float = math.inf
    trials: float = math.inf
    """Of the calls that are not made for differences."""


class Memory:
    """The answers that a run with discrete parameters has paid for, as far as there is room."""

    def __init__(self) -> None:
        self.answers: dict[tuple[Kind, bytes], Answer] = {}
        self._room = _MOST_REMEMBERED

    def keep(self, key: tuple[Kind, bytes], answer: Answer) -> None:
        parts = (answer.of_f, *answer.rows) if isinstance(answer, Evaluation) else (answer,)
        self._room -= len(key[1]) // 8 + sum(getattr(part, "size", 1) for part in parts)
        if self._room >= 0:
            self.answers[key] = answer


class Gate:
    """Hides fixed parameters, counts calls, holds the budget and remembers the best point: the
    lowest that is feasible or, until there is one, the least infeasible.

    Points hold the free parameters only. Reaching a limit raises Halt, which the driver catches.
    With discrete parameters, a point is moved to the nearest allowed one, and paid for only once.
    """

    def __init__(
        self,
        problem: Problem,
        table: Table,
        tally: Calls,
        limits: Limits,
        runner: Runner | None,
        by_residuals: bool,
    ) -> None:
        self.problem, self.table, self.tally, self.runner = problem, table, tally, runner
        self.free = np.flatnonzero(table.free)
        self.n = len(self.free)
        self._all_free = self.n == len(table)
        self.box = Box(table.lower[self.free], table.upper[self.free])
        self.domains = table.allowed(self.free)
        self.memory = Memory() if self.domains else None
        self.best = self.latest = Sample(table.values[self.free], math.inf)
        self.history: list[tuple[int, float]] = []
        self.steps = table.steps[self.free]
        self.scales = Scales(self.best.x, self.box, self.steps)
        if problem.accuracy.step is not None:
            self.scales.resolution = self.for_free(problem.accuracy.step, "step")
        self.accuracy = Accuracy(problem.accuracy, problem.residuals is not None)
        self.feasibility = Feasibility(problem.constraints, table) if problem.constraints else None
        self.on_warning: Callable[[str], None] | None = None
        self.spent = self.differenced = 0
        self._routine: Kind = (
            "residuals" if by_residuals else "pair" if problem.pair else "objective"
        )
        self._kind = problem.with_constraints(self._routine)
        self._strictly_feasible: Sample | None = None
        self._tally_before, self._began = replace(tally), time.monotonic()
        self.limit(limits)

    # Limits

    def limit(self, limits: Limits) -> None:
        self.limits, self.deadline = limits, self._began + limits.seconds
        self._most = min(limits.calls, limits.trials + self.differenced)
        self._halt_below = max(limits.target, _UNBOUNDED)

    def allow_any_value(self) -> None:
        self._halt_below = -math.inf

    @property
    def calls(self) -> Calls:
        """The calls made since this gate was opened."""
        return self.tally - self._tally_before

    @property
    def cost(self) -> int:
        """The calls of all the routines together."""
        calls = self.calls
        return calls.function + calls.gradient + calls.jacobian + calls.hessian

    @property
    def left(self) -> float:
        return self._most - self.spent

    @contextmanager
    def differencing(self) -> Iterator[None]:
        """Calls in this block do not count as trials."""
        most, spent, before = self._most, self.spent, self.differenced
        self._most = self.limits.calls
        try:
            yield
        finally:
            self.differenced = before + self.spent - spent
            self._most = min(most + self.spent - spent, self.limits.calls)

    def check_target(self) -> None:
        """Halt if the lowest value has passed the target, or every plausible minimum."""
        f = self.best.f if self.best.feasible else math.inf
        if f <= self.limits.target:
            message = f"f = {f:.6g} has reached the target, {self.limits.target:.6g}"
            raise Halt(Stop(Status.TARGET, message, success=True), self)
        if f <= self._halt_below:
            message = f"f fell to {f:.3g}; check the sign of f or set bounds"
            raise Halt(Stop(Status.UNBOUNDED, message), self)

    def check_clock(self) -> None:
        if self.deadline < math.inf and time.monotonic() > self.deadline:
            raise self.out_of_time()

    def out_of_time(self) -> Halt:
        message = f"the {self.limits.seconds:g} s allowed have passed; run again or raise time"
        return Halt(Stop(Status.TIME, message), self)

    def out_of_calls(self) -> Halt:
        most, name = self.limits.calls, "noc"
        if self._most < most:
            most, name = self.limits.trials, "max_nfev"
        message = f"all {most:.0f} calls allowed are spent; run again or raise {name}"
        return Halt(Stop(Status.CALLS, message), self)

    # Parameters

    def whole(self, x: Vector) -> Vector:
        """A new array of all the parameters, the fixed ones included."""
        if self.domains.of:
            x = self.domains.snap(x)
        if self._all_free:
            return x.copy()
        everything = self.table.values.copy()
        everything[self.free] = x
        return everything

    def free_table(self, x: Vector) -> Table:
        """Of the free parameters alone, under the names that they have here."""
        names = tuple(map(self.table.label, self.free.tolist()))
        lower, upper = self.box.lower.copy(), self.box.upper.copy()
        return Table(x.copy(), names, np.zeros(self.n, bool), lower, upper, self.steps)

    def for_free(self, given: Any, noun: str) -> Vector:
        """From one number, or one for each of all the parameters."""
        if np.size(given) not in (1, len(self.table)):
            raise MerlinError(f"give one {noun}, or {len(self.table)}, one a parameter")
        return np.broadcast_to(np.asarray(given, float), len(self.table))[self.free]

    def label(self, index: int) -> str:
        """The name of a free parameter."""
        return self.table.label(int(self.free[index]))

    # Values

    def value(self, x: Vector) -> float:
        """f at x, or infinity where it is undefined."""
        return self.sample(x).f

    def values(self, points: Sequence[Vector]) -> Vector:
        """f at each of several points, which workers evaluate at once."""
        return np.array([sample.f for sample in self.samples(points)])

    def sample(self, x: Vector) -> Sample:
        if self.runner is not None or self.memory or not self._admits(x):
            return self.samples([x])[0]
        if self.spent >= self._most:
            raise self.out_of_calls()
        self._count_call()
        answer = invoke(self.problem, self._kind, self.whole(x))
        if type(answer) is float and self.feasibility is None:  # as `_record`, in half its time
            sample = self.latest = _new_sample((x.copy(), answer, None, None, None, None))
            if answer < self.best.f:
                self.best = sample
                self.history.append((self.spent, answer))
        else:
            sample = self._record(x, answer)
        if sample.f <= self._halt_below:
            self.check_target()
        return sample

    def samples(self, points: Sequence[Vector]) -> list[Sample]:
        """A batch runs to its end or the budget's, so workers make the calls of a serial run."""
        if self.domains and len(points):
            points = list(self.domains.snap(np.array(points)))
        calls = self._counted_once if self.memory else self._counted
        found = {k: self._record(points[k], a) for k, a in calls(self._kind, points)}
        self.check_target()
        return [found.get(k) or Sample(x, math.inf) for k, x in enumerate(points)]

    def distant_values(self, points: Sequence[Vector]) -> Vector:
        """f at points that only a check would visit, where any exception means undefined.

        One that ties with the lowest point to within rounding does not replace it.
        """
        found, near = np.full(len(points), math.inf), self.best
        for k, x in enumerate(points):
            with suppress(UserCodeError):
                found[k] = self.value(x)
        if near.f - _TIE * abs(near.f) <= self.best.f < near.f:
            self.adopt(near)
        return found

    def recall(self, x: Vector) -> Sample:
        """The sample at x, with no new call if x is the latest point or the lowest."""
        for known in (self.latest, self.best):
            if known.f < math.inf and np.array_equal(known.x, x):
                return known
        return self.sample(x)

    def adopt(self, sample: Sample) -> None:
        """Take a known sample as the best: one from another run, or a tie that is better."""
        has = "pair" if sample.gradient is not None else "objective"
        if self._routine != ("residuals" if sample.residuals is not None else has):
            return
        if self.domains:
            sample = sample._replace(x=self.domains.snap(sample.x))
        if self.feasibility is None:
            self.best = sample
        elif sample.rows is not None:
            self.feasibility.judged(self.whole(sample.x), *sample.rows[:2])  # lays out the rows
            self.best = sample

    def calibrate(self, at: Sample, jacobian: AnyMatrix) -> Sample:
        """Set the rows' tolerances from their derivatives at a point; return that, judged anew."""
        feasibility, noise = cast("Feasibility", self.feasibility), self.accuracy.row_noise
        feasibility.calibrate(at.x, at.constraints, jacobian, self.scales.typical, noise)
        at, best = (
            one._replace(rows=one.rows and feasibility.judged(one.x, *one.rows[:2]))
            for one in (at, self.best)
        )
        self._make_best(min(best, self._strictly_feasible or best, at, key=lambda one: one.rank))
        return at

    def terms(self, kind: Kind, points: Sequence[Vector], *at: Vector) -> list[Vector | None]:
        """Counted calls for residuals that are no samples: those that the general mode hides, or
        `tangent_residuals` `at` a point."""
        found: list[Vector | None] = [None] * len(points)
        for k, answer in self._counted(kind, points, *at):
            if answer is not None:
                terms = read_residuals(np.asanyarray(answer), self.best.form, self.problem.loss)[0]
                found[k] = terms if terms is not None and math.isfinite(terms @ terms) else None
        return found

    def constraint_values(self, points: Sequence[Vector]) -> list[Vector | None]:
        """The rows at each point, without a call of f unless that is what computes them."""
        if any(constraint.shares_call for constraint in self.problem.constraints):
            return [sample.rows and sample.rows.values for sample in self.samples(points)]
        self.check_clock()
        feasibility, answers = self.feasibility, self.answers("constraint_values", points)
        found = [
            feasibility and isinstance(a, Evaluation) and feasibility.rows(self.whole(x), a.rows)
            for x, a in zip(points, answers, strict=True)
        ]
        return [rows.values if isinstance(rows, Rows) else None for rows in found]

    # Derivatives

    def derivatives(self, kind: Kind, points: Sequence[Vector]) -> list[Vector | None]:
        """What a derivative routine gives at each point, for all the parameters."""
        if kind == "gradient" and self._routine == "pair":
            # Each is a call of f, counted and held to the budget, unless f was just called there.
            samples = [self.recall(points[0])] if len(points) == 1 else self.samples(points)
            self.tally.gradient += len(samples)
            return [sample.gradient for sample in samples]
        found: list[Vector | None] = [None] * len(points)
        wanted, counter = self._admitted(points), _COUNTERS[kind]
        answers = self.answers(kind, [points[k] for k in wanted])
        for k in wanted:
            self.check_clock()
            setattr(self.tally, counter, getattr(self.tally, counter) + 1)
            found[k] = cast("Vector | None", next(answers))
        return found

    def called_gradient(self, x: Vector) -> Vector | None:
        """`derivatives` for one gradient, without the cost of a batch."""
        direct = self.runner is None and self.deadline == math.inf and self._routine != "pair"
        if not (direct and (same(x, self.latest.x) or self._admits(x))):
            return self.derivatives("gradient", [x])[0]
        self.tally.gradient += 1
        return invoke(self.problem, "gradient", self.whole(x))  # type: ignore[no-any-return]

    def hessian_product(self, x: Vector, v: Vector) -> Vector:
        """The user's product of the Hessian at x with v; NaN if that is undefined."""
        self.check_clock()
        self.tally.hessian += 1
        n = len(self.table)
        direction = np.zeros(n)
        direction[self.free] = v
        answer = cast("Vector | None", next(self.answers("hessian_product", [x], direction)))
        if answer is None:
            return np.full(self.n, math.nan)
        if np.size(answer) != n:
            raise MerlinError(f"hessp must return {n} numbers, not {np.size(answer)}")
        return np.ravel(answer)[self.free]

    # Calls

    def answers(self, kind: Kind, points: Sequence[Vector], *more: Vector) -> Iterator[Answer]:
        """Uncounted. A routine that takes a second vector gets `more` joined to each point."""
        whole = (np.concatenate([self.whole(x), *more]) if more else self.whole(x) for x in points)
        if self.runner is None:
            return (invoke(self.problem, kind, x) for x in whole)
        return self.runner.answers(self.problem, kind, list(whole))

    def _counted(
        self, kind: Kind, points: Sequence[Vector], *at: Vector
    ) -> Iterator[tuple[int, Answer]]:
        """The place and the answer of each point that is admitted, as far as the budget goes."""
        wanted = self._admitted(points)
        afforded = wanted[: int(max(min(len(wanted), self.left), 0))]
        answers = self.answers(kind, [points[k] for k in afforded], *map(self.whole, at))
        for k in afforded:
            self._count_call()
            yield k, next(answers)
        if len(afforded) < len(wanted):
            self.check_target()
            raise self.out_of_calls()

    def _counted_once(self, kind: Kind, points: Sequence[Vector]) -> Iterator[tuple[int, Answer]]:
        """As `_counted`, but with no call for a point that is remembered or repeated."""
        memory = cast("Memory", self.memory)
        places: dict[tuple[Kind, bytes], list[int]] = {}
        for k, x in enumerate(points):
            places.setdefault((kind, self.whole(x).tobytes()), []).append(k)
        fresh = [key for key in places if key not in memory.answers]
        for key in filter(memory.answers.__contains__, places):
            yield from ((k, memory.answers[key]) for k in places[key])
        for j, answer in self._counted(kind, [points[places[key][0]] for key in fresh]):
            memory.keep(fresh[j], answer)
            yield from ((k, answer) for k in places[fresh[j]])

    def _admitted(self, points: Sequence[Vector]) -> Sequence[int]:
        """The places of those that `_admits`, all at once if that is quicker."""
        if len(points) > _FEW_POINTS and len(points) * self.n <= _MOST_AT_ONCE:
            stacked = np.array(points)
            if np.isfinite(stacked).all() and self.box.contains(stacked):
                return range(len(points))
        return [k for k, x in enumerate(points) if self._admits(x)]

    def _admits(self, x: Vector) -> bool:
        """A point that has overflowed counts as undefined; one outside the bounds is a fault."""
        if not math.isfinite(x.dot(x)) and not np.isfinite(x).all():
            return False
        if self.box.bounded and not self.box.contains(x):
            raise MerlinError("the minimizer asked for a point outside the bounds")
        return True

    def _count_call(self) -> None:
        if self.deadline < math.inf and self.spent:
            self.check_clock()
        self.spent += 1
        self.tally.function += 1

    def _record(self, x: Vector, answer: Answer) -> Sample:
        computed: Sequence[Vector] = ()
        if isinstance(answer, Evaluation):
            answer, computed = answer
        if answer is None:
            return Sample(x, math.inf)
        sample = Sample(x.copy(), answer) if isinstance(answer, float) else self._read(x, answer)
        if self.feasibility is not None and sample.f < math.inf:
            return self._with_rows(sample, self.feasibility.rows(self.whole(x), computed))
        if sample.f < math.inf:
            self.latest = sample
        if sample.f < self.best.f:
            self.best = sample
            self.history.append((self.spent, sample.f))
        return sample

    def _with_rows(self, sample: Sample, rows: Rows | None) -> Sample:
        if rows is None:
            return Sample(sample.x, math.inf)
        sample = self.latest = Sample(*sample[:-1], rows)
        strict = self._strictly_feasible  # it stays feasible, however the tolerances change
        if not rows.violation and (strict is None or sample.f < strict.f):
            self._strictly_feasible = sample
        if sample.rank < self.best.rank:
            self._make_best(sample)
        return sample

    def _make_best(self, sample: Sample) -> None:
        self.best = sample
        if sample.feasible and (not self.history or sample.f < self.history[-1][1]):
            self.history.append((self.spent, sample.f))

    def _read(self, x: Vector, answer: Vector) -> Sample:
        """The answer is f with its gradient, or the residuals."""
        if self._routine == "pair":
            return Sample(x.copy(), float(answer[0]), gradient=answer[1:])
        first = self.best.form is None
        if first and self.on_warning and (warning := broadcasting_warning(answer)):
            self.on_warning(warning)
        terms, form = read_residuals(answer, self.best.form, self.problem.loss)
        if terms is None or not math.isfinite(f := float(terms.dot(terms))):
            return Sample(x, math.inf)
        return Sample(x.copy(), f, terms, form)
