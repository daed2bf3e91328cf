"""The parser of formulas: text in, expression graphs out, or a message with a caret."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from merlin.errors import MerlinError, suggestion
from merlin.objectives.formula.curves import OF_COLUMNS
from merlin.objectives.formula.graph import Node, in_order, name, number
from merlin.objectives.formula.operations import (
    FUNCTIONS,
    ORDER_COMES_FIRST,
    OTHER_MEANINGS,
    TAKE_COMPLEX,
    kernel,
)
from merlin.reports.lines import counted, excerpt

MOST_CHARACTERS = 10_000
MOST_LEVELS = 100
MOST_NAMES = 200

ROW = "row()"
"""The name under which a formula asks for the number of each row of its data."""

FIT = "fit()"
"""The name under which a formula for sigma asks for the model's value."""

TO_REAL = "real(), imag(), abs() and arg() give the parts of a complex one"

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = rf"[^\W\d{_RAISED}][^\W{_RAISED}]*"
_TOKEN = re.compile(
    rf"""(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?([jJ](?!\w))?)
       | (?P<name>{NAME}) | `(?P<quoted>[^`]+)` | (?P<raised>⁻?[{_RAISED}]+)
       | (?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/^%()\[\],<>=?:!&|~−×·÷≤≥≠])""",
    re.VERBOSE,
)
_SPELLINGS = {"**": "^", "−": "-", "×": "*", "·": "*", "÷": "/", "%": "mod", "≤": "<=", "≥": ">=",
              "≠": "!=", "&&": "and", "&": "and", "||": "or", "|": "or", "!": "not",
              "~": "="}  # fmt: skip
_REACTION = "write a reaction as its rates: A -> B is dA/dt = -k*A; dB/dt = k*A"
_KEYWORDS = ("and", "or", "not", "if", "else")
CLOSERS = {"(": ")", "[": "]"}

# How tightly each operator binds.
_CHOICE, _OR, _AND, _COMPARISON, _SUM, _PRODUCT, _POWER = range(1, 8)
_BINDING = {
    "?": _CHOICE, "if": _CHOICE, "or": _OR, "and": _AND,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "mod": _PRODUCT,
    "^": _POWER, "raised": _POWER,
}  # fmt: skip


class FormulaError(MerlinError):
    """A mistake in a formula. The message shows the formula with a caret under the place."""


@dataclass(frozen=True)
class Formula:
    """`left = right`, or `right` alone. `places` has each name's first place, in that order."""

    text: str
    left: Node | None
    right: Node
    places: dict[str, int]
    left_text: str = ""

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return parse, (self.text,)

    @property
    def is_distribution(self) -> bool:
        """As in `x ~ gaussian(x, m, s)`. Without the left side's names on the right, ~ means =."""
        if self.left is None or self.left.names.isdisjoint(self.right.names):
            return False
        return self.has_tilde

    @property
    def has_tilde(self) -> bool:
        return self.left is not None and self.text[len(self.left_text) :].lstrip().startswith("~")

    @cached_property
    def column_functions(self) -> list[str]:
        """Those that it uses of the functions that need whole columns."""
        nodes = in_order(filter(None, [self.left, self.right]))
        return [OF_COLUMNS[node.op] for node in nodes if node.op in OF_COLUMNS]

    def refuse_column_functions(self) -> None:
        for word in self.column_functions:
            message = f"{word} serves only on the right side of a fit's model, and not after ~"
            raise mistake(self.text, self.text.lower().index(word), message)

    def error(self, message: str, label: str | None = None) -> FormulaError:
        """An error that points at a name, or at the start."""
        return mistake(self.text, self.places[label] if label else 0, message)


def parse(text: str) -> Formula:
    return _parsed(normalized(text))


@lru_cache(maxsize=8)
def _parsed(text: str) -> Formula:
    """A fit by group asks for the same few formulas in every group."""
    return _Parser(text).formula()


def normalized(text: str) -> str:
    if not isinstance(text, str):
        raise MerlinError(f"a formula must be text, not {text!r:.40}")
    if len(text) > MOST_CHARACTERS:
        raise FormulaError(
            f"the formula is too long: {len(text):,} characters, of {MOST_CHARACTERS:,} allowed"
        )
    return re.sub(r"\s", " ", unicodedata.normalize("NFC", text)).strip()


def renamed(text: str, names: Mapping[str, str]) -> str:
    """The formula with some of its names changed."""

    def spelled(old: str) -> str | None:
        if (new := names.get(old, old)) == old:
            return None
        plain = re.fullmatch(NAME, new) and new.lower() not in (*_KEYWORDS, "pi", "π", "e")
        return new if plain else f"`{new}`"

    return with_names_replaced(text, spelled)


