"""A small process that tidies up after us, even if we die by kill -9.

We tell it of each process group and scratch folder while it is in use. When its standard input
closes, which happens however we end, it removes those that are left. This file is also its
program, and so imports the standard library alone.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress

Litter = int | str
"""A process group, or the path of a folder."""

_lock = threading.Lock()
_janitor: subprocess.Popen[bytes] | None = None


def watch(litter: Litter) -> None:
    """See that this is removed if we end without calling `remove`."""
    _tell(True, litter)


def remove(litter: Litter) -> None:
    """Kill the whole process group, or delete the folder."""
    _sweep(litter)
    _tell(False, litter)


def _sweep(litter: Litter) -> None:
    if isinstance(litter, str):
        shutil.rmtree(litter, ignore_errors=True)
    else:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(litter, signal.SIGKILL)


def _tell(in_use: bool, litter: Litter) -> None:
    global _janitor
    if in_use:  # Only this half locks: `remove` may be called by the garbage collector.
        with _lock:
            if _janitor is None or _janitor.poll() is not None:
                _janitor = _start()
    if _janitor is not None and _janitor.stdin is not None:
        with suppress(BrokenPipeError):
            _janitor.stdin.write(json.dumps([in_use, litter]).encode() + b"\n")


def _start() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-I", "-S", __file__],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )


def _forget() -> None:
    """In a forked copy of us, which would keep the janitor waiting after our death."""
    global _janitor, _lock
    if _janitor is not None and _janitor.stdin is not None:
        _janitor.stdin.close()
        _janitor.returncode = 0  # It is not the copy's child, to be waited for.
    _janitor, _lock = None, threading.Lock()


def _serve() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to the whole job
    left: set[Litter] = set()
    for line in sys.stdin:
        in_use, litter = json.loads(line)
        (left.add if in_use else left.discard)(litter)
    for litter in sorted(left, key=lambda litter: isinstance(litter, str)):
        _sweep(litter)


if __name__ == "__main__":
    _serve()
elif hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
