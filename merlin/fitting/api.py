"""Fitting from Python: `merlin.fit`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from merlin.errors import MerlinError, UserCodeError
from merlin.execution.workers import working
from merlin.fitting.comparison.candidates import compared, jobs_for
from merlin.fitting.group_job import job_for
from merlin.fitting.job import Plan, error_level
from merlin.fitting.models.assembly import ModelLike
from merlin.fitting.models.data_options import Recipe, formulas_in
from merlin.fitting.models.setup import Choices
from merlin.fitting.results.contents import Description
from merlin.fitting.results.groups import data_lines
from merlin.fitting.starts.progress import watched
from merlin.objectives.constraints import as_list
from merlin.objectives.formula.constraints import reworded


def fit(
    model: ModelLike | Sequence[ModelLike],
    data: Any,
    start: Mapping[str, float] | Sequence[float] | None = None,
    *,
    sigma: Any = None,
    sigma_x: Any = None,
    data_covariance: Any = None,
    weights: str | None = None,
    trials: Any = None,
    extended: bool = False,
    bins: Any = None,
    priors: Any = None,
    bounds: Any = None,
    fixed: Iterable[str | int] | Mapping[str, float] = (),
    ties: Mapping[str, str] | None = None,
    constraints: Any = (),
    derived: Mapping[str, str] | None = None,
    define: str | Iterable[str] | Mapping[str, str] | None = None,
    where: Any = None,
    by: str | Sequence[str] | None = None,
    shared: Iterable[str] | None = None,
    loss: str | None = None,
    threshold: float | None = None,
    scale: bool | None = None,
    range: Any = None,
    exclude: Any = None,
    columns: Sequence[str] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    lines: str | None = None,
    block: str | int | None = None,
    times: str | None = None,
    transpose: bool = False,
    parameters: Iterable[str] | None = None,
    compare: bool = False,
    method: str = "auto",
    seed: int = 0,
    workers: Any = None,
    **panel: Any,
) -> Any:
    """Fit a model to data: `fit("y = a*exp(-t/tau)", "decay.csv", {"a": 100}, sigma="err")`.

    `model` is a formula, or a function whose arguments are named for columns and parameters.
    `data` is a path, a mapping of columns, a data frame, an array or a tuple (x, y). Lists of
    data, and of models, are fitted together. Starts that `start` lacks are found.

    `sigma` is a column, a formula of columns, a number or an array; without it the errors are
    scaled by reduced χ². `bounds` maps names to (lower, upper). `ties` and `derived` map names to
    formulas of the parameters. `loss` is squares, huber, cauchy or poisson. `range` and `exclude`
    take (low, high) pairs. Other keywords set the panel of `method`. docs/fitting.md has the rest.

    `sigma_x` gives errors in x, and `data_covariance` a matrix of correlated errors. `trials` makes
    the data successes, whose probability is the model. `weights="modulus"` takes the errors to be
    in proportion to |y|, which may be complex. `priors` maps names to (value, error).

    `constraints` are formulas such as "a + b <= 1", or SciPy's forms, as for `minimize`.

    A formula such as "mass ~ gaussian(mass, m, s)" fits the distribution of a column, normalized
    over `range`. With `extended` its area is the number of events, and `bins` fits a histogram.

    `where` is a condition on the rows, and `define` names parts of the formula. The result is a
    `Fit`; with `by`, a column whose values make the groups, it is `Fits`, a mapping of them.
    With `compare`, the models are fitted one by one, and the result is the table of `compare_fits`.
    """
    recipe = Recipe(sigma, range, exclude, loss, threshold, shared, columns, separator, decimal,
                    encoding, sheet, lines, block, times, parameters, where, by,
                    define, sigma_x, trials, weights, data_covariance, priors, extended,
                    bins, transpose)  # fmt: skip
    for keyword, given in (("ties", ties), ("derived", derived)):
        if given is not None and not isinstance(given, Mapping):
            raise MerlinError(f'{keyword} maps names to formulas, as in {{"b": "2*a"}}')
    models = formulas_in(model) if isinstance(model, str) else model
    datasets = recipe.read(data if _is_several(data) else [data])
    held = fixed if isinstance(fixed, Mapping) else _listed(fixed)
    keyed = [*(given for given in (start, bounds, ties) if isinstance(given, Mapping)), held]
    named = [key for keys in keyed for key in keys if isinstance(key, str)]
    models = models if isinstance(models, Sequence) else [models]
    expand, level = recipe.definitions.expand, error_level(scale)
    ties, derived = (
        {name: expand(text) for name, text in (given or {}).items()} for given in (ties, derived)
    )
    constraints = [reworded(one, expand) for one in as_list(constraints)]
    if compare:
        if not all(given is None or hasattr(given, "keys") for given in (start, bounds)):
            raise MerlinError("to compare models, give starts and bounds by name")
        choices = replace(_choices([], start, bounds, held, ties), constraints=constraints)
        jobs = [job for _, job in jobs_for(models, recipe, datasets, choices, derived, level)]
    else:
        misfit = recipe.misfit(models, datasets, named)
        names = misfit.series[0].model.parameters if misfit.grouping else misfit.names
        choices = replace(_choices(names, start, bounds, held, ties), constraints=constraints)
        jobs = [job_for(misfit, choices, derived, level)]
    for line in data_lines(jobs[0].misfit, notes=True):
        if line.style == "warning":
            warnings.warn(line.text.strip().removeprefix("warning: "), stacklevel=2)
    plan = Plan(method, panel, seed)
    try:
        with working(jobs[0].workspace, workers), watched() as progress:
            return compared(jobs, plan, progress) if compare else jobs[0].run(plan, progress)
    except UserCodeError as failure:
        error = failure.error
    raise error


def describe(
    data: Any,
    *,
    columns: Sequence[str] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    lines: str | None = None,
    block: str | int | None = None,
    times: str | None = None,
    transpose: bool = False,
) -> Description:
    """What `fit` would find in the data: tables, columns, rows and doubts. Print the result.

    The options are those of `fit`, and docs/data-files.md explains them.
    """
    recipe = Recipe(columns=columns, separator=separator, decimal=decimal, encoding=encoding,
                    sheet=sheet, lines=lines, block=block, times=times,
                    transpose=transpose)  # fmt: skip
    return Description(recipe.read([data])[0], recipe.column_names)


def _is_several(data: Any) -> bool:
    if not isinstance(data, list):
        return False
    if not data:
        raise MerlinError("the list of data sets is empty")
    if all(isinstance(item, int | float | np.number) for item in data):
        return False
    if any(map(_is_row_or_column, data)):
        raise MerlinError("a list holds several data sets; give columns as (x, y) or as a mapping")
    return True


def _is_row_or_column(item: Any) -> bool:
    if hasattr(item, "dtype"):
        return item.ndim < 2 and getattr(item.dtype, "names", None) is None
    return isinstance(item, int | float | list)


def _listed(fixed: Any) -> list[Any]:
    return [fixed] if isinstance(fixed, str | int) else list(fixed)


def _choices(
    names: Sequence[str], start: Any, bounds: Any, fixed: Any, ties: Mapping[str, str]
) -> Choices:
    if hasattr(bounds, "lb"):
        bounds = np.column_stack(
            [np.resize(bounds.lb, len(names)), np.resize(bounds.ub, len(names))]
        )
    values = _by_name(names, start, "start") | (dict(fixed) if isinstance(fixed, Mapping) else {})
    held = [
        names[key] if isinstance(key, int) and -len(names) <= key < len(names) else key
        for key in fixed
    ]
    return Choices(values, _by_name(names, bounds, "bounds"), held, ties)


def _by_name(names: Sequence[str], given: Any, noun: str) -> dict[str, Any]:
    """A mapping as it is, or a list in the order in which the model names its parameters."""
    if given is None or hasattr(given, "keys"):
        return {} if given is None else dict(given)
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if len(items) != len(names):
        raise MerlinError(f"{noun} must be a mapping by name, or a list for {', '.join(names)}")
    return dict(zip(names, items, strict=True))
