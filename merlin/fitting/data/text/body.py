"""Which lines are the rows of a table whose layout is known, and where the table ends.

The lines are cut into columns all at once. One that has the table's shape and follows a row is a
row. Only the others are looked at one by one: they are irregular rows, or a gap.
"""

from collections import defaultdict
from typing import NamedTuple, Self

import numpy as np

from merlin.fitting.data.cells import ABSENT, VALUE, is_number, kind
from merlin.fitting.data.dataset import FEWEST_ROWS, SIZEABLE, Keep, Omission
from merlin.fitting.data.strings import Strings
from merlin.fitting.data.text import gaps
from merlin.fitting.data.text.layout import Layout
from merlin.fitting.data.text.lines import Lines
from merlin.fitting.data.text.rows import Line
from merlin.fitting.data.text.separators import Cells, filled
from merlin.fitting.data.text.tokens import tokenize
from merlin.fitting.data.totals import is_summary
from merlin.numerics.arrays import Indices, Mask, Vector

_GROWTH = 16  # of the stretch of lines in which the end of a table is sought
_MOST_TRIED = 4000  # lines; a table that outlasts such a stretch is likely to fill the file
_LONGEST_GAP = 200  # lines that are not empty; a table does not go on after more


class Rules(NamedTuple):
    """What holds for all tables of a text. A `whole` table takes all the lines."""

    keep: Keep
    is_long: bool
    whole: bool = False


