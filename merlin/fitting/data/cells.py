"""What one cell says: a number in one of its many spellings, a time, a missing value, or text."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

from merlin.fitting.data.dataset import DataError
from merlin.fitting.data.times import is_time

NUMBER, QUANTITY, TIME, TEXT, MISSING, EMPTY = "nqdtme"
"""The kinds of cell, as letters, so that a string gives those of a line."""

VALUE, ABSENT = NUMBER + QUANTITY, MISSING + EMPTY
LIMIT = re.compile(r"([<≤>≥])=?\s*(.+)")
UNIT = (
    r"%|‰|°\s?[CF]?|deg|min|sec|h|hr|d|days?|bits|counts|cps|rpm|ppm|ppb|Å|dB|psi|atm"
    r"|[fpnuµμmckMG]?(?:[sgmlLAVWJKMNCFTSΩΩ]|Hz|Pa|eV|[Oo]hms?|Volts?|mol|bar|Torr|Da|Gy)"
)

_MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "none", "nil",
                      "missing", "-", "--", "---", "–", "—", "?", ".", "#n/a", "#nv"})  # fmt: skip
_PLAIN = str.maketrans("０１２３４５６７８９．，＋－−–\u00a0\u202f\u2009’", "0123456789.,+---   '")
_SHAPE = str.maketrans("23456789", "1" * 8)
_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_AFFIXED = re.compile(
    rf"([$€£¥(]?)\s*(.{{0,40}}[0-9]\.?)\s*((?:(?:{UNIT})(?:/(?:{UNIT})[²³]?)?|[)€])?)"
)


def _numeral(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"[0-9]*|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+"
    # Fortran drops the letter before an exponent of three digits; ledgers put the minus last.
    tail = r"[ed](?P<power>[+-]?[0-9]+)|(?(fraction)(?P<bare>[+-][0-9]{3})|(?!))|(?P<minus>-)"
    digits = rf"(?=[{mark}]?[0-9])(?P<whole>{whole})(?:[{mark}](?P<fraction>[0-9]*))?"
    uncertainty = r"(?:\([0-9]+\))?"  # as in 1.519(30)
    return re.compile(rf"(?P<sign>[+-]?){digits}{uncertainty}(?:{tail})?", re.IGNORECASE)


_NUMERALS = {".": _numeral(".", ","), ",": _numeral(",", ".")}


@lru_cache(4096)
def kind(cell: str) -> str:
    """A limit such as <0.5 counts as a number. A quantity is a number with a unit."""
    if is_missing(cell):
        return MISSING if cell else EMPTY
    if is_number(limit[2] if (limit := LIMIT.fullmatch(cell)) else cell):
        return NUMBER
    return TIME if is_time(cell) else QUANTITY if with_unit(cell) else TEXT


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    plain = cell if cell.isascii() else cell.translate(_PLAIN)
    return bool(_NUMERALS["."].fullmatch(plain) or _NUMERALS[","].fullmatch(plain))


def with_unit(cell: str) -> tuple[str, str] | None:
    """The number and the unit of 380nm, $5 or <2 mg/L. The unit of (1.3) is its brackets."""
    match = _AFFIXED.fullmatch(cell)
    if not match or not (match[1] or match[3]) or (match[1] == "(") != (match[3] == ")"):
        return None
    return (match[2], match[1] + match[3]) if is_number(match[2].lstrip("<≤>≥= ")) else None


def _value(cell: str, mark: str) -> float | None:
    match = _NUMERALS[mark].fullmatch(cell if cell.isascii() else cell.translate(_PLAIN))
    if match is None or (match["sign"] and match["minus"]):
        return None
    whole = match["whole"] if match["whole"].isdigit() else re.sub(r"\D", "", match["whole"])
    sign, power = match["minus"] or match["sign"], match["power"] or match["bare"] or 0
    return float(f"{sign}{whole}.{match['fraction'] or 0}e{power}")


class Ambiguous(Exception):
    """A cell such as 1,250, in a file that does not show which mark is the decimal one."""


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers. `mark` is its decimal mark, or None if that is in doubt.

    Unless `strict`, a cell that only the other mark explains is read with that one.
    """

    mark: str | None = "."
    strict: bool = False
    grouped: bool = True

    @classmethod
    def chosen(cls, decimal: str) -> Self:
        if not isinstance(decimal, str) or decimal.lower() not in _MARKS:
            raise DataError(f"decimal must be point or comma, not {decimal!s:.20}")
        return cls(_MARKS[decimal.lower()], strict=True)

    @classmethod
    def seen_in(cls, cells: Iterable[str]) -> Self:
        """The notation that the cells with only one possible reading show."""
        marks: set[str] = set()
        grouped = False
        for shape in {cell.translate(_SHAPE) for cell in cells}:
            number = (with_unit(shape) or [shape])[0].lstrip("<≤>≥= ")
            fitting = [mark for mark in ".," if _value(number, mark) is not None]
            if len(fitting) == 1:
                marks.add(fitting[0])
                grouped |= ".,".replace(fitting[0], "") in number
        return cls(None if len(marks) > 1 else marks.pop() if marks else ".", grouped=grouped)

    def read(self, cell: str) -> float:
        """The cell's number, or NaN."""
        marks = str(self.mark) if self.strict else ".,"
        readings = {mark: value for mark in marks if (value := _value(cell, mark)) is not None}
        if not readings:
            return float(cell) if cell.isascii() and _INFINITE.fullmatch(cell) else math.nan
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()))
        if self.mark is None or not (self.mark in cell or self.grouped):
            raise Ambiguous(f"{cell} could be {readings['.']:g} or {readings[',']:g}")
        return readings[self.mark]
