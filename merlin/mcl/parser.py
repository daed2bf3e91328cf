"""From text to one Lark tree a statement, with syntax errors put in plain words."""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken
from lark.lark import PostLex

from merlin.errors import suggestion
from merlin.mcl import limits
from merlin.mcl.source import Mistake, Position, Source

Node = Tree[Token]

_GRAMMAR = Path(__file__).with_name("grammar.lark").read_text("utf-8")
KEYWORDS = frozenset(re.findall(r"^_\w+\.2: /(\w+)", _GRAMMAR, re.MULTILINE))
_INNER_KEYWORDS = {"and", "by", "do", "from", "just", "not", "or", "then", "to", "with"}

_CLOSERS = {"(": ")", "[": "]"}
_COMMAND_FORM = "; a command takes its input in brackets, as in bfgs (noc = 100) or fix (2)"
_FORMS = {
    "call": "call NAME (ARGUMENTS)",
    "else": "else, or else if CONDITION then, alone on its line",
    "end": "end, end if or end loop",
    "execute": "execute 'A SHELL LINE', or execute COMMAND with (SETTING = VALUE; ...)",
    "function": "function NAME(ARGUMENTS) = EXPRESSION",
    "get": "get 'PROMPT', VARIABLE",
    "if": "if CONDITION then, alone on its line, or when CONDITION just STATEMENT",
    "loop": "loop NAME from FIRST to LAST by STEP, or loop while CONDITION",
    "move": "move to LABEL",
    "program": "program (NAME = DEFAULT; ...)",
    "quietly": "quietly COMMAND (SETTING = VALUE; ...), or quietly execute ...",
    "return": "return alone; a subprogram gives results through its arguments",
    "subprogram": "subprogram NAME (ARGUMENTS)",
    "var": "var NAME; NAME = VALUE; NAME[1:10]",
    "when": "when CONDITION just STATEMENT",
    "while": "while CONDITION",
}
_FROM_OTHER_LANGUAGES = {
    "break": "exit",
    "do": "loop",
    "elif": "else if",
    "enddo": "end loop",
    "for": "loop",
    "goto": "move to",
    "integer": "var",
    "print": "display",
    "real": "var",
    "repeat": "loop",
    "subroutine": "subprogram",
    "until": "when CONDITION just exit",
    "write": "display",
}
_MISPLACED = {
    ";": "put each statement on its own line, with no ; after it",
    ":": "a subscript is one number, and a label begins its line",
    ">": "to send output to a file, write execute 'COMMAND > FILE'",
}
_STRAY_CHARACTERS = {
    "'": "close the string on this line",
    '"': "close the string on this line",
    "%": "a comment begins with #, and a remainder is mod(a, b)",
    "!": "a comment begins with #, and negation is not",
    "&": "write and; a & continues a line only at its end",
    "|": "write or",
    "?": "a result is taken with ?=, as in bfgs (status ?= why)",
    ".": "an element is written x[1], .and. is and, and a macro is run with execute '.name'",
    "{": "a block closes with end if or end loop, and an array is written [1, 2]",
    "−": "write the plain minus sign, -",
} | dict.fromkeys("‘’“”", "use straight quotes")


def parse(source: Source) -> list[Node]:
    """The labels and statements, in order."""
    parser = _lark().parse_interactive("\n".join(source.lines) + "\n")
    line = _Line()
    try:
        for token in parser.iter_parse():
            line.add(token)
        tree = parser.feed_token(Token("$END", ""))
    except UnexpectedCharacters as error:
        hint = _STRAY_CHARACTERS.get(error.char, "remove it, or put it in quotes")
        message = f"unexpected {error.char!r}; {hint}"
        raise Mistake(Position(error.line, error.column), message) from None
    except UnexpectedToken as error:
        raise line.mistake(error.token, set(error.expected)) from None
    return list(tree.children)


def keyword_hint(word: str, commands: Iterable[str] = ()) -> str:
    """A suggestion for the unknown first word of a statement, or nothing."""
    if word in _FROM_OTHER_LANGUAGES:
        return f"; did you mean {_FROM_OTHER_LANGUAGES[word]}?"
    return suggestion(word, [*commands, *sorted(KEYWORDS - _INNER_KEYWORDS)])


def position_of(item: Node | Token) -> Position:
    located = item if isinstance(item, Token) else item.meta
    return Position(located.line or 1, located.column or 1)


@cache
def _lark() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", propagate_positions=True, postlex=_Joiner())


