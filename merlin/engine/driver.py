"""The driver runs any minimizer: it owns limits, interrupts and callbacks, and the Result.

A run may start others. A `child` works on the same problem, and a `nested` run on one that is
derived from it. Either way their calls are the parent's, and so are their limits.
"""

import math
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from merlin.engine.differencing.derivative_test import drop_wrong_derivatives
from merlin.engine.evaluator import Derived, Evaluator
from merlin.engine.gate import Limits, Sample
from merlin.engine.options import Options
from merlin.engine.panel import Settings
from merlin.engine.problem import Problem
from merlin.engine.registry import MINIMIZERS, Minimizer
from merlin.engine.result import (
    Halt,
    Iterates,
    Observer,
    Point,
    Progress,
    Result,
    Search,
    SearchEnd,
    Status,
    Stop,
)
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.numerics import interruptible
from merlin.numerics.arrays import Vector
from merlin.numerics.linear.forms import diagonal_matrix, norms_of_columns

_RUNAWAY = 1e40  # times the start's size
_BETWEEN_CHECKS = 16  # iterations between two checks for a parameter that has gone so far
_MOST_UNEVEN = 100.0  # times its size: a parameter with no effect at the start may have one later
_INTERRUPTED = Stop(Status.INTERRUPTED, "interrupted; the lowest point so far is kept")
ENDINGS = (Halt, KeyboardInterrupt, interruptible.OutOfTime)
"""What ends a run from outside its method. `ending` gives the Stop for each."""


class Supervisor(ABC):
    """A runner that must know where a run begins and ends."""

    @abstractmethod
    def supervise(
        self, workspace: Workspace, settings: Settings, run: Callable[[], Result]
    ) -> Result:
        """Call `run`, and give its result."""


def default_noc(n: int) -> int:
    return 10_000 * (n + 1)


def run(
    workspace: Workspace,
    minimizer: Minimizer,
    settings: Settings,
    observer: Observer | None = None,
    options: Options | None = None,
) -> Result:
    """Minimize from the current point, and move it to the lowest one seen however the run ends.

    `settings` holds a value for every keyword of the minimizer's panel.
    """
    go = partial(_run, workspace, minimizer, settings, observer or Observer(), options or Options())
    runner = workspace.runner
    return runner.supervise(workspace, settings, go) if isinstance(runner, Supervisor) else go()


def run_named(workspace: Workspace, method: str, /, **panel: Any) -> Result:
    """One of several runs, so that an interrupt goes on up and ends them all."""
    minimizer = MINIMIZERS[method]
    result = run(workspace, minimizer, minimizer.panel.settings(panel))
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def require_suitable(workspace: Workspace, minimizer: Minimizer) -> None:
    """Refuse a method that cannot keep to the domains, or needs residuals and has none."""
    if not minimizer.keeps_domains:
        workspace.table.require_real(
            f"{minimizer.name} cannot vary integers or choices, as auto and global can"
        )
    if minimizer.needs_residuals and not workspace.evaluator().has_residuals:
        lack = "the mode is general" if workspace.problem.is_sum_of_squares else "there are none"
        raise MerlinError(f"{minimizer.name} works on residuals, but {lack}; try bfgs or auto")


def child(
    parent: Evaluator,
    branch: Workspace,
    minimizer: Minimizer,
    settings: Settings,
    calls: float = math.inf,
    origin: Point | None = None,
) -> Result:
    """A whole run on a branch of the parent's problem, with at most so many calls."""
    if parent.left < 1:
        raise parent.out_of_calls()
    settings = {**settings, **child_limits(parent, min(max(calls, 1), parent.left))}
    options = replace(parent.options, origin=origin, trials=math.inf, memory=parent.memory)
    made, result = branch.calls.function, None
    try:
        result = run(branch, minimizer, settings, Observer(warning=parent.on_warning), options)
    finally:
        end = seen_by(parent, branch)
        parent.absorb(end, branch.calls.function - made, result.history if result else ())
    end_with_child(parent, result)
    return result


def seen_by(parent: Evaluator, branch: Workspace) -> Derived:
    """What a branch knows, over the parent's free parameters, of which it may have fixed some."""
    derived = branch.derived
    if derived.sample is None or len(derived.sample.x) == parent.n:
        return derived
    sample = derived.sample._replace(x=branch.table.values[parent.free])
    return Derived(sample, multipliers=derived.multipliers)


def child_limits(parent: Evaluator, calls: float | None) -> dict[str, Any]:
    """The settings that hold a child to its share of the calls, and to the parent's limits."""
    seconds = max(parent.deadline - time.monotonic(), 0.0)
    return {
        "noc": calls and int(min(calls, 2.0**62)),
        "time": seconds if seconds < math.inf else None,
        "target": parent.limits.target,
    }


