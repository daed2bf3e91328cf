"""A session's failed calls: reported, the latest kept in memory, and all of them in a file."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import platformdirs

from merlin.execution.failures import Failure
from merlin.numerics.arrays import Vector
from merlin.reports.lines import counted

_IN_MEMORY = 100
_MOST_BYTES = 1 << 26  # of error output in the file; after that it gets the reasons alone


class FailedCall(NamedTuple):
    number: int
    x: Vector
    failure: Failure


class FailureLog:
    """A command's first failed call is reported at once, and their number when it ends."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self.count = self._reported = 0
        self.latest: deque[FailedCall] = deque(maxlen=_IN_MEMORY)
        self.path: Path | None = None
        self._warn, self._lock = warn, threading.Lock()

    def add(self, x: Vector, failure: Failure) -> None:
        with self._lock:
            self.count += 1
            self.latest.append(call := FailedCall(self.count, x, failure))
            with suppress(OSError):  # A full disk is no reason to end the run.
                self._write(call)
        if call.number == self._reported + 1:
            self._warn(f"a call failed and counts as undefined: {failure.brief}")

    def sum_up(self) -> None:
        count, self._reported = self.count - self._reported, self.count
        if count:
            kept = f", and so does {self.path}" if self.path else ""
            self._warn(f"{counted(count, 'call')} failed; `failures` says why{kept}")

    def _write(self, call: FailedCall) -> None:
        path = self.path or _new_path()
        with path.open("a", encoding="utf-8", errors="backslashreplace") as file:
            self.path = path
            file.write(f"failure {call.number}: {call.failure.reason}\nx = {call.x.tolist()}\n")
            output = call.failure.output.rstrip() if file.tell() < _MOST_BYTES else ""
            file.write(f"{output}\n\n" if output else "\n")


def _new_path() -> Path:
    folder = platformdirs.user_state_path("merlin") / "failures"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}.log"
