"""Named parts of a formula, such as `peak(m) = a*gaussian(x, m, s)`, and `sum(i = 1:3, ...)`.

They are written out before a formula is parsed, so they serve wherever a formula does.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from merlin.errors import MerlinError
from merlin.objectives.formula.syntax import (
    CLOSERS,
    MOST_CHARACTERS,
    MOST_LEVELS,
    NAME,
    FormulaError,
    Token,
    mistake,
    normalized,
    parse,
    tokens,
)

_HEAD = re.compile(rf"({NAME}) *(?:\( *({NAME}(?: *, *{NAME})*) *\))? *=(?!=)(.*)")
_COUNTER = re.compile(rf"({NAME}) *=([^:=]+):([^:=]+)")
_MOST_COEFFICIENTS = 100  # of a spline
COEFFICIENT = re.compile(r"(spline\d*_\w*?)_\d+")
_ENDS_AN_OPERAND = ("number", "name", "quoted", "raised", *CLOSERS.values())
_AFTER_TERM = ("+", "-", "end")
_BIND_TIGHTER_THAN_SUMS = ("+", "-", "*", "/", "mod", "^", *CLOSERS, *_ENDS_AN_OPERAND)


class Definition(NamedTuple):
    name: str
    arguments: tuple[str, ...]
    body: str
    text: str


def read_definition(text: str) -> Definition:
    text = normalized(text)
    if not (match := _HEAD.fullmatch(text)):
        raise mistake(text, 0, "write a definition as NAME = FORMULA or NAME(A, B) = FORMULA")
    name, arguments = match[1], tuple(re.findall(NAME, match[2] or ""))
    for word in (name, *arguments):
        if tokens(word)[0].kind != "name" or word.lower() in ("pi", "π"):
            raise mistake(
                text, text.index(word), f"{word} has a meaning already; choose another name"
            )
    if len(set(arguments)) < len(arguments):
        raise mistake(text, text.index("("), "each argument needs a name of its own")
    return Definition(name, arguments, match[3].strip(), text)


class Definitions:
    """They may use one another in any order, and one hides a built-in function of its name."""

    def __init__(self, given: str | Iterable[str] | Mapping[str, str] | None = None) -> None:
        if isinstance(given, Mapping):
            given = [f"{head} = {body}" for head, body in given.items()]
        texts = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        self._named: dict[str, Definition] = {}
        for text in (text for text in texts if text is not None):
            if not isinstance(text, str):
                raise MerlinError(f'a definition is text such as "k = a*b", not {text!r:.40}')
            for one in map(read_definition, filter(str.strip, text.split(";"))):
                if self._named.setdefault(one.name, one) != one:
                    raise MerlinError(f"{one.name} is defined twice")
        for one in self._named.values():
            body = self._expanded(one.body, {name: name for name in one.arguments}, (one.name,))
            if (formula := parse(body)).left is not None:
                raise formula.error(f"the definition of {one.name} has a second =")

    def expand(self, text: str) -> str:
        """The formula with each defined name written out."""
        if not isinstance(text, str) or not (self._named or "sum" in text.lower()):
            return text
        return self._expanded(normalized(text), {}, ())

    def has(self, name: str) -> bool:
        return name in self._named

    @property
    def texts(self) -> tuple[str, ...]:
        return tuple(one.text for one in self._named.values())

    def _expanded(self, text: str, bound: Mapping[str, str], within: tuple[str, ...]) -> str:
        """`bound` has the text of each argument, and `within` the definitions that are open."""
        words, k, done, whole = tokens(text), 0, 0, ""
        while (token := words[k]).kind != "end":
            called, last = words[k + 1].kind in CLOSERS, k
            one = self._named.get(token.text) if token.kind == "name" else None
            if token.kind == "name" and token.text in bound and not called:
                new = bound[token.text]
            elif one and called == bool(one.arguments):
                given, last = _arguments(text, words, k + 1) if called else ([], k)
                if len(given) != len(one.arguments):
                    raise mistake(text, token.place, _usage(one))
                if len(within) > MOST_LEVELS:
                    raise FormulaError(f"definitions are nested more than {MOST_LEVELS} deep")
                values = [self._expanded(value, bound, (*within, "")) for value in given]
                new = self._call(one, values, within)
            elif one and one.arguments:
                raise mistake(text, token.place, _usage(one))
            elif called and token.kind == "name" and token.text.lower() == "sum":
                given, last = _arguments(text, words, k + 1)
                new = self._sum(partial(mistake, text, token.place), given, bound, within)
                if (k and words[k - 1].kind not in "=+") or words[last + 1].kind not in _AFTER_TERM:
                    new = f"({new})"
            else:
                k += 1
                continue
            whole += text[done : token.place] + new
            done, k = words[last].place + len(words[last].text), last + 1
            if len(whole) > MOST_CHARACTERS:
                raise FormulaError(
                    f"with its definitions written out, the formula has more than the "
                    f"{MOST_CHARACTERS:,} characters allowed"
                )
        return whole + text[done:]

    def _sum(
        self,
        error: Callable[[str], FormulaError],
        given: Sequence[str],
        bound: Mapping[str, str],
        within: tuple[str, ...],
    ) -> str:
        """Without brackets where they are not needed, so that its terms are seen as such."""
        if len(given) != 2 or not (match := _COUNTER.fullmatch(given[0])):
            raise error("write a sum as in sum(i = 1:3, a_i*x^i)")
        if len(within) > MOST_LEVELS:
            raise error(f"sums are nested more than {MOST_LEVELS} deep")
        expanded = partial(self._expanded, bound=bound, within=(*within, ""))
        ends = [parse(expanded(end)).right for end in match.groups()[1:]]
        if any(end.op != "number" or end.value % 1 or end.value < ends[0].value for end in ends):
            raise error("a sum runs from one whole number up to another, as in i = 1:3")
        whole = ""
        for count in range(int(ends[0].value), int(ends[1].value) + 1):
            term = _counted(expanded(_counted(given[1], match[1], count)), match[1], count)
            is_product = {word.kind for word in outermost(term)} <= {*_BIND_TIGHTER_THAN_SUMS}
            whole += " + " * bool(whole) + (term if is_product else f"({term})")
            if len(whole) > MOST_CHARACTERS:
                raise error(f"written out, this has more than {MOST_CHARACTERS:,} characters")
        return whole

    def _call(self, one: Definition, values: Sequence[str], within: tuple[str, ...]) -> str:
        if one.name in within:
            circle = " → ".join(filter(None, [*within[within.index(one.name) :], one.name]))
            raise FormulaError(f"the definitions go in a circle: {circle}")
        bound = dict(zip(one.arguments, map(_bracketed, values), strict=True))
        return f"({self._expanded(one.body, bound, (*within, one.name))})"


def _counted(text: str, counter: str, count: int) -> str:
    """With the count in place of the counter, alone or as a subscript. −2 is the subscript m2."""
    for kind, word, place in reversed(tokens(text)):
        stem, *subscripts = word.split("_")
        if kind == "name":
            own = [str(count).replace("-", "m") if one == counter else one for one in subscripts]
            alone = str(count) if count >= 0 else f"({count})"
            new = alone if word == counter else "_".join([stem, *own])
            text = text[:place] + new + text[place + len(word) :]
    return text


def with_coefficients(text: str, owner: str) -> str:
    """The text with spline(x, 8) as spline(x, spline_y_1, ..., spline_y_8), if y is the owner."""
    words = tokens(text)
    calls = [k for k, word in enumerate(words[:-1]) if words[k + 1].kind in CLOSERS]
    calls = [k for k in calls if words[k].text.lower() == "spline"]
    new, stem = text, re.sub(r"\W+", "_", owner).strip("_")
    for serial, k in reversed(list(enumerate(calls, 1))):
        given, last = _arguments(text, words, k + 1)
        count = parse(given[1]).right if len(given) == 2 else None
        if len(given) > 4:  # the user names the coefficients
            continue
        if not count or count.op != "number" or count.value not in range(4, _MOST_COEFFICIENTS + 1):
            message = f"write spline(x, count), with a count from 4 to {_MOST_COEFFICIENTS}"
            raise mistake(text, words[k].place, message)
        own = [
            f"spline{serial if serial > 1 else ''}_{stem}_{j + 1}" for j in range(int(count.value))
        ]
        end = words[last].place
        new = new[: text.rindex(given[1], 0, end)] + ", ".join(own) + new[end:]
    return new


def outermost(text: str) -> list[Token]:
    """The tokens that are inside no brackets."""
    found, depth = [], 0
    for word in tokens(text)[:-1]:
        depth -= word.kind in CLOSERS.values()
        found += [word] * (depth <= 0)
        depth += word.kind in CLOSERS
    return found


def _usage(one: Definition) -> str:
    return f"write {one.name}({', '.join(one.arguments)})"


def _bracketed(text: str) -> str:
    return text if re.fullmatch(NAME, text) else f"({text})"


def _arguments(text: str, words: Sequence[Token], opener: int) -> tuple[list[str], int]:
    """The texts between the commas of a call, and the index of its closing bracket."""
    found, start, depth = [], words[opener].place + 1, 0
    for k in range(opener, len(words)):
        kind, _, place = words[k]
        depth += (kind in CLOSERS) - (kind in CLOSERS.values())
        if depth == 0 or (depth == 1 and kind == ","):
            found.append(text[start:place].strip())
            start = place + 1
        if depth == 0:
            return (found if all(found) else []), k
    raise mistake(text, words[opener].place, f"this {words[opener].text} is never closed")


def summands(text: str) -> list[str]:
    """The terms of a formula's right side as they are written, each with its minus sign."""
    words = tokens(text)
    outside = set(outermost(text))
    first = next((k + 1 for k, word in enumerate(words) if word.kind == "=" and word in outside), 0)
    outer = [k for k in range(first, len(words) - 1) if words[k] in outside]
    if len(outer) == 2 and words[first].kind in CLOSERS:
        return summands(text[words[first].place + 1 : words[outer[1]].place])
    if any(words[k].kind not in _BIND_TIGHTER_THAN_SUMS for k in outer):
        outer = []
    cuts = [k for k in outer[1:] if words[k].kind in "+-" and words[k - 1].kind in _ENDS_AN_OPERAND]
    places = [words[k].place for k in (first, *cuts, -1)]
    return [text[a:b].removeprefix("+").strip() for a, b in pairwise(places)]
