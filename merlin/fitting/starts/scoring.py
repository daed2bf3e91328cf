"""Maximizing a likelihood that is no sum of squares: of events, fitted errors or censored rows."""

import math
from dataclasses import replace

import numpy as np

from merlin.analysis.covariance import covariance
from merlin.analysis.levels import ErrorLevel
from merlin.engine.driver import run_named
from merlin.engine.problem import Problem
from merlin.engine.result import Halt, Result, Status, Stop
from merlin.engine.table import Table
from merlin.engine.workspace import Workspace
from merlin.fitting.starts.search import ROWS
from merlin.fitting.starts.subproblem import branch_for
from merlin.fitting.terms.curvature import information, quadratic
from merlin.fitting.terms.distributions.checks import Spike, spike, spike_message
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.numerics.box import Box
from merlin.objectives.formula.ties import ties_of

_SCORING_STEPS = 25
_MOST_CALLS = 150
_ROUGHLY = 1e-10
_CALLS_EACH = 300  # for each parameter, in the last run
_FALLS_UNWATCHED = 5
_NEWTON_STEPS = 6
_SETTLED = 1e-8  # the fall of f that is left: a ten-thousandth of a standard error, squared
SAME = 1e-6  # a difference of f that only rounding can make
_MOST_ROUNDS = 3


class _Watched:
    """The objective, which ends the run once the lowest point is a spike, where f falls on."""

    def __init__(self, misfit: Misfit, problem: Problem) -> None:
        self._misfit, self._problem = misfit, problem
        self._lowest, self._falls = math.inf, 0

    def __call__(self, x: Vector) -> float:
        assert self._problem.objective is not None
        f: float = self._problem.objective(x)
        if f < self._lowest:
            self._lowest, self._falls = f, self._falls + 1
            if not self._falls % _FALLS_UNWATCHED and (found := self._spike(x)):
                raise Halt(Stop(Status.UNBOUNDED, spike_message(found)))
        return f

    def _spike(self, x: Vector) -> Spike | None:
        ties = ties_of(self._problem)
        return spike(self._misfit, ties.quantities.values(x) if ties else x, converged=True)


def _run(
    misfit: Misfit, workspace: Workspace, method: str, fisher: bool = False, **panel: float
) -> Result:
    """On the condensed sample. With `fisher`, the Hessian is the one to expect."""
    small = misfit.condensed
    side = branch_for(workspace, small)
    problem = side.problem

    def hessian(x: Vector) -> Matrix:
        root = information(small, problem, x)
        return 2 * root.T @ root

    side.problem = replace(
        problem, objective=_Watched(misfit, problem), hessian=hessian if fisher else None
    )
    try:
        result = run_named(side, method, **panel)
    finally:
        workspace.table = side.table
    if result.status not in (Status.UNDEFINED, Status.UNBOUNDED):
        converged = result.success or result.status == Status.SINGULAR
        if found := spike(misfit, side.table.values, converged):
            message = spike_message(found)
            return replace(result, success=False, status=Status.UNBOUNDED, message=message)
    return result


def scored(misfit: Misfit, workspace: Workspace) -> Result:
    """Fisher's scoring: Newton's method with the Hessian to expect, which is always positive.

    It is slow where that differs much from the real one, and then BFGS goes on from its end.
    """
    limits = {"noc": _MOST_CALLS, "ftol": _ROUGHLY}
    result = _run(misfit, workspace, "newton", True, iter=_SCORING_STEPS, **limits)
    if result.status == Status.ITERATIONS:
        return _run(misfit, workspace, "bfgs", False, **limits)
    return result


def most_likely(misfit: Misfit, workspace: Workspace) -> Result:
    """A descent that ends on a spike fails, and leaves the workspace where it began."""
    start = workspace.table
    result = _run(misfit, workspace, "auto", noc=_CALLS_EACH * (int(start.free.sum()) + 1))
    if result.status == Status.UNBOUNDED:
        workspace.table = start
        result = replace(result, message=f"{result.message}; the values shown are the starts")
    elif result.status != Status.UNDEFINED:
        with_positive_signs(misfit, workspace)
        result = _finished(misfit, workspace, result)
    return replace(result, x=workspace.table.values, fun=workspace.value())


