"""Descending in the logarithms of parameters that may span decades.

Rates and constants enter as products, so the valleys of f are far straighter in their logarithms.
Each parameter keeps its sign there, so a descent in the parameters themselves follows. Neither
checks its minimum: that is left to a last run.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from merlin.engine.driver import run
from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.problem import Kind, Problem, invoke
from merlin.engine.result import Iterates, Point, Result, Status, Stop
from merlin.engine.table import Table
from merlin.engine.workspace import Workspace
from merlin.errors import Undefined
from merlin.fitting.starts.subproblem import branch_for
from merlin.fitting.terms.misfit import Misfit
from merlin.minimizers import MINIMIZERS
from merlin.minimizers.context import Context
from merlin.minimizers.convergence import Convergence
from merlin.minimizers.steps.least_squares import Descent
from merlin.numerics.arrays import Mask, Vector

COSTLY_PANEL: dict[str, Any] = {"ftol": 1e-10, "xtol": 1e-6, "iter": 40}
"""For the last run, as fine as the digits of such a model allow."""

_CENTRE = 16.0  # each coordinate starts here, which gives all one size and so one trust region
_REACH = 40.0  # e-folds from the start, within which each stays
_FIRST_STEP = 0.5
_MOST_TURNS = 2
_MOST_ITERATIONS, _MOST_WORK = 500, 6.0
_WELL_POSED = 1e4  # the condition of the Jacobian, with its columns of one length
_KINDS: tuple[Kind, ...] = ("objective", "residuals", "jacobian", "linearization")


class Stopping(NamedTuple):
    """A descent ends if a step could gain only `ftol` of f, or the last few gained `least_gain`."""

    ftol: float
    least_gain: float
    iterations: int
    is_spent: Callable[[], bool] = lambda: False
    window: int = 5


class _Coordinates:
    def __init__(self, problem: Problem, table: Table, logarithmic: Mask) -> None:
        self._problem, self._table, self._x = problem, table, table.values
        self._logged = logarithmic & table.free & (self._x != 0)
        self._units = np.where(self._x, np.abs(self._x), 1.0)

    def point(self, q: Vector) -> Vector:
        moves = q - _CENTRE
        factors = np.exp(moves.clip(max=_REACH))
        x = np.where(self._logged, self._x * factors, self._x + moves * self._units)
        return np.clip(x, self._table.lower, self._table.upper)

    def table(self) -> Table:
        table = self._table
        ends = np.array([table.lower, table.upper])
        with np.errstate(all="ignore"):
            logs = np.sort(np.log(np.maximum(ends / self._x, 0)).clip(-_REACH, _REACH), axis=0)
        lower, upper = _CENTRE + np.where(self._logged, logs, (ends - self._x) / self._units)
        start, steps = (np.full(len(table), value) for value in (_CENTRE, _FIRST_STEP))
        return replace(table, values=start, lower=lower, upper=upper, steps=steps)

    def answer(self, kind: Kind, q: Vector) -> Any:
        if (found := invoke(self._problem, kind, x := self.point(q))) is None:
            raise Undefined
        if kind in ("objective", "residuals"):
            return found
        factors = np.where(self._logged, x, self._units)
        return found * (np.r_[factors, 1.0] if kind == "linearization" else factors)


def approach(misfit: Misfit, workspace: Workspace) -> Result | None:
    """Go most of the way to the minimum, and return None if a last run is to finish it.

    An ill-conditioned costly fit ends here, where the last digits of f would take far longer than
    all the rest. Its verdict is left to the covariance, which has the Gauss-Newton step.
    """
    if not (workspace.table.free & misfit.logarithmic).any():
        return None
    is_squares, end = workspace.problem.is_sum_of_squares, misfit.work + _MOST_WORK
    stopping = Stopping(1e-7, 1e-4, _MOST_ITERATIONS, lambda: misfit.work > end)
    rough = misfit.roughly() if is_squares else misfit.roughly().approximation()
    side = branch_for(workspace, rough)
    side.table = side.table.with_fixed(np.flatnonzero(rough.of_errors).tolist())
    try:
        result = descend_in_logarithms(side, misfit.logarithmic, stopping)
    finally:
        workspace.table = workspace.table.at(side.table.values)
    if not (misfit.costly and is_squares) or result.fun == math.inf:
        return None
    if result.status == Status.STALLED:  # by the errors of the rough model
        result = _descend(workspace, misfit.logarithmic, stopping._replace(window=1))
    return None if _is_well_posed(workspace) else in_a_valley(workspace, result)


def in_a_valley(workspace: Workspace, result: Result) -> Result:
    message = "f falls only very slowly, along a narrow valley"
    x, f = workspace.table.values, workspace.value()
    return replace(result, x=x, fun=f, status=Status.STALLED, message=message)


def _is_well_posed(workspace: Workspace) -> bool:
    if math.isnan(workspace.value()):
        return True
    with workspace.exploring() as evaluator:
        linear = evaluator.linear_model_if_defined(x := evaluator.best.x)
        if linear is None or not isinstance(linear.matrix, np.ndarray):
            return True
        slopes = linear.matrix[:, ~evaluator.box.blocked(x, -linear.vector @ linear.matrix)]
        sizes = np.linalg.norm(slopes, axis=0)
    return bool(not sizes.size or (sizes.all() and np.linalg.cond(slopes / sizes) < _WELL_POSED))


def descend_in_logarithms(workspace: Workspace, logarithmic: Mask, stopping: Stopping) -> Result:
    """Move the workspace down its sum of squares, which is infinite in the result if undefined."""
    result, table = _descend(workspace, logarithmic, stopping), workspace.table
    may_vanish = logarithmic & table.free & (table.lower <= 0) & (table.upper >= 0)
    for _ in range(_MOST_TURNS if may_vanish.any() and result.fun < math.inf else 0):
        signs = np.sign(workspace.table.values)
        result = _descend(workspace, np.zeros_like(logarithmic), stopping)
        if np.array_equal(signs, np.sign(workspace.table.values)) or stopping.is_spent():
            break
        result = _descend(workspace, logarithmic, stopping)
    return replace(result, x=workspace.table.values)


def _descend(workspace: Workspace, logarithmic: Mask, stopping: Stopping) -> Result:
    problem = workspace.problem
    coordinates = _Coordinates(problem, workspace.table, logarithmic)
    routines: Any = {k: partial(coordinates.answer, k) for k in _KINDS if getattr(problem, k)}
    own = Problem(**routines, sparsity=problem.sparsity, accuracy=problem.accuracy)
    side, leve = Workspace(own, coordinates.table()), MINIMIZERS["leve"]
    side.calls = workspace.calls
    scaling = "sizes" if (logarithmic & workspace.table.free).any() else "largest"
    panel = {"iter": stopping.iterations, "ftol": stopping.ftol, "scaling": scaling}
    method = replace(leve, method=partial(_unchecked, stopping))
    result = run(side, method, leve.panel.settings(panel))
    workspace.table = workspace.table.at(coordinates.point(side.table.values))
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result if math.isfinite(result.fun) else replace(result, fun=math.inf)


class _Rough(Descent):
    def _refine(self) -> Iterator[Point]:
        """The last digits are not wanted here."""
        return iter(())


def _unchecked(
    stopping: Stopping, evaluator: Evaluator, start: Point, settings: Settings
) -> Iterates:
    context = Context(evaluator, settings, Convergence(evaluator, start, settings), start.f)
    iterates = _Rough(context, start, corrects_steps=True).run()
    recent = deque([start.f if stopping.window == 1 else math.inf], stopping.window)
    while True:
        try:
            point = next(iterates)
        except StopIteration as end:
            claim: Stop = end.value
            return claim
        yield point
        if recent[0] - point.f <= stopping.least_gain * point.f or stopping.is_spent():
            return Stop(Status.ITERATIONS, "progress is slow")
        recent.append(point.f)
