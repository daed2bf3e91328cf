"""Fitting from Python: `merlin.fit`."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from merlin.errors import MerlinError, require_among, suggestion
from merlin.fitting import reading
from merlin.fitting.comparison.candidates import compared, jobs_for
from merlin.fitting.job import Plan, error_level, job_for
from merlin.fitting.models.function import Convention
from merlin.fitting.models.languages import ModelLike
from merlin.fitting.progress import run_from_python
from merlin.fitting.results.description import Description
from merlin.fitting.results.groups import data_lines
from merlin.fitting.spec import OPTIONS, FitSpec, Option, options_of
from merlin.fitting.terms.assembly import check_options
from merlin.fitting.terms.choices import Choices
from merlin.minimizers import MINIMIZERS

F = TypeVar("F", bound=Callable[..., Any])


def _taking(options: Mapping[str, Option], more: str = "") -> Callable[[F], F]:
    """Put the options into a function's signature, for `help` and for completion."""

    def declare(function: F) -> F:
        *named, rest = inspect.signature(function).parameters.values()
        kind = inspect.Parameter.KEYWORD_ONLY
        named += [inspect.Parameter(n, kind, default=getattr(FitSpec, n)) for n in options]
        named += [rest.replace(name=more)] if more else []
        vars(function)["__signature__"] = inspect.Signature(named)
        return function

    return declare


@_taking(OPTIONS, "panel")
def fit(
    model: ModelLike | Sequence[ModelLike],
    data: Any,
    start: Mapping[str, float] | Sequence[float] | None = None,
    **options: Any,
) -> Any:
    """Fit a model to data: `fit("y = a*exp(-t/tau)", "decay.csv", {"a": 100}, sigma="err")`.

    `model` is a formula, or a function whose arguments are named for columns and parameters.
    `data` is a path, a mapping of columns, a data frame, an array or a tuple (x, y). Lists of
    data, and of models, are fitted together. Starts that `start` lacks are found.

    `sigma` is a column, a number, an array or a formula such as "hypot(s0, cv*fit())", whose
    parameters are fitted; without it the errors are scaled by reduced χ². `censored` uses cells
    such as "<0.5".

    `bounds` maps names to (lower, upper). `ties` and `derived` map names to
    formulas of the parameters. `loss` is squares, huber, cauchy or poisson. `range` and `exclude`
    take (low, high) pairs. Other keywords set the panel of `method`. docs/fitting.md has the rest.

    `sigma_x` gives errors in x, and `data_covariance` a matrix of correlated errors. `trials` makes
    the data successes, whose probability is the model. `weights="modulus"` takes the errors to be
    in proportion to |y|, which may be complex. `priors` maps names to (value, error).

    `constraints` are formulas such as "a + b <= 1", or SciPy's forms, as for `minimize`.
    So are `integrality` and `choices`, whose parameters have no standard error.

    A formula such as "mass ~ gaussian(mass, m, s)" fits the distribution of a column, normalized
    over `range`. With `extended` its area is the number of events, and `bins` fits a histogram.

    `where` is a condition on the rows, and `define` names parts of the formula. The result is a
    `Fit`; with `by`, a column whose values make the groups, it is `Fits`, a mapping of them.
    With `compare`, the models are fitted one by one, and the result is the table of `compare_fits`.
    """
    options = {k: list(one) if isinstance(one, Iterator) else one for k, one in options.items()}
    start = list(start) if isinstance(start, Iterator) else start
    panel = {name: options.pop(name) for name in [*options] if name not in OPTIONS}
    spec = FitSpec(start=start, panel=panel, **options)
    of_method = MINIMIZERS[spec.method].panel
    for name in panel:
        hint = suggestion(name, [*OPTIONS, *(entry.keyword for entry in of_method)])
        if hint and name not in of_method:
            raise MerlinError(f"fit has no option {name}{hint}")
    for keyword in ("ties", "derived"):
        if not isinstance(options.get(keyword) or {}, Mapping):
            raise MerlinError(f'{keyword} maps names to formulas, as in {{"b": "2*a"}}')
    check_options(spec)
    plan = Plan.of(spec)
    models = model if isinstance(model, Sequence) and not isinstance(model, str) else [model]
    sets, conventions = zip(*map(_from_arrays, data if _is_several(data) else [data]), strict=True)
    is_list = start is not None and not hasattr(start, "keys") and np.iterable(start)
    convention = conventions[0]._replace(listed=np.size(cast(Any, start)) if is_list else 0)
    datasets = reading.datasets_of(spec, sets)
    if not spec.compare:
        jobs = [job_for(spec, models, datasets, convention)]
    elif all(given is None or hasattr(given, "keys") for given in (start, spec.bounds)):
        found = jobs_for(spec, models, datasets, Choices.of(spec), error_level(spec), convention)
        jobs = [job for _, job in found]
    else:
        raise MerlinError("to compare models, give starts and bounds by name")
    for line in data_lines(jobs[0].misfit, notes=True):
        if line.style == "warning":
            warnings.warn(line.gist, stacklevel=2)
    work = partial(compared, jobs, plan) if spec.compare else partial(jobs[0].run, plan)
    return run_from_python(work, jobs[0].workspace, spec.workers, spec.journal)


@_taking(options_of("reading"))
def describe(data: Any, **options: Any) -> Description:
    """What `fit` would find in the data: tables, columns, rows and doubts. Print the result.

    The options are those of `fit`, and docs/data-files.md explains them.
    """
    require_among(options, options_of("reading"), "describe has no option")
    spec = FitSpec(**options)
    return Description(reading.datasets_of(spec, [data])[0], reading.column_names(spec))


def _from_arrays(data: Any) -> tuple[Any, Convention]:
    """(x, y) where either has several columns, as curve_fit allows: x1, x2, ... and y1, y2, ..."""
    if not (isinstance(data, tuple) and len(data) == 2):
        return data, Convention()
    try:
        x, y = (np.atleast_1d(np.squeeze(one)) for one in data)
    except ValueError:  # the reader says what is wrong
        return data, Convention()
    if max(x.ndim, y.ndim) != 2 or not (counts := {*x.shape} & {*y.shape}):
        return data, Convention()

    def columns(letter: str, array: Any) -> dict[str, Any]:
        if array.ndim == 1:
            return {letter: array}
        rows = array if array.shape[-1] == max(counts) else array.T
        return {f"{letter}{k}": row for k, row in enumerate(rows, 1)}

    stacked = tuple(columns("x", x)) if x.ndim > 1 else ()
    convention = Convention(stacked=stacked, axis=int(x.shape[-1] != max(counts)))
    return columns("x", x) | columns("y", y), convention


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