def _finished(misfit: Misfit, workspace: Workspace, result: Result) -> Result:
    """The run was on a condensed sample, or may have stalled in a parameter's last digits."""
    is_whole = misfit.condensed is misfit
    if is_whole and result.status != Status.STALLED:
        return result
    if not _finished_by_newton(misfit, workspace, result.success):
        return result if is_whole or not result.success else run_named(workspace, "auto")
    if result.success:
        return result
    message = "the Hessian is positive, and a Newton step is a tiny fraction of the errors"
    return replace(result, success=True, status=Status.F, message=message)


def with_positive_signs(misfit: Misfit, workspace: Workspace) -> None:
    """A width enters by its size alone, so a descent may well end with it negative."""
    table, side = workspace.table, branch_for(workspace, misfit.condensed)
    for i in np.flatnonzero(table.free & (table.values < 0) & (-table.values <= table.upper)):
        mirrored = side.branch(side.table.with_values({int(i): -table.values[i]}))
        side = mirrored if mirrored.value() == side.value() else side
    workspace.table = side.table


def _finished_by_newton(misfit: Misfit, workspace: Workspace, is_checked: bool) -> bool:
    """Steps with one Hessian, until the minimum is nearer than the errors could ever show.

    Unless a minimizer has checked the point, that Hessian is the evidence of a minimum.
    """
    if math.isnan(workspace.value()):
        return False
    model, is_convex = quadratic(misfit, workspace)
    found = covariance(workspace, ErrorLevel(1.0), model)
    if not (is_checked or (is_convex and not found.on_bound.any())):
        return False
    rounding = found.stiffness * np.spacing(workspace.table.values)
    for _ in range(_NEWTON_STEPS):
        pull = np.nan_to_num(workspace.gradient()) @ found.root / 2
        if pull @ pull < _SETTLED + rounding @ rounding:
            return True
        ahead = workspace.branch(workspace.table.at(workspace.table.values - found.root @ pull))
        if not ahead.value() <= workspace.value() + SAME:
            return False
        workspace.table, workspace.derived = ahead.table, ahead.derived
    return False


def started_errors(misfit: Misfit, table: Table, unknown: Mask) -> Vector:
    """The table's point, with starts for the unknown parameters that only the errors have."""
    x, unknown = table.values.copy(), unknown & misfit.of_errors
    if unknown.any():
        for one, places in zip(misfit.thinned(ROWS).terms, misfit.places, strict=True):
            box = Box(table.lower[places], table.upper[places])
            x[places] = one.likelihood.started(one, x[places], unknown[places], box)
    return x


def with_fitted_errors(misfit: Misfit, workspace: Workspace) -> Result:
    """Fisher's scoring, and then a run that checks the point.

    In hypot(s0, cv*fit()), f is level along s0 at 0. So a part of σ that has all but vanished is
    put on that bound, and is tried at other sizes, since no step could lead away from there.
    """
    for _ in range(_MOST_ROUNDS):
        scored(misfit, workspace)
        result = run_named(workspace, "auto")
        if math.isnan(result.fun) or not (vanished := _vanished(misfit, workspace)):
            return result
        table = workspace.table.with_values(dict.fromkeys(vanished, 0.0))
        with np.errstate(all="ignore"):
            x = started_errors(misfit, table, np.isin(np.arange(len(table)), vanished))
        scored(misfit, again := workspace.branch(table.at(x)))
        if not again.value() < result.fun - SAME:
            held = workspace.branch(table.with_fixed(vanished))
            result = run_named(held, "auto") if held.table.free.any() else result
            workspace.table = table.at(held.table.values)
            break
        workspace.table = again.table
    return replace(result, x=workspace.table.values, fun=workspace.value())


def _vanished(misfit: Misfit, workspace: Workspace) -> list[int]:
    table, f = workspace.table, workspace.value()
    bounded = np.flatnonzero(misfit.of_errors & table.free & (table.lower == 0)).tolist()
    return [i for i in bounded if workspace.branch(table.with_values({i: 0.0})).value() <= f + SAME]
