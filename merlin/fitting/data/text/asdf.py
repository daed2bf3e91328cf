"""JCAMP-DX's compressed numbers (ASDF), where a letter is both a separator and a first digit.

A squeezed value (SQZ) stands alone, a difference (DIF) adds to the value before it, and a count
(DUP) repeats the item before it. After a line that ends in a difference, the next line begins by
repeating the last value, as a check.
"""

import math
import re
from dataclasses import dataclass, field

from merlin.fitting.data.dataset import DataError, shown

_MOST_POINTS = 20_000_000  # a few bytes of counts could ask for any number

_DIGITS = [*(f"{k}" for k in range(10)), *(f"-{k}" for k in range(1, 10))]
_SQZ = dict(zip("@ABCDEFGHIabcdefghi", _DIGITS, strict=True))
_DIF = dict(zip("%JKLMNOPQRjklmnopqr", _DIGITS, strict=True))
_DUP = dict(zip("STUVWXYZs", _DIGITS[1:10], strict=True))

_DECIMAL = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_PLAIN = re.compile(rf"{_DECIMAL}(?:[eE][-+]?[0-9]+)?|[^\s,;]")
_COMPRESSED = re.compile(rf"{_DECIMAL}(?:[eE][-+][0-9]+)?|[@%A-Za-s][0-9]*\.?[0-9]*|[^\s,;]")
_NO_EXPONENT = re.compile(r"[@%A-DF-Za-df-s]")


@dataclass
class Ordinates:
    """`heads` has the x that begins each line, with the index of the y that it belongs to."""

    y: list[float] = field(default_factory=list)
    places: list[int] = field(default_factory=list)
    heads: list[tuple[int, float]] = field(default_factory=list)
    failed_check: int | None = None


def decode(lines: list[tuple[int, str]], source: str, count: float) -> Ordinates:
    """If E is the only letter, the `count` of points tells a squeezed 5 from an exponent."""
    if any(_NO_EXPONENT.search(text) for _, text in lines):
        return _decoded(lines, source, _COMPRESSED)
    plain = _decoded(lines, source, _PLAIN)
    squeezed = plain if len(plain.y) == count else _decoded(lines, source, _COMPRESSED)
    return squeezed if len(squeezed.y) == count or not plain.y else plain


def _decoded(lines: list[tuple[int, str]], source: str, pattern: re.Pattern[str]) -> Ordinates:
    found, checks = Ordinates(), False
    for place, text in lines:
        try:
            head, *items = pattern.findall(text)
            x, (values, ends_in_difference) = float(head), _values(items)
        except (ValueError, IndexError):
            raise DataError(
                f"{source}, line {place}: {shown(text)} is not a line of JCAMP-DX data"
            ) from None
        repeats = checks and bool(values)
        found.heads.append((len(found.y) - repeats, x))
        closes = place == lines[-1][0] and values == [0]  # some writers end with a zero
        if repeats and not math.isclose(values.pop(0), found.y[-1], abs_tol=1e-9) and not closes:
            found.failed_check = found.failed_check or place
        found.y += values
        found.places += [place] * len(values)
        if len(found.y) > _MOST_POINTS:
            raise DataError(f"{source} has a spectrum of more than {_MOST_POINTS:,} points")
        checks = ends_in_difference
    return found


def _values(items: list[str]) -> tuple[list[float], bool]:
    values: list[float] = []
    difference = None
    for item in items:
        letter, rest = item[0], item[1:]
        if letter in _DUP:
            count, last = int(_DUP[letter] + rest), values[-1]
            if len(values) + count > _MOST_POINTS:
                raise ValueError(item)
            values += [last + k * (difference or 0.0) for k in range(1, count)]
        elif letter in _DIF:
            difference = float(_DIF[letter] + rest)
            values.append(values[-1] + difference)
        else:
            difference = None
            values.append(math.nan if item == "?" else float(_SQZ.get(letter, letter) + rest))
    return values, difference is not None
