"""Finding the value or the residuals in what a program wrote."""

import math
import re

_DIGITS = r"(?:\d+\.?\d*|\.\d+)"
# Fortran drops the letter from an exponent of three digits, and prints stars if it lacks room.
_NUMBER = re.compile(
    rf"(?<![\w.+*-])(?:[+-]?(?:\d*\.\d+[+-]\d{{3}}|{_DIGITS}(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
    r"(?!\w|\.\d)|\*{3,}(?=[ \t]*$))",
    re.I | re.A,
)
_SEPARATORS = re.compile(r"[\s,;\[\]()]*")


class Unreadable(Exception):
    """The output does not hold what was asked for. The message says what it lacks."""


def value(text: str, marker: str | None) -> float:
    """The first number after the last marker; or else the last line's one number."""
    if marker:
        rest = _after(text, marker)
        line = next((line for line in rest.splitlines() if re.search(r"[\w*]", line)), "")
        numbers = _NUMBER.findall(line)
        if not numbers or re.search(r"(?<![\d.])\d+,\d+(?![\d.,])", line.strip(" \t=:").split()[0]):
            raise Unreadable(f"no plain number follows {marker!r}: {line.strip()!r:.80}")
        return _number(numbers[0])
    for line in reversed(text.splitlines()):
        numbers = _NUMBER.findall(line.rpartition("=")[2] if line.count("=") == 1 else line)
        if len(numbers) > 1:
            raise Unreadable(
                f"the last line with numbers has {len(numbers)}: {line.strip()!r:.80}; "
                "use `after TEXT` to choose one, or `read residuals`"
            )
        if numbers and not _is_rule(line):
            return _number(numbers[0])
    raise Unreadable("there is no number in it")


def residuals(text: str, marker: str | None, count: int | None) -> list[float]:
    """The lines that hold numbers alone: all of them, or the block after the last marker."""
    lines = (_after(text, marker).lstrip(" \t=:") if marker else text).splitlines()
    found: list[float] = []
    for line in lines:
        if _SEPARATORS.fullmatch(_NUMBER.sub("", line)):
            found += map(_number, _NUMBER.findall(line))
        elif marker and found:
            break
    if not found:
        raise Unreadable("there is no line of numbers alone; `after TEXT` passes over a label")
    if count and len(found) != count:
        raise Unreadable(f"there are {len(found)} residuals, not {count}")
    return found


def _after(text: str, marker: str) -> str:
    _, found, rest = text.rpartition(marker)
    if not found:
        raise Unreadable(f"{marker!r} is not in it")
    return rest


def _is_rule(line: str) -> bool:
    """A banner such as *** done ***, and not a number that overflowed its field."""
    return line.lstrip().startswith("*") and bool(line.strip("* \t"))


def _number(word: str) -> float:
    if word.startswith("*"):
        return math.nan
    return float(re.sub(r"(?<=\d)(?=[+-])", "e", word.lower()).replace("d", "e"))
