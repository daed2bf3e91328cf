"""Which column a name in a formula means."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from merlin.errors import suggestion
from merlin.fitting.data import times
from merlin.fitting.data.dataset import OTHER_BLOCKS, Column, DataError, Dataset, Header, shown
from merlin.objectives.formula.syntax import ROW

BLOCK = ("block", "table")
NUMBERED = re.compile(r"c[0-9]+", re.IGNORECASE)

_UNIT = re.compile(r"(?P<name>.+?)\s*(?:\((?P<a>.*)\)|\[(?P<b>.*)]|(?:/| in |, )\s*(?P<c>.+))")
_LONGEST_HEADING = 200


def _normal(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip()


def _identifier(text: str) -> str:
    return re.sub(r"\W+", "_", text).strip("_")


def _spellings_of(cell: str) -> tuple[str, ...]:
    stem = match["name"] if (match := _UNIT.fullmatch(cell[:_LONGEST_HEADING])) else cell
    return (_identifier(stem), stem, _identifier(cell), cell) if cell else ()


@dataclass(frozen=True)
class Naming:
    """A dataset's columns under one header, or under x, y and c1, c2, ... without one.

    The index after the last column stands for the row's number. Under a header, c1, c2, ...
    are free for parameters, unless the formula is `by_number`, with one of them on its left.
    """

    dataset: Dataset
    header: Header | None
    by_number: bool = False
    _seconds: dict[int, Column] = field(default_factory=dict, init=False, compare=False)

    @property
    def row_index(self) -> int:
        return len(self.dataset.columns)

    @cached_property
    def numeric(self) -> list[int]:
        """The columns of numbers, less those that are set aside."""
        return [k for k, c in enumerate(self.dataset.columns) if c.is_numeric and not c.aside]

    @cached_property
    def timed(self) -> list[int]:
        return [k for k, column in enumerate(self.dataset.columns) if column.is_time]

    @cached_property
    def _spellings(self) -> list[tuple[str, ...]]:
        """For each column, the names that it answers to; the first is the one to show."""
        count = self.row_index - bool(self.dataset.lengths)
        if self.header is None:
            own = [(*self._letters.get(k, ""), f"c{k + 1}") for k in range(count)]
        else:
            own = [_spellings_of(_normal(c)) for c in (*self.header.cells, *[""] * count)[:count]]
            for k, names in enumerate(own if self.by_number or self.header.of_numbers else ()):
                is_named = names and names[0].isidentifier() and not self.by_number
                own[k] = names if is_named else (*names, f"c{k + 1}")
        taken = {name for names in own for name in names}
        label = [tuple(name for name in BLOCK if name not in taken)] * bool(self.dataset.lengths)
        return [*own, *label, (ROW,)]

    @cached_property
    def _letters(self) -> dict[int, str]:
        columns, axis = self.numeric, self.dataset.axis
        if axis is not None and axis in columns:
            columns = [axis, *(k for k in columns if k != axis)]
        if len(columns) == 1 and columns != self.timed[:1]:
            columns = self.timed[:1] + columns
        return dict(zip(columns, "xy" if len(columns) > 1 else "y", strict=False))

    @property
    def implied_x(self) -> int | None:
        """What x means if no column has that name: a computed axis, or a lone column's row."""
        filled = [c for c in self.dataset.columns if not c.aside and (c.is_numeric or any(c.texts))]
        return self.row_index if len(filled) == 1 else self.dataset.axis

    def name(self, index: int) -> str:
        return shown(next(iter(self._spellings[index]), f"column {index + 1}"))

    def spelling(self, index: int) -> str:
        """The simplest way to write this column, and no other, in a formula."""
        spellings = self._spellings[index]
        own = [s for s in spellings[::2] if self._uses[s] == 1 and s.isidentifier()]
        if own or not self.heading(index):
            return shown(own[0]) if own else self.name(index)
        return f"`{shown(self.heading(index))}`"

    @cached_property
    def _uses(self) -> Counter[str]:
        return Counter(name for spellings in self._spellings for name in set(spellings))

    def heading(self, index: int) -> str:
        """What the header says of a column, if anything."""
        own = self.header and index < self.row_index - bool(self.dataset.lengths)
        return "".join(self.header.cells[index : index + 1]) if self.header and own else ""

    def label(self, index: int) -> str:
        """The name with its unit, for the axis of a plot."""
        if index == self.row_index:
            return "row"
        heading = self.heading(index) or self.name(index)
        unit = "s" if index in self.timed else self._unit_below(index)
        return shown(heading + (f" ({unit})" if unit else ""), 80)

    def unit(self, index: int) -> str:
        if unit := "s" if index in self.timed else self._unit_below(index):
            return shown(unit)
        heading = self.heading(index)[:_LONGEST_HEADING]
        if bracketed := re.search(r" \[([^[]+)]$", heading):
            return shown(bracketed[1])
        match = _UNIT.fullmatch(heading)
        return shown(match["a"] or match["b"] or match["c"] or "") if match else ""

    def _unit_below(self, index: int) -> str:
        own = "".join(column.unit for column in self.dataset.columns[index : index + 1])
        if own or self.header is None:
            return own
        below = [h.cells for h in self.dataset.headers if h.place == self.header.place + 1]
        units = self.header.units or next(reversed(below), ())
        return "".join(units[index : index + 1]).strip("()[] ")

    def stored(self, index: int) -> Column:
        """A column as it was read, whatever it holds, or the row numbers."""
        return self.column(index) if index == self.row_index else self.dataset.columns[index]

    def texts(self, index: int) -> NDArray[np.str_]:
        """Every cell of a column as text, which is empty where the cell is."""
        if (column := self.stored(index)).strings is not None:
            words, which = column.strings.distinct()
            words = [unicodedata.normalize("NFC", word) for word in words]  # é has two spellings
        else:
            distinct, which = np.unique(column.values, return_inverse=True)
            words = ["" if np.isnan(x) else f"{x:.15g}" for x in distinct.tolist()]
        return np.array(words, str)[which]

    def matches(self, name: str, any_case: bool = False) -> list[int]:
        wanted = _normal(name)
        if any_case:
            folded = wanted.casefold()
            return [k for k, ss in enumerate(self._spellings) if folded in map(str.casefold, ss)]
        whole = [k for k, spellings in enumerate(self._spellings) if wanted in spellings[2:]]
        return whole or [k for k, spellings in enumerate(self._spellings) if wanted in spellings]

    def find(self, name: str, any_case: bool = True) -> int | None:
        found = self.matches(name) or (self.matches(name, any_case=True) if any_case else [])
        if not found and any_case and not self.by_number and NUMBERED.fullmatch(name):
            found = replace(self, by_number=True).matches(name)
        return self._only(name, [k for k in found if self._is_usable(k)] or found)

    def _is_usable(self, index: int) -> bool:
        columns = self.dataset.columns
        return index == self.row_index or columns[index].is_numeric or index in self.timed

    def _only(self, name: str, found: list[int]) -> int | None:
        """One name may head several columns, if they are the same."""
        if len(found) > 1 and not all(self._are_same(found[0], k) for k in found[1:]):
            places = " or ".join(str(k + 1) for k in found[:10])
            headings = list(dict.fromkeys(map(self.heading, found[:10])))
            quoted = f", or write its heading, as in `{shown(headings[0])}`" * (len(headings) > 1)
            raise DataError(
                f"{name} could be column {places} of {self.dataset.source}; "
                f"name the columns with --columns{quoted}"
            )
        return found[0] if found else None

    def _are_same(self, one: int, other: int) -> bool:
        a, b = self.dataset.columns[one], self.dataset.columns[other]
        return np.array_equal(a.values, b.values, equal_nan=True) and list(a.texts) == list(b.texts)

    def resolve(self, names: Sequence[str], parameters: Collection[str] = ()) -> dict[str, int]:
        """The names that are columns. Letter case gives way unless it tells two names apart."""
        label = self._spellings[-2] if self.dataset.lengths else ()
        names = [name for name in names if name not in parameters and name.lower() not in label]
        exact = {name: k for name in names if (k := self.find(name, any_case=False)) is not None}
        free: dict[str, int] = {}
        for name in (name for name in names if name not in exact):
            k = self._only(name, list(filter(self._is_usable, self.matches(name, any_case=True))))
            if k is None or k in exact.values():
                continue
            if rival := next((other for other in free if free[other] == k), None):
                raise DataError(
                    f"{rival} or {name} could be the column {self.name(k)}; "
                    "name the parameter with --parameters, or spell the column as the file does"
                )
            free[name] = k
        return {name: (exact | free)[name] for name in names if name in exact or name in free}

    def column(self, index: int) -> Column:
        """A column that a fit is about to use."""
        if index == self.row_index:
            lengths = self.dataset.lengths or (len(self.dataset),)
            return Column(np.concatenate([np.arange(1.0, count + 1) for count in lengths]))
        column = self.dataset.columns[index]
        if column.doubt:
            raise DataError(column.doubt)
        if column.is_time and not column.is_numeric:
            if index not in self._seconds:
                name = f"column {self.name(index)} of {self.dataset.source}"
                stamps = self._stamps(index)
                self._seconds[index] = times.in_seconds(stamps, name, self.dataset.times)
            return self._seconds[index]
        if not column.is_numeric:
            sample = next((f', only text like "{shown(t)}"' for _, t in column.texts), "")
            raise DataError(
                f"column {self.name(index)} of {self.dataset.source} has no numbers{sample}"
            )
        return column

    def _stamps(self, index: int) -> list[str]:
        """A date and a clock time in neighbouring columns are one time stamp."""
        own = self.dataset.columns[index].words()
        for other in (k for k in (index + 1, index - 1) if k in self.timed):
            beside = self.dataset.columns[other].words()
            for days, clocks in (own, beside), (beside, own):
                if times.are_date_and_clock(*(next(filter(None, c)) for c in (days, clocks))):
                    pairs = zip(days, clocks, strict=True)
                    return [f"{day} {clock}".strip() if clock else "" for day, clock in pairs]
        return own

    def not_found(self, name: str, advice: str = "--columns gives them other names") -> str:
        """The message for a name that should have been a column."""
        names = [self.spelling(k) for k in range(self.row_index) if self._spellings[k]]
        hint = suggestion(name, names[:1000]) or f"; {advice}"
        if self.dataset.guessed_encoding and not "".join([name, *names]).isascii():
            hint = "; the file was read as Windows-1252, so try --encoding"
        if any(omission.reason == OTHER_BLOCKS for omission in self.dataset.omissions):
            hint += " (the file has other tables, which `merlin data` lists)"
        labels = (text for c in self.dataset.columns[:2] for _, text in islice(c.texts, 1000))
        if any(name in _spellings_of(_normal(text)) for text in labels):
            hint = "; it labels a row, and --transpose reads the rows as columns"
        listed = shown(", ".join(names), 200)
        return f"{name} is not a column of {self.dataset.source}, which has {listed}{hint}"
