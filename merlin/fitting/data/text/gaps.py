"""The lines between two rows of one shape: a mere interruption, or the start of another table."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from merlin.fitting.data.cells import is_missing, is_number
from merlin.fitting.data.dataset import FEWEST_ROWS
from merlin.fitting.data.strings import Places
from merlin.fitting.data.text.layout import Layout
from merlin.fitting.data.text.separators import Cells, comment, filled, is_remark, is_setting, split
from merlin.numerics.arrays import Vector

Kind = Literal["blank", "comment", "rule", "text", "numbers"]
Trend = Literal["continues", "restarts", "unclear"]

RECENT = 20
"""Rows that show which way x runs."""

_RULE = re.compile(r"[ |+:]*(?:---|===)[-= |+:]*")
_SECTION = re.compile(r".*:|\[.*]|BEGIN\b.*")  # Offsets:, $DATA: or [Detector A]
_WIDEST_STEP = 10.5  # of the step before it: x may go by decades


class Line(NamedTuple):
    """A line that is not plainly a row. The `cells` of a comment are those after its mark."""

    at: int
    text: str
    kind: Kind
    cells: Cells

    @classmethod
    def of(cls, at: int, text: str, layout: Layout) -> Self:
        remark, cells = comment(text), split(text, layout.separator)
        # A label may be % or #1, but among numbers #1 is a row that the user has put aside.
        if remark is not None and (
            is_remark(text) or (layout.numeric[0] == 0 and remark[:1].isdigit())
        ):
            return cls(at, text, "comment", split(remark, layout.separator))
        if not any(cells) or _RULE.fullmatch(text):
            return cls(at, text, "rule" if any(cells) else "blank", cells)
        is_numbers = 2 * sum(map(is_number, cells)) >= sum(map(bool, cells))
        return cls(at, text, "numbers" if is_numbers else "text", cells)

    def fills(self, layout: Layout) -> bool:
        """Whether it is as wide as the table, with something in each column of numbers."""
        is_full = len(self.cells) == layout.width and all(layout.values_in(self.cells))
        return is_full and not any(map(is_setting, self.cells))

    def as_kept(self, layout: Layout) -> Cells:
        is_labelled = self.kind == "comment" and layout.numeric[0] > 0
        return (split(self.text, layout.separator) if is_labelled else self.cells)[: layout.width]

    def reason(self, layout: Layout, is_last: bool) -> tuple[str, bool, bool]:
        """Why it is left out, whether that deserves a warning, and whether it may be a row."""
        cells = self.as_kept(layout) if self.kind == "comment" else self.cells
        has_values = all(map(is_number, layout.values_in(cells)))
        if self.kind == "comment":
            may_be_row = has_values and layout.numeric[0] > 0 and len(cells) == layout.width
            return (
                "its label begins as a comment does" if may_be_row else "comment",
                False,
                may_be_row,
            )
        if self.kind == "rule":
            return "a ruled line", False, False
        if layout.is_header(cells):
            return "footer" if is_last else "the header again", False, False
        if (has_values and not is_last) or all(
            is_number(cell) or is_missing(cell) for cell in cells
        ):
            count = sum(map(bool, cells)) if len(cells) == layout.width else len(cells)
            return f"{count} field{'s' * (count > 1)} in a table of {layout.width}", True, True
        if is_last:
            return "footer", False, self.fills(layout) and self.kind == "numbers"
        if layout.numeric[0] > 0 and filled(cells) == 1:
            return "a title", False, False
        return "text among the rows", True, any(map(is_number, layout.values_in(cells)))


def trends(x: Vector, rows: Places, first: float) -> Any:
    """The `Trend` of x at each of these rows, in a table that began at `first`."""
    with np.errstate(all="ignore"):
        steps = np.diff(x[np.maximum(rows[:, None] + np.arange(-RECENT, 0), 0)])
        moves = np.count_nonzero(steps, axis=1)
        is_steady = (moves > 0) & (np.abs(np.sign(steps).sum(axis=1)) == moves)
        last = steps[np.arange(len(rows)), -1 - (steps[:, ::-1] != 0).argmax(axis=1)]
        ratio = (x[rows] - x[rows - 1]) / last
    # A few values in no order rise or fall by chance.
    is_sure = (moves >= FEWEST_ROWS) | ((moves > 1) & (x[rows] == first))
    cases = [is_steady & (ratio >= 0) & (ratio <= _WIDEST_STEP), is_steady & (ratio < 0) & is_sure]
    return np.select(cases, ["continues", "restarts"], "unclear")


def parts_tables(gap: Sequence[Line], layout: Layout, trend: Trend, rows: int, run: int) -> bool:
    """The table has `rows` rows so far, and `run` of them since the gap before this one."""
    kinds = Counter(line.kind for line in gap)
    if not (kinds["text"] or kinds["numbers"]) and run < 2:  # every row has such a gap
        return False
    again = [line.kind for line in gap if layout.is_header(line.cells)]
    if "numbers" in again or _has_new_header(gap, layout, trend):
        return True
    two_empty = any(not (a.text + b.text).strip(" ") for a, b in pairwise(gap))
    if two_empty and run > 1 and (layout.aligned or layout.separator == "\t"):  # as in gnuplot
        return True
    section = any(line.kind == "text" and _SECTION.fullmatch(line.text.strip()) for line in gap)
    if rows < FEWEST_ROWS:
        return section and (not layout.is_named or (bool(again) and trend != "continues"))
    if trend != "unclear":
        return trend == "restarts"
    return (
        bool(again)
        or (section and not layout.is_named)
        or bool(kinds["blank"] and kinds["comment"])
        or bool(kinds["text"] and kinds["numbers"])
        or len(gap) - kinds["blank"] >= FEWEST_ROWS
    )


def is_new_header(line: Line, layout: Layout, trend: Trend) -> bool:
    """Whether a line of words amid the rows heads those below. `OVER,OVER2` may be a reading."""
    names = {name for header in layout.headers for name in header.cells if name}
    is_wary = trend == "continues" or (layout.is_named and trend != "restarts")
    is_likely = not names.isdisjoint(line.cells) or (not is_wary and len(layout.numeric) > 1)
    return is_likely and layout.looks_like_header(line.cells)


def _has_new_header(gap: Sequence[Line], layout: Layout, trend: Trend) -> bool:
    after_blank = False
    for line in gap:
        after_blank |= line.kind == "blank"
        if line.kind not in ("text", "comment") or layout.is_header(line.cells):
            continue
        if after_blank and layout.looks_like_header(line.cells):
            return True
        if line.kind == "text" and is_new_header(line, layout, trend):
            return True
    return False
