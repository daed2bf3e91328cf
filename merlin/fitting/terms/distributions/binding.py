"""From `column ~ density` and a data set to events, with the range in which they were kept."""

import math
import numbers
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import filterfalse, pairwise
from typing import Any

import numpy as np

from merlin.engine.panel import read_number
from merlin.errors import MerlinError
from merlin.fitting.data.choice import naming_for
from merlin.fitting.data.dataset import DataError
from merlin.fitting.data.naming import Naming
from merlin.fitting.data.selection import Range, Selection
from merlin.fitting.likelihoods.choice import ErrorModel
from merlin.fitting.models.draft import DENSITY_EXAMPLE, Draft, Scope
from merlin.fitting.models.formula import FormulaModel
from merlin.fitting.models.model import Model
from merlin.fitting.spec import FitSpec
from merlin.fitting.terms import conditions
from merlin.fitting.terms.binding import Binding, Source
from merlin.fitting.terms.distributions.density import Density, FormulaDensity, OpaqueDensity
from merlin.fitting.terms.distributions.events import Binned, Events, Support, Unbinned
from merlin.numerics.arrays import Vector

MOST_BINS = 10_000


def is_of_events(draft: Draft, spec: FitSpec) -> bool:
    return bool(draft.variable or spec.density or spec.extended or spec.bins is not None)


def bind_events(draft: Draft, scope: Scope, source: Source, selection: Selection) -> Events:
    spec = source.scatter.spec
    _require_events(draft, source.scatter)
    selection = _with_lone_column_named(selection, draft.variable)
    response = draft.as_density(scope._replace(naming=(naming := selection.naming)))
    variable, bins = draft.variable or response.model.columns[0], read_bins(spec.bins)
    if others := [name for name in response.model.columns if name != variable]:
        raise MerlinError(
            f"{others[0]} is a column, but a density may use only {variable}; "
            f"--parameters {others[0]} makes it a parameter"
        )
    own = partial(_is_of, naming, response.predictors[variable])
    wanted = _stretches(filter(own, source.ranges)) or [(-math.inf, math.inf)]
    if isinstance(bins, np.ndarray):
        wanted = _within_edges(wanted, bins)
        kept = filterfalse(own, source.ranges)
        source = replace(source, ranges=(*kept, *(Range(None, *ends) for ends in wanted)))
    support = _support(wanted, _stretches(filter(own, source.excluded)))
    term = Binding(response._replace(model=_density(response.model)), source, selection).term()
    if not support:
        raise DataError(f"the range of {variable} has no width")
    if len(term.y) > 1 and not np.ptp(term.y):
        raise DataError(f"{variable} is {term.y[0]:g} in every row, so it has no spread to fit")
    edges = _even_edges(bins, support, term.y) if isinstance(bins, int) else bins
    extended = bool(spec.extended)
    term = replace(
        term,
        likelihood=Unbinned() if edges is None else Binned(),
        notes=(*term.notes, *_doubts_of_commas(naming), *_doubts_of_cuts(variable, spec.where)),
        scatter={"likelihood": _described(support, extended, edges)},
    )
    return Events(**vars(term), support=support, extended=extended, edges=edges)


def _density(model: Model) -> Density:
    if isinstance(model, FormulaModel):
        return FormulaDensity(model.formula, model.parameters, model.columns, may_be_complex=False)
    return OpaqueDensity(model)


def _doubts_of_cuts(variable: str, where: Any) -> Iterator[str]:
    if variable.casefold() in map(str.casefold, conditions.words_in(where)):
        yield (
            f"--where cuts on {variable}, but the density is not normalized over that "
            "cut, which biases the fit; give the cut with --range or --exclude"
        )


def _require_events(draft: Draft, scatter: ErrorModel) -> None:
    if not (draft.variable or scatter.spec.density):
        raise MerlinError(
            f"{'extended' if scatter.spec.extended else 'bins'} is an option for the distribution "
            f"of a column, which is written as in {DENSITY_EXAMPLE}, or is a function with "
            "--density"
        )
    for noun in ["loss"] * (scatter.loss != "squares") + scatter.given:
        raise MerlinError(f"a distribution is fitted by its own likelihood; give no {noun}")


