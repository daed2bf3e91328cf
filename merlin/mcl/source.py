"""A program's text, and errors that point into it."""

import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

from merlin.errors import MerlinError

_WIDTH = 72


class Position(NamedTuple):
    """Both count from 1."""

    line: int
    column: int


class MclError(MerlinError):
    """A fault in a program. The message gives the place and shows the line with a caret."""


class Mistake(Exception):
    """A fault found by a part of the compiler that knows the position but not the text."""

    def __init__(self, position: Position, message: str) -> None:
        super().__init__(message)
        self.position = position


@dataclass(frozen=True)
class Source:
    name: str
    lines: tuple[str, ...]

    @classmethod
    def from_text(cls, name: str, text: str) -> "Source":
        unified = text.replace("\r\n", "\n").replace("\r", "\n")
        return cls(name, tuple(unified.removesuffix("\n").split("\n")))

    def error(self, position: Position, message: str) -> MclError:
        line, column = position
        place = f"{_printable(self.name)}, line {line}, column {column}"
        shown = "\n".join(map(_printable, message.split("\n")))
        return MclError(f"{place}: {shown}\n{_excerpt(self.lines[line - 1], column)}")


def _excerpt(line: str, column: int) -> str:
    """The part of the line around the column, over a caret."""
    before, after = line[: column - 1].lstrip(), line[column - 1 :].rstrip()
    if len(before) + len(after) > _WIDTH and len(before) > _WIDTH // 2:
        before = "..." + before[3 - _WIDTH // 2 :]
    if len(before) + len(after) > _WIDTH:
        after = after[: _WIDTH - len(before) - 3] + "..."
    indent = sum(map(_cells, _printable(before)))
    return f"    {_printable(before + after)}\n    {' ' * indent}^"


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def _cells(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1
