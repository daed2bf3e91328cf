"""One-line input: from a line of text to statements and their words.

Blanks and commas separate words, `;` separates statements, and `#` at the start of a word begins a
comment. Quotes open only at the start of a word or after `=`, so an apostrophe needs no escape.
A backslash escapes the sign after it, but is an ordinary character before a letter or a digit
and between the parts of a Windows path.
"""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from merlin.engine.panel import read_number
from merlin.errors import MerlinError

LONGEST_LINE = 10_000_000

_QUOTED = r"""(?<![^\s,;=>])(?:"(?:\\.|[^"\\])*+"|'(?:\\.|[^'\\])*+')"""
_PIECE = re.compile(
    rf"""(?P<gap>[\s,]+) | (?P<end>;) | (?P<comment>(?<![^\s,;])\#.*) | (?P<quoted>{_QUOTED})
       | (?P<unclosed>(?<![^\s,;=>])["']) | (?P<escape>\\[^\w]) | (?P<arrow>>>?(?!=))
       | (?P<plain>[^\s,;\\>=]+|.)""",
    re.X | re.S,
)
# A word that begins like .\, ..\, C:\ or \\server\share, or that has \..\ in it.
_WINDOWS_PATH = re.compile(
    r"""(?<![^\s,;=>]) (?: (?:\.\.?|[A-Za-z]:|\\\\[\w.-]++|(?:[\w-]++\\)++\.[\w.]*+) (?=\\[^\\]) )
        (?:\\(?!\\)|[^\s,;\\>"'$&\#=])*+""",
    re.X,
)
_QUOTED_SHARE = re.compile(r""".\\\\[\w.-]++\\[^\\"']""")  # as in "\\server\my share"
_ARGUMENT = re.compile(r"\$(\d{1,4}|\*)")


class Piece(NamedTuple):
    """A run of characters of one kind: a group name of _PIECE."""

    kind: str
    source: str

    @property
    def text(self) -> str:
        if self.kind == "quoted":
            text = re.sub(rf"\\([\\{self.source[0]}])", r"\1", self.source[1:-1])
            return "\\" + text if _QUOTED_SHARE.match(self.source) else text
        return self.source[1] if self.kind == "escape" else self.source


class Word(NamedTuple):
    """A word as meant, as typed, and the blanks and commas after it."""

    text: str
    source: str
    gap: str


class Redirection(NamedTuple):
    file: str
    append: bool


@dataclass(frozen=True)
class Statement:
    """A command with its input. `source` is all of it as typed, the redirection included."""

    parts: tuple[Word, ...] = ()
    redirection: Redirection | None = None
    source: str = ""

    @property
    def words(self) -> list[str]:
        return [part.text for part in self.parts]

    @property
    def name(self) -> str:
        return self.parts[0].text if self.parts else ""

    def text(self, start: int = 0) -> str:
        """The input from a word on, with its own spacing and without quotes or escapes."""
        parts = self.parts[start:]
        return "".join(p.text + (p.gap.rstrip() if k == len(parts) else p.gap)
                       for k, p in enumerate(parts, 1))  # fmt: skip

    def with_comparison(self) -> "Statement":
        """The statement with a final `> b` read as part of a formula, unless b is a file name."""
        target = self.redirection
        if target is None or target.append or re.search(r"\.[A-Za-z]\w*$", target.file):
            return self
        return Statement(_words(list(pieces(self.source))), None, self.source)

    def typed(self, start: int = 0) -> str:
        """The input from a word on, as it was typed."""
        return "".join(part.source + part.gap for part in self.parts[start:]).rstrip()


class ShellEscape(Statement):
    """A line `!command` for the system's shell. Only the keyboard makes one, never `parse`."""


def pieces(line: str) -> Iterator[Piece]:
    paths = _WINDOWS_PATH.finditer(line) if "\\" in line else ()
    in_path = {place for path in paths for place in range(*path.span())}
    for match in _PIECE.finditer(line):
        is_separator = match.lastgroup == "escape" and {match.start(), match.end() - 1} <= in_path
        yield Piece("plain" if is_separator else str(match.lastgroup), match[0])


def parse(line: str) -> list[Statement]:
    """The statements on a line. A mistake anywhere refuses the whole line."""
    if len(line) > LONGEST_LINE:
        raise MerlinError(f"a line may have at most {LONGEST_LINE:,} characters")
    groups: list[list[Piece]] = [[]]
    for piece in pieces(line):
        if piece.kind == "unclosed":
            raise MerlinError(
                f"a {piece.source} is never closed; write \\{piece.source} for the character"
            )
        if piece.kind == "end":
            groups.append([])
        elif piece.kind != "comment":
            groups[-1].append(piece)
    statements = (_statement(group) for group in groups)
    return [statement for statement in statements if statement.source]