def end_with_child(parent: Evaluator, result: Result) -> None:
    """Halt the parent, with its own message, if the child's end is its end too."""
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if result.status == Status.TIME:
        raise parent.out_of_time()
    parent.check_target()


def nested(evaluator: Evaluator, minimizer: Minimizer, settings: Settings) -> Iterates:
    """The iterates of a run on `evaluator.derived_problem`. Its own limits end only this run."""
    try:
        return (yield from _iterates(evaluator, minimizer, settings))
    except Halt as halt:
        if halt.gate is not evaluator:
            raise
        return halt.stop


def ending(evaluator: Evaluator, end: BaseException) -> Stop:
    if isinstance(end, interruptible.OutOfTime):
        return evaluator.out_of_time().stop
    return end.stop if isinstance(end, Halt) else _INTERRUPTED


def _run(
    workspace: Workspace,
    minimizer: Minimizer,
    settings: Settings,
    observer: Observer,
    options: Options,
) -> Result:
    require_suitable(workspace, minimizer)
    workspace.table, warning = workspace.table.inside()
    if warning and observer.warning:
        observer.warning(f"the start was {warning}")
    evaluator = workspace.evaluator(_limits(workspace, minimizer, settings, options), options)
    evaluator.observe(observer)
    evaluator.reuse(workspace.derived, settings.get("useg", 0), settings.get("useh", 0))
    if evaluator.feasibility:
        evaluator.feasibility.allowed_violation = settings.get("violation")
    attempt = _Run(evaluator, minimizer, observer)
    token = interruptible.deadline.set(min(evaluator.deadline, interruptible.deadline.get()))
    try:
        with np.errstate(all="ignore"):
            stop = attempt.follow(settings)
    except ENDINGS as end:
        stop = ending(evaluator, end)
    finally:
        interruptible.deadline.reset(token)
        workspace.move_to_best(evaluator)
    return attempt.result(stop, workspace)


def _limits(
    workspace: Workspace, minimizer: Minimizer, settings: Settings, options: Options
) -> Limits:
    usual = math.inf if minimizer.is_search else default_noc(int(workspace.table.free.sum()))
    return Limits(
        calls=settings["noc"] or usual,
        target=-math.inf if settings["target"] is None else settings["target"],
        seconds=math.inf if settings["time"] is None else settings["time"],
        trials=options.trials,
    )


def _iterates(evaluator: Evaluator, minimizer: Minimizer, settings: Settings) -> Iterates:
    if minimizer.is_search and evaluator.n:  # it needs no start, and its runs keep the constraints
        return minimizer.method(evaluator, Point(*evaluator.best[:2]), settings)
    start = _first_sample(evaluator)
    if start.f == math.inf:
        raise Halt(
            Stop(Status.UNDEFINED, "f is undefined at the start; try another point"), evaluator
        )
    evaluator.check_target()
    if not evaluator.n:
        raise Halt(Stop(Status.FIXED, "every parameter is fixed; loose one to minimize"), evaluator)
    drop_wrong_derivatives(evaluator, start)
    point = Point(start.x.copy(), start.f)
    if evaluator.feasibility and not minimizer.keeps_constraints:
        return MINIMIZERS.constrained(minimizer, evaluator, point, settings)
    return minimizer.method(evaluator, point, settings)


def _first_sample(evaluator: Evaluator) -> Sample:
    """At the start or, if that breaks linear constraints, on them wherever f is defined there."""
    x, feasibility = evaluator.best.x, evaluator.feasibility
    may_move = evaluator.n and evaluator.options.projects and not evaluator.best.feasible
    if feasibility and may_move and not feasibility.meets_linear_rows(x):
        is_small = evaluator.n <= interruptible.QUICK_ORDER
        starts = feasibility.starts if is_small else partial(_sparse_starts, evaluator)
        for moved in starts(x, _units_of_a_move(evaluator)):
            if (sample := evaluator.recall(moved)).f < math.inf:
                evaluator.note("the start is moved towards the linear constraints, which it broke")
                return sample
    return evaluator.recall(x)


def _units_of_a_move(evaluator: Evaluator) -> Vector:
    """The sizes or, where a Jacobian tells, moves that change the residuals equally. A fitted peak
    then changes its height to meet a constraint, and does not leave its place."""
    x, sizes = evaluator.best.x, evaluator.sizes(evaluator.best.x)
    if not (evaluator.best.f < math.inf and evaluator.has_residuals and evaluator.exact_jacobian):
        return sizes
    effects = sizes * norms_of_columns(evaluator.linear_model(x).matrix)
    if not 0 < (usual := float(np.median(effects))) < math.inf:
        return sizes
    return np.asarray(sizes * np.clip(usual / effects, 1 / _MOST_UNEVEN, _MOST_UNEVEN))