class Body:
    """The `rows` at the head of some lines. `end` indexes the first line that is not the table's.

    If rows of the same shape follow, `sequel` indexes the first, and `is_bare` says that only
    empty lines stand above it. `others` are the lines in and below the table that are no rows.
    """

    def __init__(self, lines: Lines, layout: Layout, mark: str | None, rules: Rules) -> None:
        self._lines, self._layout, self._mark, self._rules = lines, layout, mark, rules
        self._columns, odd = tokenize(lines, layout, mark, rules.is_long)
        numerals = [self._columns[k].numerals(mark) for k in layout.numeric]
        self._x = numerals[0]
        self._is_row, irregular = self._sorted(numerals, odd)
        self._mended: dict[int, Cells] = {}
        self._shortest = layout.width
        self._resumed = [0]  # the rows that follow gaps
        self.others: list[Line] = []
        self.end, self.is_bare, self._is_open = len(lines), False, True
        self.sequel: int | None = None
        self._walk(irregular)
        self._part_at_empty_lines()
        self.rows = np.flatnonzero(self._is_row[: self.end])

    @classmethod
    def at_head(
        cls, lines: Lines, layout: Layout, mark: str | None, rules: Rules, guess: int
    ) -> Self:
        """`guess` is a number of lines that may be enough to reach the end of the table."""
        while True:
            body = cls(lines[:guess], layout, mark, rules)
            if guess >= len(lines) or not body._is_open:
                return body
            guess = guess * _GROWTH if guess < _MOST_TRIED else len(lines)

    def columns(self) -> list[Strings]:
        rows, mended = self.rows, {k: row for k, row in self._mended.items() if k < self.end}
        extra = max(map(filled, mended.values()), default=0) - len(self._columns)
        columns = self._columns + [Strings([""] * len(self._lines)) for _ in range(extra)]
        for j, column in enumerate(columns if mended else ()):
            columns[j] = column.patched({k: "".join(row[j : j + 1]) for k, row in mended.items()})
        is_run = len(rows) and rows[-1] - rows[0] == len(rows) - 1
        return [c.take(slice(rows[0], rows[-1] + 1) if is_run else rows) for c in columns]

    def long_rows(self) -> Indices:
        width = self._layout.width
        return np.array([k for k, r in self._mended.items() if k < self.end and filled(r) > width])

    def omissions(self) -> list[Omission]:
        places: dict[tuple[str, bool, bool], list[int]] = defaultdict(list)
        for line in (line for line in self.others if line.at < self.end):
            is_footer = not len(self.rows) or line.at > self.rows[-1]
            places[line.reason(is_footer)].append(line.at + self._lines.number)
        found = [
            (Omission(np.array(at), why, odd), keep) for (why, odd, keep), at in places.items()
        ]
        return [Omission.of_numbers(*one[:2]) if keep else one for one, keep in found]

    def _sorted(self, numerals: list[Vector], odd: Mask) -> tuple[Mask, Indices]:
        """Which lines are plainly rows, and which others are not empty."""
        layout, x = self._layout, self._x
        plain = np.isfinite(x)
        written = np.ones(len(x), bool) if plain.all() else ~self._lines.empty()
        if len(others := np.flatnonzero(written & ~plain & ~odd)):
            counts = np.sum([column.take(others).filled() for column in self._columns], axis=0)
            written[others] = counts > 0
            words, which = self._columns[layout.key].take(others).distinct()
            kinds = np.array(list(map(kind, words)))[which]
            lacks_x = np.isin(kinds, list(ABSENT)) & (counts > 0) & written[others - 1]
            if len(numerals) > 1:
                lacks_x &= np.isfinite([values[others] for values in numerals[1:]]).any(axis=0)
            elif (counts == 1).any():  # a lone word may be a title
                lacks_x &= self._lines.count(layout.separator[0])[others] >= layout.width - 1
            plain[others] = np.isin(kinds, list(VALUE)) | lacks_x
        for header in (h for h in layout.headers if h.of_numbers):  # it may head another block
            plain &= x != self._leading(list(header.cells))
        if len(numerals) > 3:  # and so may 1, 2, 3, ...
            plain &= ~((numerals[3] == numerals[2] + 1) & (numerals[3] <= 4))
        return plain & ~odd, np.flatnonzero(odd | (written & ~plain))

    def _walk(self, irregular: Indices) -> None:
        done = 0
        for index in irregular.tolist():
            if done >= self.end:
                return
            if index >= done and (line := self._line(index)).kind != "blank":
                after_gap = index > 0 and not self._is_row[index - 1]
                if (row := line.as_row(self._shortest, not index, after_gap)) is None:
                    done = self._cross_gap(index)
                else:
                    self._take(index, row)

    def _line(self, index: int) -> Line:
        return Line.of(index, self._lines.text(index), self._layout)

    def _take(self, index: int, row: Cells) -> None:
        self._is_row[index], self._mended[index] = True, row

    def _cross_gap(self, first: int) -> int:
        """Settle the lines from `first` to the next row, and give the index after that."""
        while first and not self._is_row[first - 1] and not self._lines.text(first - 1).strip():
            first -= 1
        gap, following = self._gap_from(first)
        after = first + len(gap)
        if self._are_rows(gap, following):
            for line in (line for line in gap if line.is_written):
                self._take(line.at, line.cells)
        elif first and following is None:
            self._close(gap, ends_lines=after == len(self._lines))
        elif not (first and following and self._parts(gap, following)):
            self._leave_out(gap)
            self._resumed.append(after)
        if following:
            self._take(after, following.cells)
        return after + bool(following)

    def _gap_from(self, first: int) -> tuple[list[Line], Line | None]:
        """After lines of other words or numbers, only the table's very shape is a row."""
        gap: list[Line] = []
        size, has_words = 0, False
        for line in map(self._line, range(first, len(self._lines))):
            if size and (cells := line.as_row(self._shortest, not first, True)) is not None:
                row = line._replace(cells=cells)
                is_sure = not (has_words and first) or self._has_shape(row)
                if is_sure or self._trend(first, row) == "continues":
                    return gap, row
            self._is_row[line.at] = False
            gap.append(line)
            size += line.kind != "blank"
            has_words |= line.is_written or line.kind == "header"
            if size > _LONGEST_GAP and not self._rules.whole:
                break
        return gap, None

    def _has_shape(self, row: Line) -> bool:
        layout = self._layout
        kinds = "".join(map(kind, layout.values_in(row.cells)))
        begins_well = len(row.cells) == layout.width and not kinds[:2].strip(VALUE)
        return filled(row.cells) <= layout.width and not kinds.strip(VALUE + ABSENT * begins_well)

    def _leading(self, cells: Cells) -> float:
        """The value in the first column of numbers, which is usually x."""
        return float(Strings(self._layout.values_in(cells)[:1]).numerals(self._mark)[0])

    def _trend(self, first: int, line: Line) -> gaps.Trend:
        start = max(first - 2 * gaps.RECENT, 0)
        recent = self._x[start:first][self._is_row[start:first]]
        if not len(recent) or not self._layout.has_x:
            return "unclear"
        x = np.append(recent, self._leading(line.cells))
        trend: gaps.Trend = gaps.trends(x, np.array([len(recent)]), self._x[0])[0]
        return trend

    def _are_rows(self, gap: list[Line], following: Line | None) -> bool:
        """Whether a gap is only rows in which every reading failed, or rows with other tails."""
        width, first = self._layout.width, gap[0].at
        if following and self._layout.is_named and all(g.is_written and g.is_full for g in gap):
            return not gaps.is_new_header(gap[-1], self._trend(first, following))
        lines = [line for line in gap if line.kind != "blank"]
        if gap[0].kind == "blank" or any(line.kind != "numbers" for line in lines):
            return False
        long = not first and all(line.has_tail for line in lines)
        several = len(lines) >= FEWEST_ROWS or (following and filled(following.cells) < width)
        short = all(1 < len(g.cells) < width and all(map(is_number, g.cells)) for g in lines)
        around = [*lines, *filter(None, [following])]
        x = [*self._x[max(first - 1, 0) : first], *(self._leading(line.cells) for line in around)]
        if not (long or (several and short)) or abs(np.sign(np.diff(x)).sum()) != len(x) - 1:
            return False
        self._shortest = min(self._shortest, *(len(line.cells) for line in lines))
        return True

    def _parts(self, gap: list[Line], following: Line) -> bool:
        """End the table at this gap, if the rows that follow are another's."""
        first = gap[0].at
        above = self._is_row[max(first - 2 * gaps.RECENT, 0) : first]
        is_lone = first - self._resumed[-1] == 1 or above[-2:].sum() < 2
        if is_lone and all(line.kind in ("blank", "comment", "rule") for line in gap):
            return False  # every row has such a gap
        if self._rules.whole or any(map(is_summary, following.cells)):
            return False
        if not gaps.parts_tables(gap, self._trend(first, following), int(above.sum()), is_lone):
            return False
        self.end, self._is_open = first, False
        self.sequel = following.at if sum(g.kind == "numbers" for g in gap) < FEWEST_ROWS else None
        self.is_bare = all(line.kind == "blank" for line in gap)
        return True

    def _close(self, gap: list[Line], ends_lines: bool) -> None:
        """No row follows. Lines of numbers just below the rows are this table's, unless many."""
        self.end, self._is_open = gap[0].at, ends_lines
        numbers = sum(g.kind != "comment" and any(map(is_number, g.cells)) for g in gap)
        own = next((k for k, line in enumerate(gap) if line.kind != "numbers"), len(gap))
        if self._rules.whole or (numbers < 2 and ends_lines):
            own = len(gap)
        elif own >= max(FEWEST_ROWS, self.end * SIZEABLE) or own > _LONGEST_GAP:
            own = 0
        self._leave_out(gap)
        self.end = max([self.end + own, *(line.at + 1 for line in gap if self._is_row[line.at])])

    def _leave_out(self, gap: list[Line]) -> None:
        kept = self._rules.keep.has(np.arange(len(gap)) + gap[0].at + self._lines.number)
        for line, is_kept in zip(gap, kept, strict=True):
            if is_kept and any(map(is_number, line.cells)):
                self._take(line.at, line.as_kept())
            elif line.kind != "blank":
                self.others.append(line)

    def _part_at_empty_lines(self) -> None:
        """End the table at the first gap of empty lines alone that parts it from another."""
        layout, rows = self._layout, np.flatnonzero(self._is_row[: self.end])
        if len(rows) < 2 or rows[-1] - rows[0] < len(rows):
            return
        steps = np.diff(rows)
        at = np.flatnonzero((steps[1:] > 1) & (steps[:-1] == 1)) + 2  # not if every row has a gap
        at = at[~np.isin(rows[at], self._resumed)]
        may_part = (steps[at - 1] > 2) & (layout.aligned or layout.separator == "\t")
        if layout.has_x and len(at):
            may_part |= gaps.trends(self._x[rows], at, self._x[rows[0]]) == "restarts"
        for k in at[may_part].tolist():
            *gap, following = map(self._line, range(rows[k - 1] + 1, rows[k] + 1))
            if self._parts(gap, following):
                return
