"""A program's text, and errors that point into it."""

from dataclasses import dataclass
from typing import NamedTuple

from merlin.errors import MerlinError
from merlin.reports.lines import excerpt, printable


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
        place = f"{printable(self.name)}, line {line}, column {column}"
        text = self.lines[line - 1]
        indent = min(len(text) - len(text.lstrip()), column - 1)
        shown = excerpt(text.strip(), column - 1 - indent, "    ")
        said = "\n".join(map(printable, message.split("\n")))
        return MclError(f"{place}: {said}\n{shown}")
