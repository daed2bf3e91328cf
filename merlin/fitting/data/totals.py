"""Rows that sum up those above them. The numbers decide; a label only says where to look."""

import heapq
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import repeat, takewhile

import numpy as np

from merlin.fitting.data.dataset import Column, Dataset, Keep, Omission, shown
from merlin.numerics.arrays import Indices, Mask, Vector

_TAIL = 12  # rows at the foot of a table, one of which is a summary if any is
_FEWEST_SUMMED = 4  # rows above a total that has no label to mark it
_COARSEST = 0.05  # of a value: rounding beyond this would let any number pass for a mean

Statistic = Callable[[Vector], float]

_DEVIATIONS: list[Statistic] = [lambda v: v.std(ddof=1), np.std]
_STATISTICS: dict[str, list[Statistic]] = {
    "(?:.{0,60} |sub)?total[es]?|sum|summe|somme|suma|gesamt|合计|合計|итого": [np.sum, np.mean],
    "mean|average|avg|mittelwert|moyenne": [np.mean],
    "median": [np.median],
    "std|stdev|sd|std.? dev": _DEVIATIONS,
    "sem": [lambda v: v.std(ddof=1) / math.sqrt(len(v))],
    "min|minimum": [np.min],
    "max|maximum": [np.max],
    "count": [len],
}
_LABEL = re.compile(rf"(?:{'|'.join(_STATISTICS)})\W*", re.IGNORECASE)


def is_summary(label: str) -> bool:
    """Whether a label, such as Mean or North total, says that its row is a summary."""
    return bool(_LABEL.fullmatch(label))


def without_totals(table: Dataset, keep: Keep) -> Dataset:
    """The table less its summaries, with a note of rows that are kept though labelled as such."""
    columns = [c.values for c in table.columns if c.is_numeric and not (c.is_time or c.doubt)]
    labels = {
        label: rows
        for column in table.columns
        for label, rows in _labelled(column, columns, table, keep)
        if len(rows)
    }
    totals = _verified(labels, columns, len(table))
    if not totals and _ends_with_sums(columns) and not keep.has(table.place_of(len(table) - 1)):
        totals = [len(table) - 1]
    table.notes += _doubts(table, labels, totals)
    if not totals:
        return table
    places, rows = table.places_of(np.array(totals)), np.delete(np.arange(len(table)), totals)
    omission = Omission.of_numbers(places, "a summary of the rows above")
    columns_left = [column.take(rows) for column in table.columns]
    omissions = [*table.omissions, omission]
    return replace(table, columns=columns_left, places=table.places_of(rows), omissions=omissions)


def _labelled(
    column: Column, columns: list[Vector], table: Dataset, keep: Keep
) -> Iterator[tuple[str, Indices]]:
    """Each label of a summary, with those of its rows that have numbers and are open to doubt."""
    strings = column.strings
    if strings and columns and any(map(is_summary, strings.take(slice(-_TAIL, None)).words())):
        texts = np.flatnonzero(np.isnan(column.values))
        words, which = strings.take(texts if len(texts) < len(table) else slice(None)).distinct()
        for k in (k for k, word in enumerate(words) if is_summary(word)):
            rows = texts[which == k]
            rows = rows[np.isfinite([values[rows] for values in columns]).any(axis=0)]
            yield words[k], rows[~keep.has(table.places_of(rows))]


def _verified(labels: dict[str, Indices], columns: list[Vector], count: int) -> list[int]:
    """A label that fails at one of its rows names a group, and none of its rows is a total."""
    failed: set[str] = set()
    totals: dict[int, str] = {}
    data = np.ones(count, bool)
    start = end = last = 0  # the rows that a subtotal sums up, and the row after the last summary

    def rows_of(label: str) -> Iterator[tuple[int, str]]:
        return takewhile(lambda _: label not in failed, zip(map(int, labels[label]), repeat(label)))

    for row, label in heapq.merge(*map(rows_of, labels)):
        own = (start, end) if row == last else (last, row)
        if any(_sums_up(label, columns, row, data, slice(k, own[1])) for k in (own[0], 0)):
            totals[row], data[row], (start, end), last = label, False, own, row + 1
        else:
            failed.add(label)
            last += row == last > 0
    return [row for row, label in totals.items() if label not in failed]


def _sums_up(label: str, columns: list[Vector], row: int, data: Mask, span: slice) -> bool:
    """Whether most of the row's numbers do so. The others may be an index or a ratio."""
    statistics = next(
        of for words, of in _STATISTICS.items() if re.match(f"({words})\\W*$", label, re.I)
    )
    votes = []
    for values in (values for values in columns if math.isfinite(values[row])):
        above = values[span][data[span] & np.isfinite(values[span])]
        if (above == values[row]).all():  # a constant is its own mean, whatever the row is
            continue
        with np.errstate(all="ignore"):
            misses = [abs(of(above) - values[row]) for of in statistics if len(above) > 1]
        exact = statistics[0] in (np.min, np.max, len)
        votes.append(min(misses, default=math.inf) <= _rounding(values[row], above) * (not exact))
    return 2 * sum(votes) > len(votes)


def _rounding(value: float, above: Vector) -> float:
    """How far a summary may be off, if it and its terms were rounded to the digits shown."""
    shown_values = np.append(above[-_TAIL:], value)
    digits = next((k for k in range(12) if (shown_values.round(k) == shown_values).all()), 12)
    error = 0.5 * 10.0**-digits * (math.sqrt(len(above)) if digits else 1)
    own = next((k for k in range(1, 12) if round(value, k) == value), 12)
    return min(max(error, 0.5 * 10.0**-own), _COARSEST * abs(value)) + 1e-9 * abs(value)


def _ends_with_sums(columns: list[Vector]) -> bool:
    """Columns in proportion count as one: x = 1, 2, 3, 4, 10 is no total of y = 2x."""
    columns = [values for values in columns if math.isfinite(values[-1])]
    if len(columns) < 2 or len(columns[0]) <= _FEWEST_SUMMED:
        return False
    with np.errstate(all="ignore"):
        above = (c[:-1].sum(where=~np.isnan(c[:-1])) for c in columns)  # nansum would copy them
        sums = all(abs(s - c[-1]) < 1e-9 * abs(c[-1]) for s, c in zip(above, columns, strict=True))
        return sums and not all(np.allclose(c / c[-1], columns[0] / columns[0][-1], equal_nan=True)
                                for c in columns)  # fmt: skip


def _doubts(table: Dataset, labels: dict[str, Indices], totals: list[int]) -> Iterator[str]:
    """Of labels that end the table. Among the rows, or on all of them, they name groups."""
    others = np.ones(len(table), bool)
    for rows in labels.values():
        others[rows] = False
    end = np.flatnonzero(others)[-1] if labels and others.any() else len(table)
    doubted = {
        label: rows for label, rows in labels.items() if rows[-1] > end and rows[0] not in totals
    }
    if doubted:
        label, rows = doubted.popitem()
        row, places = rows[-1], table.places_of(np.sort(np.concatenate([rows, *doubted.values()])))
        yield (
            f"{table.noun} {table.place_of(row)} of {table.source} is labelled "
            f'"{shown(label)}", but is kept, as its numbers do not sum up the rows above; '
            f"--where or --lines leaves it out, and {Keep.option(places)} ends this warning"
        )
