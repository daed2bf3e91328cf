"""Where data comes from: a file of any kind, standard input, or an object in memory."""

import io
import os
import sys
import zipfile
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from merlin import files
from merlin.fitting.data import blocks, times
from merlin.fitting.data.arrays import read_columns
from merlin.fitting.data.dataset import Contents, DataError, Dataset, Keep, Reading
from merlin.fitting.data.spreadsheets import read_workbook
from merlin.fitting.data.text import jcamp, labview
from merlin.fitting.data.text.lines import Lines
from merlin.fitting.data.text.scan import scan
from merlin.fitting.data.totals import without_totals
from merlin.fitting.data.transposing import transposed

_NPY, _ZIP, _OLD_WORKBOOK = b"\x93NUMPY", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_COMPRESSED = b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"  # gzip, bzip2, xz, zstd
_FORMATS = (jcamp.is_jcamp, jcamp.read_jcamp), (labview.is_labview, labview.read_labview)


def read(data: Any, reading: Reading, label: str = "the data") -> Dataset:
    """A file is known by its content, not by its ending. "-" is standard input."""
    times.check_choice(reading.times)
    if isinstance(data, io.TextIOBase):
        blank = Dataset(label, [], noun="line")
        return _read_text(blank, Lines.of(data.read(), reading.lines), reading)
    if not isinstance(data, str | os.PathLike):
        return _finished(read_columns(label, data), reading)
    if data == "-":
        if sys.stdin is None:
            raise DataError("standard input is closed")
        return _read_stream("standard input", sys.stdin.buffer, reading)
    path = files.user_path(data)
    with files.reporting("read", path), path.open("rb") as stream:
        return _read_stream(os.fspath(data), stream, reading)


def _read_stream(source: str, stream: BinaryIO, reading: Reading) -> Dataset:
    data = stream.read()
    if data.startswith(_COMPRESSED):
        raise DataError(f"{source} is compressed; unpack it, or pipe it in and give - as the data")
    if data.startswith(_NPY) or (data.startswith(_ZIP) and b".npy" in data[:300]):
        return _finished(read_columns(source, _numpy_content(source, io.BytesIO(data))), reading)
    if data.startswith((_ZIP, _OLD_WORKBOOK)):
        blank = Dataset(source, [])
        return _as_asked(blank, read_workbook(blank, io.BytesIO(data), reading), reading)
    text, used, guessed = files.decode(data, source, reading.encoding, raw=True)
    lines = Lines.of(text, reading.lines, utf8=data if used == "utf-8" else b"")
    del data, text  # a long file is in memory only once while it is cut
    return _read_text(Dataset(source, [], noun="line", guessed_encoding=guessed), lines, reading)


def _finished(table: Dataset, reading: Reading) -> Dataset:
    """What is done alike to a table from any source."""
    table = transposed(table) if reading.transpose else table
    return replace(without_totals(table, Keep(reading.keep)), times=reading.times)


def _read_text(blank: Dataset, lines: Lines, reading: Reading) -> Dataset:
    """A file of a known format is read by its rules, unless --lines takes a part of it."""
    contents = None
    for is_format, read_format in () if reading.lines else _FORMATS:
        if is_format(lines[:10].texts()):
            contents = read_format(blank, lines.texts(), reading)
    if contents is None or not contents.tables:
        contents = scan(blank, lines, reading)
    return _as_asked(blank, [contents], reading)


def _as_asked(blank: Dataset, parts: list[Contents], reading: Reading) -> Dataset:
    """The block that was asked for, or else the longest, with the choice left open."""
    found = blocks.blocks_of(parts)
    if not found:
        fault = "has no rows of numbers" if any(len(part.loose) for part in parts) else "is empty"
        raise DataError(f"{blank.source} {fault}" + " in those lines" * bool(reading.lines))
    found = [_finished(table, reading) for table in found]
    for table in found:
        table.guessed_encoding = blank.guessed_encoding
    word = "" if reading.block is None else str(reading.block).lower()
    if word in ("", "all", "series"):
        table = max(found, key=blocks.size)
    else:
        table = blocks.numbered(found, word)
    dataset = blocks.accounted(table, [table], found)
    if word == "series":
        if len(blocks.without_tiny(found)) > 1:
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
