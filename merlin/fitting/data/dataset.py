"""A table of data as it was read, with an account of whatever was not a row of numbers."""

import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from merlin.errors import MerlinError
from merlin.fitting.data.strings import Strings, spelled
from merlin.numerics.arrays import Indices, Mask, Matrix, Vector
from merlin.reports.lines import printable

FEWEST_ROWS = 3
"""Fewer lines of one shape are as likely to be settings as a table."""

SIZEABLE = 0.2
"""The share of a table's rows from which another table is a rival to it."""

_BATCH = 1024


class DataError(MerlinError):
    """Data that cannot be used, or that could be read in more than one way."""


@dataclass(frozen=True)
class Reading:
    """The options that settle a doubt about a file. None leaves the matter to be worked out."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    lines: tuple[int, int | None] | None = None
    block: str | int | None = None
    times: str | None = None
    transpose: bool = False
    keep: Any = None


def line_range(text: str) -> tuple[int, int | None]:
    match = re.fullmatch(r"([0-9]{0,12})[:-]([0-9]{0,12})", text.strip())
    if not match or int(match[1] or 1) > int(match[2] or sys.maxsize):
        raise DataError(f"lines must be FIRST:LAST, such as 5:120 or 5:, not {shown(text)}")
    return max(int(match[1] or 1), 1), int(match[2]) if match[2] else None


class Keep:
    """The lines that the user declares to be rows: 12, "12,15:17" or a list of such."""

    def __init__(self, given: Any) -> None:
        text = ",".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
        words = [] if given is None else text.replace(",", " ").split()
        try:
            self._spans = [line_range(f"{w}:{w}" if w.isdecimal() else w) for w in words]
        except DataError:
            raise DataError(
                f"keep takes lines, such as 12 or 12,15:17, not {shown(text)}"
            ) from None

    def has(self, places: Indices | int) -> Mask:
        inside = np.zeros_like(places, bool)
        for first, last in self._spans:
            inside |= (first <= places) & (places <= (last or sys.maxsize))
        return inside

    @staticmethod
    def option(places: Indices) -> str:
        listed = spans(places).replace(" ", "").replace("-", ":")
        return f"--keep {f'{places[0]}:{places[-1]}' if listed.endswith('...') else listed}"


@dataclass
class Column:
    """NaN stands for a cell with no number. `strings` has all cells, unless all are numbers.

    If a fit uses the column, a `doubt` stops it, a `caution` is a warning, and a `remark` says
    where the values come from. One set `aside` is used only if it is named, never as x or y.
    A column that `is_time` has its seconds in `values` only if it came as dates, and not as text.
    """

    values: Vector
    strings: Strings | None = None
    doubt: str | None = None
    caution: str = ""
    remark: str = ""
    unit: str = ""
    aside: bool = False
    is_time: bool = False
    bounds: Matrix | None = None

    @classmethod
    def evenly(cls, start: float, step: float, count: int) -> "Column":
        """An x that the file leaves out."""
        return cls(start + step * np.arange(count), remark=f"from {start:g} in steps of {step:g}")

    @property
    def is_numeric(self) -> bool:
        has_any = np.isfinite(self.values[:_BATCH]).any() or np.isfinite(self.values).any()
        return bool(has_any) or self.bounds is not None

    @property
    def texts(self) -> Iterator[tuple[int, str]]:
        """The rows whose cells are neither numbers nor empty, with what they say."""
        for first in range(0, len(self.strings or ()), _BATCH):
            assert self.strings is not None
            rows = first + np.flatnonzero(np.isnan(self.values[first : first + _BATCH]))
            pairs = zip(rows.tolist(), self.strings.take(rows).words(), strict=True)
            yield from ((row, text) for row, text in pairs if text)

    def limits(self) -> tuple[Vector, Vector] | None:
        """The limits in cells such as <0.5 and >90, as (below, above), with NaN at other rows."""
        return None if self.bounds is None else (self.bounds[0], self.bounds[1])

    def words(self) -> list[str]:
        """Every cell as text, with a decimal point in each number."""
        words = list(map(spelled, self.values.tolist()))
        for row, text in self.texts:
            words[row] = text
        return words

    def take(self, rows: Indices) -> "Column":
        strings = self.strings and self.strings.take(rows)
        bounds = None if self.bounds is None else self.bounds[:, rows]
        return replace(self, values=self.values[rows], strings=strings, bounds=bounds)


class Header(NamedTuple):
    """A line that may name the columns. One that is not `firm` may be a title or a comment."""

    cells: tuple[str, ...]
    place: int = 0
    firm: bool = True
    units: tuple[str, ...] = ()
    of_numbers: bool = False


class Spacing(NamedTuple):
    """A start and a step that the settings on line `place` give for an x that is not written."""

    start: float | None
    step: float
    place: int


COMMENT, OTHER_BLOCKS = "comment", "other blocks"
"""Two reasons for leaving lines out that other code looks for."""


class Omission(NamedTuple):
    """Lines or rows that were left out for one reason. `suspect` ones looked like data."""

    places: Indices
    reason: str
    suspect: bool = False

    @classmethod
    def of_numbers(cls, places: Indices, reason: str) -> "Omission":
        """Lines that have numbers in the table's columns, with the way to bring them back."""
        return cls(places, f"{reason}; {Keep.option(places)} reads it as data", suspect=True)


