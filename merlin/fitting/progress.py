"""What a fit is doing, for whoever displays it."""

import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

from merlin.engine.workspace import Workspace
from merlin.errors import UserCodeError
from merlin.execution.workers import using_workers
from merlin.reports.notebook import kernel_shell, live_line

T = TypeVar("T")

_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN = 5.0


class Progress:
    """A display may poll `describe`. Otherwise `tell` is given a line now and then."""

    def __init__(self, tell: Callable[[str], None] | None = None) -> None:
        self.prefix, self.kept = "", "the best fit"
        self._tell, self._doing = tell, "fitting"
        self._began = time.monotonic()
        self._next = self._began + _QUIET_SECONDS

    def update(self, doing: str) -> None:
        self._doing = doing
        if self._tell and time.monotonic() > self._next:
            self._next = time.monotonic() + _SECONDS_BETWEEN
            self._tell(self.describe())

    def describe(self) -> str:
        seconds = time.monotonic() - self._began
        key = "an interrupt" if kernel_shell() else "Ctrl-C"
        return f"{self.prefix}{self._doing}, {seconds:.0f} s ({key} keeps {self.kept})"


def tell_watcher(line: str) -> None:
    """Progress is for a person who is watching, not for a log."""
    if sys.stderr and sys.stderr.isatty():
        print(f"merlin fit: {line}", file=sys.stderr, flush=True)


def run_from_python(
    work: Callable[[Progress], T], workspace: Workspace, workers: Any, journal: Any = None
) -> T:
    """Show the progress in a notebook or on a terminal, and raise a model's own error as it was."""
    progress = Progress(None if kernel_shell() else tell_watcher)
    try:
        with using_workers(workspace, workers, journal), live_line(progress.describe):
            return work(progress)
    except UserCodeError as failure:
        error = failure.error
    raise error
