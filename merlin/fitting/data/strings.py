"""The cells of one column as they were written."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

from merlin.numerics.arrays import Indices, Mask, Vector

_SAMPLE = 200


class Strings:
    """Subclasses keep a long column in a library's own form, and answer the same questions."""

    def __init__(self, items: Any, rows: Indices | None = None) -> None:
        self._all = np.array(items, object) if isinstance(items, list | tuple) else items
        self._rows = rows
        self._numerals: dict[str | None, Vector] = {}

    def __len__(self) -> int:
        return len(self._all if self._rows is None else self._rows)

    @property
    def _items(self) -> Any:
        """Most columns are all numbers, and their strings are never gathered."""
        return self._all if self._rows is None else self._all[self._rows]

    def take(self, rows: Indices | slice) -> Self:
        if self._rows is not None:
            part = type(self)(self._all, self._rows[rows])
        elif isinstance(rows, slice):
            part = type(self)(self._all[rows])
        else:
            part = type(self)(self._all, rows)
        part._numerals = {mark: values[rows] for mark, values in self._numerals.items()}
        return part

    def patched(self, cells: Mapping[int, str]) -> "Strings":
        """A copy with other cells at some rows."""
        items = np.array(self.words(), object)
        items[list(cells)] = list(cells.values())
        return Strings(items)

    def words(self) -> list[str]:
        return list(self._items)

    def sample(self) -> list[str]:
        """Cells from all along the column, none of them empty."""
        rows = np.arange(0, len(self), len(self) // _SAMPLE + 1)
        return list(filter(None, self.take(rows).words()))

    def filled(self) -> Mask:
        return np.fromiter(map(bool, self.words()), bool, len(self))

    def distinct(self) -> tuple[list[str], Indices]:
        """The different cells, and which of them each row has."""
        codes: dict[str, int] = {}
        which = np.array([codes.setdefault(word, len(codes)) for word in self.words()], int)
        return list(codes), which

    def numerals(self, mark: str | None) -> Vector:
        """The numbers that are spelled plainly, with this decimal mark or none. NaN elsewhere."""
        if mark not in self._numerals:
            self._numerals[mark] = self._parsed(mark)
        return self._numerals[mark]

    def _parsed(self, mark: str | None) -> Vector:
        words = self.words()
        if mark != ".":
            words = ["" if "." in w else w.replace(",", "." if mark else ",") for w in words]
        if "_" not in "".join(words):  # which float() would pass over
            with suppress(ValueError):
                return np.fromiter(map(float, words), float, len(words))
        return np.array([_numeral(word) for word in words])


def _numeral(word: str) -> float:
    try:
        return float(word) if word and "_" not in word else math.nan
    except ValueError:
        return math.nan


def spelled(value: float) -> str:
    """A number as a cell, with every bit and never a look of thousands. NaN is an empty cell."""
    text = "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
    return text + "0" * (text[-4:-3] == "." and text[-3:].isdigit())
