"""Signs that the cells or the first row of a text table may have been taken wrongly."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from merlin.fitting.data.dataset import Dataset, Reading
from merlin.fitting.data.text.layout import Layout

_SAMPLE = 100
_FEWEST_STEPS = 5  # six numbers are in order by chance once in 360 times

_HEADS = "head the columns, as wavelengths or times do"
_SPLIT_DECIMALS = re.compile(r"-?[0-9]+,[0-9]+(, ?-?[0-9]+,[0-9]+)+")
LONE_DECIMAL = re.compile(r"-?[0-9]+(,[0-9]+)?")
_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")
_WITH_A_MARK = re.compile(r"-?[0-9]*[.,][0-9][0-9.,]*(?:[eEdD][-+]?[0-9]+)?")


def of_text(
    dataset: Dataset, layout: Layout, lines: Sequence[str], reading: Reading
) -> Iterator[str]:
    """`lines` are the first of the table, from its top row on."""
    rows, source = [line.strip() for line in lines if line.strip()], dataset.source
    has_open_commas = not layout.headers and layout.separator == "," and not reading.separator
    if has_open_commas and _are_split(rows):
        yield (
            f"the commas of {source} are all taken as separators, though some may be decimal "
            "marks; if so, save it with semicolons, and if not, give --separator comma"
        )
    if has_open_commas and _is_split(dataset, rows):
        yield (
            f"{rows[0]} in {source} is taken as two numbers, though it may be one; "
            "settle it with --decimal comma or --separator comma"
        )
    if layout.separator == ";" and not reading.decimal and (cell := _only_thousands(rows)):
        yield (
            f"{cell} in {source} is taken as a fraction, though its point may mark thousands; "
            "settle it with --decimal point or comma"
        )
    if not (layout.is_named or reading.lines) and (role := _role_of_first_row(dataset)):
        line = dataset.place_of(0)
        also = ", or with --transpose if each row is a series" * (role == _HEADS)
        yield (
            f"line {line} of {source} is taken as data, though it may {role}; "
            f"settle it with --lines {line}: or --lines {line + 1}:{also}"
        )


def _are_split(rows: Sequence[str]) -> bool:
    """Whole numbers in pairs, with a second such as 05 that only a fraction would be."""
    return all(map(_SPLIT_DECIMALS.fullmatch, rows)) and any(
        re.fullmatch(r"0[0-9]+", cell) for row in rows for cell in row.split(",")[1::2]
    )


def _is_split(dataset: Dataset, rows: Sequence[str]) -> bool:
    """One comma a row, under a single name or before digits such as 05."""
    if not all(map(LONE_DECIMAL.fullmatch, rows)):
        return False
    one_name = any(len(line.split()) == 1 and "," not in line for _, line in dataset.preamble[-1:])
    return one_name or any(re.search(r",0[0-9]", row) for row in rows)


def _only_thousands(rows: Sequence[str]) -> str | None:
    """A cell such as 1.250, if all with a mark are like it. Semicolons go with decimal commas."""
    cells = (cell.strip(' "') for row in rows for cell in row.split(";"))
    marked = list(filter(_WITH_A_MARK.fullmatch, cells))
    return marked[0] if marked and all(map(_THOUSANDS.fullmatch, marked)) else None


def _role_of_first_row(dataset: Dataset) -> str | None:
    rows = np.column_stack([column.values[:_SAMPLE] for column in dataset.columns])
    rows[np.isinf(rows)] = np.nan
    if len(rows) > 3 and rows[0].tolist() == [len(dataset) - 1, len(dataset.columns)]:
        return "count the rows and columns"
    if dataset.columns[0].is_numeric and np.isnan(rows[0, 0]):  # left out anyway, for lack of x
        return None
    steps = np.diff(rows[:, 1:][:, np.isfinite(rows[0, 1:])])
    ordered = np.abs(np.sign(steps).sum(axis=1)) == steps.shape[1]
    if steps.shape[1] < _FEWEST_STEPS or len(rows) < 2 or not ordered[0]:
        return None
    even = np.ptp(steps, axis=1) <= 0.01 * np.abs(steps[:, 0])
    return _HEADS if not ordered[1:].any() or (even[0] and not even[1:].any()) else None
