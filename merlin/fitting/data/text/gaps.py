"""The lines between two rows of one shape: a mere interruption, or the start of another table."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import dropwhile, pairwise
from typing import Any, Literal

import numpy as np

from merlin.fitting.data.dataset import FEWEST_ROWS
from merlin.fitting.data.text.layout import numbers_columns
from merlin.fitting.data.text.rows import Line
from merlin.numerics.arrays import Indices, Vector

Trend = Literal["continues", "restarts", "unclear"]

RECENT = 20
"""Rows that show which way x runs."""

_SECTION = re.compile(r".*:|\[.*]|BEGIN\b.*")  # Offsets:, $DATA: or [Detector A]
_WIDEST_STEP = 10.5  # of the step before it: x may go by decades


def trends(x: Vector, rows: Indices, first: float) -> Any:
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


def parts_tables(gap: Sequence[Line], trend: Trend, rows: int, is_lone: bool) -> bool:
    """The table has `rows` rows so far, and the last `is_lone` if a gap is above it too."""
    layout, kinds = gap[0].layout, Counter(line.kind for line in gap)
    again = [line for line in gap if layout.is_header(line.cells)]
    if any(numbers_columns(line.cells) for line in again) or _has_new_header(gap, trend):
        return True
    two_empty = any(not (a.text + b.text).strip(" ") for a, b in pairwise(gap))
    if two_empty and not is_lone and (layout.aligned or layout.separator == "\t"):  # as in gnuplot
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
        or bool((kinds["text"] or kinds["header"]) and kinds["numbers"])
        or len(gap) - kinds["blank"] >= FEWEST_ROWS
    )


def is_new_header(line: Line, trend: Trend) -> bool:
    """Whether a line of words amid the rows heads those below. `OVER,OVER2` may be a reading."""
    layout = line.layout
    names = {name for header in layout.headers for name in header.cells if name}
    is_wary = trend == "continues" or (layout.is_named and trend != "restarts")
    is_likely = not names.isdisjoint(line.cells) or (not is_wary and len(layout.numeric) > 1)
    return is_likely and layout.looks_like_header(line.cells)


def _has_new_header(gap: Sequence[Line], trend: Trend) -> bool:
    layout, after_blank = gap[0].layout, dropwhile(lambda line: line.kind != "blank", gap)
    new = (
        g for g in after_blank if g.kind in ("text", "comment") and not layout.is_header(g.cells)
    )
    return any(layout.looks_like_header(line.cells) for line in new) or any(
        line.kind == "text" and is_new_header(line, trend) for line in gap
    )
