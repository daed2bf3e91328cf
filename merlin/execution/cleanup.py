"""Processes and scratch folders that never outlive us, even if we die by kill -9.

A small process hears of each while it is in use. When its standard input closes, which happens
however we end, it removes those that are left.
"""

import json
import os
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from merlin import system

PREFIX = "merlin-call-"

_PAUSES = (0.0, 0.01, 0.05, 0.25, 1.0)  # seconds; Windows frees a killed process's files late

# A worker's folders lie in its own, since on Windows its cleanup process is killed with it.
_outer = os.environ.get(system.MARK, "")
_lock = threading.Lock()
_pipe: int | None = None  # to the cleanup process


class ProcessTree:
    """A process with all that it starts, and a scratch folder for it."""

    def __init__(self) -> None:
        within = _outer if os.path.isdir(_outer) else None
        self.folder = Path(tempfile.mkdtemp(prefix=PREFIX, dir=within))
        self._group = system.ProcessGroup(str(self.folder))
        self._process: subprocess.Popen[bytes] | None = None
        self._ended = False
        _watch(self.folder, 0)

    def start(
        self, command: Sequence[str], environment: Mapping[str, str], **options: Any
    ) -> subprocess.Popen[bytes]:
        self._process = self._group.start(command, {**os.environ, **environment}, **options)
        _watch(self.folder, self._process.pid)
        return self._process

    def terminate(self) -> None:
        """Ask the processes to end, where the system has a way to ask. Otherwise they die."""
        if not self._ended:
            self._group.terminate()

    def kill(self) -> None:
        if not self._ended:
            self._ended = True
            self._group.kill()
        if self._process:
            self._process.wait()

    def close(self) -> None:
        """It takes no lock, since the garbage collector may call it at any moment."""
        self.kill()
        if _deleted(self.folder):
            _tell(self.folder, None)


def python_command(module: str) -> list[str]:
    """Runs the module's `main` with the words that follow. It starts quickly, with few packages."""
    specs = [find_spec(package) for package in ("merlin", "psutil")]
    roots = [str(Path(spec.origin).parents[1]) for spec in specs if spec and spec.origin]
    program = f"import sys; sys.path += {roots!a}; from {module} import main; main(*sys.argv[1:])"
    return [sys.executable, "-I", "-S", "-c", program]


def _deleted(folder: Path) -> bool:
    for pause in _PAUSES:
        time.sleep(pause)
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return True
        with suppress(OSError):
            for path in folder.rglob("*"):  # copies of read-only files and folders
                if not path.is_symlink():
                    path.chmod(path.stat().st_mode | stat.S_IWRITE)
    return False


def _watch(folder: Path, leader: int) -> None:
    global _pipe
    with _lock:
        if not _tell(folder, leader):
            _pipe = _spawn()
            _tell(folder, leader)


def _tell(folder: Path, leader: int | None) -> bool:
    """Whether a cleanup process is listening. None says that the folder is gone."""
    with suppress(OSError):
        if _pipe is not None:
            return os.write(_pipe, json.dumps([str(folder), leader]).encode() + b"\n") > 0
    return False


def _spawn() -> int:
    theirs, ours = os.pipe()
    try:
        process = system.start_apart(
            python_command(__name__),
            {name: value for name, value in os.environ.items() if name != system.MARK},
            stdin=theirs,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=Path(sys.executable).anchor,  # Windows cannot delete a process's working folder
        )
    finally:
        os.close(theirs)
    process.returncode = 0  # It is meant to outlive us, and Python would warn of that.
    return ours


def _forget() -> None:
    """In a forked copy of us, which would keep the cleanup process waiting after our death."""
    global _pipe, _lock
    if _pipe is not None:
        os.close(_pipe)
    _pipe, _lock = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)


def main() -> None:
    """The cleanup process."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to the whole job
    left: dict[str, int] = {}
    for folder, leader in map(json.loads, sys.stdin):
        if leader is None:
            left.pop(folder, None)
        else:
            left[folder] = leader
    for folder, leader in left.items():
        system.ProcessGroup(folder, leader).kill()
    for folder in left:
        _deleted(Path(folder))
