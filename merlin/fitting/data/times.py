"""Time stamps, dates and clock times as seconds.

Every way of reading the text is tried. If two of them hold for the whole column and give different
seconds, as day-first and month-first can, the column is in doubt.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from merlin.fitting.data.dataset import Column, DataError, shown
from merlin.fitting.data.strings import Strings
from merlin.numerics.arrays import Mask, Vector

_DAY, _HOUR = 86400, 3600
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_CLOCKS = {"hm": "hours and minutes", "ms": "minutes and seconds"}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_TIME = re.compile(
    rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ +)?
    (?: (?P<date> (?!0\.)[0-9]{{1,4}}(?P<mark>[-/.])[0-9]{{1,2}}(?P=mark)[0-9]{{1,4}}
                | [12][0-9]{{3}}-[01][0-9]
                | [0-9]{{1,4}}\.?[-/\ ]?{_MONTH}[-/\ ]?[0-9]{{2,4}}
                | {_MONTH}[-/\ ]+[0-9]{{1,2}}[-/,\ ]+[0-9]{{2,4}}) (?:[T_,\ ]+|$)
      | (?P<days>-?[0-9]{{1,6}})\ days?,?\ \+? | (?P<minus>-))?
    (?: (?P<first>[0-9]{{1,6}}):(?P<second>[0-5][0-9])(?::(?P<third>[0-6][0-9]))?
        (?:[.,](?P<fraction>[0-9]+))?\ *(?P<half>[ap]m)?
        \ *(?:Z|UTC|GMT)?(?P<zone>[-+][0-9]{{2}}(?::?[0-9]{{2}})?)? )?""",
    re.IGNORECASE | re.VERBOSE,
)


class _Time(NamedTuple):
    """`clock` is in seconds. If `short`, it was written as 5:30, and is counted as 5 h 30 min.

    A count of days or a minus sign shows that it is an `elapsed` time, and no time of day.
    """

    date: str | None
    clock: float | None
    short: bool
    elapsed: bool = False


def is_time(cell: str) -> bool:
    return _parsed(cell) is not None


def are_date_and_clock(one: str, other: str) -> bool:
    day, clock = _parsed(one), _parsed(other)
    return bool(day and clock and day.clock is None and clock.date is None)


def check_choice(choice: str | None) -> None:
    if choice is not None and choice not in (*_ORDERS, *_CLOCKS):
        raise DataError(f"times must be dmy, mdy, ymd, hm or ms, not {choice!s:.20}")


def in_seconds(cells: Sequence[str], name: str, choice: str | None) -> Column:
    """Dates and times of day count from the first row, and elapsed times from zero."""
    column, rows, times, first = Column(np.full(len(cells), math.nan), Strings(cells)), [], [], ""
    for row, cell in enumerate(cells):
        if time := _parsed(cell):
            rows.append(row)
            times.append(time)
            first = first or cell
    dated = any(time.date for time in times)
    readings = _with_dates(times, choice) if dated else _clocks(times, choice)
    if not readings:
        order = f" with the {_ORDERS[choice]}" if choice in _ORDERS else " in any one order"
        raise DataError(f"the dates of {name}, such as {shown(first)}, are not all valid{order}")
    (way, seconds), *others = readings.items()
    origin = seconds[0] if dated or _are_times_of_day(times, way) else 0.0
    for other, rival in others:
        if not np.array_equal(rival - rival[0], seconds - seconds[0], equal_nan=True):
            words = _ORDERS | _CLOCKS
            raise DataError(
                f"{shown(first)} in {name} could be {words[way]} or {words[other]}; "
                f"settle it with --times {way} or --times {other}"
            )
    column.values[rows] = seconds - origin
    how = f", {_ORDERS[way]}" if way in ("dmy", "mdy") and not others else ""
    if not dated and way == "hm" and seconds.max() > max(time.clock or 0 for time in times):
        how = ", and on through midnight"
    column.is_time = True
    column.remark = f"seconds since {shown(first) if origin else '0:00:00'}{how}"
    return column