def _with_lone_column_named(selection: Selection, variable: str | None) -> Selection:
    """A lone column with no heading answers to any name."""
    naming = selection.naming
    is_lone = naming.header is None and len(naming.numeric) == 1
    if not (variable and is_lone) or naming.matches(variable):
        return selection
    names = [variable if k in naming.numeric else f"c{k + 1}" for k in range(naming.row_index)]
    return selection.under(naming_for(naming.dataset, [variable], names))


def _doubts_of_commas(naming: Naming) -> Iterator[str]:
    """One column of numbers such as 5,28 reads as two columns of whole numbers."""
    dataset = naming.dataset
    is_bare = naming.header is None and dataset.noun == "line" and len(dataset.columns) == 2
    is_said = bool(dataset.notes)  # the reader has its own doubts of such a file
    if is_bare and not is_said and all((c.values % 1 == 0).all() for c in dataset.columns):
        yield (
            f"{dataset.source} is read as two columns of whole numbers; if it is one with decimal "
            "commas, give --decimal comma, and if not, name them with --columns"
        )


def _is_of(naming: Naming, index: int, span: Range) -> bool:
    return span.name is None or naming.find(span.name) == index


def _stretches(spans: Iterable[Range]) -> Support:
    return sorted((span.low, span.high) for span in spans)


def _within_edges(wanted: Support, edges: Vector) -> Support:
    found = [(max(low, float(edges[0])), min(high, float(edges[-1]))) for low, high in wanted]
    if not (found := [(low, high) for low, high in found if low < high]):
        raise DataError(f"the bins, from {edges[0]:g} to {edges[-1]:g}, lie outside the range")
    return found


def _support(wanted: Support, unwanted: Support) -> Support:
    ends = sorted({end for stretch in (*wanted, *unwanted) for end in stretch})
    found: list[tuple[float, float]] = []
    for low, high in pairwise(ends):
        covered = [any(a <= low and high <= b for a, b in one) for one in (wanted, unwanted)]
        if covered == [True, False]:
            found.append((found.pop()[0] if found and found[-1][1] == low else low, high))
    return tuple(found)


def read_bins(given: Any) -> int | Vector | None:
    """A number of bins, or their edges."""
    if given is None:
        return None
    items = list(given) if isinstance(given, Iterable) else [given]
    if isinstance(given, str):
        items = [read_number(word.strip()) for word in given.replace("−", "-").split(",")]
    if all(isinstance(item, numbers.Real) and math.isfinite(item) for item in items):
        if len(items) == 1 and items[0] % 1 == 0 and 2 <= items[0] <= MOST_BINS:
            return int(items[0])
        if 2 < len(items) <= MOST_BINS + 1 and (np.diff(items) > 0).all():
            return np.array(items, float)
    raise MerlinError(
        f"bins takes a number of bins from 2 to {MOST_BINS:,}, or their edges in rising order, "
        f"not {given!s:.40}"
    )


def _even_edges(count: int, support: Support, values: Vector) -> Vector:
    """Over the range; an open end is replaced by the last event."""
    low, high = support[0][0], support[-1][1]
    low, high = values.min() if math.isinf(low) else low, values.max() if math.isinf(high) else high
    if not (np.diff(edges := np.linspace(low, high, count + 1)) > 0).all():
        raise DataError(f"there is no room for {count} bins between {low:.17g} and {high:.17g}")
    return edges


def _described(support: Support, extended: bool, edges: Vector | None) -> str:
    kind = "unbinned" if edges is None else f"in {len(edges) - 1:,} bins"
    stretches = " and ".join(f"{low:.12g} to {high:.12g}" for low, high in support)
    where = "the whole line" if stretches == "-inf to inf" else stretches.replace("inf", "infinity")
    return f"{kind}, {'extended' if extended else 'normalized'} over {where}"
