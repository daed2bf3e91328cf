"""Where data comes from: a file of any kind, standard input, or an object in memory."""

import io
import os
import re
import sys
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from merlin import files
from merlin.fitting.data import blocks, times
from merlin.fitting.data.arrays import read_columns
from merlin.fitting.data.dataset import Contents, DataError, Dataset, Reading, shown
from merlin.fitting.data.spreadsheets import read_workbook
from merlin.fitting.data.text import jcamp, labview
from merlin.fitting.data.text.lines import Lines
from merlin.fitting.data.text.scan import scan
from merlin.fitting.data.transposing import transposed

_PIECE = 2**20  # bytes of text in hand at a time
_NPY, _ZIP, _OLD_WORKBOOK = b"\x93NUMPY", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_COMPRESSED = b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"  # gzip, bzip2, xz, zstd
_FORMATS = (jcamp.is_jcamp, jcamp.read_jcamp), (labview.is_labview, labview.read_labview)


def read(data: Any, reading: Reading, label: str = "the data") -> Dataset:
    """A file is known by its content, not by its ending. "-" is standard input."""
    times.check_choice(reading.times)
    if isinstance(data, io.TextIOBase):
        return _read_text(Dataset(label, [], noun="line"), [data.read()], reading)
    if not isinstance(data, str | os.PathLike):
        return _from_columns(label, data, reading)
    if data == "-":
        if sys.stdin is None:
            raise DataError("standard input is closed")
        return _read_stream("standard input", sys.stdin.buffer, reading)
    path = files.user_path(data)
    with files.reporting("read", path), path.open("rb") as stream:
        return _read_stream(os.fspath(data), stream, reading)


def line_range(text: str) -> tuple[int, int | None]:
    match = re.fullmatch(r"([0-9]{0,12})[:-]([0-9]{0,12})", text.strip())
    if not match or int(match[1] or 1) > int(match[2] or sys.maxsize):
        raise DataError(f"lines must be FIRST:LAST, such as 5:120 or 5:, not {shown(text)}")
    return max(int(match[1] or 1), 1), int(match[2]) if match[2] else None


def _from_columns(source: str, data: Any, reading: Reading) -> Dataset:
    table = replace(read_columns(source, data), times=reading.times)
    return transposed(table) if reading.transpose else table


def _read_stream(source: str, stream: BinaryIO, reading: Reading) -> Dataset:
    head = stream.read(_PIECE)
    if head.startswith(_COMPRESSED):
        raise DataError(f"{source} is compressed; unpack it, or pipe it in and give - as the data")
    if not head.startswith((_NPY, _ZIP, _OLD_WORKBOOK)):
        dataset = Dataset(source, [], noun="line")
        return _read_text(dataset, _decoded(dataset, head, stream, reading.encoding), reading)
    if not stream.seekable():
        stream = io.BytesIO(head + stream.read())
    stream.seek(0)
    if head.startswith(_NPY) or b".npy" in head[:300]:
        return _from_columns(source, _numpy_content(source, stream), reading)
    blank = Dataset(source, [])
    return _as_asked(blank, read_workbook(blank, stream, reading), reading)


def _read_text(blank: Dataset, pieces: Iterable[str], reading: Reading) -> Dataset:
    """A file of a known format is read by its rules, unless --lines takes a part of it."""
    lines = Lines.of(pieces, *(reading.lines or (1, None)))
    contents = None
    for is_format, read_format in () if reading.lines else _FORMATS:
        if is_format(lines):
            contents = read_format(blank, lines.peek(sys.maxsize), reading)
    if contents is None or not contents.tables:
        contents = scan(blank, lines, reading)
    return _as_asked(blank, [contents], reading)


def _as_asked(blank: Dataset, parts: list[Contents], reading: Reading) -> Dataset:
    """The block that was asked for, or else the longest, with the choice left open."""
    found = blocks.blocks_of(parts)
    if not found:
        fault = "has no rows of numbers" if any(len(part.loose) for part in parts) else "is empty"
        raise DataError(f"{blank.source} {fault}" + " in those lines" * bool(reading.lines))
    found = [transposed(table) for table in found] if reading.transpose else found
    for table in found:
        table.times, table.guessed_encoding = reading.times, blank.guessed_encoding
    word = "" if reading.block is None else str(reading.block).lower()
    if word in ("", "all", "series"):
        table = max(found, key=blocks.size)
    else:
        table = blocks.numbered(found, word)
    dataset = blocks.accounted(table, [table], found)
    if word == "series":
        if len(blocks.without_trifles(found)) > 1:
            which = blocks.listing(found, found)
            raise DataError(f"--block series needs one block; choose its --lines among {which}")
        return replace(dataset, wraps=True)
    return replace(dataset, blocks=found, join=bool(word)) if word in ("", "all") else dataset


def _numpy_content(source: str, stream: BinaryIO) -> Any:
    try:
        content = np.load(stream, allow_pickle=False)
        return content if isinstance(content, np.ndarray) else dict(content)
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile) as error:
        pickled = "pickle" in str(error).lower()
        why = "it holds Python objects, and loading those could run code" if pickled else error
        raise DataError(f"cannot read {source}: {why}") from None


def _decoded(
    dataset: Dataset, head: bytes, stream: BinaryIO, encoding: str | None
) -> Iterator[str]:
    """The text in pieces of whole lines, so that a long file is never in memory at once."""
    wide = files.wide_encoding(head) or re.search(r"16|32", encoding or "")
    piece = head + (stream.read() if wide else stream.readline())
    while piece:
        if not wide and piece.count(0) < len(piece) / 10:  # some exports pad their text with NUL
            piece = piece.replace(b"\0", b"")
        decoded = files.decode(piece, dataset.source, encoding)
        dataset.guessed_encoding |= decoded.guessed
        yield decoded.text
        piece = stream.read(_PIECE) + stream.readline()
