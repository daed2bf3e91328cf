"""Giving a column its type, from all its cells at once: numbers, times or text."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from merlin.fitting.data import cells
from merlin.fitting.data.cells import Ambiguous, Notation
from merlin.fitting.data.dataset import Column
from merlin.fitting.data.strings import Strings
from merlin.numerics.arrays import Indices


def typed(strings: Strings, notation: Notation, doubt: Callable[[int, str], str]) -> Column:
    """A column keeps its cells unless all are numbers, since any of them may be a label.

    `doubt` words the refusal of an ambiguous number, given its row and the ambiguity.
    """
    values = strings.numerals(notation.mark)
    plain = np.isfinite(values)
    rest = np.empty(0, int) if plain.all() else np.flatnonzero(~plain & strings.filled())
    if not len(rest):
        return Column(values)
    others = strings if len(rest) == len(strings) else strings.take(rest)
    kinds = Counter(map(cells.kind, others.sample()))
    words = kinds[cells.TEXT] + kinds[cells.QUANTITY]
    is_time = kinds[cells.TIME] > words and len(rest) > int(plain.sum())
    if is_time or not (plain.any() or kinds[cells.NUMBER] or kinds[cells.QUANTITY]):
        return Column(np.full(len(strings), math.nan), strings, is_time=is_time)
    column = Column(values.copy(), strings)
    distinct, which = others.distinct()
    if not values[plain].any():  # a zero needs no unit
        distinct = _without_unit(column, distinct, np.bincount(which))
    _read(column, rest, distinct, which, notation, doubt)
    return column


def _without_unit(column: Column, distinct: list[str], counts: Indices) -> list[str]:
    """The bare numbers, if most cells have a unit and all of those have the same."""
    parts = [cells.with_unit(word) for word in distinct]
    units = {part[1] for part in parts if part}
    bare = sum(n for n, w, p in zip(counts, distinct, parts, strict=True)
               if not p and not cells.is_missing(w))  # fmt: skip
    if len(units) != 1 or counts[[bool(part) for part in parts]].sum() <= bare:
        return distinct
    (unit,) = units
    column.unit = "" if unit == "()" else unit
    column.remark = f"written with {column.unit or 'brackets'}"
    return [part[0] if part else word for word, part in zip(distinct, parts, strict=True)]


def _read(
    column: Column, rows: Indices, distinct: Sequence[str], which: Indices, notation: Notation,
    doubt: Callable[[int, str], str],
) -> None:  # fmt: skip
    """Fill in the numbers and the limits at `rows`, whose cells are `distinct[which]`."""
    found = np.full((3, len(distinct)), math.nan)  # values, and limits below and above
    ambiguous = {}
    for k, word in enumerate(distinct):
        limit = cells.LIMIT.fullmatch(word)
        side = 0 if limit is None else 1 if limit[1] in "<≤" else 2
        try:
            found[side, k] = notation.read(limit[2] if limit else word)
        except Ambiguous as ambiguity:
            found[side, k], ambiguous[k] = 0.0, str(ambiguity)
    if ambiguous:
        first = np.isin(which, list(ambiguous)).argmax()
        column.doubt = doubt(int(rows[first]), ambiguous[int(which[first])])
    column.values[rows] = found[0, which]
    if not np.isnan(found[1:]).all():
        column.bounds = np.full((2, len(column.values)), math.nan)
        column.bounds[:, rows] = found[1:, which]
    if not np.isnan(found[0]).any() and not column.remark and not column.doubt:
        column.strings = None


def is_label(column: Column) -> bool:
    """Whether a column with numbers has more words than numbers, or repeats a few quantities."""
    if column.strings is None or not column.is_numeric:
        return False
    sample = column.strings.sample()
    if column.unit:
        return 2 * len(set(sample)) <= len(sample)
    kinds = Counter(map(cells.kind, sample))
    return kinds[cells.TEXT] > kinds[cells.NUMBER]
