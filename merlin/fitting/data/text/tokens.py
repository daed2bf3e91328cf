"""Cutting the lines of a table into columns of strings. Polars does it for a long text."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import zip_longest
from typing import ClassVar, NamedTuple

import numpy as np

from merlin.fitting.data.strings import Strings
from merlin.fitting.data.text.layout import Layout
from merlin.fitting.data.text.lines import Lines
from merlin.fitting.data.text.separators import BLANKS, comment, split
from merlin.numerics.arrays import Indices, Mask, Vector

LONG = 2**20
"""Bytes of text from which Polars saves more time than its import takes."""

_FEWEST_LINES = 500  # below these, a call of Polars costs more than it saves
_BLANKS, _MARKS = " \t", "#%!`/"
_LATE_QUOTE = re.compile(rb'[,;\t|] +"')
_MARK = re.compile(rb"[ \t\n](?:[#%!`]|//)")
_started_in: list[int] = []  # the process whose threads Polars uses; a fork has none of them


class Grid(NamedTuple):
    """A row for each line. Those that are `odd` may be wrong here, and need `split`.

    They are the comments, and the lines whose cells are too many or, in aligned text, too few.
    """

    columns: list[Strings]
    odd: Mask


def tokenize(lines: Lines, layout: Layout, mark: str | None, is_long: bool) -> Grid:
    """`is_long` says whether the whole text has at least LONG bytes."""
    if is_long and len(lines) >= _FEWEST_LINES and (grid := _by_polars(lines, layout, mark)):
        return grid
    separator, width = layout.separator, layout.width
    texts = lines.texts()
    rows = [split(text, separator) for text in texts]
    counts = np.array(list(map(len, rows)))
    odd = (counts > width) | ((counts < width) & (counts > 0) & layout.aligned)
    odd |= [comment(text) is not None for text in texts]
    columns = zip_longest(*(row[:width] for row in rows), fillvalue="")
    found = list(map(Strings, columns))
    return Grid(found + [Strings([""] * len(rows))] * (width - len(found)), odd)


def _by_polars(lines: Lines, layout: Layout, mark: str | None) -> Grid | None:
    """None for what Polars would not cut as `split` does."""
    separator, width = layout.separator, layout.width
    _started_in[:] = _started_in or [os.getpid()]
    if len(separator.encode()) > 1 or _started_in != [os.getpid()]:
        return None
    aligned, swaps = separator == BLANKS, mark == "," != separator
    signs = lines.held('"' + _BLANKS + _MARKS)
    if '"' in signs and (
        aligned or len(lines.matching(_LATE_QUOTE)) or (lines.count('"') % 2).any()
    ):
        return None
    import polars

    body = _single_blanks(lines.raw) if aligned else lines.raw
    data = b"".join([separator.join(map(str, range(width))).encode(), b"\n", body])
    data = data.translate(bytes.maketrans(b".,", b",.")) if swaps else data
    for ragged in (False, True):
        with suppress(polars.exceptions.PolarsError):
            frame = polars.read_csv(
                data, separator=separator, infer_schema=False, truncate_ragged_lines=ragged
            )
            break
    else:
        return None
    if len(frame) != len(lines):
        return None
    if not aligned and signs.intersection(_BLANKS) - {separator}:
        frame = frame.select(polars.all().str.strip_chars())
    columns: list[Strings] = [(_Swapped if swaps else _Series)(series) for series in frame]
    odd = columns[0].filled() & ~columns[-1].filled() if aligned else np.zeros(len(lines), bool)
    if ragged:
        odd |= (Lines.of(str(body, "utf-8")) if aligned else lines).count(separator) >= width
    if signs.intersection(_MARKS):
        odd[lines.matching(_MARK)] = odd[0] = True
    return Grid(columns, odd)


def _single_blanks(raw: memoryview) -> memoryview:
    """Aligned text with one blank between the cells, and none at the ends of a line."""
    codes = np.frombuffer(bytes(raw).replace(b"\t", b" ").replace(b"\r", b" "), np.uint8)
    blank, end = ord(" "), ord("\n")
    codes = codes[(codes != blank) | np.append(False, (codes[:-1] != blank) & (codes[:-1] != end))]
    return memoryview(codes[(codes != blank) | np.append(codes[1:] != end, True)])


class _Series(Strings):
    _signs: ClassVar[dict[int, int]] = {}  # turns a cell as it is held into the cell as written
    _mark = "."

    def patched(self, cells: Mapping[int, str]) -> Strings:
        rows = sorted(cells)
        words = [cells[row].translate(self._signs) for row in rows]
        return type(self)(self._items.clone().scatter(rows, words))

    def words(self) -> list[str]:
        words: list[str] = self._items.fill_null("").to_list()
        return [word.translate(self._signs) for word in words] if self._signs else words

    def filled(self) -> Mask:
        return np.asarray((self._items != "").fill_null(False).to_numpy())

    def distinct(self) -> tuple[list[str], Indices]:
        import polars

        items = self._items.fill_null("")
        words = items.unique(maintain_order=True)
        which = items.cast(polars.Enum(words)).to_physical().to_numpy()
        return type(self)(words).words(), which.astype(int)

    def _parsed(self, mark: str | None) -> Vector:
        if mark != self._mark:
            return super()._parsed(mark)
        return np.asarray(self._items.cast(float, strict=False).to_numpy())


class _Swapped(_Series):
    """Holds commas as points and points as commas, which is the quickest way to decimal commas."""

    _signs = str.maketrans(".,", ",.")
    _mark = ","