def continued(line: str) -> str | None:
    """The line without its final \\ or &, if it asks to go on; otherwise None."""
    if "\\" not in line and "&" not in line:
        return None
    found = [piece for piece in pieces(line.rstrip()) if piece.kind != "comment"]
    code = "".join(piece.source for piece in found).rstrip()
    found = list(pieces(code))
    if code.endswith("\\") and _is_windows_folder(code.split()[-1]):
        return None
    if found and found[-1].kind == "plain" and code.endswith(("\\", "&")):
        return code[:-1].rstrip() + " "
    return None


def _is_windows_folder(word: str) -> bool:
    """As in `cd C:\\data\\`, which is not meant to go on in the next line."""
    return bool(re.match(r"[A-Za-z]:|\.|\\\\", word)) and os.path.isdir(word)


def quote(word: str) -> str:
    """What to type to get this word."""
    if word and not re.search(r"""[\s,;#>\\"'&$]""", word):
        return word
    return f'"{_escaped(word, chr(34))}"'


def statement_of(words: Sequence[str]) -> Statement:
    """The statement with exactly these words."""
    parts = tuple(Word(word, quote(word), " ") for word in words)
    return Statement(parts, source=" ".join(part.source for part in parts))


def arguments_wanted(line: str) -> list[str]:
    """What follows each $ that stands for a macro's argument: a number or *."""
    live = (piece.source for piece in pieces(line) if piece.kind in ("plain", "quoted"))
    return [key for source in live for key in _ARGUMENT.findall(source)]


def substitute(line: str, arguments: Sequence[str]) -> str:
    """Put a macro's arguments for $1, $2, ... and $*. An argument never becomes syntax."""

    def filled(piece: Piece) -> str:
        if piece.kind not in ("plain", "quoted"):
            return piece.source

        def argument(match: re.Match[str]) -> str:
            chosen = arguments if match[1] == "*" else arguments[int(match[1]) - 1 :][:1]
            if piece.kind == "quoted":
                return _escaped(" ".join(chosen), piece.source[0])
            return " ".join(re.sub(r"""([\s,;#>\\"'&$])""", r"\\\1", a) or '""' for a in chosen)

        return _ARGUMENT.sub(argument, piece.source)

    return "".join(filled(piece) for piece in pieces(line))


def _escaped(text: str, mark: str) -> str:
    return text.replace("\\", "\\\\").replace(mark, "\\" + mark)


def _statement(group: list[Piece]) -> Statement:
    source = "".join(piece.source for piece in group)
    ends_in_gap = group and group[-1].kind == "gap"  # an escaped blank at the end must stay
    kept = len(source) - len(group[-1].source) if ends_in_gap else len(source)
    source = (source[:kept] + source[kept:].rstrip()).lstrip()
    arrow = _redirecting_arrow(group)
    if arrow is None:
        return Statement(_words(group), None, source)
    target = _words(group[arrow + 1 :])
    if not target:
        raise MerlinError(f"{group[arrow].source} needs a file name after it")
    if len(target) > 1 or read_number(target[0].source) is not None:
        return Statement(_words(group), None, source)  # a comparison, as in `x > 0`
    redirection = Redirection(target[0].text, append=group[arrow].source == ">>")
    return Statement(_words(group[:arrow]), redirection, source)


def _redirecting_arrow(group: list[Piece]) -> int | None:
    """The last > or >> outside parentheses that begins a word or follows the command's name."""
    found, depth, words = None, 0, 0
    for k, piece in enumerate(group):
        begins_word = k == 0 or group[k - 1].kind == "gap"
        words += begins_word and piece.kind != "gap"
        if piece.kind == "plain":
            depth += piece.source.count("(") - piece.source.count(")")
        elif piece.kind == "arrow" and depth <= 0 and (begins_word or words == 1):
            found = k
    return found


def _words(group: list[Piece]) -> tuple[Word, ...]:
    words: list[Word] = []
    run: list[Piece] = []
    for piece in [*group, Piece("gap", "")]:
        if piece.kind != "gap":
            run.append(piece)
        elif run:
            text, source = "".join(p.text for p in run), "".join(p.source for p in run)
            words.append(Word(text, source, piece.source))
            run = []
    return tuple(words)
