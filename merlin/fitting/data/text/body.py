"""Which lines are the rows of a table whose layout is known, and where the table ends.

The lines are cut into columns all at once. One that has the table's shape and follows a row is a
row. Only the others are looked at one by one: they are irregular rows, or a gap.
"""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from merlin.fitting.data import cells as cell
from merlin.fitting.data.cells import Notation, is_number, kind
from merlin.fitting.data.dataset import FEWEST_ROWS, SIZEABLE, Keep, Omission
from merlin.fitting.data.strings import Places, Strings
from merlin.fitting.data.text import gaps
from merlin.fitting.data.text.gaps import Line
from merlin.fitting.data.text.layout import Layout
from merlin.fitting.data.text.lines import Lines
from merlin.fitting.data.text.separators import BLANKS, Cells, extents, filled, is_setting
from merlin.fitting.data.text.tokens import tokenize
from merlin.fitting.data.totals import is_summary
from merlin.numerics.arrays import Mask, Vector

_GROWTH = 16  # of the stretch of lines in which the end of a table is sought
_LONGEST_GAP = 200  # lines that are not empty; a table does not go on after more
_VALUE = cell.NUMBER + cell.QUANTITY
_ABSENT = cell.MISSING + cell.EMPTY
_DECIMAL_COMMA = re.compile(r"(^|,) *[-+]?[0-9]+,[0-9]+ *(,|$)")


class Rules(NamedTuple):
    """What holds for all tables of a text. A `whole` table takes all the lines."""

    keep: Keep
    is_long: bool
    whole: bool = False


