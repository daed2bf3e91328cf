"""The syntax of a model of several statements: rates, first values, doses and `solve`."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

from merlin.objectives.formula.definitions import outermost
from merlin.objectives.formula.syntax import NAME, FormulaError, mistake, normalized

_WORD = rf"{NAME}|`[^`]+`"
_RATE = re.compile(rf"d(?P<name>\w+|`[^`]+`) */ *d(?P<time>{_WORD}) *=(?!=)(?P<right>.*)")
_DOSE = re.compile(rf"(?P<name>{_WORD}) *(?P<sign>[-+])=(?P<right>.*)")
_FIRST = re.compile(rf"(?P<name>{_WORD}) *\((?P<time>[^()=]*)\) *=(?!=)(?P<right>.*)")
_NAMED = re.compile(rf"(?P<name>{_WORD}) *=(?!=)(?P<right>.*)")
# `solve` followed by an operator, and with no `for`, is a name like any other.
_SOLVE = re.compile(
    rf"solve(?: +(?!(?:if|and|or)\b)(?=[\w`])|\b(?=.*[\w)\]`] +for +(?:{_WORD})))(.*)"
)
_UNKNOWN = re.compile(rf"(?P<name>{_WORD})(?: +in\b(?P<range>.*))?")
_COMMENT = re.compile(r"(`[^`\n]*`)|#.*")
_BRACKETED = re.compile(r"`[^`]*`|\([^()]*\)|\[[^][]*]")

Kind = Literal["rate", "first", "dose", "solve", "named", "other"]


class Statement(NamedTuple):
    """It is about `name`. `time` is the column of a rate, or the time of a first value.

    The `right` of an implicit equation is its left side less its right, and `ends` are its range.
    """

    text: str
    kind: Kind
    name: str
    right: str
    time: str = ""
    ends: tuple[str, ...] = ()

    def error(self, message: str, word: str = "") -> FormulaError:
        found = re.search(rf"(?:(?<!\w)|(?<=\bd)){re.escape(word)}(?!\w)", self.text)
        return mistake(self.text, found.start() if word and found else 0, message)


def parted(text: str) -> list[str]:
    """At semicolons, and at each line with an = of its own. A # begins a comment."""
    found: list[str] = []
    for part in re.findall(r"(?:`[^`\n]*`|[^;])+", _COMMENT.sub(r"\1", text)):
        found.append("")
        for line in part.splitlines():
            if _has_sides(found[-1]) and _has_sides(line) and not found[-1].rstrip().endswith(","):
                found.append("")
            found[-1] += f" {line}"
    return [part.strip() for part in found if part.strip()]


def _has_sides(text: str) -> bool:
    """Whether it has an = outside brackets, all of which are closed."""
    while (shorter := _BRACKETED.sub("_", text)) != text:
        text = shorter
    return "(" not in text and bool(re.search(r"(?<![<>=!])=(?!=)|~", text))


def is_system(texts: Sequence[str], is_column: Callable[[str], bool]) -> bool:
    """Where depth and diameter are columns, depth/diameter is their quotient."""

    def is_rate(text: str) -> bool:
        match = _RATE.fullmatch(text)
        return bool(match and not all(is_column(f"d{match[part]}") for part in ("name", "time")))

    plain = [" ".join(text.split()) for text in texts]
    return any(_SOLVE.fullmatch(t) or _DOSE.fullmatch(t) or is_rate(t) for t in plain)


def statements_of(texts: Sequence[str]) -> Iterator[Statement]:
    texts = [normalized(text) for text in texts]
    states = {match["name"] for match in map(_RATE.fullmatch, texts) if match}
    for text in texts:
        first = _FIRST.fullmatch(text)
        if match := _SOLVE.fullmatch(text):
            yield from _implicit(text, match[1])
        elif match := _RATE.fullmatch(text):
            name, time = (match[part].strip("`") for part in ("name", "time"))
            yield Statement(text, "rate", name, match["right"], time)
        elif first and (first["name"] in states or is_number(first["time"])):
            yield Statement(text, "first", first["name"].strip("`"), first["right"], first["time"])
        elif match := _DOSE.fullmatch(text):
            right = match["right"] if match["sign"] == "+" else f"-({match['right']})"
            yield Statement(text, "dose", match["name"].strip("`"), right)
        elif match := _NAMED.fullmatch(text):
            yield Statement(text, "named", match["name"].strip("`"), match["right"])
        else:
            yield Statement(text, "other", "", text)


def is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _implicit(text: str, rest: str) -> Iterator[Statement]:
    """One for each unknown, with the equation in the same place."""
    cuts = [word.place for word in outermost(rest) if word[:2] == ("name", "for")]
    for cut in reversed(cuts):
        equations = [_split(one, "=") for one in _split(rest[:cut], ",", "and")]
        unknowns = [_UNKNOWN.fullmatch(one) for one in _split(rest[cut + 3 :], ",", "and")]
        if all(unknowns) and all(len(sides) == 2 and all(sides) for sides in equations):
            break
    else:
        raise mistake(text, 0, "write solve LEFT = RIGHT for NAME, with `in LOW:HIGH` if wanted")
    if len(equations) != len(unknowns):
        raise mistake(text, 0, "solve needs as many equations as unknowns")
    for (left, right), unknown in zip(equations, filter(None, unknowns), strict=True):
        ends = tuple(_split(":" if unknown["range"] is None else unknown["range"], ":"))
        one = Statement(
            text, "solve", unknown["name"].strip("`"), f"({left}) - ({right})", "", ends
        )
        if len(ends) != 2:
            raise one.error("write the range as in 0:1, or as in 0: if it has one end", "in")
        yield one


def _split(text: str, *kinds: str) -> list[str]:
    signs = [word for word in outermost(text) if word.kind in kinds]
    cuts = [(0, 0), *((w.place, w.place + len(w.text)) for w in signs), (len(text), 0)]
    return [text[before[1] : after[0]].strip() for before, after in pairwise(cuts)]
