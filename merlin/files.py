"""Reading text however it was saved, noticing edits, and writing so that nothing is lost."""

import hashlib
import math
import os
import re
import shlex
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from merlin import system
from merlin.errors import MerlinError

_MARKED = ["utf_16", "utf_32"]  # with a byte-order mark
_UNMARKED = ["utf_16_le", "utf_16_be"]
_CODE_PAGES = ["cp1252", "latin_1"]
_MOST_PADDING = 0.1  # of a text's bytes; more zeros than that are the halves of wide characters
_CODING = re.compile(rb"(?:.*\n)??[ \t]*#[^\r\n]*?coding[:=][ \t]*([-\w.]+)")
_PAUSES = (0.01, 0.1, 0.4)  # seconds, for a virus scanner or a reader to let go of a file

Stamp = tuple[int, int] | None
"""A file's time of change and its size, or None if it is missing."""


class Decoded(NamedTuple):
    """Text whose lines end in \\n. `guessed` says that the encoding is an assumed code page."""

    text: str
    encoding: str
    guessed: bool = False

    def doubt(self, name: str) -> str | None:
        """A warning for the first line, comments aside, whose letters rest on the guess."""
        for number, line in enumerate(self.text.split("\n") if self.guessed else (), 1):
            if not line.isascii() and not line.lstrip().startswith("#"):
                return encoding_warning(f"{name}, line {number}", self.encoding, line.strip())
        return None


def encoding_warning(place: str, encoding: str, text: str) -> str:
    return (
        f"{place}: this is not UTF-8, so it was read as {encoding}: {text:.60} "
        "(if that is wrong, save the file as UTF-8)"
    )


def decode(
    data: bytes, name: str = "the input", encoding: str | None = None, raw: bool = False
) -> Decoded:
    """The text in `data`, by `encoding` if one is named.

    `raw` text keeps its line ends, and the zero bytes with which some instruments pad it.
    """
    used = encoding or encoding_of(data)
    try:
        text = data.decode(used)
    except LookupError:
        raise MerlinError(f"there is no text encoding named {used}") from None
    except UnicodeError:
        raise MerlinError(f"{name} is not {f'valid {used} ' * bool(encoding)}text") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # DOS ends a file with Ctrl-Z
    if "\0" in text and not (raw and text.count("\0") < _MOST_PADDING * len(text)):
        raise MerlinError(f"{name} is not text: it holds a zero byte")
    if not raw and "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return Decoded(text, used, guessed=not encoding and not used.startswith("utf"))


def encoding_of(data: bytes) -> str:
    """UTF-8, -16 or -32 if the bytes are that, and otherwise a Western code page."""
    from charset_normalizer import from_bytes

    wide = 0 in data and data.count(0) > _MOST_PADDING * len(data)
    tried = _MARKED + (_UNMARKED if wide else ["utf_8", *_CODE_PAGES])
    found = from_bytes(data, cp_isolation=tried, threshold=math.inf, preemptive_behaviour=False)
    # The library ranks by likeness to prose, which units and formulas lack. Lines tell more.
    ends = [(m, wide and str(m).count("\n") + str(m).count("\r")) for m in found]
    lines = {name: count for match, count in ends for name in match.could_be_from_charset}
    return max(tried, key=lambda name: lines.get(name, -1)).replace("_", "-")


def wide_encoding(data: bytes) -> str | None:
    """The encoding of UTF-16 or UTF-32 text, and None for any in which ASCII is itself."""
    encoding = encoding_of(data) if 0 in data else ""
    return encoding if encoding.startswith(("utf-16", "utf-32")) else None


def declared_encoding(data: bytes) -> str | None:
    """The code page that a comment in the first two lines names, as in `# coding: cp1253`."""
    match = _CODING.match(data[:1000])
    return match[1].decode() if match else None


def decode_as(data: bytes, name: str, declared: str | None) -> Decoded:
    """Like `decode`, with a declared code page in place of the guess.

    Valid UTF-8 overrules it: an editor that converts a file leaves the declaration as it was.
    """
    decoded = decode(data, name)
    return decode(data, name, declared) if decoded.guessed and declared else decoded


def read_bytes(path: Path) -> bytes:
    with reporting("read", path):
        return path.read_bytes()


def read_text(path: Path, warn: Callable[[str], None] | None = None) -> str:
    """The file's text. `warn` hears of letters that rest on a guess at the code page."""
    data = read_bytes(path)
    decoded = decode_as(data, str(path), declared_encoding(data))
    if warn and (doubt := decoded.doubt(str(path))):
        warn(doubt)
    return decoded.text


def stamp_of(path: Path) -> Stamp:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def stamps_of(paths: Iterable[Path]) -> dict[Path, Stamp]:
    return {path.absolute(): stamp_of(path) for path in paths}


def digest_of(path: Path) -> str:
    """The SHA-256 digest of a file's content, or nothing if it cannot be read or is a pipe."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def check_folder(path: Path) -> None:
    """Refuse a file to write whose folder is missing, before any work is spent on it."""
    if not os.path.isdir(path.parent):
        raise MerlinError(f"cannot write {path}: there is no folder {path.parent}")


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
        for pause in _PAUSES:  # Windows will not replace a file that is open.
            with suppress(PermissionError):
                return os.replace(draft, target)
            time.sleep(pause)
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
        if isinstance(error, PermissionError) and system.WINDOWS:  # its error for these as well
            why = _why_refused(path) or why
        raise MerlinError(f"cannot {verb} {path}: {why[:1].lower()}{why[1:]}") from error


def _why_refused(path: Path) -> str | None:
    if os.path.isdir(path):
        return "it is a directory"
    if os.path.isfile(path) and os.access(path, os.W_OK):
        return "permission denied; if a spreadsheet or another program has it open, close it there"
    return None


def words_of(command: str) -> list[str]:
    """Split as a shell would, or raise ValueError. On Windows, \\ escapes nothing."""
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    lexer.escape = lexer.escape.replace(os.sep, "")
    return list(lexer)


PathLike = str | os.PathLike[str]


def user_path(word: PathLike) -> Path:
    """The path that a user typed, with ~ for the home folder. A Windows path is found anywhere."""
    text = os.fspath(word)
    if not text or "\0" in text:
        raise MerlinError(f"{text!r} is not a file name")
    text = os.path.expanduser(text)
    slashed = text.replace("\\", "/")
    return Path(slashed if not os.path.lexists(text) and os.path.lexists(slashed) else text)