@dataclass
class Dataset:
    """One table. `headers` holds each line that may name the columns; the formula picks one.

    `odd_header` is a line that stood where the header should, with another number of cells.
    `places` gives each row's line in the file; without it, rows count from 1.
    `axis` is a column that was made from a start and a step. A table that `wraps` is to be read
    along its lines, once the user's names say into how many columns. `near_rows` has the lines in
    and around it that are left out quietly, with the columns in which each has numbers. `index` is
    a data frame's. It `is_declared` if the file's format says what its columns are.

    A file may have several tables, its `blocks`; they are kept here while the choice is open, and
    `join` asks for all that suit. One is `apart` if the file presents it as a measurement of its
    own. `loose` are the lines outside them all. Once blocks are joined, `lengths` has the rows of
    each, and the last column tells them apart. A block that goes on from another has its `shape`.
    """

    source: str
    columns: list[Column]
    headers: list[Header] = field(default_factory=list)
    odd_header: Header | None = None
    places: Indices | None = None
    noun: str = "row"
    omissions: list[Omission] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    guessed_encoding: bool = False
    times: str | None = None
    axis: int | None = None
    spacing: Spacing | None = None
    preamble: list[tuple[int, str]] = field(default_factory=list)
    title: str = ""
    sheet: str = ""
    apart: bool = False
    loose: Indices = field(default_factory=lambda: np.empty(0, int))
    blocks: Sequence["Dataset"] = ()
    join: bool = False
    wraps: bool = False
    lengths: tuple[int, ...] = ()
    shape: tuple[bool, ...] = ()
    near_rows: dict[int, frozenset[int]] = field(default_factory=dict)
    index: Any = None
    is_declared: bool = False

    def __len__(self) -> int:
        return len(self.columns[0].values)

    def another(self, apart: bool = False) -> "Dataset":
        """An empty table of the same source."""
        return Dataset(self.source, [], noun=self.noun, sheet=self.sheet, apart=apart)

    @property
    def row_places(self) -> Indices:
        return self.places_of(np.arange(len(self)))

    def place_of(self, row: int) -> int:
        return row + 1 if self.places is None else int(self.places[row])

    def places_of(self, rows: Indices) -> Indices:
        return rows + 1 if self.places is None else self.places[rows]


@dataclass
class Contents:
    """The tables of a file. `loose` are the lines outside them that are not empty."""

    tables: list[Dataset]
    loose: Indices


def spans(places: Indices, most: int = 6) -> str:
    """Ascending numbers as "2-5, 9", cut short after the first few stretches."""
    steps = places[1:] - places[:-1]
    breaks = ((steps < 0) | (steps > 1)).nonzero()[0][:most].tolist()  # a line may hold many rows
    if not breaks and places[0] < places[-1]:
        return f"{places[0]}-{places[-1]}"
    firsts = places[[0, *(k + 1 for k in breaks)]][:most].tolist()
    lasts = places[[*breaks, len(places) - 1]][:most].tolist()
    words = [f"{a}-{b}" if a < b else f"{a}" for a, b in zip(firsts, lasts, strict=True)]
    return ", ".join(words) + (", ..." if len(breaks) >= most else "")


def shown(text: str, most: int = 40) -> str:
    """Text from a file, made safe and short enough for a message."""
    plain = printable(text[: most + 1])
    return plain if len(plain) <= most else plain[: most - 3] + "..."