class Body:
    """The rows at the head of some lines. `end` indexes the first line that is not the table's.

    If rows of the same shape follow, `sequel` indexes the first, and `is_bare` says that no
    new words stand above it.
    """

    def __init__(self, lines: Lines, layout: Layout, notation: Notation, rules: Rules) -> None:
        self._lines, self._layout, self._rules = lines, layout, rules
        self._columns, odd = tokenize(lines, layout, notation.mark, rules.is_long)
        self._notation = notation
        numerals = [self._columns[k].numerals(notation.mark) for k in layout.numeric]
        self._x = numerals[0]
        self._is_row, self._irregular = self._sorted(numerals, odd)
        self._mended: dict[int, Cells] = {}
        self._left_out: list[tuple[Line, bool]] = []
        self._shortest = layout.width  # a row with this many cells lacks only its last columns
        self._resumed: list[int] = [0]  # the rows that follow gaps
        self.end, self.is_bare, self._is_open = len(lines), False, True
        self.sequel: int | None = None
        self._walk()
        self._part_at_empty_lines()
        self.rows = np.flatnonzero(self._is_row[: self.end])

    @classmethod
    def at_head(
        cls, lines: Lines, layout: Layout, notation: Notation, rules: Rules, guess: int
    ) -> "Body":
        """`guess` is a number of lines that may be enough to reach the end of the table."""
        while True:
            is_all = rules.whole or len(lines) <= guess * (1 + (guess > _GROWTH**3) * _GROWTH)
            body = cls(lines if is_all else lines[:guess], layout, notation, rules)
            if is_all or not body._is_open:
                return body
            guess *= _GROWTH

    def columns(self) -> list[Strings]:
        rows, mended = self.rows, {k: row for k, row in self._mended.items() if k < self.end}
        extra = max(map(filled, mended.values()), default=0) - len(self._columns)
        columns = self._columns + [Strings([""] * len(self._lines)) for _ in range(extra)]
        if mended:
            columns = [
                column.patched({k: "".join(row[j : j + 1]) for k, row in mended.items()})
                for j, column in enumerate(columns)
            ]
        is_run = len(rows) and rows[-1] - rows[0] == len(rows) - 1
        return [c.take(slice(rows[0], rows[-1] + 1) if is_run else rows) for c in columns]

    def long_rows(self) -> Places:
        rows = (k for k, row in self._mended.items() if filled(row) > self._layout.width)
        return np.array([k for k in rows if k < self.end], int)

    def commented(self) -> list[int]:
        """The comments that would be rows without their mark."""
        layout = self._layout
        lines = (
            line for line, _ in self._left_out if line.kind == "comment" and line.at < self.end
        )
        whole = (line for line in lines if layout.numeric[0] == 0 and line.fills(layout))
        return [line.at for line in whole if all(map(is_number, layout.values_in(line.cells)))]

    def omissions(self) -> list[Omission]:
        places: dict[tuple[str, bool, bool], list[int]] = defaultdict(list)
        for line, is_last in self._left_out:
            if line.at < self.end:
                places[line.reason(self._layout, is_last)].append(line.at + self._lines.number)
        return [
            Omission.of_numbers(np.array(at), why)
            if could
            else Omission(np.array(at), why, suspect)
            for (why, suspect, could), at in places.items()
        ]

    def _sorted(self, numerals: list[Vector], odd: Mask) -> tuple[Mask, Places]:
        """Which lines are plainly rows, and which others are not empty."""
        layout, x = self._layout, self._x
        plain = np.isfinite(x)
        written = np.ones(len(x), bool) if plain.all() else ~self._lines.empty()
        others = np.flatnonzero(written & ~plain & ~odd)
        if len(others):
            counts = np.sum([column.take(others).filled() for column in self._columns], axis=0)
            written[others] = counts > 0
            words, which = self._columns[layout.numeric[0]].take(others).distinct()
            kinds = np.array(list(map(kind, words)))[which]
            is_gap = np.isin(kinds, list(_ABSENT)) & (counts > 0) & written[others - 1]
            if (is_gap & (counts < 2)).any() and layout.width > 1:  # a lone word may be a title
                is_gap &= self._lines.count(layout.separator[0])[others] >= layout.width - 1
            if len(numerals) > 1:  # without x, only another number shows a row at once
                is_gap &= np.isfinite([values[others] for values in numerals[1:]]).any(axis=0)
            plain[others] = np.isin(kinds, list(_VALUE)) | is_gap
        for header in (h for h in layout.headers if h.of_numbers):  # it may head another block
            plain &= x != self._leading(list(header.cells))
        if len(numerals) > 3:  # and so may 1, 2, 3, ...
            plain &= ~((numerals[3] == numerals[2] + 1) & (numerals[3] <= 4))
        return plain & ~odd, np.flatnonzero(odd | (written & ~plain))

    def _walk(self) -> None:
        done = 0
        for index in self._irregular.tolist():
            if index < done:
                continue
            line = self._line(index)
            row = self._as_row(line, index > 0, after_gap=index > 0 and not self._is_row[index - 1])
            if line.kind != "blank" and not self._take(line, row):
                done = self._cross_gap(index)
                if done >= self.end:
                    return

    def _line(self, index: int) -> Line:
        return Line.of(index, self._lines.text(index), self._layout)

    def _take(self, line: Line, row: Cells | None) -> bool:
        if row is not None:
            self._is_row[line.at], self._mended[line.at] = True, row
        return row is not None

    def _cross_gap(self, first: int) -> int:
        """Settle the lines from `first` to the next row, and give the index after that."""
        while first and not self._is_row[first - 1] and not self._lines.text(first - 1).strip():
            first -= 1
        gap: list[Line] = []
        following, words, size = None, False, 0
        for index in range(first, len(self._lines)):
            line = self._line(index)
            row = self._as_row(line, first > 0, after_gap=True)
            if size and row is not None and (not words or self._resumes(line, row, first)):
                following = line._replace(cells=row)
                break
            self._is_row[index] = False
            gap.append(line)
            size += line.kind != "blank"
            words |= line.kind in ("text", "numbers")
            if size > _LONGEST_GAP and not self._rules.whole:
                break
        after = first + len(gap)
        trend = self._trend(first, following)
        if self._are_rows(gap, following, trend):
            self._is_row[[line.at for line in gap if line.kind != "blank"]] = True
            self._mended |= {line.at: line.cells for line in gap if line.kind != "blank"}
        elif following is None and first:
            self._close(gap, ends_lines=after == len(self._lines))
            return self.end
        elif following and first and self._parts(gap, following, trend):
            self._end_before(gap, following.at)
            return self.end
        else:
            self._leave_out(gap, is_last=False)
            self._resumed.append(after)
        return after + bool(following and self._take(following, following.cells))

    def _as_row(self, line: Line, has_rows: bool, after_gap: bool) -> Cells | None:
        """The line's cells, each in its column, if it is a row, even a faulty one."""
        layout = self._layout
        if line.kind not in ("numbers", "text") or layout.is_header(line.cells):
            return None
        row = self._fitted(line, may_have_tail=has_rows)
        if row is None:
            return None
        values = layout.values_in(row)
        kinds = "".join(map(kind, values))
        if not kinds.strip(_ABSENT):
            is_lone = sum(map(bool, row)) == 1 and (after_gap or len(line.cells) == 1)
            is_title = is_lone or (after_gap and len(line.cells) < layout.width)
            is_stamp = kind(row[0]) == cell.TIME
            return None if (is_title and has_rows and not is_stamp) or is_setting(row[0]) else row
        if kinds[0] in _VALUE or (layout.timed and kind(row[0]) == cell.TIME):
            return row
        readable = sum(letter in _VALUE + _ABSENT for letter in kinds)
        has_value = any(letter in _VALUE for letter in kinds)
        return (
            row if has_value and 2 * readable >= len(kinds) and not is_setting(values[0]) else None
        )

    def _resumes(self, line: Line, row: Cells, first: int) -> bool:
        """After lines of other words or numbers, only the table's very shape will do."""
        layout = self._layout
        kinds = "".join(map(kind, layout.values_in(row)))
        if not first or self._trend(first, line._replace(cells=row)) == "continues":
            return True
        begins_well = (
            len(kinds) > 2 and len(line.cells) == layout.width and not kinds[:2].strip(_VALUE)
        )
        allowed = _VALUE + _ABSENT * begins_well
        return filled(row) <= layout.width and not kinds.strip(allowed)

    def _fitted(self, line: Line, may_have_tail: bool) -> Cells | None:
        """The cells at the table's width, if it is clear which column each belongs to."""
        layout, cells = self._layout, line.cells
        least = self._shortest if layout.aligned else 1
        if least <= len(cells) <= layout.width:
            return cells
        complete = all(map(is_number, layout.values_in(cells)))
        spills = any(map(is_number, cells[layout.numeric[-1] + 1 :]))
        if not layout.aligned and not (spills and filled(cells) > layout.width):
            return cells[: layout.width]
        if complete and not spills:
            return cells[: layout.width]
        placed = _by_position(line, layout) if layout.separator == BLANKS else None
        return placed or (cells if may_have_tail and _has_tail(line, layout) else None)

    def _leading(self, cells: Cells) -> float:
        """The value in the first column of numbers, which is usually x."""
        return float(Strings(self._layout.values_in(cells)[:1]).numerals(self._notation.mark)[0])

    def _trend(self, first: int, line: Line | None) -> gaps.Trend:
        if line is None or len(self._layout.numeric) < 2 or self._layout.timed:  # that is y
            return "unclear"
        start = max(first - 2 * gaps.RECENT, 0)
        recent = self._x[start:first][self._is_row[start:first]]
        x = np.append(recent, self._leading(line.cells))
        return gaps.trends(x, np.array([len(recent)]), self._x[0])[0] if len(recent) else "unclear"

    def _are_rows(self, gap: list[Line], following: Line | None, trend: gaps.Trend) -> bool:
        """Whether a gap is only rows in which every reading failed, or rows with other tails."""
        layout = self._layout
        lines = [line for line in gap if line.kind != "blank"]
        if any(
            line.kind not in ("text", "numbers") or layout.is_header(line.cells) for line in lines
        ):
            return False
        if following and layout.is_named and all(line.fills(layout) for line in lines):
            is_lone = len(lines) == len(gap)
            heads = any(layout.looks_like_header(line.cells) for line in lines)
            return is_lone and not (heads and gaps.is_new_header(lines[-1], layout, trend))
        if gap[0].kind == "blank" or any(line.kind != "numbers" for line in lines):
            return False
        first = gap[0].at
        long = not first and all(_has_tail(line, layout) for line in lines)
        several = len(lines) >= FEWEST_ROWS or (
            following and filled(following.cells) < layout.width
        )
        short = several and all(
            1 < len(line.cells) < layout.width and all(map(is_number, line.cells)) for line in lines
        )
        around = [*lines, *filter(None, [following])]
        x = [*self._x[max(first - 1, 0) : first], *(self._leading(line.cells) for line in around)]
        if not (long or short) or abs(np.sign(np.diff(x)).sum()) != len(x) - 1:
            return False
        self._shortest = min(self._shortest, *(len(line.cells) for line in lines))
        return True

    def _parts(self, gap: list[Line], following: Line, trend: gaps.Trend) -> bool:
        if self._rules.whole or any(map(is_summary, following.cells)):
            return False
        first = gap[0].at
        rows = np.count_nonzero(self._is_row[max(first - 2 * gaps.RECENT, 0) : first])
        run = min(
            first - self._resumed[-1],
            int(np.count_nonzero(self._is_row[max(first - 2, 0) : first])),
        )
        return gaps.parts_tables(gap, self._layout, trend, int(rows), run)

    def _end_before(self, gap: list[Line], sequel: int) -> None:
        self.end, self._is_open = gap[0].at, False
        self.sequel = sequel if sum(line.kind == "numbers" for line in gap) < FEWEST_ROWS else None
        self.is_bare = all(line.kind == "blank" for line in gap)

    def _close(self, gap: list[Line], ends_lines: bool) -> None:
        """No row follows. Lines of numbers just below the rows are this table's, unless many."""
        self.end, self._is_open = gap[0].at, ends_lines
        numbers = [
            line for line in gap if line.kind != "comment" and any(map(is_number, line.cells))
        ]
        own = next((k for k, line in enumerate(gap) if line.kind != "numbers"), len(gap))
        if self._rules.whole or (len(numbers) < 2 and ends_lines):
            own = len(gap)
        elif own >= max(FEWEST_ROWS, self.end * SIZEABLE) or own > _LONGEST_GAP:
            own = 0
        self._leave_out(gap[:own], is_last=True)
        self.end += own

    def _leave_out(self, gap: list[Line], is_last: bool) -> None:
        for line in (line for line in gap if line.kind != "blank"):
            if self._rules.keep.has(line.at + self._lines.number) and any(
                map(is_number, line.cells)
            ):
                self._take(line, line.as_kept(self._layout))
            else:
                self._left_out.append((line, is_last))

    def _part_at_empty_lines(self) -> None:
        """End the table at the first gap of empty lines alone that parts it from another."""
        rows = np.flatnonzero(self._is_row[: self.end])
        if self._rules.whole or len(rows) < 2 or rows[-1] - rows[0] < len(rows):
            return
        steps = np.diff(rows)
        at = np.flatnonzero((steps[1:] > 1) & (steps[:-1] == 1)) + 2  # not if every row has a gap
        at = at[~np.isin(rows[at], self._resumed)]
        layout = self._layout
        parts = (steps[at - 1] > 2) & (layout.aligned or layout.separator == "\t")  # as in gnuplot
        if len(layout.numeric) > 1 and not layout.timed:
            parts |= gaps.trends(self._x[rows], at, self._x[rows[0]]) == "restarts"
        for k in at[parts].tolist():
            gap = [self._line(index) for index in range(rows[k - 1] + 1, rows[k])]
            following = self._line(rows[k])
            trend = self._trend(gap[0].at, following)
            if self._parts(gap, following, trend):
                self._end_before(gap, following.at)
                return