def _sparse_starts(evaluator: Evaluator, x: Vector, sizes: Vector) -> Iterator[Vector]:
    """The first point on the linear rows that `interior` reaches, in search of the nearest."""
    start, weights = evaluator.whole(x), np.zeros(len(evaluator.table))
    weights[evaluator.free] = sizes**-2
    problem = Problem(
        lambda whole: float(weights @ (whole - start) ** 2) / 2,
        gradient=lambda whole: weights * (whole - start),
        hessian=lambda whole: diagonal_matrix(weights),
        constraints=tuple(c for c in evaluator.problem.constraints if c.matrix is not None),
    )
    limits = child_limits(evaluator, None) | {"target": sys.float_info.max}
    workspace, interior = Workspace(problem, evaluator.table), MINIMIZERS["interior"]
    result = run(
        workspace, interior, interior.panel.defaults() | limits, None, Options(projects=False)
    )
    end_with_child(evaluator, result)
    yield result.x[evaluator.free]


class _Run:
    """One run, from its first call to its Result."""

    def __init__(self, evaluator: Evaluator, minimizer: Minimizer, observer: Observer) -> None:
        self.evaluator, self.minimizer, self.observer = evaluator, minimizer, observer
        self.iterations = 0
        self._farthest = _RUNAWAY * np.maximum(np.abs(evaluator.best.x), 1.0)

    def follow(self, settings: Settings) -> Stop:
        """A search has its own meaning for `iter`, and gives the Stop however it ends."""
        iterates = _iterates(self.evaluator, self.minimizer, settings)
        most = None if self.minimizer.is_search else settings["iter"]
        try:
            while self.iterations != most:
                point = next(iterates)
                self.iterations += 1
                self._review(point)
        except StopIteration as end:
            return _checked_stop(self.minimizer.name, end.value)
        except ENDINGS as end:
            if not self.minimizer.is_search:
                raise
            try:
                iterates.throw(end)
            except StopIteration as last:
                return _checked_stop(self.minimizer.name, last.value)
        message = f"all {most} iterations allowed are done; run again or raise iter"
        return Stop(Status.ITERATIONS, message)

    def _review(self, point: Point) -> None:
        evaluator = self.evaluator
        if self.observer.progress:
            (x, f), noc = point, evaluator.limits.calls
            figures = evaluator.spent, int(noc) if noc < math.inf else 0
            try:
                self.observer.progress(Progress(self.iterations, evaluator.whole(x), f, *figures))
            except StopIteration:
                raise Halt(Stop(Status.INTERRUPTED, "the callback stopped the run")) from None
        evaluator.check_clock()
        if not self.iterations % _BETWEEN_CHECKS and (stop := self._runaway()):
            raise Halt(stop)

    def _runaway(self) -> Stop | None:
        x = self.evaluator.best.x
        beyond = np.abs(x) > self._farthest
        reached = self.evaluator.best.f <= self.evaluator.limits.target
        if reached or self.minimizer.is_search or not beyond.any():
            return None
        index = int(beyond.argmax())
        return Stop(
            Status.UNBOUNDED,
            f"f still fell as {self.evaluator.label(index)} reached {x[index]:.3g}, past "
            f"{self._farthest[index]:.3g}; check the sign of f or set bounds",
        )

    def result(self, end: Stop, workspace: Workspace) -> Result:
        evaluator, stop = self.evaluator, self._runaway() or end
        workspace.derived.last_slopes = evaluator.last_slopes(stop.success)
        if evaluator.feasibility and not self.minimizer.is_search:
            stop = evaluator.feasibility.concluded(stop, evaluator.best.rows)
        make: Callable[..., Result] = Result
        calls, iterations = evaluator.calls, self.iterations
        if self.minimizer.is_search:
            found = end if isinstance(end, SearchEnd) else SearchEnd(*end)
            make, iterations = partial(Search, minima=found.minima), found.starts
        return make(
            x=workspace.table.values.copy(),
            fun=evaluator.best.f if evaluator.best.f < math.inf else math.nan,
            success=stop.success,
            status=stop.status,
            message=stop.message,
            nfev=calls.function,
            njev=calls.gradient + calls.jacobian,
            nhev=calls.hessian,
            nit=iterations,
            method=self.minimizer.name,
            names=evaluator.table.labels if any(evaluator.table.names) else None,
            notes=tuple(evaluator.notes),
            history=tuple(evaluator.history),
            _table=workspace.table if workspace.table.has_domains else None,
            **workspace.constraint_fields(),
        )


def _checked_stop(name: str, stop: object) -> Stop:
    if stop is None:
        return Stop(Status.STALLED, f"{name} ended without a claim of convergence")
    with suppress(ValueError):
        if isinstance(stop, SearchEnd):
            return stop
        if isinstance(stop, Stop):
            return Stop(Status(stop.status), stop.message, bool(stop.success))
    raise MerlinError(f"{name} must return a Stop with a known status, not {stop!r:.60}")
