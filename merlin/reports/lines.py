"""The lines of which reports and the shell's output are made, and helpers for their text."""

from collections.abc import Sequence
from typing import Literal, NamedTuple
from unicodedata import combining, east_asian_width

Style = Literal["", "good", "warning", "error", "heading", "faint"]

_EXCERPT, _BEFORE_CARET = 70, 45  # characters, so that an excerpt fits 80 columns


class Line(NamedTuple):
    """Plain text, never markup. One that is `verbatim`, such as a table's row, is never folded.

    `gist` is what it says, for programs, where the text has more than that or may vary.
    """

    text: str
    style: Style = ""
    verbatim: bool = False
    gist: str = ""


def warning(text: str) -> Line:
    return Line(f"warning: {text}", "warning", gist=text)


class Row(str):
    """The text of a table's row. It keeps its cells, each with its side, "<" or ">"."""

    cells: Sequence[tuple[str, str]] = ()


def aligned(rows: Sequence[Sequence[str]], sides: str) -> list[str]:
    """The rows of a table, without the columns that are empty throughout."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def joined(row: Sequence[str]) -> Row:
        cells = [cell for cell in zip(row, sides, widths, strict=True) if cell[2]]
        padded = (f"{text:{side}{width}}" for text, side, width in cells)
        line = Row(("  " + "  ".join(padded)).replace("  ±", " ±").rstrip())
        line.cells = [(text, side) for text, side, _ in cells]
        return line

    return [joined(row) for row in rows]


def table_lines(rows: Sequence[Sequence[str]], sides: str) -> list[Line]:
    """A table whose first row is its heading."""
    heading, *body = aligned(rows, sides)
    return [Line(heading, "heading", True), *(Line(text, verbatim=True) for text in body)]


def printable(text: str) -> str:
    """With a space for each character that could steer a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def excerpt(line: str, place: int, indent: str) -> str:
    """The part of a line around a mistake, over a caret. `place` counts from 0."""
    first = max(0, min(place - _BEFORE_CARET, len(line) - _EXCERPT))
    before = printable("..." * bool(first) + line[first:place])
    after = printable(line[place : first + _EXCERPT]) + "..." * (len(line) > first + _EXCERPT)
    width = sum(1 + (east_asian_width(c) in "WF") for c in before if not combining(c))
    return f"{indent}{before}{after}\n{indent}{' ' * width}^"
