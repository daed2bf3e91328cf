"""Finding the value or the residuals in what a program wrote."""

import math
import re

_DIGITS = r"(?:\d+(?:\.\d*)?|\.\d+)"
# Fortran drops the letter from an exponent of three digits, and prints stars if it lacks room.
_NUMBER = re.compile(
    rf"(?<![\w.+*-])(?:[+-]?(?:\d*\.\d+[+-]\d{{3}}|{_DIGITS}(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
    r"(?!\w|\.\d)|\*{3,}+(?=[ \t]*$))",
    re.I | re.A,
)
_SEPARATORS = re.compile(r"""[\s,;\[\]()"]*""")
_DECIMAL_COMMA = re.compile(r"(?<![\d.,])\d+,\d+(?![\d.,])")
_GARBLED = re.compile(r"(?=.*\d\.\d)[\d\s.,;*eEdD+-]*")
_GROUPED = re.compile(r"[+-]?\d{1,3}[,'’\xa0\u202f]\d{3}(?!\d)|[+-]?[\d.]+,\d+$")


class Unreadable(Exception):
    """The output does not hold what was asked for. The message says what it lacks."""


def value(text: str, marker: str | None) -> float:
    """The first number after the last marker; or else the one number of the last line with any.

    That line may have a label only if no other has a number: it could be "done in 3 s".
    """
    if marker:
        return _first_number(_after(text, marker), marker)
    lines = (line for line in reversed(text.splitlines()) if _numbers_in(line))
    line = next(lines, None)
    if line is None:
        raise Unreadable("there is no number in it")
    numbers, quoted = _numbers_in(line), f"{line.strip()!r:.80}"
    if len(numbers) > 1:
        raise Unreadable(
            f"the last line with numbers has {len(numbers)}: {quoted}; "
            "use `after TEXT` to choose one, or `read residuals`"
        )
    if not _is_bare(line) and next(lines, None):
        raise Unreadable(
            f"several lines have numbers, and the last has words too: {quoted}; "
            "use `after TEXT` to choose one"
        )
    return _number(numbers[0])


def residuals(text: str, marker: str | None, count: int | None) -> list[float]:
    """The lines that hold numbers alone: all of them, or the block after the last marker."""
    found: list[str] = []
    for line in (_after(text, marker).lstrip(" \t=:") if marker else text).splitlines():
        if _is_bare(line):
            if "." not in line and _DECIMAL_COMMA.search(line):
                raise Unreadable(f"a comma may be a decimal point in {line.strip()!r:.80}")
            found += _NUMBER.findall(line)
        elif _GARBLED.fullmatch(line):
            raise Unreadable(f"numbers run into one another in {line.strip()!r:.80}")
        elif marker and found:
            break
    if not found:
        raise Unreadable("there is no line of numbers alone; `after TEXT` passes over a label")
    if count and len(found) != count:
        raise Unreadable(f"there are {len(found)} residuals, not {count}")
    return [_number(word) for word in found]


def _after(text: str, marker: str) -> str:
    """A marker matches whole words, however they are spaced: `f =` is not in `df = 0`."""
    words = r"\s+".join(map(re.escape, marker.split())) or re.escape(marker)
    before = r"(?<!\w)" if marker[0].isalnum() else ""
    behind = r"(?!\w)" if marker[-1].isalnum() else ""
    end = max((found.end() for found in re.finditer(before + words + behind, text)), default=None)
    if end is None:
        raise Unreadable(f"{marker!r} is not in it")
    return text[end:]


def _first_number(rest: str, marker: str) -> float:
    line = next((line for line in rest.splitlines() if re.search(r"[\w*]", line)), "")
    found = _NUMBER.search(line)
    word = line[found.start() :].split(" ")[0] if found else ""
    if not found or _DECIMAL_COMMA.match(word.lstrip("+-")) or _GROUPED.match(word):
        raise Unreadable(f"no plain number follows {marker!r}: {line.strip()!r:.80}")
    return _number(found[0])


def _numbers_in(line: str) -> list[str]:
    """Not counting those in a label, as in `f(1) = 2`."""
    if _is_rule(line):
        return []
    return _NUMBER.findall(line.rpartition("=")[2] if line.count("=") == 1 else line)


def _is_bare(line: str) -> bool:
    return bool(_SEPARATORS.fullmatch(_NUMBER.sub("", line)))


def _is_rule(line: str) -> bool:
    """A banner such as *** done ***, and not a number that overflowed its field."""
    return line.lstrip().startswith("*") and bool(line.strip("* \t"))


def _number(word: str) -> float:
    if word.startswith("*"):
        return math.nan
    return float(re.sub(r"(?<=\d)(?=[+-])", "e", word.lower()).replace("d", "e"))
