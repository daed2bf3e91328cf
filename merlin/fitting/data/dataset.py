"""A table of data as it was read, with an account of whatever was not a row of numbers."""

import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from merlin.errors import MerlinError
from merlin.numerics.arrays import Vector
from merlin.reports.lines import printable

Places = NDArray[np.integer]

FEWEST_ROWS = 3
"""Fewer lines of one shape are as likely to be settings as a table."""

_LIMIT = re.compile(r"([<≤>≥])=? *([-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?)")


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


class Texts:
    """The cells of a column that are text, by row. Long strings hold them, to spare memory."""

    def __init__(self) -> None:
        self._rows = array("I")
        self._pieces: list[str] = []

    def add(self, row: int, cell: str) -> None:
        self._rows.append(row)
        self._pieces.append(cell.replace("\n", " "))

    def extend(self, first: int, cells: Sequence[str]) -> None:
        """The cells of consecutive rows. They may have blanks around them, but no line break."""
        self._rows.frombytes(np.arange(first, first + len(cells), dtype=np.uintc).tobytes())
        self._pieces.append("\n".join(cells))

    def __iter__(self) -> Iterator[tuple[int, str]]:
        cells = (cell.strip() for piece in self._pieces for cell in piece.split("\n"))
        return ((row, cell) for row, cell in zip(self._rows, cells, strict=True) if cell)


@dataclass
class Column:
    """NaN stands for a cell with no number, and `texts` keeps what such a cell says.

    If a fit uses the column, a `doubt` stops it, a `caution` is a warning, and a `remark` says
    where the values come from. One set `aside` is used only if it is named, never as x or y.
    """

    values: Vector
    texts: Texts = field(default_factory=Texts)
    doubt: str | None = None
    caution: str = ""
    remark: str = ""
    aside: bool = False

    @classmethod
    def evenly(cls, start: float, step: float, count: int) -> "Column":
        """An x that the file leaves out."""
        return cls(start + step * np.arange(count), remark=f"from {start:g} in steps of {step:g}")

    @property
    def is_numeric(self) -> bool:
        if not (np.isnan(self.values[:1000]).all() and np.isnan(self.values).all()):
            return True
        return any(self.texts) and all(_LIMIT.fullmatch(text) for _, text in self.texts)

    def limits(self) -> tuple[Vector, Vector] | None:
        """The limits in cells such as <0.5 and >90, as (below, above), with NaN at other rows."""
        found = [(row, m) for row, text in self.texts if (m := _LIMIT.fullmatch(text))]
        if not found:
            return None
        below, above = np.full((2, len(self.values)), np.nan)
        for row, match in found:
            (below if match[1] in "<≤" else above)[row] = float(match[2].replace(",", "."))
        return below, above


class Header(NamedTuple):
    """A line that may name the columns. One that is not `firm` may be a title or a comment."""

    cells: tuple[str, ...]
    place: int = 0
    firm: bool = True
    units: tuple[str, ...] = ()


class Spacing(NamedTuple):
    """A start and a step that the settings on line `place` give for an x that is not written."""

    start: float | None
    step: float
    place: int


class Omission(NamedTuple):
    """Lines or rows that were left out for one reason. `suspect` ones looked like data."""

    places: Places
    reason: str
    suspect: bool = False


@dataclass
class Dataset:
    """One table. `headers` holds each line that may name the columns; the formula picks one.

    `misfit` is a line that stood where the header should, with another number of cells.
    `places` gives each row's line in the file; without it, rows count from 1.
    `axis` is a column that was made from a start and a step. A table that `wraps` is to be read
    along its lines, once the user's names say into how many columns.

    A file may have several tables, its `blocks`; they are kept here while the choice is open, and
    `join` asks for all that suit. One is `apart` if the file presents it as a measurement of its
    own. `loose` are the lines outside them all. Once blocks are joined, `lengths` has the rows of
    each, and the last column tells them apart.
    """

    source: str
    columns: list[Column]
    headers: list[Header] = field(default_factory=list)
    misfit: Header | None = None
    places: Places | None = None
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
    loose: Places = field(default_factory=lambda: np.empty(0, int))
    blocks: Sequence["Dataset"] = ()
    join: bool = False
    wraps: bool = False
    lengths: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.columns[0].values)

    def another(self, apart: bool = False) -> "Dataset":
        """An empty table of the same source."""
        return Dataset(self.source, [], noun=self.noun, sheet=self.sheet, apart=apart)

    def place_of(self, row: int) -> int:
        return row + 1 if self.places is None else int(self.places[row])

    def places_of(self, rows: Places) -> Places:
        return rows + 1 if self.places is None else self.places[rows]


@dataclass
class Contents:
    """The tables of a file. `loose` are the lines outside them that are not empty."""

    tables: list[Dataset]
    loose: Places


def spans(places: Places, most: int = 6) -> str:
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