class _Joiner(PostLex):
    """Inside brackets, a line goes on unless it ends in a whole value."""

    always_accept = ("_NEWLINE",)

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        depth, is_whole = 0, True
        for token in stream:
            if token.type != "_NEWLINE" or not depth or is_whole:
                depth += (token in _CLOSERS) - (token in _CLOSERS.values())
                is_whole = token.type in ("NAME", "NUMBER", "STRING", "RPAR", "RSQB")
                yield token


class _Line:
    """The tokens of the statement being read, from which a syntax error is explained."""

    def __init__(self) -> None:
        self.tokens: list[Token] = []
        self.open: list[Token] = []
        self.pending: Token | None = None

    def add(self, token: Token) -> None:
        """Note a token. The one before it is now known to have been accepted."""
        accepted, self.pending = self.pending, token
        if accepted is None:
            return
        self.tokens.append(accepted)
        if accepted.type == "_NEWLINE":
            self.tokens.clear()
        elif accepted in _CLOSERS:
            self.open.append(accepted)
        elif accepted in _CLOSERS.values():
            self.open.pop()
        if len(self.open) > limits.NESTING:
            raise Mistake(
                position_of(accepted),
                f"brackets nest more than {limits.NESTING} deep; keep a part in a variable",
            )

    def mistake(self, token: Token, expected: set[str]) -> Mistake:
        if token is not self.pending:  # the lexer refused it before the parser saw it
            self.add(token)
        if self.open and (token.type == "$END" or self._ran_on(token)):
            bracket = self.open[-1]
            return Mistake(position_of(bracket), f"close this {bracket} with {_CLOSERS[bracket]}")
        if token.type == "$END":
            place = position_of(self.tokens[-1]) if self.tokens else Position(1, 1)
            return Mistake(place, "the last line is continued; remove its closing & or \\")
        found = {"_NEWLINE": "end of line", "STRING": "string"}.get(token.type, repr(token[:40]))
        return Mistake(position_of(token), f"unexpected {found}{self._hint(token, expected)}")

    def _ran_on(self, token: Token) -> bool:
        """Whether the token's line is a statement of its own, and no part of the open bracket."""
        first = next((each for each in self.tokens if each.line == token.line), token)
        return token.line != self.open[-1].line and first.lower() in KEYWORDS - _INNER_KEYWORDS

    def _hint(self, token: Token, expected: set[str]) -> str:
        if not self.tokens and token in ("/", "*"):
            return "; a comment begins with #"
        if not self.tokens:
            return "; a line begins with a keyword, a command or a variable"
        wanted = [name[1:].lower() for name in expected if name[1:].lower() in KEYWORDS]
        misspelt = token.type == "NAME" and len(token) > 2 and suggestion(token, wanted)
        return self._operator_hint(token, expected) or misspelt or self._form_hint(token)

    def _operator_hint(self, token: Token, expected: set[str]) -> str:
        previous = self.tokens[-1]
        if token == previous == "=":
            return "; to assign, write one ="
        if previous == ";" and token.type == "_NEWLINE":
            return "; remove the last ;, or continue the line with &"
        if "NUMBER" in expected:
            return f"; a value must follow {previous}"
        if self.open and (token.type == "_NEWLINE" or token in _CLOSERS.values()):
            bracket = self.open[-1]
            place = (
                f"column {bracket.column}" if bracket.line == token.line else f"line {bracket.line}"
            )
            return f"; close the {bracket} of {place} with {_CLOSERS[bracket]}"
        if token == "=" and "RELATION" in expected:
            return "; to compare, write =="
        if token.type == "RELATION" and any(t.type == "RELATION" for t in self.tokens):
            return "; join two comparisons with and"
        return ""

    def _form_hint(self, token: Token) -> str:
        starts = [k + 1 for k, t in enumerate(self.tokens) if t.type == "_JUST"]
        labelled = self.tokens[1:2] == [":"]
        statement = self.tokens[starts[0] if starts else 2 * labelled :] or self.tokens
        first = statement[0].lower()
        if starts and first in ("when", "if", "loop", "while", "var"):
            return f"; {first} cannot follow just, so use if CONDITION then ... end if"
        if first in _FORMS and not self.open:
            return f"; the form is {_FORMS[first]}"
        if len(statement) == 1 and statement[0].type == "NAME" and token != ">":
            if token.type in ("RELATION", "SIGN", "TIMES"):
                return f"; to assign, write {first:.40} = ..."
            return f" after {first:.40}{keyword_hint(first) or _COMMAND_FORM}"
        if token in _MISPLACED:
            return f"; {_MISPLACED[token]}"
        if token.type in ("NAME", "NUMBER", "STRING", "LPAR"):
            return "; an operator or a comma is missing before it"
        if token.lower() in KEYWORDS:
            return "; remove it, or begin a new line with it"
        return "; the line is incomplete" if token.type == "_NEWLINE" else "; remove it"
