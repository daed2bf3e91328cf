"""Reading text however it was saved, and writing files so that a failure loses nothing."""

import codecs
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from merlin.errors import MerlinError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Decoded(NamedTuple):
    """Text whose lines end in \\n. `guessed` says that the encoding is an assumed code page."""

    text: str
    encoding: str
    guessed: bool = False


def decode(data: bytes, name: str = "the input", encoding: str | None = None) -> Decoded:
    """The text in `data`: by `encoding`, else by its marks, else as UTF-8, else Windows-1252."""
    known = encoding or wide_encoding(data)
    for attempt in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = data.decode(attempt)
        except LookupError:
            raise MerlinError(f"there is no text encoding named {attempt}") from None
        except UnicodeError:
            continue
        text = text.lstrip("\ufeff").rstrip("\x1a\0")  # DOS ends a file with Ctrl-Z
        if "\0" in text:
            raise MerlinError(f"{name} is not text")
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        return Decoded(text, attempt, guessed=not known and attempt != "utf-8")
    raise MerlinError(f"{name} is not valid {known} text")


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 if `data` begins with their mark, or with the zero bytes of UTF-16."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > max(len(odd) / 2, 4 * even.count(0)):
        return "utf-16-le"
    if even.count(0) > max(len(even) / 2, 4 * odd.count(0)):
        return "utf-16-be"
    return None


def read_bytes(path: Path) -> bytes:
    with reporting("read", path):
        return path.read_bytes()


def read_text(path: Path, encoding: str | None = None) -> str:
    return decode(read_bytes(path), str(path), encoding).text


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace the file whole. A kill or a full disk leaves its earlier content."""
    data = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
    with reporting("write", path):
        if path.exists() and not path.is_file():  # a device or a pipe cannot be replaced
            path.write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data)


def _replace(target: Path, data: bytes) -> None:
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError("it is read-only")
    draft = target.with_name(f".{target.name[:40]}.{os.urandom(4).hex()}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def reporting(verb: str, path: Path) -> Iterator[None]:
    """Turn a failure of the file system into "cannot VERB PATH: why"."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        why = error.strerror or str(error)
        raise MerlinError(f"cannot {verb} {path}: {why[:1].lower()}{why[1:]}") from error


def user_path(word: str | os.PathLike[str]) -> Path:
    """The path that a user typed, with ~ for the home folder."""
    text = os.fspath(word)
    if not text or "\0" in text:
        raise MerlinError(f"{text!r} is not a file name")
    return Path(os.path.expanduser(text))
