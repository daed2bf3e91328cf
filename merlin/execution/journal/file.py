"""A journal's file: locked, and each line on disk before it counts as written."""

import codecs
import os
import threading
import weakref
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

from merlin import system
from merlin.errors import MerlinError
from merlin.execution.journal.lines import (
    HEADER,
    HEADERS,
    MAGIC,
    VERSION,
    Record,
    as_written,
    record_of,
)

Place = tuple[int, int]
"""A line's length and position."""

_FIRST_WRITE = 256  # bytes, at most: the header and the first problem

_open_files: weakref.WeakSet[BinaryIO] = weakref.WeakSet()


class JournalFile:
    """Opening it passes each sound line to `index`. An older file keeps its `version`."""

    def __init__(self, path: Path, index: Callable[[bytes, Record, Place], None]) -> None:
        self.path, self.version, self.damaged = path, VERSION, 0
        self._end = 0  # of the last whole record; anything beyond it is torn
        self._torn = True
        self._position = threading.Lock()  # held from a seek to the read or write that needs it
        try:
            self._file = _open_alone(path)
            try:
                with open(self._file.fileno(), "rb", closefd=False) as buffered:
                    self._read(buffered, index)
            except BaseException:
                self._file.close()
                raise
        except OSError as error:
            raise MerlinError(f"cannot use the journal {path}: {error.strerror}") from error
        _open_files.add(self._file)

    def close(self) -> None:
        self._file.close()

    def record_at(self, place: Place) -> Record:
        with self._position:
            self._file.seek(place[1])
            record = record_of(self._file.read(place[0]))
        if record is None:
            raise MerlinError(f"the journal {self.path} was changed while in use")
        return record

    def _read(self, file: BinaryIO, index: Callable[[bytes, Record, Place], None]) -> None:
        header = file.readline(100)
        version = HEADERS.get(as_written(header.removeprefix(codecs.BOM_UTF8)))
        if version is None:
            self._check_unwritten(header, file.read(_FIRST_WRITE))
            return
        self.version = version
        self._end = position = len(header)
        bad = 0
        for line in file:
            if record := record_of(line):
                index(line, record, (len(line), position))
                self._end, self.damaged = position + len(line), bad
            else:
                bad += 1
            position += len(line)

    def _check_unwritten(self, header: bytes, rest: bytes) -> None:
        """Only a file that is empty, or was cut short in its first line, may be started afresh."""
        letters = header.replace(b"\0", b"")
        old_mac = any(known.strip() + b"\r" in letters for known in HEADERS)
        if old_mac or (MAGIC in letters and MAGIC not in header):
            raise MerlinError(
                f"the journal {self.path} has been given another encoding or other line ends; "
                "save it as UTF-8 with LF"
            )
        if header.startswith(MAGIC) and header.endswith(b"\n"):
            raise MerlinError(f"the journal {self.path} has a format that this MERLIN cannot read")
        # A power cut may leave zeros in place of what was being written.
        whole = header + rest
        if len(whole) > _FIRST_WRITE or not any(h.startswith(whole.rstrip(b"\0")) for h in HEADERS):
            raise MerlinError(f"{self.path} is not a journal, so it is left as it is")

    def append(self, line: bytes) -> None:
        if self._file.closed:  # a call that outlived the session
            return
        line = line if self._end else HEADER + line
        written = 0
        try:
            with self._position:
                self._file.seek(self._end)
                if self._torn:
                    self._file.truncate()
                self._torn = True
                while written < len(line):
                    written += self._file.write(line[written:])
            system.sync(self._file.fileno())
            if not self._end:
                _sync_folder(self.path.parent)
        except OSError as error:
            raise MerlinError(f"cannot write the journal {self.path}: {error.strerror}") from error
        self._end += written
        self._torn = False


def _open_alone(path: Path) -> BinaryIO:
    """The file, locked. The system releases the lock however this process ends."""
    from filelock import lock_descriptor

    if path.exists() and not path.is_file():
        raise MerlinError(f"the journal {path} must be an ordinary file")
    path.open("ab").close()
    with ExitStack() as undo:
        file = undo.enter_context(path.open("r+b", buffering=0))
        if not lock_descriptor(file.fileno(), blocking=False):
            raise MerlinError(f"the journal {path} is in use by another process")
        undo.pop_all()
    return file


def _close_after_fork() -> None:
    """A forked copy of us, such as a process pool's, must not keep the lock after our death."""
    for file in _open_files:
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_after_fork)


def _sync_folder(folder: Path) -> None:
    """A new file survives a power cut only once its folder has been written too."""
    with suppress(OSError):  # Windows and some file systems cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
