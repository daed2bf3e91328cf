"""The display: the one place that writes what commands have to say."""

import io
import os
import re
import sys
import textwrap
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from merlin import files
from merlin.plots.figure import Figure
from merlin.shell.replies import Grid, Text, render

# Each style as an ANSI code and in Rich's words.
_STYLES = {
    "good": ("32", "green"),
    "warning": ("33", "yellow"),
    "error": ("31", "red"),
    "heading": ("1", "bold"),
    "faint": ("2", "dim"),
}
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")
_ASCII = str.maketrans(
    {"─": "-", "│": "|", "−": "-", "·": ".", "≤": "<=", "≥": ">=", "±": "+/-"}
    | dict.fromkeys("┌┐└┘┤├┬┴┼", "+")
    | dict.fromkeys(map(chr, range(0x2800, 0x2900)), "*")  # the Braille dots of a plot
)


def harmless(text: str) -> str:
    """The text with control characters spelled out, so that it cannot steer a terminal."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"


def wants_colour(stream: TextIO | None) -> bool:
    return is_terminal(stream) and not os.environ.get("NO_COLOR")


class Diversion:
    """A file that takes the output. It is opened late, so that a refused command spares it."""

    def __init__(self, path: Path, append: bool) -> None:
        self.path, self._append = path, append
        self._file: TextIO | None = None
        with files.reporting("write", path):
            existed = os.path.lexists(path)
            if not path.is_fifo():
                path.open("a").close()
            if not existed:
                path.unlink()

    def write(self, text: str) -> None:
        with files.reporting("write", self.path):
            if self._file is None:
                self._file = self.path.open("a" if self._append else "w", encoding="utf-8")
            self._file.write(text)
            self._file.flush()

    def close(self) -> None:
        if self._file is not None:
            with files.reporting("write", self.path):
                self._file.close()


class Display:
    """Normal output goes to `output` or a diversion, and warnings and errors to standard error.

    `printout()` gives the mode: fullprint, halfprint (warnings and errors only) or noprint.
    """

    def __init__(
        self, output: TextIO | None = None, printout: Callable[[], str] = lambda: "fullprint"
    ) -> None:
        self._output, self._printout = output, printout
        self.hideout: Diversion | None = None
        self._diversions: list[Diversion] = []
        self._lock = threading.RLock()
        self._activities: list[Callable[[], str]] = []
        self._live = 0  # the length of the line of progress that is on the screen
        self.latest_figure: Figure | None = None

    @property
    def stream(self) -> TextIO:
        return self._output or sys.stdout

    @property
    def width(self) -> int:
        if self._diversion is None and self.stream.isatty():
            return max(40, os.get_terminal_size(self.stream.fileno()).columns or 80)
        return 80

    @property
    def on_screen(self) -> bool:
        return self._diversion is None and self.stream.isatty()

    def show(self, *things: object) -> None:
        for thing in things:
            if isinstance(thing, Figure):
                self.latest_figure = thing
            parts = render(thing)
            if parts is not None:
                self.show(*parts)
            elif self._diversion is not None:
                self._diversion.write(self._format(thing, colour=False) + "\n")
            elif self._printout() == "fullprint":
                self._write(self.stream, self._format(thing, wants_colour(self.stream)))

    def warn(self, message: str) -> None:
        if self._printout() != "noprint":
            self._complain(Text(f"warning: {message}", "warning"))

    def error(self, message: str, fatal: bool = False) -> None:
        """Even `noprint` does not hide the error that ends a batch run."""
        if fatal or self._printout() != "noprint":
            self._complain(Text(f"error: {message}", "error"))

    @contextmanager
    def diverted(self, path: Path, append: bool) -> Iterator[None]:
        diversion = Diversion(path, append)
        self._diversions.append(diversion)
        try:
            yield
            diversion.write("")
        finally:
            self._diversions.pop()
            diversion.close()

    @contextmanager
    def activity(self, describe: Callable[[], str]) -> Iterator[None]:
        """Keep one line of `describe()` up to date in a terminal while long work goes on."""
        done = threading.Event()
        if not self._activities and is_terminal(self.stream) and self._printout() == "fullprint":
            threading.Thread(target=self._tick, args=(done,), daemon=True).start()
        self._activities.append(describe)
        try:
            yield
        finally:
            with self._lock:
                done.set()
                self._activities.pop()
                self._erase()

    @property
    def _diversion(self) -> Diversion | None:
        return self._diversions[-1] if self._diversions else self.hideout

    def _tick(self, done: threading.Event) -> None:
        while not done.wait(0.2):
            with self._lock:
                if not done.is_set():
                    line = harmless(self._activities[-1]())[: self.width - 1]
                    self._live = max(self._live, len(line))
                    self._emit(self.stream, "\r" + line.ljust(self._live))

    def _erase(self) -> None:
        if self._live:
            # The terminal may have echoed ^C after the line.
            self._emit(self.stream, "\r" + " " * min(self._live + 2, self.width - 1) + "\r")
            self._live = 0

    def _complain(self, text: Text) -> None:
        # A log keeps a message on one line; a message of several lines has its own layout.
        folded = sys.stderr.isatty() and "\n" not in text.text
        text = Text(text.text, text.style, verbatim=not folded)
        self._write(sys.stderr, self._format(text, wants_colour(sys.stderr)))

    def _write(self, stream: TextIO, text: str) -> None:
        with self._lock:
            self._erase()
            self._emit(stream, text + "\n")

    @staticmethod
    def _emit(stream: TextIO, text: str) -> None:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        if not text.isascii() and not encoding.lower().startswith("utf"):
            text = text.translate(_ASCII).encode(encoding, "replace").decode(encoding)
        stream.write(text)
        stream.flush()

    def _format(self, block: object, colour: bool) -> str:
        if isinstance(block, Figure):
            from merlin.plots import terminal

            return terminal.draw(block, min(self.width, 120), colour=colour)
        if isinstance(block, Grid):
            return _through_rich(_rich_table(block), self.width, colour)
        if hasattr(block, "__rich_console__") or hasattr(block, "__rich__"):
            return _through_rich(block, self.width, colour)
        text = block if isinstance(block, Text) else Text(str(block))
        lines = harmless(text.text).split("\n")
        shown = "\n".join(lines if text.verbatim else (_fold(s, self.width) for s in lines))
        return f"\x1b[{_STYLES[text.style][0]}m{shown}\x1b[0m" if colour and text.style else shown


def _fold(line: str, width: int) -> str:
    if len(line) <= width:
        return line
    indent = "  " if line.startswith("- ") else line[: len(line) - len(line.lstrip())][:20]
    return textwrap.fill(
        line, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _rich_table(grid: Grid) -> Any:
    from rich.table import Table
    from rich.text import Text as RichText

    def cell(content: str | Text) -> RichText:
        text = content if isinstance(content, Text) else Text(content)
        return RichText(harmless(text.text), _STYLES[text.style][1] if text.style else "")

    table = Table(box=None, show_header=bool(grid.headings), pad_edge=False, header_style="bold")
    columns = len(grid.headings) or max(map(len, grid.rows), default=0)
    for k in range(columns):
        right = grid.align[k : k + 1] == ">"
        heading = cell(grid.headings[k] if grid.headings else "")
        # Numbers keep their one line for as long as a column of words can give way.
        whole = right and "<" in grid.align
        table.add_column(
            heading, justify="right" if right else "left", overflow="fold", no_wrap=whole
        )
    for row in grid.rows:
        table.add_row(*map(cell, row))
    return table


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