def all_renamed(formulas: Mapping[str, str], names: Mapping[str, str]) -> dict[str, str]:
    """Formulas by name, with names changed on both sides."""
    return {names.get(old, old): renamed(text, names) for old, text in formulas.items()}


def with_names_replaced(text: str, replacement: Callable[[str], str | None]) -> str:
    """A name stays if its replacement is None, and so do a function's and Euler's number."""
    text = parse(str(text)).text
    words = tokens(text)
    for k, (kind, old, place) in reversed(list(enumerate(words[:-1]))):
        is_name = kind in ("name", "quoted") and words[k + 1].kind not in CLOSERS
        if is_name and not _is_euler(words[k], words[k + 1 : k + 3]) and (new := replacement(old)):
            text = text[:place] + new + text[place + len(old) + 2 * (kind == "quoted") :]
    return text


def mistake(text: str, place: int, message: str) -> FormulaError:
    return FormulaError(f"{message}\n{excerpt(text, place, '  ')}")


class Token(NamedTuple):
    kind: str
    text: str
    place: int


def tokens(text: str) -> list[Token]:
    found: list[Token] = []
    place = 0
    while place < len(text):
        if text[place] == " ":
            place += 1
            continue
        match = _TOKEN.match(text, place)
        if match is None:
            raise mistake(text, place, _stray(text, place))
        kind = str(match.lastgroup)
        word = match[kind]
        if kind == "sign" or (kind == "name" and word in _KEYWORDS):
            kind = _SPELLINGS.get(word, word)
        found.append(Token(kind, word, place))
        place = match.end()
    return [*found, Token("end", "", len(text))]


def _is_euler(token: Token, following: Sequence[Token]) -> bool:
    """e is a common name for a fifth parameter, so it is Euler's number only in e^x, not in e^2."""
    if token[:2] != ("name", "e") or following[0].kind != "^":
        return False
    return following[1].kind != "number" or following[1].text[-1] in "jJ"


def _stray(text: str, place: int) -> str:
    dotted = re.match(rf"\.({NAME})", text[place:])
    if dotted and dotted[1].lower() in FUNCTIONS:
        return f"a function needs no prefix; write {dotted[1]} alone"
    if text[place] in "→⟶←↔⇌⇄":
        return _REACTION
    hint = "; an odd column name goes between two `" if text[place] in "'\"`$." else ""
    return f"{text[place]!r} has no meaning in a formula{hint}"


