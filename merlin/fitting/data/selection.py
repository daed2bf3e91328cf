"""Which rows a fit uses, with an account of those that it leaves out."""

import math
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from merlin.engine.panel import read_number
from merlin.fitting.data.cells import is_missing
from merlin.fitting.data.dataset import Column, DataError, Omission, shown, spans
from merlin.fitting.data.doubts import of_order
from merlin.fitting.data.naming import Naming
from merlin.numerics.arrays import Indices, Mask

T = TypeVar("T", bound=np.generic)

_MOST_CELLS_QUOTED = 5
_MOST_LISTED = 1000  # lines, for each reason


class Range(NamedTuple):
    """low ≤ value ≤ high in the named column, or without a name in the first predictor."""

    name: str | None
    low: float
    high: float


def parse_range(text: str) -> Range:
    """NAME=LOW:HIGH, where the name and either end may be left out."""
    match = re.fullmatch(r"(?:(.+?)\s*=)?\s*\[?([^:]*):([^:]*?)]?", text.strip().replace("−", "-"))
    ends = [end.strip() for end in match.groups()[1:]] if match else []
    if not match or any(end and read_number(end) is None for end in ends):
        raise DataError(f"a range is written LOW:HIGH or NAME=LOW:HIGH, not {shown(text)}")
    return _range(match[1], [read_number(end) for end in ends])


def ranges(given: Any) -> tuple[Range, ...]:
    """Ranges from a text, a pair, a mapping from column to either, or a list of all those."""
    if given is None:
        return ()
    if isinstance(given, str):
        return tuple(map(parse_range, given.split(",") if given.count(":") > 1 else [given]))
    if isinstance(given, Mapping):
        return tuple(r._replace(name=name) for name, item in given.items() for r in ranges(item))
    if not isinstance(given, Iterable):
        raise DataError(f"a range is a pair (low, high), not {given!r:.40}")
    items = list(given)
    if len(items) == 2 and all(end is None or isinstance(end, numbers.Real) for end in items):
        return (_range(None, items),)
    return tuple(r for item in items for r in ranges(item))


def _range(name: str | None, ends: list[Any]) -> Range:
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if not low <= high:
        raise DataError(f"the range {low:g}:{high:g} runs backwards")
    return Range(name, low, high)


@dataclass(frozen=True)
class Account:
    """What became of a source's rows. `used` spells out the places of the `count` that are used."""

    source: str
    noun: str
    count: int
    used: str
    left_out: tuple[Omission, ...]

    def where(self, places: Indices) -> str:
        return f"{self.noun}{'s' * (len(places) > 1)} {spans(places)}"

    def as_dict(self) -> dict[str, Any]:
        left_out = [
            {"count": len(at), "at": at[:_MOST_LISTED].tolist(), "reason": why, "suspect": suspect}
            for at, why, suspect in self.left_out
        ]
        return {"source": self.source, "rows": self.count, "used": self.used, "left_out": left_out}


