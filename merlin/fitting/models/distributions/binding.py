"""From `column ~ density` and a data set to events, with the range in which they were kept."""

import math
import numbers
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from merlin.engine.panel import read_number
from merlin.errors import MerlinError
from merlin.fitting.data.choice import naming_for
from merlin.fitting.data.dataset import DataError
from merlin.fitting.data.selection import Range, Selection
from merlin.fitting.models.binding import Source, bind
from merlin.fitting.models.distributions.density import Density
from merlin.fitting.models.distributions.events import Events, Support
from merlin.fitting.models.kinds.choice import Scatter
from merlin.fitting.models.losses import Loss
from merlin.numerics.arrays import Vector
from merlin.objectives.formula.syntax import Formula

MOST_BINS = 10_000
_EXAMPLE = "x ~ gaussian(x, m, s)"


@dataclass(frozen=True)
class Counting:
    """The options that only a distribution has, as they were given."""

    extended: Any = None
    bins: Any = None

    def check(self) -> None:
        if self.extended not in (None, False, True):
            raise MerlinError(f"extended is true or false, not {self.extended!r:.40}")
        _read_bins(self.bins)

    def require_none(self) -> None:
        if self.extended or self.bins is not None:
            raise MerlinError(
                f"{'extended' if self.extended else 'bins'} is an option for the distribution of "
                f"a column, which is written as in {_EXAMPLE}"
            )


def bind_events(
    formula: Formula, source: Source, started: Collection[str], counting: Counting
) -> Events:
    assert formula.left is not None
    if formula.left.op != "name":
        raise formula.error(f"the left side of ~ must be one column, as in {_EXAMPLE}")
    counting.check()
    _refuse_scatter(source.scatter)
    variable, bins = formula.left.label, _read_bins(counting.bins)
    source = _with_selection(source, formula, variable)
    wanted = _stretches(source, source.ranges, variable) or [(-math.inf, math.inf)]
    if isinstance(bins, np.ndarray):
        wanted = _within_edges(wanted, bins)
        kept = [span for span in source.ranges if not _is_of(source, span, variable)]
        source = replace(source, ranges=(*kept, *(Range(variable, *ends) for ends in wanted)))
    support = _support(wanted, _stretches(source, source.excluded, variable))
    series = bind(formula.text, source, started)
    if others := [name for name in series.model.columns if name != variable]:
        raise formula.error(
            f"{others[0]} is a column, but a density may use only {variable}; "
            f"--parameters {others[0]} makes it a parameter",
            others[0],
        )
    if not support:
        raise DataError(f"the range of {variable} has no width")
    if len(series.y) > 1 and not np.ptp(series.y):
        raise DataError(f"{variable} is {series.y[0]:g} in every row, so it has no spread to fit")
    edges = _even_edges(bins, support, series.y) if isinstance(bins, int) else bins
    extended = bool(counting.extended)
    series = replace(
        series,
        model=Density(formula, series.model.parameters, [variable]),
        notes=(*series.notes, *_doubts_of_commas(source)),
        scatter={"likelihood": _described(support, extended, edges)},
    )
    return Events(**vars(series), support=support, extended=extended, edges=edges)


def doubts_of_cuts(formula: Formula, names: Iterable[str]) -> Iterator[str]:
    """`names` are those of a condition on the rows."""
    if formula.left_text.strip("`").casefold() in map(str.casefold, names):
        yield (
            f"--where cuts on {formula.left_text}, but the density is not normalized over that "
            "cut, which biases the fit; give the cut with --range or --exclude"
        )


def _refuse_scatter(scatter: Scatter) -> None:
    given = {
        "loss": type(scatter.loss) is not Loss,
        "sigma": scatter.sigma is not None,
        "errors in x": scatter.sigma_x is not None,
        "covariance matrix": scatter.covariance is not None,
        "weights": scatter.by_modulus,
    }
    for noun in (noun for noun, is_given in given.items() if is_given):
        raise MerlinError(f"a distribution is fitted by its own likelihood; give no {noun}")


def _with_selection(source: Source, formula: Formula, variable: str) -> Source:
    """A lone column with no heading answers to any name."""
    if source.selection is not None:
        return source
    naming = naming_for(source.dataset, list(formula.places), source.columns)
    if naming.header is None and len(naming.numeric) == 1 and not naming.matches(variable):
        names = [variable if k in naming.numeric else f"c{k + 1}" for k in range(naming.row_index)]
        naming = naming_for(source.dataset, list(formula.places), names)
    return replace(source, selection=Selection(naming))


def _doubts_of_commas(source: Source) -> Iterator[str]:
    """One column of numbers such as 5,28 reads as two columns of whole numbers."""
    assert source.selection is not None
    naming, dataset = source.selection.naming, source.dataset
    is_bare = naming.header is None and dataset.noun == "line" and len(dataset.columns) == 2
    is_said = any("--decimal comma" in note for note in dataset.notes)
    if (
        is_bare
        and not is_said
        and all((column.values % 1 == 0).all() for column in dataset.columns)
    ):
        yield (
            f"{dataset.source} is read as two columns of whole numbers; if it is one with decimal "
            "commas, give --decimal comma, and if not, name them with --columns"
        )


def _is_of(source: Source, span: Range, variable: str) -> bool:
    assert source.selection is not None
    find = source.selection.naming.find
    return span.name is None or find(span.name) == find(variable)


def _stretches(source: Source, spans: Sequence[Range], variable: str) -> list[tuple[float, float]]:
    return sorted((span.low, span.high) for span in spans if _is_of(source, span, variable))


def _within_edges(
    wanted: Sequence[tuple[float, float]], edges: Vector
) -> list[tuple[float, float]]:
    found = [(max(low, float(edges[0])), min(high, float(edges[-1]))) for low, high in wanted]
    if not (found := [(low, high) for low, high in found if low < high]):
        raise DataError(f"the bins, from {edges[0]:g} to {edges[-1]:g}, lie outside the range")
    return found


def _support(
    wanted: Sequence[tuple[float, float]], unwanted: Sequence[tuple[float, float]]
) -> Support:
    ends = sorted({end for stretch in (*wanted, *unwanted) for end in stretch})
    found: list[tuple[float, float]] = []
    for low, high in pairwise(ends):
        covered = [any(a <= low and high <= b for a, b in one) for one in (wanted, unwanted)]
        if covered == [True, False]:
            found.append((found.pop()[0] if found and found[-1][1] == low else low, high))
    return tuple(found)


def _read_bins(given: Any) -> int | Vector | None:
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
