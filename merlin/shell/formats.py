"""MERLIN's own files. Each begins with a line that names its kind and the version of its format."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from merlin import files
from merlin.errors import MerlinError

Kind = Literal["records", "session", "macros"]

VERSIONS = {"records": 2, "session": 3, "macros": 1}
# The latest formats add only integers, choices and equations.
_FORMER = {"records": 1, "session": 2, "macros": 1}
_HEADER = re.compile(r"#\sMERLIN\s(records|session|macros),\sformat\s([0-9]{1,6})\b")


def kind_of(path: Path) -> str | None:
    """The kind of our file that this is, or None."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            header = _HEADER.match(files.decode(file.read(160)).text)
    except (OSError, MerlinError):
        return None
    return header[1] if header else None


def check_version(text: str, path: Path) -> None:
    header = _HEADER.match(text)
    if header and int(header[2]) > VERSIONS[header[1]]:
        raise MerlinError(f"{path} has format {header[2]}, which needs a newer MERLIN")


def read(path: Path, kind: Kind, warn: Callable[[str], None] | None = None) -> str:
    """All that follows the header, from the end of its line."""
    text = files.read_text(path, warn)
    header = _HEADER.match(text)
    if not header or header[1] != kind:
        actual = f"; it is a {header[1]} file" if header else ""
        raise MerlinError(f"{path} is not a MERLIN {kind} file{actual}")
    check_version(text, path)
    return "\n" + text.partition("\n")[2]


def check_writable(path: Path, kind: Kind) -> str:
    """Only a new file, an empty one or one of this kind may be written. Gives what it holds."""
    files.check_folder(path)
    with files.reporting("write", path):
        if not _has_content(path):
            return ""
    if kind_of(path) != kind:
        raise MerlinError(f"{path} exists and is not a MERLIN {kind} file; it was left as it is")
    return read(path, kind)


def write(path: Path, kind: Kind, body: str, append: bool = False, newest: bool = False) -> None:
    """A file that needs nothing of the `newest` format has the one before, for older readers."""
    files.check_folder(path)
    with _exclusive(path):
        check_writable(path, kind)
        earlier = read(path, kind, _refuse)[1:] if append and _has_content(path) else ""
        newest = newest or "\ndomain " in earlier
        header = f"# MERLIN {kind}, format {(VERSIONS if newest else _FORMER)[kind]}\n"
        files.write_atomically(path, header + earlier + body)


def _refuse(doubt: str) -> None:
    """Adding to a file rewrites it, which would make a wrong guess at its letters permanent."""
    raise MerlinError(f"{doubt}; it was left as it is")


def _has_content(path: Path) -> bool:
    return path.exists() and (not path.is_file() or path.stat().st_size > 0)


@contextmanager
def _exclusive(path: Path) -> Iterator[None]:
    """Sessions that add to one file take turns. The file is replaced, so the lock lies by it."""
    from filelock import FileLock

    folder, name = os.path.split(os.path.realpath(path))
    lock = Path(folder, f".{name[:40]}.lock")
    with files.reporting("write", path), FileLock(lock, mode=0o666):
        try:
            yield
        finally:
            with suppress(OSError):  # On Windows, the release deletes it.
                lock.unlink()
