"""What one line is to a table, if it is not plainly one of its rows."""

import re
from typing import Literal, NamedTuple, Self

from merlin.fitting.data.cells import ABSENT, TEXT, TIME, VALUE, is_missing, is_number, kind
from merlin.fitting.data.dataset import COMMENT
from merlin.fitting.data.text.layout import Layout, numbers_columns
from merlin.fitting.data.text.separators import (
    BLANKS,
    Cells,
    comment,
    extents,
    filled,
    is_remark,
    is_setting,
    split,
)

_RULE = re.compile(r"[ |+:]*(?:---|===)[-= |+:]*")
_SPACED_LIMIT = re.compile(r"(?<!\S)([<>≤≥]=?) +(?=[-+]?[.,]?[0-9])")  # < 0.3
_DECIMAL_COMMA = re.compile(r"(^|,) *[-+]?[0-9]+,[0-9]+ *(,|$)")


class Line(NamedTuple):
    """The `cells` of a comment are those after its mark."""

    at: int
    text: str
    kind: Literal["blank", "comment", "rule", "header", "text", "numbers"]
    cells: Cells
    layout: Layout

    @classmethod
    def of(cls, at: int, text: str, layout: Layout) -> Self:
        remark, cells = comment(text), split(text, layout.separator)
        # A label may be % or #1, but among numbers #1 is a row that the user has put aside.
        if remark is not None and (is_remark(text) or (remark[:1].isdigit() and not layout.key)):
            return cls(at, text, "comment", split(remark, layout.separator), layout)
        if layout.separator == BLANKS and len(cells) > layout.width:
            joined = split(_SPACED_LIMIT.sub(r"\1", text), BLANKS)
            cells = joined if len(joined) == layout.width else cells
        if not any(cells) or _RULE.fullmatch(text):
            return cls(at, text, "rule" if any(cells) else "blank", cells, layout)
        if layout.is_header(cells):
            return cls(at, text, "header", cells, layout)
        is_numbers = 2 * sum(map(is_number, cells)) >= sum(map(bool, cells))
        return cls(at, text, "numbers" if is_numbers else "text", cells, layout)

    @property
    def is_written(self) -> bool:
        """Whether it may be a row."""
        return self.kind in ("text", "numbers")

    @property
    def is_full(self) -> bool:
        """Whether it is as wide as the table, with something in each column of numbers."""
        is_wide = len(self.cells) == self.layout.width and not is_setting(self.cells[0])
        return is_wide and all(self.layout.values_in(self.cells))

    @property
    def has_tail(self) -> bool:
        """Whether it is a whole row with more fields after it, and not one with a cell split."""
        _, text, _, cells, layout = self
        if filled(cells) <= layout.width or not all(map(is_number, layout.values_in(cells))):
            return False
        if len(layout.numeric) < 2 and not layout.timed:  # any line that begins with a number is
            return False
        if TEXT in map(kind, cells[: layout.numeric[-1]]):  # a label may hold the separator
            return False
        if layout.separator == ",":  # so may a number, as its decimal mark
            return not _DECIMAL_COMMA.search(text.split(",", 1)[-1])
        # In aligned text, a last word under the last column means that the extra one came earlier.
        return (
            not (layout.extents and "  " in text) or extents(text)[-1][0] >= layout.extents[-1][1]
        )

    def as_row(self, shortest: int, is_first: bool, after_gap: bool) -> Cells | None:
        """Its cells, each in its column, if it is a row, even a faulty one.

        An aligned row of `shortest` cells or more lacks only its last columns.
        """
        layout = self.layout
        row = self._fitted(shortest, is_first) if self.is_written else None
        if row is None:
            return None
        values = layout.values_in(row)
        kinds = "".join(map(kind, values))
        if kinds[0] in VALUE or kind(row[0]) == TIME:
            return row
        if not kinds.strip(ABSENT):
            is_lone = sum(map(bool, row)) == 1 and (after_gap or len(row) == 1)
            is_title = is_lone or (after_gap and len(row) < layout.width)
            return None if (is_title and not is_first) or is_setting(row[0]) else row
        count = sum(letter in VALUE for letter in kinds)
        if layout.is_named and len(row) == layout.width and count > 1:
            return row
        readable = count + sum(letter in ABSENT for letter in kinds)
        return row if count and 2 * readable >= len(kinds) and not is_setting(values[0]) else None

    def _fitted(self, shortest: int, is_first: bool) -> Cells | None:
        """The cells at the table's width, if it is clear which column each belongs to."""
        layout, cells = self.layout, self.cells
        if (shortest if layout.aligned else 1) <= len(cells) <= layout.width:
            return cells
        spills = any(map(is_number, cells[layout.numeric[-1] + 1 :]))
        if not layout.aligned and not (spills and filled(cells) > layout.width):
            return cells[: layout.width]
        if all(map(is_number, layout.values_in(cells))) and not spills:
            return cells[: layout.width]
        placed = self._by_position() if layout.separator == BLANKS else None
        return placed or (cells if self.has_tail and not is_first else None)

    def _by_position(self) -> Cells | None:
        """Give each word of an aligned line to the one column that it stands in."""
        _, text, _, cells, layout = self
        placed, k, spans = [""] * layout.width, 0, layout.extents
        for word, (start, end) in zip(cells, extents(text), strict=False):
            while k < len(spans) and spans[k][1] <= start:
                k += 1
            under = sum(left < end for left, _ in spans[k : k + 2])
            if under != 1 or (k in layout.numeric and (placed[k] or not is_number(word))):
                return None
            if len(cells) == 1 and end != spans[k][1] and word.isdecimal():  # a count, perhaps
                return None
            placed[k] = f"{placed[k]} {word}".lstrip()
        return placed if "  " in text.expandtabs() or filled(placed) <= len(cells) else None

    def as_kept(self) -> Cells:
        """Its cells if the user declares it a row. Only a label keeps the mark of a comment."""
        cells = split(self.text, self.layout.separator) if self.layout.key else self.cells
        return cells[: self.layout.width]

    def numbers(self) -> frozenset[int]:
        """The columns in which it has numbers, if it could be a row as it stands."""
        cells = split(self.text, self.layout.separator)
        is_heading = self.kind == "header" and (not cells[0] or numbers_columns(cells))
        could = not is_heading and len(cells) > 1 and filled(cells) <= self.layout.width
        return frozenset(k for k, cell in enumerate(cells) if could and is_number(cell))

    def reason(self, is_footer: bool) -> tuple[str, bool, bool]:
        """Why it is left out, whether that deserves a warning, and whether --keep would help."""
        layout, cells = self.layout, self.cells
        if self.kind in ("comment", "rule"):
            return COMMENT if self.kind == "comment" else "a ruled line", False, False
        is_data = all(map(is_number, layout.values_in(cells))) and not is_footer
        if self.is_written and (is_data or all(is_number(c) or is_missing(c) for c in cells)):
            count = sum(map(bool, cells)) if len(cells) == layout.width else len(cells)
            return f"{count} field{'s' * (count > 1)} in a table of {layout.width}", True, True
        if is_footer or self.kind == "header":
            return "footer" if is_footer else "the header again", False, False
        if layout.key and filled(cells) == 1:
            return "a title", False, False
        return "text among the rows", True, any(map(is_number, layout.values_in(cells)))
