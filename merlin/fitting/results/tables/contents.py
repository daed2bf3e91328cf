"""Tables: of the parameters of some fits, of their curves, and of their rows."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from merlin.analysis.levels import probability
from merlin.fitting.results.by_group import once_each
from merlin.fitting.results.complex_curves import grid_of, real_curves
from merlin.fitting.results.curves import Curve
from merlin.fitting.results.record import Record
from merlin.fitting.results.report import cautions, estimate_text, percent
from merlin.fitting.results.tables.formats import Estimate, Rounded, Sheet
from merlin.numerics.arrays import Vector
from merlin.reports.rounding import rounded

Outcome = tuple[str, Record | str]
"""A file or a group, with its fit or with the message that refused it."""

Columns = list[tuple[str, Vector]]

_FIGURES = {"chisq": ".5g", "dof": "", "rows": "", "reduced_chisq": ".4g", "aic": ".6g"}
Ends = Mapping[str, tuple[float, float]]
"""An interval for each of some parameters."""


class Subject(NamedTuple):
    """The heading of a table's first column. A program needs one that the data do not change."""

    for_programs: str = "file"
    for_paper: str = "file"


def outcome_table(
    outcomes: Sequence[Outcome],
    subject: Subject,
    intervals: Sequence[Ends],
    level: float | str | None,
) -> Sheet:
    """A row for each fit, with any `intervals` at that `level`. A missing number is None."""
    fits = [fit for _, fit in outcomes if isinstance(fit, Record)]
    names = list(dict.fromkeys(name for fit in fits for name in fit.values))
    endings = ("", "_error", "_low", "_high")[: 4 if any(intervals) else 2]
    own = [name + ending for name in names for ending in endings]
    rows: list[list[object]] = []
    intervals = intervals or [{}] * len(outcomes)
    for (source, fit), ends in zip(outcomes, intervals, strict=True):
        if isinstance(fit, str):
            rows.append([source, False, "error", *[None] * (len(own) + len(_FIGURES)), fit])
            continue
        numbers = [x for name in names for x in _estimate(fit, name, ends)[: len(endings)]]
        numbers += [_rounded(getattr(fit, field), form) for field, form in _FIGURES.items()]
        rows.append([source, fit.success, str(fit.status), *numbers, "; ".join(cautions(fit))])
    headings = [subject.for_programs, "success", "status", *own, *_FIGURES, "remarks"]
    brief = [subject.for_paper, *names]
    paper = partial(_paper_table, outcomes, brief, intervals, probability(level))
    return Sheet(headings, rows, for_paper=paper)


def _paper_table(
    outcomes: Sequence[Outcome], headings: Sequence[str], intervals: Sequence[Ends], level: float
) -> Sheet:
    """One column for each parameter. Remarks are too long for a column, so they become notes."""
    rows, remarks = [], {}
    for (source, fit), ends in zip(outcomes, intervals, strict=True):
        remarks[source] = [fit] if isinstance(fit, str) else cautions(fit)
        cells = ["" if isinstance(fit, str) else _paper_cell(fit, n, ends) for n in headings[1:]]
        rows.append([source + "*" * bool(remarks[source]), *map(Estimate, cells)])
    keys = {"[": f"Brackets hold {percent(level)} intervals.", "±": "± gives one standard error."}
    used = [key for sign, key in keys.items() if any(sign in c for row in rows for c in row[1:])]
    notes = [" ".join(used)] * bool(used) + [f"* {text}" for text in once_each(remarks)]
    return Sheet(headings, rows, notes)


def _paper_cell(fit: Record, name: str, intervals: Ends) -> str:
    if "undetermined" in fit.flags.get(name, ()):
        return "undetermined"
    value, ends = fit.values.get(name, math.nan), intervals.get(name, ())
    if not (gaps := [gap for end in ends if (gap := abs(end - value)) > 0]):
        return estimate_text(fit, name)
    gap = min(gaps) if min(gaps) < math.inf else abs(value)
    # An end keeps two digits of its own, or 7100 [14, inf] would seem to allow 0.
    low, high = (rounded(end, min(gap, abs(end)))[0] for end in ends)
    return f"{rounded(value, gap)[0]} [{low}, {high}]"