def _are_times_of_day(times: list[_Time], way: str) -> bool:
    clocks = [time.clock or 0.0 for time in times]
    within = clocks[0] >= _HOUR and max(clocks) <= _DAY
    return way == "hm" and within and not any(time.elapsed for time in times)


def _parsed(cell: str) -> _Time | None:
    match = _TIME.fullmatch(cell) if len(cell) > 3 else None
    if match is None:
        return None
    day, _, days, minus, first, second, third, fraction, half, zone = match.groups()
    if first is None:
        return _Time(day, None, False) if day else None
    fields = [int(first), int(second), int(third or 0)]
    if fraction and third is None:  # only seconds have a fraction
        fields = [0, *fields[:2]]
    if half:
        fields[0] = fields[0] % 12 + 12 * (half.lower() == "pm")
    clock = int(days or 0) * _DAY + fields[0] * _HOUR + fields[1] * 60 + fields[2]
    if zone:
        clock -= int(zone[:3]) * _HOUR + int(zone[0] + (zone[3:].lstrip(":") or "0")) * 60
    short = not (day or third or fraction or half or zone)
    seconds = clock + float(f"0.{fraction or 0}")
    return _Time(day, -seconds if minus else seconds, short, bool(days or minus))


def _clocks(times: list[_Time], choice: str | None) -> dict[str, Vector]:
    clock = np.array([time.clock for time in times], float)
    short = np.array([time.short for time in times])
    readings = {"hm": clock, "ms": np.where(short, clock / 60, clock)}
    if clock.max() <= _DAY and not any(time.elapsed for time in times):
        readings["hm"] = clock + _DAY * np.r_[0, np.cumsum(_midnights(clock))]
    ways = ["hm"] if not short.any() else [choice] if choice in _CLOCKS else list(_CLOCKS)
    return {way: readings[way] for way in ways}


def _midnights(clock: Vector) -> Mask:
    """A time of day that falls by more than half a day has passed midnight.

    Times that begin near zero may instead be elapsed ones that start again for the next sample,
    so for them the step through midnight must be like the other steps.
    """
    steps = np.diff(clock)
    widest = _DAY / 2 if clock[0] >= _HOUR else min(2 * steps.max(initial=0), _DAY / 2)
    passed: Mask = (steps + _DAY < widest) & ((steps > -_DAY) | (clock[0] >= _HOUR))
    return passed


def _with_dates(times: list[_Time], choice: str | None) -> dict[str, Vector]:
    written = dict.fromkeys(time.date for time in times if time.date)
    clock = np.array([time.clock or 0.0 for time in times])
    readings = {}
    for order in _ORDERS:
        with suppress(ValueError):
            days: dict[str | None, int] = {text: _ordinal(text, order) for text in written}
            day = next(iter(days.values()))
            # A clock time with no date is on the last date given.
            counts = np.array([day := days.get(time.date, day) for time in times])
            readings[order] = (counts - counts[0] + 1) * float(_DAY) + clock
    explicit = len(readings) == 1 and all(re.match(r"[0-9]{4}", text) for text in written)
    if choice in _ORDERS and not explicit:
        return {order: readings[order] for order in readings if order == choice}
    return readings


@lru_cache(4096)
def _ordinal(text: str, order: str) -> int:
    words = re.findall(r"[0-9]+|[a-z]+", text.lower())
    parts = dict(zip(order, [*words, "1"], strict=False))
    named = parts["m"].isalpha()
    if len(parts["y"]) not in (2, 4) or len(parts["d"]) > 2:
        raise ValueError(text)
    if named and order == "ymd" and len(parts["y"]) == 2:  # 16-Jan-20 is never the year 16
        raise ValueError(text)
    year, month = int(parts["y"]), _MONTHS.index(parts["m"][:3]) + 1 if named else int(parts["m"])
    century = 0 if year > 99 else 1900 if year > 68 else 2000  # as POSIX has it
    return date(century + year, month, int(parts["d"])).toordinal()