class _Parser:
    """Precedence climbing. Constant parts are worked out at once, in floating point."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.ahead = tokens(text)[::-1]
        self.places: dict[str, int] = {}
        self.level = 0
        self.examined: set[Node] = set()

    @property
    def next(self) -> Token:
        return self.ahead[-1]

    def formula(self) -> Formula:
        if not self.text:
            raise FormulaError("the formula is empty")
        left, left_text, right = None, "", self.expression()
        if self.next.kind == "=":
            left, left_text = right, self.text[: self.ahead.pop().place].strip()
            right = self.expression()
        if self.next.kind != "end":
            raise self.unexpected("an operator")
        return Formula(self.text, left, right, self.places, left_text)

    def expression(self, weakest: int = _CHOICE) -> Node:
        self.level += 1
        if self.level > MOST_LEVELS:
            raise self.error(f"the formula is nested too deeply: more than {MOST_LEVELS} levels")
        node = self.operand()
        while _BINDING.get(self.next.kind, 0) >= weakest:
            token = self.ahead.pop()
            node = self.checked(self.operation(node, token), token)
        self.level -= 1
        return node

    def operation(self, left: Node, token: Token) -> Node:
        binding = _BINDING[token.kind]
        if token.kind == "raised":
            return left ** float(unicodedata.normalize("NFKC", token.text).replace("−", "-"))
        if token.kind == "^":
            return left ** self.expression(_POWER)
        if binding == _CHOICE:
            middle = self.expression(_CHOICE if token.kind == "?" else _OR)
            self.expect(":" if token.kind == "?" else "else")
            condition, then = (left, middle) if token.kind == "?" else (middle, left)
            return Node("if", condition, then, self.expression())
        right = self.expression(binding + 1)
        node = Node(token.kind, left, right)
        while binding == _COMPARISON == _BINDING.get(self.next.kind):  # 1 < x < 2
            op, left = self.ahead.pop().kind, right
            right = self.expression(binding + 1)
            node = Node("and", node, Node(op, left, right))
        return node

    def operand(self) -> Node:
        if self.next.kind not in ("number", "name", "quoted", "if", "+", "-", "not", *CLOSERS):
            raise self.unexpected("a number, a name or a bracket")
        token = self.ahead.pop()
        if token.kind == "number":
            digits = token.text.lower().replace("d", "e")
            node = self.checked(number(float(digits.removesuffix("j"))), token)
            return Node("imaginary", node) if digits.endswith("j") else node
        if token.kind in CLOSERS:
            node = self.expression()
            self.close(token)
            return node
        if token.kind == "not":
            return self.real_only(Node("not", self.expression(_COMPARISON)), token)
        if token.kind in "+-":
            node = self.expression(_POWER)
            return -node if token.kind == "-" else node
        if token.kind == "if" or self.next.kind in CLOSERS:
            return self.call(token)
        return self.named(token)

    def named(self, token: Token) -> Node:
        if token.kind == "name" and token.text.lower() in ("pi", "π"):
            return number(math.pi)
        if _is_euler(token, self.ahead[:-3:-1]):
            self.ahead.pop()
            return self.checked(Node("exp", self.expression(_POWER)), token)
        self.places.setdefault(token.text, token.place)
        if len(self.places) > MOST_NAMES:
            raise self.error(f"the formula has more than {MOST_NAMES} names", token)
        return name(token.text)

    def call(self, token: Token) -> Node:
        special = f"{token.text.lower()}()"
        if special in (ROW, FIT) and [t.kind for t in self.ahead[-2:]] == [")", "("]:
            del self.ahead[-2:]
            return self.named(token._replace(text=special))
        function = FUNCTIONS.get(token.text.lower())
        if function is None:
            product = f"; for a product write {token.text:.20}*{self.next.text}...)"
            hint = suggestion(token.text, FUNCTIONS) if len(token.text) > 1 else ""
            raise self.error(f"there is no function {token.text:.40}{hint or product}", token)
        if self.next.kind not in CLOSERS:
            raise self.unexpected("(")
        opener = self.ahead.pop()
        args = [self.expression()]
        while self.next.kind == ",":
            self.ahead.pop()
            args.append(self.expression())
        self.close(opener)
        meanings = list(filter(None, [function, OTHER_MEANINGS.get(token.text.lower())]))
        if not (function := next((one for one in meanings if one.takes(len(args))), None)):
            usages = " or ".join(f"{token.text}({one.usage})" for one in meanings)
            raise self.error(f"write {usages}, not {counted(len(args), 'argument')}", token)
        node = function.build(*args)
        if node.op in ORDER_COMES_FIRST and (node.args[0].names or node.args[0].is_complex):
            raise self.error(f"the order of {token.text} must be a number", token)
        return self.checked(node, token)

    def checked(self, node: Node, token: Token) -> Node:
        """A constant as its value, which must be finite; anything else as it is."""
        is_known = all(arg.op == "number" for arg in node.args) and node.op not in OF_COLUMNS
        if node.args and is_known:
            with np.errstate(all="ignore"):
                node = number(kernel(node.op)(*(arg.value for arg in node.args)))
        if not math.isfinite(node.value):
            fault = "has no value" if math.isnan(node.value) else "is too large for a number"
            raise self.error(f"this {fault}", token)
        return self.real_only(node, token)

    def real_only(self, root: Node, token: Token) -> Node:
        """Refuse a complex number where only a real one has a meaning, as in a comparison."""
        pending = [root]
        while pending:
            if not (node := pending.pop()).is_complex or node in self.examined:
                continue
            self.examined.add(node)
            pending += node.args
            args = node.args[:1] if node.op == "if" else node.args
            if node.op not in TAKE_COMPLEX and any(arg.is_complex for arg in args):
                raise self.error(f"{token.text:.20} needs real numbers; {TO_REAL}", token)
        return root

    def expect(self, kind: str) -> None:
        if self.next.kind != kind:
            raise self.unexpected(kind)
        self.ahead.pop()

    def close(self, opener: Token) -> None:
        if self.next.kind == "end":
            raise self.error(f"this {opener.text} is never closed", opener)
        self.expect(CLOSERS[opener.kind])

    def unexpected(self, wanted: str) -> FormulaError:
        kind, text, place = self.next
        if self.text[:place].endswith(("-", "<=")) and kind == ">":
            return self.error(_REACTION)
        if kind == "end":
            return self.error(f"the formula ends where {wanted} should follow")
        if kind in ("number", "name", "quoted", "("):
            return self.error(f"an operator is missing before {text:.20}; did you mean *?")
        if kind in CLOSERS.values() and wanted == "an operator":
            return self.error(f"this {text} closes nothing")
        hints = {"=": "; to compare, write ==", ",": "; decimals take a point"}
        return self.error(f"expected {wanted}, not {text}{hints.get(kind, '')}")

    def error(self, message: str, token: Token | None = None) -> FormulaError:
        return mistake(self.text, (token or self.next).place, message)
