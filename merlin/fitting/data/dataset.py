"""A table of data as it was read, with an account of whatever was not a row of numbers."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from merlin.errors import MerlinError
from merlin.numerics.arrays import Vector

Places = NDArray[np.integer]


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


@dataclass
class Column:
    """NaN stands for a cell with no number, and `odd` keeps the text of the first such cells.

    A `doubt` stops a fit only if it uses this column.
    """

    values: Vector
    odd: dict[int, str] = field(default_factory=dict)
    doubt: str | None = None

    @property
    def is_numeric(self) -> bool:
        return not (np.isnan(self.values[:1000]).all() and np.isnan(self.values).all())


class Header(NamedTuple):
    """A line that may name the columns. One that is not `firm` may be a title or a comment."""

    cells: tuple[str, ...]
    place: int = 0
    firm: bool = True


class Omission(NamedTuple):
    """Lines or rows that were left out for one reason. `suspect` ones looked like data."""

    places: Places
    reason: str
    suspect: bool = False


@dataclass
class Dataset:
    """`headers` holds each line that may name the columns, and the formula picks among them.

    `misfit` is a line that stood where the header should, with another number of cells.
    `places` gives each row's line in the file; without it, rows count from 1.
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

    def __len__(self) -> int:
        return len(self.columns[0].values)

    def places_of(self, rows: Places) -> Places:
        return rows + 1 if self.places is None else self.places[rows]


def spans(places: Places, most: int = 6) -> str:
    """Ascending numbers as "2-5, 9", cut short after the first few stretches."""
    breaks = np.flatnonzero(np.diff(places) != 1)
    firsts = places[np.r_[0, breaks[:most] + 1]][:most]
    lasts = places[np.r_[breaks[:most], len(places) - 1]][:most]
    words = [f"{a}-{b}" if a < b else f"{a}" for a, b in zip(firsts, lasts, strict=True)]
    return ", ".join(words) + (", ..." if len(breaks) >= most else "")


def shown(text: str, most: int = 40) -> str:
    """Text from a file, made safe and short enough for a message."""
    plain = "".join(c if c.isprintable() else " " for c in text[: most + 1])
    return plain if len(plain) <= most else plain[: most - 3] + "..."
