"""Tables that leave x out, and give its start and step in the lines above."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from merlin.fitting.data.cells import Ambiguous, Notation, is_number
from merlin.fitting.data.dataset import Column, Dataset, Header, Spacing
from merlin.fitting.data.text.layout import Layout, numbers_columns
from merlin.fitting.data.text.lines import Lines
from merlin.fitting.data.text.separators import split

_FEWEST_VALUES, _MOST_VALUES = 8, 10**6  # a shorter series could match the count by chance
_NEAREST = 4  # lines above the rows that may hold start, step and end
_NUMBER = r"[-+]?(?:[0-9]+[.,]?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_START = (
    r"x[ _]?(?:0|zero|origin|start)|start(?:[ _]?(?:x|angle|energy|wavelength))?|first[ _]?x"
    r"|(?<=#)offset"
)
_STEP = (
    r"(?:x[ _]?)?(?:step(?:[ _]?(?:size|width))?|incr?(?:ement)?)|(?:delta[ _]?|d)[xt]|xperchan"
    r"|(?:sampl(?:e|ing)|time)[ _]?(?:interval|period)"
)
_RATE = r"sampl(?:e|ing)[ _]?(?:rate|frequency)"


def read_series(table: Dataset, lines: Lines, layout: Layout) -> int:
    """Read values that fill line after line, under a start, step and end that count them exactly.

    Powder diffractometers write so, and may add as many uncertainties. Gives the number of lines
    that they take, which is zero if there is no such series.
    """
    if len(layout.numeric) < layout.width or not layout.aligned:
        return 0
    view = lines[: _NEAREST + 1].texts()
    skipped = next((k for k, s in enumerate(view) if len(s.split()) == layout.width), 0)
    above = [text for _, text in table.preamble] + view[:skipped]
    for start, step, count in _grids(above[-_NEAREST:]):
        most = skipped + 2 * math.ceil(count / layout.width) + 1
        rows = list(_leading_numbers(lines[skipped:most].texts(), layout.width))
        total = sum(map(len, rows))
        if total == count or (total == 2 * count and layout.width > 2):
            values = np.concatenate(rows).reshape(-1, count)
            table.columns = [Column.evenly(start, step, count), *map(Column, values)]
            places = lines.number + skipped + np.arange(len(rows))
            table.places = np.repeat(places, list(map(len, rows)))[:count]
            return skipped + len(rows)
    return 0


def _grids(lines: list[str]) -> Iterator[tuple[float, float, int]]:
    """Each start, step and count that three numbers at the head of a line may mean."""
    for line in reversed(lines):
        words = line.replace(",", " ").split()[:3]
        if len(words) == 3 and all(re.fullmatch(_NUMBER, word) for word in words):
            start, second, third = map(float, words)
            for step, end in (second, third), (third, second):
                count = (end - start) / step + 1 if step else 0
                if _FEWEST_VALUES <= count <= _MOST_VALUES and abs(count - round(count)) < 0.2:
                    yield start, (end - start) / (round(count) - 1), round(count)  # step is rounded


def _leading_numbers(lines: list[str], most: int) -> Iterator[list[float]]:
    with suppress(ValueError):
        for line in lines:
            if not 0 < len(line.split()) <= most:
                return
            yield [float(word) for word in line.split()]


def note_settings(table: Dataset, layout: Layout) -> None:
    """Mark what is no data in the table, and keep what the lines above say of x."""
    _mark_settings_beside(table)
    if not _add_time(table, layout) and not any(numbers_columns(h.cells) for h in table.headers):
        table.spacing = _spacing(table.preamble)


def _mark_settings_beside(table: Dataset) -> None:
    """A column of names and one of their values, which both stop short of the data beside them."""
    first = table.columns[0]
    if len(table.columns) < 3 or first.is_numeric or first.strings is None:
        return
    named = first.strings.filled()
    if named.all() or np.isfinite(table.columns[1].values[~named]).any():
        return
    names = first.strings.take(np.flatnonzero(named)).words()
    table.columns[1].aside = 1 < len(set(names)) == len(names)


def _add_time(table: Dataset, layout: Layout) -> bool:
    """Oscilloscopes head two empty columns Start and Increment, with the values below the names."""
    texts = dict(table.preamble)
    for header in table.headers:
        names = [cell.casefold() for cell in header.cells]
        below = dict(
            zip(names, split(texts.get(header.place + 1, ""), layout.separator), strict=False)
        )
        start, step = _number(below.get("start", "")), _number(below.get("increment", ""))
        if math.isnan(start + step) or "time" in names:
            continue
        count = np.arange(len(table))
        if np.array_equal(table.columns[0].values, count):
            table.columns[0].aside = True
            table.columns[0].caution = "only counts the samples; the column time is in seconds"
        remark = f"from {start:g} in steps of {step:g}, as line {header.place + 1} says"
        cells = (*header.cells, *[""] * len(table.columns))[: len(table.columns)]
        units = (*(below.get(name, "") for name in names), *cells)[: len(cells)]
        table.headers = [Header((*cells, "time"), header.place, False, (*units, "s"))]
        table.axis = len(table.columns)
        table.columns.append(Column(start + step * count, remark=remark))
        return True
    return False


def _spacing(preamble: list[tuple[int, str]]) -> Spacing | None:
    place, step = _setting(preamble, _STEP)
    if not step:
        place, rate = _setting(preamble, _RATE)
        step = rate and 1 / rate
    found, start = _setting(preamble, _START)
    return Spacing(start if found else None, step, place) if step else None


def _setting(preamble: list[tuple[int, str]], name: str) -> tuple[int, float]:
    """The place and the value of the last setting of this name, or zeros."""
    pattern = rf"(?<![a-z])(?:{name})\s*(?:[(\[][^)\]]*[)\]])?[\"\s:=,;]+({_NUMBER})(?![:/0-9])"
    for place, line in reversed(preamble):
        match = re.search(pattern, line[:500], re.IGNORECASE)
        if match and math.isfinite(value := _number(match[1])):
            return place, value
    return 0, 0.0


def _number(cell: str) -> float:
    with suppress(Ambiguous):
        return Notation().read(cell) if is_number(cell) else math.nan
    return math.nan
