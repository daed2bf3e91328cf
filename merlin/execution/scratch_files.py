"""Noticing a problem that passes data through a scratch file, which workers would overwrite.

If two calls in a row use the same file, and do not just add to it, calls take turns. Files are
watched from outside, so the language of the code does not matter.
"""

import ctypes
import os
import re
import struct
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

from merlin.execution import agreement, cleanup

_ACCESS, _MODIFY = 1, 2  # of <sys/inotify.h>
_EVENT = struct.Struct("iIII")
_MOST_ENTRIES = 1000  # of the working folder, in the search for its subfolders
_MOST_FILES = 5000  # in one look at the folders, to keep it short
_LOOK_SECONDS = 0.02  # between looks, for a file that a call deletes again
_HEAD = 1 << 16  # bytes, compared to tell a log from a file that is written anew


class ScratchGuard:
    """For one problem. Calls are made alone until they have shown that they need not be."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn, self._turn = warn, threading.Lock()
        self._suspects: dict[Path, tuple[int, bytes]] | None = None
        self._independent, self._shared = not agreement.is_wanted(), False

    @contextmanager
    def call(self) -> Iterator[None]:
        if not self._independent:
            with self._turn:
                if self._shared:
                    yield
                    return
                if not self._independent:
                    with _watching(_folders()) as used:
                        yield
                    self._judge(used)
                    return
        yield

    def _judge(self, used: set[Path]) -> None:
        before, self._suspects = self._suspects, {p: _state(p) for p in used if not _is_private(p)}
        if before is None:
            self._independent = not self._suspects
            return
        common = sorted(before.keys() & self._suspects.keys())
        shared = [path for path in common if not _is_appended(before[path], self._suspects[path])]
        self._independent, self._shared = not shared, bool(shared)
        if shared:
            self._warn(
                f"each call rewrites the scratch file {shared[0]}, so workers would overwrite each "
                "other; calls are made one at a time until the problem gives each process a file "
                "of its own (in Fortran, STATUS='SCRATCH'). If no call reads that file, set "
                "MERLIN_RECHECK=0"
            )


def _state(path: Path) -> tuple[int, bytes]:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return path.stat().st_size, file.read(_HEAD)
    return 0, b""


def _is_appended(before: tuple[int, bytes], after: tuple[int, bytes]) -> bool:
    return 0 < before[0] < after[0] and after[1].startswith(before[1])


def _is_private(path: Path) -> bool:
    """Whether the name holds a process's number."""
    import psutil

    return not {*map(int, re.findall(r"[1-9]\d{2,}", path.name))}.isdisjoint(psutil.pids())


def _folders() -> list[Path]:
    folders = []
    with suppress(OSError), os.scandir(Path.cwd()) as entries:
        inside = (Path(entry) for entry in islice(entries, _MOST_ENTRIES) if entry.is_dir())
        folders = [Path.cwd(), *(f for f in inside if not f.name.startswith(cleanup.PREFIX))]
    return [*folders[:1], Path(tempfile.gettempdir()), *folders[1:]]


@contextmanager
def _watching(folders: list[Path]) -> Iterator[set[Path]]:
    """Gives, at its end, the files that were written meanwhile, and may have been read back."""
    events = _inotify()
    with _read_back(folders, events) if events >= 0 else _written(folders) as used:
        yield used


@contextmanager
def _written(folders: list[Path]) -> Iterator[set[Path]]:
    before, used, done = _stamps(folders), set[Path](), threading.Event()

    def look() -> None:
        last = False
        while not last:
            last = done.wait(_LOOK_SECONDS)
            used.update(Path(name) for name, _ in _stamps(folders) - before)

    (looker := threading.Thread(target=look, daemon=True)).start()
    try:
        yield used
    finally:
        done.set()
        looker.join()


def _stamps(folders: list[Path]) -> set[tuple[str, int]]:
    found: set[tuple[str, int]] = set()
    for folder in folders:
        with suppress(OSError), os.scandir(folder) as entries:
            for entry in islice(entries, _MOST_FILES - len(found)):
                with suppress(OSError):  # Windows lists an old time for a file that is still open.
                    if entry.is_file():
                        found.add((entry.path, os.stat(entry.path).st_mtime_ns))
    return found


def _inotify() -> int:
    """Only this shows reading, which tells a scratch file from a report. Linux has a quota."""
    if sys.platform != "linux":
        return -1
    return int(ctypes.CDLL(None).inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC))


@contextmanager
def _read_back(folders: list[Path], descriptor: int) -> Iterator[set[Path]]:
    used: set[Path] = set()
    with open(descriptor, "rb", buffering=0) as events:
        watch = ctypes.CDLL(None).inotify_add_watch
        watched = {watch(descriptor, bytes(path), _ACCESS | _MODIFY): path for path in folders}
        yield used
        written = set()
        while chunk := events.read(1 << 20):
            for folder, event, name in _parsed(chunk):
                if event & _MODIFY:
                    written.add((folder, name))
                elif (folder, name) in written:
                    used.add(watched[folder] / name)


def _parsed(chunk: bytes) -> Iterator[tuple[int, int, str]]:
    end = 0
    while end < len(chunk):
        folder, event, _, length = _EVENT.unpack_from(chunk, end)
        end += _EVENT.size + length
        yield folder, event, os.fsdecode(chunk[end - length : end].rstrip(b"\0"))
