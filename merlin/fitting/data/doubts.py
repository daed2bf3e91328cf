"""Signs that a table, though it could be read, may not mean what it seems to."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from merlin.fitting.data import wrapping
from merlin.fitting.data.dataset import Dataset, shown
from merlin.fitting.data.naming import Naming
from merlin.numerics.arrays import Vector

_SAMPLE = 1000
_WIDEST = 20  # columns for each row, in a table that is read down its columns
_FEWEST_HEADINGS = 6  # numbers that may be an x, and not the labels of a few samples
_MOST_STRAYS = 5
_STEADY_ROWS = 30  # in order, for each that is not
_FAR = 20  # times the widest step between the other rows
_MARKERS = (-9999999, -999999, -99999, -9999, -999.99, -999.9, -999.25, -999, -99.99, -99.9, -99,
            999.9, 9999, 99999, 999999, 1e30, 1e37, 9.9e37, 9.91e37, -9.9e37)  # fmt: skip
"""What loggers and instruments write in place of a reading that is missing or out of range."""

_TINY_MARKER = -9.99e-29  # Sea-Bird's, which lies among the readings but is never one


def of_x(naming: Naming, index: int) -> Iterator[str]:
    """Doubts about the column that x was taken to mean, where no header calls it that."""
    dataset = naming.dataset
    source, spacing = dataset.source, dataset.spacing
    if index == dataset.axis:
        return
    if dataset.axis is not None and dataset.index is None:
        names = naming.dataset.headers[0].cells
        yield (
            f"x is the channel {shown(names[index])} of {source}, and not its time; name the "
            f"columns in the formula, where the time is {names[dataset.axis]}"
        )
    elif doubt := _of_wrapping(naming, index):
        yield doubt
    elif spacing and (index == naming.row_index or not _is_ordered(naming.column(index).values)):
        taken = "the row number" if index == naming.row_index else f"column {index + 1}"
        x = f"{spacing.step:.10g}*(row() - 1)"
        x = f"{x} plus its start" if spacing.start is None else f"({spacing.start:.10g} + {x})"
        yield (
            f"x is {taken}, but {dataset.noun} {spacing.place} of {source} gives a step; to use "
            f"it, write {x} for x"
        )


def _of_wrapping(naming: Naming, index: int) -> str | None:
    dataset, source = naming.dataset, naming.dataset.source
    if not naming.numeric or dataset.is_declared or (naming.header and naming.header.firm):
        return None
    first = dataset.columns[naming.numeric[0]].values
    if index == naming.row_index and (count := wrapping.quantities_in_turn(first)) > 1:
        return (
            f"the one column of {source} seems to hold {count} quantities in turn; --block series "
            f"--columns {','.join('xyzwabcdefgh'[:count])} reads them so, and --columns y keeps "
            "the column"
        )
    if index == naming.row_index and (count := wrapping.stated_length(dataset)):
        start = dataset.place_of(0)
        return (
            f"the settings of {source} count {count:,} points, so its one column may hold "
            f"{len(dataset) // count} series, one after another; --lines {start}:"
            f"{dataset.place_of(count - 1)} takes the first, and --columns y keeps them all"
        )
    is_wide = len(naming.numeric) > _WIDEST * len(dataset)
    if is_wide and not (len(dataset) > 3 and _is_ordered(first)):
        return (
            f"{source} has {len(naming.numeric):,} columns and few rows, so each row may be a "
            "series; --transpose reads it so, and --columns x,y keeps the columns"
        )
    if _is_headed_by_x(dataset):
        return (
            f"numbers head the columns of {source} and names lead its rows, so each row may be a "
            "series; --transpose reads it so, and --columns with x and y keeps the columns"
        )
    if wrapping.holds_pairs(dataset):
        return (
            f"each line of {source} seems to hold several points, as x, y, x, y; --block series "
            "--columns x,y reads them so, and --columns x,y alone takes the first of each line"
        )
    if wrapping.is_wrapped(dataset):
        return (
            f"the {len(naming.numeric)} columns of {source} look like one series that runs "
            "along the lines; --block series reads it so, and --columns x,y keeps the columns"
        )
    if (count := wrapping.lines_to_a_row(dataset)) > 1 and not _is_ordered(first):
        return (
            f"each row of {source} seems to run over {count} lines; --block series reads it so, "
            "with a name in --columns for each of its values, and --columns x,y keeps the lines"
        )
    return None


def _is_headed_by_x(dataset: Dataset) -> bool:
    """The rows of a plate have letters, and not names."""
    names = [text for _, text in islice(dataset.columns[0].texts, _SAMPLE) if len(text) > 1]
    heads = any(h.of_numbers and len(h.cells) > _FEWEST_HEADINGS for h in dataset.headers)
    return heads and 2 * len(names) > min(len(dataset), _SAMPLE) and not dataset.columns[0].is_time


def _is_ordered(values: Vector) -> bool:
    """Whether values mostly go on in the way that they went, as an x does, even in sweeps."""
    ways = np.sign(np.diff(values[:_SAMPLE]))
    return len(ways) < 2 or bool(np.mean(ways[1:] * ways[:-1] >= 0) > 0.9)


def of_order(naming: Naming, take: Callable[[Vector], Vector]) -> Iterator[str]:
    """Rows that break the steady rise or fall of the first column, and lie outside its range.

    Some instruments mark events with such rows. `take` picks the rows that are used.
    """
    for index in naming.numeric[:1]:
        values = take(naming.dataset.columns[index].values)
        if len(strays := _strays(values)):
            name = naming.name(index)
            listed = " or ".join(f"{value:g}" for value in np.unique(strays))
            ranges = ",".join(f"{name}={value:.10g}:{value:.10g}" for value in np.unique(strays))
            yield (
                f"{name} runs steadily but for {len(strays)} of the rows, where it is {listed}; "
                f"if these are markers or slips, --exclude {ranges} leaves them out"
            )


def _strays(values: Vector) -> Vector:
    against = np.count_nonzero(values[1:] < values[:-1])
    against = against and min(against, np.count_nonzero(values[1:] > values[:-1]))
    if not 0 < against <= _MOST_STRAYS:  # as most columns are; they are spared any copy
        return values[:0]
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    rises, falls = np.flatnonzero(steps > 0), np.flatnonzero(steps < 0)
    breaks, onward = sorted((rises, falls), key=len)
    if not 0 < len(breaks) <= min(_MOST_STRAYS, len(onward) // _STEADY_ROWS):
        return values[:0]
    suspects = np.unique(np.r_[0, breaks, breaks + 1, len(values) - 1])
    others = np.delete(values, suspects)
    margin = _FAR * np.abs(steps[np.setdiff1d(onward, np.r_[suspects, suspects - 1], True)]).max()
    low, high = others.min() - margin, others.max() + margin
    far = suspects[(values[suspects] < low) | (values[suspects] > high)]
    return values[far] if np.isin(far, np.r_[breaks, breaks + 1]).any() else values[:0]


def has_markers(values: Vector) -> bool:
    """If not, `of_column` has no doubt about any part of these values."""
    return bool(np.isin(values, (*_MARKERS, _TINY_MARKER)).any())


def of_column(name: str, values: Vector) -> Iterator[str]:
    """A usual marker counts only if it lies further from the other values than they span."""
    ends = {float(values.min()), float(values.max())}.intersection(_MARKERS)
    for end in [*ends, _TINY_MARKER] if _TINY_MARKER in values else ends:
        others = values[values != end]
        is_far = len(others) > 2 and np.abs(others - end).min() > 2 * np.ptp(others)
        if is_far or end == _TINY_MARKER:
            yield (
                f"{name} is {end:g} in {len(values) - len(others):,} of the rows, which may stand "
                f"for a missing value; --exclude {name}={end:.10g}:{end:.10g} leaves them out"
            )
