"""`minimize`, `least_squares` and the adapter for SciPy."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from time import monotonic
from types import SimpleNamespace
from typing import Any

from merlin.api.derivatives import with_derivatives
from merlin.api.scipy_arguments import (
    asks_for_differences,
    bound_pairs,
    minimizer_named,
    robust_loss,
    settings_from,
)
from merlin.engine import driver
from merlin.engine.accuracy import ACCURACY_KEYS, StatedAccuracy
from merlin.engine.evaluator import Modes
from merlin.engine.problem import HessianProduct, Problem
from merlin.engine.registry import Minimizer
from merlin.engine.result import Observer, Progress, Result
from merlin.engine.sparse.answers import read_pattern
from merlin.engine.table import Table
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError, UserCodeError
from merlin.execution.journal.identity import known_by_code
from merlin.execution.outages import Outage
from merlin.execution.workers import using_workers
from merlin.numerics.arrays import Vector
from merlin.objectives.constraints import read_constraints
from merlin.objectives.differentiation import is_automatic, with_derivatives_by
from merlin.reports.notebook import live_line

Function = Callable[..., Any]


def minimize(
    fun: Function,
    x0: Any,
    args: Any = (),
    method: str | None = "auto",
    *,
    jac: Function | bool | str | None = None,
    hess: Any = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    integrality: Any = None,
    choices: Mapping[int | str, Sequence[float] | Sequence[str]] | None = None,
    fixed: Iterable[int | str] = (),
    names: Sequence[str] | None = None,
    callback: Function | None = None,
    workers: int | Executor | None = None,
    journal: str | PathLike[str] | None = None,
    options: Mapping[str, Any] | None = None,
    **panel: Any,
) -> Result:
    """Find a local minimum of `fun(x, *args)`, starting from `x0`.

    `jac(x)` gives the gradient, or with `jac=True` `fun` returns the pair (f, gradient). With
    "jax", "torch" or "cs" (complex steps) for `jac`, MERLIN differentiates `fun` exactly.
    `bounds` is a (lower, upper) pair for each parameter, one pair for all, or a SciPy Bounds.
    `fixed` lists parameters by name or by index from 0, or maps them to values.
    `constraints` are SciPy's LinearConstraint, NonlinearConstraint or dictionaries, or formulas
    such as "x1 + x2 <= 1".
    `integrality` flags or names the integers, and `choices` maps parameters to the numbers or
    words that they may take; `fun` gets the index of a word.
    `hess(x)` gives the Hessian, or `hessp(x, p)` its product with a vector.
    `callback(x)` hears of each iteration and may raise StopIteration.
    `workers` is a number of processes, or an executor, to make independent calls at once.
    `journal` names a file that records each call, so that a run cut short can be carried on.
    `noise` is the standard deviation of f, `digits` the significant ones that it has, and `step`
    the shortest change of the parameters that it resolves; MERLIN measures what is not stated.
    Other keywords set the method's panel: every one has `noc`, `iter`, `target` and `time`.
    SciPy's method names, `tol` and `options` are understood too.
    """
    objective, hessian = _routine("fun", fun, args), _derivative("hess", hess, args)
    if "jac_sparsity" in {**panel, **(options or {})}:
        raise MerlinError("jac_sparsity describes the Jacobian of residuals; use least_squares")
    if jac is True:
        pair = Pair(objective)
        problem = Problem(pair.value, gradient=pair.derivative, pair=pair, hessian=hessian)
    else:
        problem = Problem(objective, gradient=_derivative("jac", jac, args), hessian=hessian)
    problem = with_derivatives_by(problem, jac)
    if hessp is not None:
        product = HessianProduct(_routine("hessp", hessp, ()), _as_tuple(args))
        problem = replace(problem, hessian_product=product)
    workspace = workspace_for(problem, x0, names, bounds, fixed, constraints, integrality, choices)
    if isinstance(jac, str) and jac == "3-point":
        workspace.modes = Modes(gradient="quad")
    minimizer = minimizer_named(method)
    return run_method(workspace, minimizer, callback, workers, journal, panel, options)


def least_squares(
    residuals: Function,
    x0: Any,
    *,
    method: str = "auto",
    jac: Function | str | None = None,
    jac_sparsity: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    integrality: Any = None,
    choices: Mapping[int | str, Sequence[float] | Sequence[str]] | None = None,
    fixed: Iterable[int | str] = (),
    names: Sequence[str] | None = None,
    callback: Function | None = None,
    workers: int | Executor | None = None,
    journal: str | PathLike[str] | None = None,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    loss: str | Function = "linear",
    f_scale: float = 1.0,
    options: Mapping[str, Any] | None = None,
    **panel: Any,
) -> Result:
    """Minimize the sum of the squares of `residuals(x, *args)`; that sum is the result's `fun`.

    `jac(x)` gives the Jacobian, a row for each residual; it may be sparse or a LinearOperator.
    Without it, `jac_sparsity` says where the Jacobian is not zero, which spares calls.
    Masked residuals are left out, and complex ones count by both parts. `loss` and `f_scale` are
    SciPy's robust losses. `bounds` may also be (lowers, uppers). The rest is as for `minimize`.
    """
    problem = residual_problem(residuals, jac, jac_sparsity, args, kwargs)
    problem = replace(problem, loss=robust_loss(loss, f_scale))
    workspace = workspace_for(problem, x0, names, bounds, fixed, constraints, integrality, choices)
    minimizer = minimizer_named(method)
    return run_method(workspace, minimizer, callback, workers, journal, panel, options)


def scipy_method(name: str) -> Function:
    """A minimizer for `scipy.optimize.minimize(method=...)`; `options` set its panel."""
    return _ScipyMethod(minimizer_named(name).name)


@dataclass(frozen=True)
class _ScipyMethod:
    name: str

    def __call__(self, fun: Function, x0: Vector, **given: Any) -> Any:
        from scipy.optimize import OptimizeResult

        own = inspect.signature(minimize).parameters
        arguments = {key: given.pop(key) for key in own if key in given}
        # For jac=True SciPy splits the function in two, which would hide the calls it makes.
        if getattr(arguments.get("jac"), "__self__", None) is fun and hasattr(fun, "fun"):
            fun, arguments["jac"] = fun.fun, True
        result = minimize(fun, x0, method=self.name, options=given, **arguments)
        found = OptimizeResult()
        found.update(result)
        del found["history"]
        return found


@dataclass(frozen=True)
class _WithArguments:
    """A class and no closure, so that it pickles whenever the function does."""

    function: Function
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, x: Vector) -> Any:
        return self.function(x, *self.args, **self.kwargs)


@dataclass(frozen=True)
class Pair:
    """A function that returns f with its derivative, as `jac=True` says."""

    function: Function

    def __call__(self, x: Vector, *args: Any) -> Any:
        answer = self.function(x, *args)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            wanted = "(f, gradient), or for root (f, Jacobian)"
            raise MerlinError(f"with jac=True, fun must return {wanted}, not {answer!r:.60}")
        return answer

    def value(self, x: Vector, *args: Any) -> Any:
        return self(x, *args)[0]

    def derivative(self, x: Vector, *args: Any) -> Any:
        return self(x, *args)[1]


def _routine(name: str, given: Any, args: Any, kwargs: Mapping[str, Any] | None = None) -> Function:
    if not callable(given):
        raise MerlinError(f"{name} must be a function of x, not {given!r:.40}")
    args = _as_tuple(args)
    return _WithArguments(given, args, kwargs or {}) if args or kwargs else given


def _as_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def _derivative(
    name: str, given: Any, args: Any, kwargs: Mapping[str, Any] | None = None
) -> Function | None:
    missing = (
        given is None or asks_for_differences(given) or (name == "jac" and is_automatic(given))
    )
    if name == "jac" and isinstance(given, str) and not missing:
        raise MerlinError(f"jac must be a function of x, 'jax', 'torch' or 'cs', not {given!r:.40}")
    return None if missing else _routine(name, given, args, kwargs)


def residual_problem(
    residuals: Function, jac: Any, jac_sparsity: Any, args: Any, kwargs: Mapping[str, Any] | None
) -> Problem:
    problem = Problem(
        residuals=_routine("residuals", residuals, args, kwargs),
        jacobian=_derivative("jac", jac, args, kwargs),
        sparsity=None if jac_sparsity is None else read_pattern(jac_sparsity),
    )
    if problem.sparsity is not None and jac == "cs":  # grouped differences take fewer calls
        return problem
    return with_derivatives_by(problem, jac)


def workspace_for(
    problem: Problem,
    x0: Any,
    names: Sequence[str] | None,
    bounds: Any,
    fixed: Iterable[int | str],
    constraints: Any = (),
    integrality: Any = None,
    choices: Any = None,
) -> Workspace:
    if bounds is not None:
        bounds = bound_pairs(bounds, Table.create(x0).values, problem.is_sum_of_squares)
    table = Table.create(x0, names, bounds).with_discrete(integrality, choices)
    if isinstance(fixed, Mapping):
        table = table.with_values({table.index(key): value for key, value in fixed.items()})
    keys = [fixed] if isinstance(fixed, str | int) else fixed
    if not isinstance(constraints, tuple) or constraints:  # many labels are slow to make
        problem = replace(problem, constraints=read_constraints(constraints, table.labels))
    return Workspace(known_by_code(problem), table.with_fixed(table.index(key) for key in keys))


def run_method(
    workspace: Workspace,
    minimizer: Minimizer,
    callback: Function | None,
    workers: int | Executor | None,
    journal: str | PathLike[str] | None,
    panel: dict[str, Any],
    options: Mapping[str, Any] | None,
) -> Result:
    options = dict(options or {})
    stated = {  # a plug-in's own keywords come first
        key: source.pop(key)
        for source in (options, panel)
        for key in ACCURACY_KEYS
        if key in source and key not in minimizer.panel
    }
    if stated:
        workspace.problem = replace(workspace.problem, accuracy=StatedAccuracy.read(**stated))
    settings, extras = settings_from(minimizer, workspace.problem, panel, options)
    if not settings["cancel"]:
        raise MerlinError("cancel belongs to the shell, where a panel keeps its values")
    observer = _observer(callback, settings["print"])
    try:
        with (
            using_workers(workspace, workers, journal),
            live_line(partial(_progress, workspace, monotonic())),
        ):
            result = driver.run(workspace, minimizer, settings, observer, extras)
        return replace(with_derivatives(result, workspace), _table=workspace.table)
    except Outage as outage:
        error: BaseException = outage
    except UserCodeError as failure:
        error = failure.error
        if error.__traceback__ is None:
            error.add_note(f"On a worker:\n{failure.trace}")
    if best := workspace.derived.sample:
        error.add_note(
            f"The lowest point so far: f = {best.f!r} at {workspace.table.values.tolist()}"
        )
    raise error


def _progress(workspace: Workspace, began: float) -> str:
    spent = f"{workspace.calls.function:,} calls of f, {monotonic() - began:.0f} s"
    return f"minimizing: {spent} (an interrupt keeps the lowest point)"


def _observer(callback: Function | None, printout: int) -> Observer:
    callback = None if callback is None else _routine("callback", callback, ())
    parameters = [] if callback is None else _parameters(callback)
    wants_result = [one.name for one in parameters] == ["intermediate_result"]
    # SciPy's trust-constr also has the form callback(x, state).
    required = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]

    def progress(step: Progress) -> None:
        if printout > 1:
            print(f"iteration {step.iteration}: f = {step.f:.15g} after {step.calls} calls")
        if callback is None:
            return
        seen = SimpleNamespace(x=step.x, fun=step.f, nit=step.iteration, nfev=step.calls)
        if wants_result:
            callback(intermediate_result=seen)
        elif len(required) != 2:
            callback(step.x)
        elif callback(step.x, seen):
            raise StopIteration

    return Observer(
        progress=progress if callback or printout > 1 else None,
        note=print if printout else None,
        warning=lambda text: warnings.warn(text, stacklevel=5),
    )


def _parameters(callback: Function) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(callback).parameters.values())
    except ValueError:  # some built-in functions have no signature
        return []