def _estimate(fit: Record, name: str, intervals: Ends) -> list[float | None]:
    """The value, the error and the ends of the interval, rounded alike."""
    value, error = fit.values.get(name, math.nan), fit.errors.get(name)
    error, ends = math.nan if error is None else error, intervals.get(name, (math.nan, math.nan))
    first, last = rounded(value, error)
    texts = first, last, *rounded(value, error, *ends)[1:3]
    numbers = zip((value, error, *ends), texts, strict=True)
    return [None if math.isnan(x) else Rounded.of(x, text) for x, text in numbers]


def _rounded(value: float | None, form: str) -> float | None:
    if value is None or not math.isfinite(value):
        return None
    return Rounded.of(value, format(value, form)) if form else value


def curve_table(curves: Sequence[Curve], level: float | str) -> Sheet:
    """The fit, its band and its components: finely sampled along one predictor, or at the rows."""
    chance = probability(level)

    def heights(curve: Curve, xs: Sequence[Vector], rows: int) -> Columns:
        y, half = curve.values(xs, rows), curve.level.errors_within(chance) * curve.errors(xs, rows)
        sides = (f"{side} {percent(chance)}" for side in ("lower", "upper"))
        labels = [part.label for part in curve.components]
        parts = zip(labels, curve.component_values(xs, rows), strict=True)
        return [("fit", y), *zip(sides, curve.band(y, half), strict=True), *parts]

    def columns(curve: Curve) -> Columns:
        xs, rows = curve.inputs_on(grid_of(curve))
        found = _of_each_part(curve, lambda part: heights(part, xs, rows))
        return [*zip(curve.term.labels[1:], xs, strict=True), *found]

    return _stacked(curves, list(map(columns, curves)))


def residual_table(curves: Sequence[Curve]) -> Sheet:
    return _stacked(curves, list(map(residual_columns, curves)))


def residual_columns(whole: Curve) -> Columns:
    """The rows that were used. The residual is the data less the fit."""

    def heights(curve: Curve) -> Columns:
        one = curve.term
        found = [(one.labels[0], one.y)]
        sigma = curve.scatter.errors if curve.scatter.knows_errors else None
        found += [] if sigma is None else [("sigma", sigma)]
        found += [("fit", curve.fitted), ("residual", one.y - curve.fitted)]
        return found + ([(label, curve.scaled_residuals)] if (label := curve.pull_label) else [])

    predictors = zip(whole.term.labels[1:], whole.term.predictors, strict=True)
    return [*predictors, *_of_each_part(whole, heights), *whole.further_columns()]


def _of_each_part(curve: Curve, columns: Callable[[Curve], Columns]) -> Columns:
    """A complex curve has two of each column, with the part's name before the heading."""
    if len(parts := real_curves(curve)) == 1:
        return columns(curve)
    return [
        (heading if heading == label else f"{label}: {heading}", values)
        for part, label in ((part, part.term.labels[0]) for part in parts)
        for heading, values in columns(part)
    ]


def _stacked(curves: Sequence[Curve], tables: Sequence[Columns]) -> Sheet:
    """One table under another, with the group's name first if there are several."""
    keyed = [dict(_numbered(table)) for table in tables]
    keys, several = list(dict.fromkeys(key for table in keyed for key in table)), len(curves) > 1
    rows: list[list[object]] = []
    for curve, table in zip(curves, keyed, strict=True):
        empty = np.full(len(next(iter(table.values()))), math.nan)
        values = np.column_stack([table.get(key, empty) for key in keys])
        cells = np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
        rows += [[curve.name, *row] for row in cells] if several else cells
    return Sheet(["group"] * several + [heading for heading, _ in keys], rows)


def _numbered(table: Columns) -> Iterator[tuple[tuple[str, int], Vector]]:
    """A column of the data may itself be headed "fit" or "sigma"."""
    headings = [heading for heading, _ in table]
    return (((name, headings[:k].count(name)), values) for k, (name, values) in enumerate(table))