class Selection:
    """Narrows a dataset's rows step by step. A row is left out for the first reason that it has."""

    def __init__(self, naming: Naming) -> None:
        self.naming, self._dataset = naming, naming.dataset
        self._rows: Indices | None = None  # those of `_kept`, once a group has made them few
        self._omissions: list[Omission] = []
        self._unusable: list[Omission] = []
        self._asked: set[int] = set()  # the ids of the values that must be numbers

    @cached_property
    def _kept(self) -> Mask:
        """Most groups never need it, and for each of thousands it would be as long as the file."""
        kept = np.full(len(self._dataset), self._rows is None)
        if self._rows is not None:
            kept[self._rows] = True
        return kept

    def confined(self, rows: Indices) -> Self:
        """A copy for one group of the kept rows, in order. It does not list the others."""
        other = type(self)(self.naming)
        other._rows, other._omissions, other._asked = rows, list(self._omissions), self._asked
        return other

    def includes(self, group: Self) -> bool:
        """Whether it keeps all of a group's rows. Each `drop` since then has left an omission."""
        return len(self._omissions) == len(group._omissions) or bool(group.take(self._kept).all())

    def under(self, naming: Naming) -> Self:
        """A copy in which the same columns have other names."""
        other = type(self)(naming)
        other._kept[:], other._omissions = self._kept, list(self._omissions)
        return other

    def drop(self, rows: Mask, reason: str, suspect: bool = False) -> None:
        if len(lost := np.flatnonzero(rows & self._kept)):
            self._kept[lost], self._rows = False, None
            self._omissions.append(Omission(self._dataset.places_of(lost), reason, suspect))

    def require_numbers(self, name: str, column: Column) -> None:
        self._asked.add(id(column.values))
        if np.isfinite(column.values if self._rows is None else column.values[self._rows]).all():
            return
        finite = np.isfinite(column.values)
        before = len(self._omissions)
        texts = {row: text for row, text in column.texts if not is_missing(text)}
        odd = [row for row in texts if row < len(finite) and self._kept[row]]
        for rows in [[row] for row in odd] if len(odd) <= _MOST_CELLS_QUOTED else [odd]:
            chosen = np.zeros(len(finite), bool)
            chosen[rows] = True
            text = f'"{shown(texts[rows[0]])}"' + " and the like" * (len(rows) > 1)
            self.drop(chosen, f"{name} is {text}, not a number", suspect=True)
        self.drop(np.isinf(column.values), f"{name} is infinite", suspect=True)
        self.drop(~finite, f"{name} is missing")
        self._unusable += self._omissions[before:]

    def restrict(
        self, wanted: Iterable[Range], unwanted: Iterable[Range], default: int | None
    ) -> None:
        """Several wanted ranges of one column add up; those of different columns must all hold."""
        inside: dict[int, Mask] = {}
        for span in wanted:
            index, within = self._within(span, default)
            inside[index] = inside.get(index, within) | within
        for index, within in inside.items():
            self.drop(~within, f"{self.naming.name(index)} is outside the range")
        for span in unwanted:
            index, within = self._within(span, default)
            self.drop(within, f"{self.naming.name(index)} is in an excluded range")

    def _within(self, span: Range, default: int | None) -> tuple[int, Mask]:
        index = self.naming.find(span.name or "x") if span.name or default is None else default
        index = self.naming.implied_x if index is None and span.name == "x" else index
        if index is None:
            raise DataError(self.naming.not_found(span.name or "x"))
        column = self.naming.column(index)
        self.require_numbers(self.naming.name(index), column)
        return index, (span.low <= column.values) & (column.values <= span.high)

    def doubts(self) -> Iterator[str]:
        """A fit that lacks most rows, though the user asked for them, may use the wrong columns."""
        yield from of_order(self.naming, self.take)
        dataset = self._dataset
        unread = [o for o in dataset.omissions if o.suspect] + self._unusable
        lost, kept = sum(len(o.places) for o in unread), self._count
        if lost > max(kept, len(dataset) - lost):
            reason = max(unread, key=lambda omission: len(omission.places)).reason
            yield (
                f"only {kept:,} rows of {dataset.source} are used, and {lost:,} are left out "
                f"({reason}); check the columns with `merlin data`, or choose rows with --lines"
            )

    def first_place(self, rows: Mask) -> tuple[int, str] | None:
        """The first kept row among these, and its place in words."""
        found = np.flatnonzero(rows & self._kept)[:1]
        if not len(found):
            return None
        dataset, row = self._dataset, int(found[0])
        return row, f"{dataset.source}, {dataset.noun} {dataset.place_of(row)}"

    def take(self, values: NDArray[T]) -> NDArray[T]:
        """The kept rows, with no copy if they are one stretch."""
        if self._rows is not None:
            return values[self._rows]
        first, count = int(self._kept.argmax()), int(np.count_nonzero(self._kept))
        stretch = slice(first, first + count)
        return values[stretch] if self._kept[stretch].all() else values[self._kept]

    def account(self) -> Account:
        dataset, header = self._dataset, self.naming.header
        near = self._near_rows()
        told = [*(k for one in near for k in one.places), *([header.place] if header else [])]
        omissions = [o._replace(places=o.places[~np.isin(o.places, told)]) if told else o
                     for o in dataset.omissions] + near + self._omissions  # fmt: skip
        left_out = sorted((o for o in omissions if len(o.places)), key=lambda o: int(o.places[0]))
        if not (count := self._count):
            reasons = "; ".join(dict.fromkeys(o.reason for o in self._omissions))
            raise DataError(f"no row of {dataset.source} is left to fit: {shown(reasons, 200)}")
        return Account(dataset.source, dataset.noun, count, self._used(count), tuple(left_out))

    def _near_rows(self) -> list[Omission]:
        """Settings, comments and footers that have numbers in all the columns used."""
        near, columns = self._dataset.near_rows, self._dataset.columns
        used = {k for k, c in enumerate(columns) if near and id(c.values) in self._asked}
        places = sorted(place for place, numbers in near.items() if used and used <= numbers)
        reason = "taken as a setting, a comment or a footer"
        return [Omission.of_numbers(np.array(places), reason)] if places else []

    @property
    def _count(self) -> int:
        return int(np.count_nonzero(self._kept)) if self._rows is None else len(self._rows)

    def _used(self, count: int) -> str:
        """The places of the kept rows in words, without listing them if they are one stretch."""
        rows, dataset = self._rows, self._dataset
        if rows is None and count < len(dataset):
            rows = np.flatnonzero(self._kept)
        ends = (0, count - 1) if rows is None else (rows.item(0), rows.item(-1))
        first, last = map(dataset.place_of, ends)
        if 1 < count == last - first + 1 == ends[1] - ends[0] + 1:
            return f"{first}-{last}"
        return spans(dataset.places_of(np.arange(count) if rows is None else rows))
