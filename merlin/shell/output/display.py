"""The display: the one place that writes what commands have to say."""

import io
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TextIO

from merlin import files
from merlin.errors import MerlinError
from merlin.plots import images
from merlin.plots.figure import Figure
from merlin.reports.lines import Line, warning
from merlin.shell import formats
from merlin.shell.output import foreground, graphics, layout
from merlin.shell.output.replies import Grid, render

_ASCII = str.maketrans(
    {"─": "-", "│": "|", "−": "-", "·": ".", "≤": "<=", "≥": ">=", "±": "+/-"}
    | dict.fromkeys("┌┐└┘┤├┬┴┼", "+")
    | dict.fromkeys(map(chr, range(0x2800, 0x2900)), "*")  # the Braille dots of a plot
)
_PROMPT_LINES = 2  # the prompt and the status bar
_SMALLEST_PLOT = 10  # lines; with fewer to spare, a plot takes a screen of its own


def is_terminal(stream: TextIO | None) -> bool:
    return _screen_size(stream) is not None and os.environ.get("TERM") != "dumb"


def _screen_size(stream: TextIO | None) -> os.terminal_size | None:
    """The consoles of IDLE and Spyder claim to be terminals, but have no file descriptor."""
    try:
        size = os.get_terminal_size(stream.fileno()) if stream and stream.isatty() else None
    except (AttributeError, OSError, ValueError):
        return None
    return size and os.terminal_size((size.columns or 80, size.lines or 24))


def wants_colour(stream: TextIO | None) -> bool:
    if not is_terminal(stream) or os.environ.get("NO_COLOR"):
        return False
    import colorama

    colorama.just_fix_windows_console()  # which shows the codes of colours until it is told
    return True


class Diversion:
    """A file that takes the output. It is opened late, so that a refused command leaves it."""

    def __init__(self, path: Path, append: bool) -> None:
        self.path, self._append = path, append
        self._file: TextIO | None = None
        if (kind := formats.kind_of(path)) in ("records", "session"):
            raise MerlinError(f"{path} is a MERLIN {kind} file, which output would overwrite")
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