def _has_tail(line: Line, layout: Layout) -> bool:
    """Whether this is a whole row with more fields after it, and not one with a cell split."""
    cells = line.cells
    if filled(cells) <= layout.width or not all(map(is_number, layout.values_in(cells))):
        return False
    if len(layout.numeric) < 2 and not layout.timed:  # any line that begins with a number would do
        return False
    if cell.TEXT in map(kind, cells[: layout.numeric[-1]]):  # a label may hold the separator
        return False
    if layout.separator == ",":  # so may a number, as its decimal mark
        return not _DECIMAL_COMMA.search(line.text.split(",", 1)[-1])
    # In aligned text, a last word under the last column means that the extra one came earlier.
    aligned = layout.extents and "  " in line.text
    return not aligned or extents(line.text)[-1][0] >= layout.extents[-1][1]


def _by_position(line: Line, layout: Layout) -> Cells | None:
    """Give each word of an aligned line to the one column that it stands in."""
    placed, k, spans = [""] * layout.width, 0, layout.extents
    for word, (start, end) in zip(line.cells, extents(line.text), strict=False):
        while k < len(spans) and spans[k][1] <= start:
            k += 1
        under = sum(left < end for left, _ in spans[k : k + 2])
        if under != 1 or (k in layout.numeric and (placed[k] or not is_number(word))):
            return None
        if len(line.cells) == 1 and end != spans[k][1] and word.isdecimal():  # a count, perhaps
            return None
        placed[k] = f"{placed[k]} {word}".lstrip()
    is_spaced = "  " in line.text.expandtabs() or filled(placed) <= len(line.cells)
    return placed if is_spaced else None
