"""A session's failed calls: counted, the latest in memory, and all of them in a file."""

import os
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from merlin.execution.failures import Failure
from merlin.numerics.arrays import Vector

_IN_MEMORY = 100
_MOST_BYTES = 1 << 26  # of error output in the file; after that it gets the reasons alone


class FailedCall(NamedTuple):
    number: int
    x: Vector
    failure: Failure


class FailureLog:
    def __init__(self) -> None:
        self.count = 0
        self.latest: deque[FailedCall] = deque(maxlen=_IN_MEMORY)
        self.path: Path | None = None
        self._lock = threading.Lock()

    def add(self, x: Vector, failure: Failure) -> FailedCall:
        with self._lock:
            self.count += 1
            call = FailedCall(self.count, x, failure)
            self.latest.append(call)
            with suppress(OSError):  # A full disk is no reason to end the run.
                self._write(call)
        return call

    def _write(self, call: FailedCall) -> None:
        path = self.path or _new_path()
        with path.open("a", encoding="utf-8", errors="backslashreplace") as file:
            self.path = path
            file.write(f"failure {call.number}: {call.failure.reason}\nx = {call.x.tolist()}\n")
            output = call.failure.output.rstrip() if file.tell() < _MOST_BYTES else ""
            file.write(f"{output}\n\n" if output else "\n")


def _new_path() -> Path:
    import platformdirs

    folder = platformdirs.user_state_path("merlin") / "failures"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}.log"