class _Printed(io.TextIOBase):
    """Stands for standard output, and hands on each finished line."""

    def __init__(self, show: Callable[[Line], None]) -> None:
        self._show, self.unfinished = show, ""

    def write(self, text: str) -> int:
        *lines, self.unfinished = (self.unfinished + text).split("\n")
        for line in lines:
            self._show(Line(line, verbatim=True))
        return len(text)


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
        self.may_page = False
        """Whether someone is at the prompt, to turn the pages of long output."""
        self.ask_terminal: Callable[[], str] = lambda: ""
        """Gives the answer to `graphics.QUESTION`. Only the prompt may read the keyboard."""

    @property
    def stream(self) -> TextIO:
        return self._output or sys.stdout

    @property
    def width(self) -> int:
        size = None if self._diversion else _screen_size(self.stream)
        return max(40, size.columns) if size else 80

    @property
    def room(self) -> int | None:
        """The lines that a command may fill without scrolling; None if it writes to no screen."""
        size = None if self._diversion else _screen_size(self.stream)
        return size.lines - _PROMPT_LINES if size else None

    @property
    def on_screen(self) -> bool:
        return self.room is not None

    @property
    def is_diverted(self) -> bool:
        return self._diversion is not None

    @property
    def graphics(self) -> images.Graphics | None:
        """How to show a plot as an image, if that can be done where output now goes."""
        if self._diversion or not is_terminal(self.stream):
            return None
        return graphics.of(self.stream, self.ask_terminal)

    def show(self, *things: object, paged: bool = False) -> None:
        """With `paged`, what is too long for the screen goes to a pager at the prompt."""
        blocks = list(_blocks(things))
        self.latest_figure = next(
            (block for block in reversed(blocks) if isinstance(block, Figure)), self.latest_figure
        )
        if self._diversion is not None:
            for block in blocks:
                self._diversion.write(self._format(block, colour=False) + "\n")
        elif blocks and self._printout() == "fullprint":
            if is_terminal(self.stream):
                self._show_on_screen(blocks, paged)
            else:
                self._write(self.stream, "\n".join(self._format(b, colour=False) for b in blocks))

    def tell(self, *blocks: Line | Grid) -> None:
        """Show what goes with a question, whatever the mode and wherever other output goes."""
        for block in blocks:
            self._write(self.stream, self._format(block, wants_colour(self.stream)))

    def warn(self, message: str) -> None:
        if self._printout() != "noprint":
            self._show_problem(warning(message))

    def error(self, message: str) -> None:
        if self._printout() != "noprint":
            self._show_problem(Line(f"error: {message}", "error"))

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
    def capturing(self) -> Iterator[None]:
        """Meanwhile, `print` follows the redirection and the printout mode like other output."""
        if self.stream is sys.stdout and not self._diversion and self._printout() == "fullprint":
            yield
            return
        output, self._output = self._output, self.stream
        printed = _Printed(self.show)
        try:
            with redirect_stdout(printed):
                yield
        finally:
            self._output = output
        printed.write("\n" if printed.unfinished else "")

    @contextmanager
    def activity(self, describe: Callable[[], str]) -> Iterator[None]:
        """Keep one line of `describe()` up to date in a terminal while long work goes on.

        An empty description leaves the screen as it is.
        """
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
                self.erase_progress()

    def erase_progress(self) -> None:
        with self._lock:
            if self._live:
                # The terminal may have echoed ^C after the line.
                self._emit(self.stream, "\r" + " " * min(self._live + 2, self.width - 1) + "\r")
                self._live = 0

    def _show_on_screen(self, blocks: list[object], paged: bool) -> None:
        """Figures get the lines that the text leaves. A pager cannot show images."""
        colour, screen = wants_colour(self.stream), self.room or 0
        figures = {k: block for k, block in enumerate(blocks) if isinstance(block, Figure)}
        texts = {k: self._format(b, colour) for k, b in enumerate(blocks) if k not in figures}
        spare = screen - sum(text.count("\n") + 1 for text in texts.values())
        room = spare if spare >= _SMALLEST_PLOT else max(screen, _SMALLEST_PLOT)
        graphics = self.graphics if figures else None
        for k, figure in figures.items():
            texts[k] = (
                images.draw(figure, graphics, self.width, room)
                if graphics
                else layout.as_text(figure, self.width, colour, room)
            )
        whole = "\n".join(texts[k] for k in range(len(blocks)))
        if paged and self.may_page and not graphics and whole.count("\n") >= screen:
            self.erase_progress()
            encoding = self.stream.encoding
            if foreground.page(_writable(whole + "\n", encoding).encode(encoding)):
                return
        self._write(self.stream, whole)

    @property
    def _diversion(self) -> Diversion | None:
        return self._diversions[-1] if self._diversions else self.hideout

    def _tick(self, done: threading.Event) -> None:
        while not done.wait(0.2):
            with self._lock:
                if not done.is_set() and (line := self._activities[-1]()):
                    line = layout.escape_controls(line)[: self.width - 1]
                    self._live = max(self._live, len(line))
                    self._emit(self.stream, "\r" + line.ljust(self._live))

    def _show_problem(self, text: Line) -> None:
        # A log keeps a message on one line; a message of several lines has its own layout.
        folded = sys.stderr.isatty() and "\n" not in text.text
        text = text._replace(verbatim=not folded)
        self._write(sys.stderr, self._format(text, wants_colour(sys.stderr)))

    def _write(self, stream: TextIO, text: str) -> None:
        with self._lock:
            self.erase_progress()
            self._emit(stream, text + "\n")

    @staticmethod
    def _emit(stream: TextIO, text: str) -> None:
        stream.write(_writable(text, getattr(stream, "encoding", None) or "utf-8"))
        stream.flush()

    def _format(self, block: object, colour: bool) -> str:
        return layout.as_text(block, self.width, colour)


def _blocks(things: Iterable[object]) -> Iterator[object]:
    for thing in things:
        parts = render(thing)
        yield from [thing] if parts is None else _blocks(parts)


def _writable(text: str, encoding: str) -> str:
    if text.isascii() or encoding.lower().startswith("utf"):
        return text
    return text.translate(_ASCII).encode(encoding, "backslashreplace").decode(encoding)
