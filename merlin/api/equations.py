"""`root`: SciPy's call for a system of equations."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from os import PathLike
from typing import Any

import numpy as np

from merlin.api.scipy_arguments import minimizer_named
from merlin.api.solve import Function, Pair, residual_problem, run_method, workspace_for
from merlin.engine.result import Result
from merlin.errors import MerlinError
from merlin.minimizers.strategies.roots import root_finder
from merlin.reports.lines import Line

_SECANT_METHODS = ("hybr", "broyden1", "broyden2", "anderson")
_OTHER_METHODS = ("auto", "krylov", "df-sane", "linearmixing", "diagbroyden", "excitingmixing")


def root(
    fun: Function,
    x0: Any,
    args: Any = (),
    method: str | None = "auto",
    jac: Function | bool | str | None = None,
    tol: float | None = None,
    callback: Function | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    jac_sparsity: Any = None,
    bounds: Any = None,
    fixed: Iterable[int | str] = (),
    names: Sequence[str] | None = None,
    workers: int | Executor | None = None,
    journal: str | PathLike[str] | None = None,
    **panel: Any,
) -> Result:
    """Find an x at which all of `fun(x, *args)` is zero. `success` means a root, not a minimum.

    If `x0` leads to none, other starts are tried, up to `starts` in all. `tol` is the relative
    error allowed in x. As in SciPy, the result's `fun` holds the residuals, `jac=True` says that
    `fun` returns the Jacobian too, and `callback(x, residuals)` hears of each iteration.
    The rest is as for `least_squares`.
    """
    if np.iscomplexobj(x0):
        raise MerlinError("the unknowns must be real; give real and imaginary parts as two of them")
    if not (callback is None or callable(callback)):
        raise MerlinError(f"callback must be a function of x and f, not {callback!r:.40}")
    if jac is True and callable(fun):
        fun, jac = Pair(fun).value, Pair(fun).derivative
    problem = residual_problem(fun, jac, jac_sparsity, args, None)
    workspace = workspace_for(problem, x0, names, bounds, fixed)
    name = str(method or "auto").lower()
    name = "hybrid" if name in _SECANT_METHODS else "leve" if name in _OTHER_METHODS else name
    finder = root_finder(minimizer_named(name), callback)
    panel = panel if tol is None else {"xtol": tol, **panel}
    result = run_method(workspace, finder, None, workers, journal, panel, options)
    found = {field.name: getattr(result, field.name) for field in fields(Result)}
    found["fun"] = np.nan if result.residuals is None else result.residuals
    return Root(**found)


@dataclass(frozen=True, eq=False, repr=False)
class Root(Result):
    """A Result whose `fun` holds the residuals, and whose `nit` counts the starts."""

    _ITERATION = "start"

    @property
    def cost(self) -> float:
        return float(np.sum(np.square(self.fun))) / 2

    def _lines(self) -> Iterator[Line]:
        lines = Result._lines(replace(self, fun=2 * self.cost))
        next(lines)
        yield Line(f"root: the largest residual is {np.abs(self.fun).max():.3g}", "heading")
        yield from lines
