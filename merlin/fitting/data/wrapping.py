"""Values that run along the lines, and not down the columns: the signs of it, and their reading."""

import math
import re
from dataclasses import replace
from itertools import islice

import numpy as np

from merlin.fitting.data.dataset import Column, DataError, Dataset, spans
from merlin.numerics.arrays import Mask, Vector

_SAMPLE = 1000
_FEWEST = 4  # columns, rows or repeats that show a pattern
_LONGEST_CYCLE = 12


def is_wrapped(table: Dataset) -> bool:
    """Whether many columns are alike, and each line goes on where the one before it ends."""
    rows = _numbers(table, _SAMPLE)[:-1]  # the last line may be short
    labels = {text for _, text in islice(table.columns[0].texts, _SAMPLE)}
    if min(rows.shape[1], len(table)) < _FEWEST or len(labels) > 1:
        return False
    has_x = len(rows) > 2 * _FEWEST and _is_monotonic(rows[:, 0]) and not _is_monotonic(rows[:, 1])
    return (_are_alike(_steps(rows)) and not has_x) or _is_packed(rows)


def holds_pairs(table: Dataset) -> bool:
    """Whether a line is x, y, x, y, ..., with an x that runs on evenly along the lines."""
    rows = _numbers(table, _SAMPLE)[:-1]
    if min(rows.shape) < _FEWEST or rows.shape[1] % 2:
        return False
    x = rows[:, ::2].ravel()
    steps = np.abs(np.diff(x))
    is_even = math.isclose(np.median(steps[::2]), np.median(steps[1::2]), rel_tol=0.1)
    return _is_monotonic(x) and is_even


def _is_monotonic(values: Vector) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _is_packed(rows: Vector) -> bool:
    """Whether each line has the x of its first value, and then a stretch of the series.

    Replicates look much the same. So either x must count the values, or neighbours along the
    lines, and from one line's end to the next, must be clearly nearer than those down a column.
    """
    if rows.shape[1] <= _FEWEST or len(rows) < 2:
        return False
    x, values = np.diff(rows[:, 0]), rows[:, 1:]
    if not (x[0] and np.allclose(x, x[0], rtol=0.01, atol=0)):
        return False
    steps = _steps(values)
    follows = steps.max() < 0.6 * np.abs(np.diff(values, axis=0)).mean()
    counts = x[0] == values.shape[1] and steps[-1] < 1.5 * steps[:-1].mean()
    return _are_alike(steps) and bool(follows or counts)


def _are_alike(steps: Vector) -> bool:
    return bool(steps.max() < 4 * steps.min())


def _steps(rows: Vector) -> Vector:
    """The mean step from each column to the next, and last from a line's end to the next line."""
    along = np.abs(np.diff(rows)).mean(axis=0)
    return np.append(along, np.abs(rows[1:, 0] - rows[:-1, -1]).mean())


def quantities_in_turn(values: Vector) -> int:
    """How many quantities a lone column seems to hold, as 2 for x, y, x, y, ..."""
    sample = values[:_SAMPLE][np.isfinite(values[:_SAMPLE])]
    nearest = np.inf
    for stride in range(1, min(_LONGEST_CYCLE, len(sample) // (2 * _FEWEST)) + 1):
        usual, large = np.percentile(np.abs(sample[stride:] - sample[:-stride]), (50, 75))
        same = (sample[stride:] == sample[:-stride])[_FEWEST:]  # counts may lead the values
        recurs = same.any() and not same.all() and np.array_equal(same[stride:], same[:-stride])
        if stride > 1 and (large < nearest / 10 or recurs):
            return stride
        nearest = min(nearest, usual)
    return 1


def stated_length(table: Dataset) -> int:
    """A number of points that a setting gives for each of several channels, if they add up."""
    for _, line in table.preamble:
        counts = re.findall(r"(?<![\w.])[1-9][0-9]{1,8}(?![\w.])", line)
        if len(counts) > 1 == len(set(counts)) and int(counts[0]) * len(counts) == len(table):
            return int(counts[0])
    return 0


def lines_to_a_row(table: Dataset) -> int:
    """The period with which lines of different lengths repeat, or 1."""
    lengths = np.isfinite(_numbers(table, _SAMPLE)).sum(axis=1)
    periods = range(1, min(_LONGEST_CYCLE, len(lengths) // 2) + 1)
    return next((p for p in periods if np.array_equal(lengths[p:], lengths[:-p])), 1)


def unwrapped(table: Dataset, count: int) -> Dataset:
    """The table's values, read along each line, and dealt to `count` columns in turn."""
    rows, lines = _numbers(table), table.row_places
    if lost := [o.places for o in table.omissions if o.suspect]:
        raise DataError(
            f"{table.source} cannot be read as a series, since {table.noun} {spans(lost[0][:1])} "
            "is unlike the others, and would shift all values after it; choose --lines"
        )
    packed = _is_packed(rows[:-1][:_SAMPLE])
    values = rows[:, 1:] if packed else rows
    kept = np.isfinite(values)
    if packed or count == 1:  # only the last line may be short
        kept = _up_to_last(kept.reshape(1, -1)).reshape(kept.shape)
    else:
        kept = _up_to_last(kept) & np.maximum.accumulate(kept, axis=1)
    series, places = values[kept], np.repeat(lines, kept.sum(axis=1))
    if packed:
        start, step = rows[0, 0], (rows[-1, 0] - rows[0, 0]) / values[:-1].size
        columns = [Column.evenly(start, step, len(series)), Column(series)]
    elif len(series) % count:
        raise DataError(
            f"the {len(series):,} values of {table.source} do not make whole rows of {count}; "
            "check --columns and --lines"
        )
    else:
        columns, places = [Column(series[k::count]) for k in range(count)], places[::count]
    columns[-1].doubt = next((c.doubt for c in table.columns if c.doubt), None)
    return replace(table, columns=columns, places=places, headers=[], odd_header=None, wraps=False)


def _up_to_last(flags: Mask) -> Mask:
    return np.maximum.accumulate(flags[:, ::-1], axis=1)[:, ::-1]


def _numbers(table: Dataset, most: int | None = None) -> Vector:
    if not (columns := [column.values[:most] for column in table.columns if column.is_numeric]):
        raise DataError(f"{table.source} has no rows of numbers")
    return np.nan_to_num(np.column_stack(columns), nan=np.nan, posinf=np.nan, neginf=np.nan)
