"""What a user sees of a run while it goes on."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from merlin.engine.panel import Settings
from merlin.engine.registry import Minimizer
from merlin.engine.result import Calls, Observer, Progress
from merlin.engine.workspace import Workspace
from merlin.reports.lines import Line, counted
from merlin.shell.output.display import Display
from merlin.shell.output.replies import formatted

_LOG_SECONDS = 30  # between two lines of progress in a file or a pipe


class _Watcher:
    def __init__(self, display: Display, calls: Calls, method: Minimizer, printout: int) -> None:
        self.display, self.calls, self.name, self.printout = display, calls, method.name, printout
        self.unit = "start" if method.is_search else "iteration"
        self.calls_before = self.calls.function
        self.began = self.logged = time.monotonic()
        self.latest: Progress | None = None

    def hear(self, step: Progress) -> None:
        self.latest = step
        if self.printout > 1:
            line = f"{self.unit} {step.iteration}: f = {formatted(step.f)} after {step.calls} calls"
            self.display.show(line)
        elif time.monotonic() - self.logged > _LOG_SECONDS:
            self.logged = time.monotonic()
            if not self.display.on_screen:
                self.display.show(self.describe())

    def describe(self) -> str:
        step = self.latest
        reached = f"f = {formatted(step.f, 10)}, {self.unit} {step.iteration}, " if step else ""
        spent = self.calls.function - self.calls_before
        return f"{self.name}: {reached}{spent} calls, {time.monotonic() - self.began:.0f} s"

    def note(self, text: str) -> None:
        self.display.show(Line(f"{self.name}: {text}", "faint"))


@contextmanager
def watching(
    display: Display, workspace: Workspace, method: Minimizer, settings: Settings
) -> Iterator[Observer]:
    """An observer for the panel's `print`: 0 nothing, 1 a live line and notes, 2 each iterate."""
    printout = settings["print"]
    watcher = _Watcher(display, workspace.calls, method, printout)
    with display.activity(watcher.describe) if printout else nullcontext():
        yield Observer(
            progress=watcher.hear if printout else None,
            note=watcher.note if printout else None,
            warning=display.warn,
        )


@contextmanager
def counting(display: Display, name: str, calls: Calls) -> Iterator[None]:
    """A live count of the calls that any command makes.

    It is redrawn only when the count has moved, so it never disturbs a question or an editor.
    """
    began, before = time.monotonic(), calls.function
    shown = before

    def describe() -> str:
        nonlocal shown
        if shown == calls.function:
            return ""
        shown = calls.function
        return f"{name}: {counted(shown - before, 'call')}, {time.monotonic() - began:.0f} s"

    with display.activity(describe):
        yield
