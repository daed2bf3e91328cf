"""Lays out text, tables and figures for a given width."""

import io
import re
import textwrap
from collections.abc import Sequence
from itertools import compress
from typing import Any

from merlin.plots.figure import Figure
from merlin.reports.lines import Line, Style
from merlin.shell.output.replies import Grid

_Rows = Sequence[Sequence[Line]]

# Each style as an ANSI code and in Rich's words.
_STYLES = {
    "good": ("32", "green"),
    "warning": ("33", "yellow"),
    "error": ("31", "red"),
    "heading": ("1", "bold"),
    "faint": ("2", "dim"),
}
_LONGEST_WORD = 40  # a longer one, such as a path, is split rather than spoil its table
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


def escape_controls(text: str) -> str:
    """The text with control characters spelled out, so that it cannot steer a terminal."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def as_text(block: object, width: int, colour: bool, room: int | None = None) -> str:
    """`room` is the number of lines that a figure may take."""
    if isinstance(block, Figure):
        from merlin.plots import terminal

        return terminal.draw(block, min(width, 120), room, colour)
    if isinstance(block, Grid):
        return _table(block, width, colour)
    if hasattr(block, "__rich_console__") or hasattr(block, "__rich__"):
        return _through_rich(block, width, colour)
    text = block if isinstance(block, Line) else Line(str(block))
    lines = escape_controls(text.text).split("\n")
    shown = "\n".join(lines if text.verbatim else (_fold(line, width) for line in lines))
    return _styled(shown, text.style, colour)


def _styled(text: str, style: Style, colour: bool) -> str:
    return f"\x1b[{_STYLES[style][0]}m{text}\x1b[0m" if colour and style and text else text


def _table(grid: Grid, width: int, colour: bool) -> str:
    """Before anything is folded, the columns that are empty make way."""
    body = [[cell if isinstance(cell, Line) else Line(cell) for cell in row] for row in grid.rows]
    top = [[Line(heading, "heading") for heading in grid.headings]] * bool(grid.headings)
    rows, sides = top + body, grid.align.ljust(max(map(len, top + body), default=0), "<")
    if (plain := _unfolded_table(rows, sides, width, colour)) is not None:
        return plain
    if any(kept := [any(cell.text for cell in column) for column in zip(*body, strict=True)]):
        rows, sides = [list(compress(row, kept)) for row in rows], "".join(compress(sides, kept))
    plain = _unfolded_table(rows, sides, width, colour)
    return plain or _folded_table(rows, sides, bool(top), width, colour)


def _unfolded_table(rows: _Rows, sides: str, width: int, colour: bool) -> str | None:
    """A table of plain cells that fits as it is; Rich takes fifty times as long over its rows."""
    everything = "".join(cell.text for row in rows for cell in row)
    widths = [max(len(cell.text) for cell in column) for column in zip(*rows, strict=True)]
    if not (everything.isascii() and everything.isprintable()) or _span(widths) > width:
        return None

    def padded(k: int, cell: Line) -> str:
        text, blanks = _styled(cell.text, cell.style, colour), " " * (widths[k] - len(cell.text))
        return blanks + text if sides[k] == ">" else text + blanks

    return "\n".join("  ".join(padded(*each) for each in enumerate(row)).rstrip() for row in rows)


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + 2 * (len(widths) - 1)


def _fold(line: str, width: int) -> str:
    if len(line) <= width:
        return line
    indent = "  " if line.startswith("- ") else line[: len(line) - len(line.lstrip())][:20]
    return textwrap.fill(
        line, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _folded_table(rows: _Rows, sides: str, has_headings: bool, width: int, colour: bool) -> str:
    """Columns of words are folded. If that would split a word, each row becomes a paragraph."""
    from rich.cells import cell_len
    from rich.table import Table
    from rich.text import Text

    columns = [
        [escape_controls(cell.text) for cell in column] for column in zip(*rows, strict=True)
    ]
    lengths = (map(cell_len, " ".join(column).split()) for column in columns)
    narrowest = [max((n if n <= _LONGEST_WORD else 8 for n in one), default=0) for one in lengths]
    if _span(narrowest) > width:
        headings = rows[0] if has_headings else [Line("")] * len(columns)
        return "\n".join(_paragraph(headings, row, width) for row in rows[has_headings:])
    widths = [min(width, max(map(cell_len, column))) for column in columns]
    while _span(widths) > width:  # the widest column of words gives way first, and numbers last
        loose = (k for k, least in enumerate(narrowest) if widths[k] > least)
        widths[max(loose, key=lambda k: (sides[k] != ">", widths[k]))] -= 1
    table = Table(box=None, show_header=False, pad_edge=False)
    for side, size in zip(sides, widths, strict=True):
        table.add_column(justify="right" if side == ">" else "left", overflow="fold", width=size)
    for row in rows:
        table.add_row(
            *(Text(escape_controls(c.text), c.style and _STYLES[c.style][1]) for c in row)
        )
    return _through_rich(table, width, colour)


def _paragraph(headings: Sequence[Line], row: Sequence[Line], width: int) -> str:
    named = ((heading.text, cell.text) for heading, cell in zip(headings, row, strict=True))
    cells = [f"{heading}: {cell}" if heading else cell for heading, cell in named if cell]
    return _fold(escape_controls("- " + "; ".join(cells)), width)


def _through_rich(renderable: Any, width: int, colour: bool) -> str:
    from rich.console import Console

    page = io.StringIO()
    console = Console(
        file=page,
        width=width,
        height=25,
        force_terminal=colour,
        color_system="standard" if colour else None,
        force_jupyter=False,
        markup=False,
        emoji=False,
        highlight=False,
    )
    console.print(renderable)
    return "\n".join(line.rstrip() for line in page.getvalue().rstrip("\n").split("\n"))
