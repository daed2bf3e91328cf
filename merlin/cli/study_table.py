"""The table of a study. Rows are only ever appended, so the user's bytes stay as they are."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from merlin import files
from merlin.errors import MerlinError, suggestion
from merlin.fitting.data.cells import Ambiguous, Notation
from merlin.fitting.data.text.separators import USUAL, is_remark, split
from merlin.fitting.results.tables.formats import as_text

_MOST_BYTES = 1 << 22


def place_of(word: str, among: Sequence[str]) -> list[int]:
    """Where a name or a word stands. Case matters only to break a tie."""
    spellings = word, as_text(word), word.removeprefix("'")
    folded = {spelling.casefold() for spelling in spellings}
    exact = [k for k, known in enumerate(among) if known in spellings]
    return exact or [k for k, known in enumerate(among) if known.casefold() in folded]


class StudyTable:
    """`rows` maps the number of a line to its cells in the `columns`. A missing file is empty."""

    def __init__(self, path: Path, columns: Sequence[str], decimal: str | None) -> None:
        self.path, self._columns = path, columns
        self._data = files.read_bytes(path) if path.exists() else b""
        if len(self._data) > _MOST_BYTES:
            raise MerlinError(f"{path} is too large for a study: over {_MOST_BYTES >> 20} MB")
        if self._data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise MerlinError(f"{path} is a workbook, which is never rewritten; save it as CSV")
        self._text, self._encoding, _ = files.decode(self._data, str(path), raw=True)
        self._line_end = next(iter(re.findall(r"\r\n?|\n", self._text)), "\n")
        self._separator = "\t" if path.suffix.lower() == ".tsv" else ","
        self._places, self.header = list(range(len(columns))), list(map(as_text, columns))
        self.rows = self._read() if self._text.strip() else {}
        cells = [cell for row in self.rows.values() for cell in row]
        self._notation = Notation.chosen(decimal) if decimal else Notation.seen_in(cells)
        if not decimal and self._separator == ";" and not re.search(r"\.\d", " ".join(cells)):
            self._notation = Notation(",", grouped=False)  # why spreadsheets write semicolons

    @property
    def unused(self) -> list[str]:
        return [name for k, name in enumerate(self.header) if name and k not in self._places]

    def number(self, line: int, column: int, advice: str = "") -> float:
        cell, place = self.rows[line][column], f"{self.path}, line {line}: {self._columns[column]}"
        try:
            value = self._notation.read(cell)
        except Ambiguous as doubt:
            raise MerlinError(f"{place} = {doubt}; give --decimal point or comma") from None
        if not math.isfinite(value):
            raise MerlinError(f"{place} must be a number{advice}, not {cell!r:.40}")
        return value

    def append(self, rows: Iterable[Sequence[float | str]]) -> None:
        """Each row has values for the first of the `columns`."""
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self._separator, lineterminator=self._line_end)
        if self._text and not self._text.endswith(("\r", "\n")):
            text.write(self._line_end)
        if not self._text.strip():
            writer.writerow(self.header)
        for row in rows:
            cells = dict(zip(self._places, map(self._cell, row), strict=False))
            writer.writerow(cells.get(k, "") for k in range(len(self.header)))
        files.write_atomically(self.path, self._data + self._encoded(text.getvalue()))

    def _cell(self, value: float | str) -> str:
        if isinstance(value, str):
            return as_text(value)
        return repr(value + 0.0).removesuffix(".0").replace(".", self._notation.mark or ".")

    def _encoded(self, text: str) -> bytes:
        encoding = self._encoding
        if encoding in ("utf-16", "utf-32"):  # the byte-order mark must not be repeated
            encoding += "-le" if self._data.startswith(codecs.BOM_UTF16_LE) else "-be"
        try:
            return text.encode(encoding)
        except UnicodeError:
            raise MerlinError(f"{self.path} is in {encoding}; save it as UTF-8") from None

    def _read(self) -> dict[int, list[str]]:
        lines = io.StringIO(self._text, newline="").readlines()
        above = self._find_header(lines)
        rows = {}
        for line, row in self._records(lines, above):
            cells = [row[k].strip() if k < len(row) else "" for k in self._places]
            if not any(cells) or (is_remark(row[0]) and not any(row[1:])):
                continue
            if any(cell.strip() for cell in row[len(self.header) :]):
                raise MerlinError(f"{self.path}, line {line}: there are more cells than names")
            rows[line] = cells
        return rows

    def _records(self, lines: list[str], above: int) -> Iterator[tuple[int, list[str]]]:
        """Strictly, since a quote that is never closed would swallow the rows that follow."""
        reader = csv.reader(
            lines[above:], delimiter=self._separator, skipinitialspace=True, strict=True
        )
        try:
            yield from ((above + reader.line_num, row) for row in reader)
        except csv.Error as error:
            place = f"{self.path}, line {above + reader.line_num}"
            raise MerlinError(f"{place}: check the quotes up to here ({error})") from None

    def _find_header(self, lines: list[str]) -> int:
        """The number of the first line that names the most of the columns.

        The reader of data finds a header above rows of numbers, which a study may not yet have.
        """

        def named(choice: tuple[int, str, list[str]]) -> tuple[int, int]:
            count = sum(bool(place_of(name, choice[2])) for name in self._columns)
            return count, -choice[0] if count else len(choice[2])

        delimiters = [mark for mark in USUAL if mark.strip(" ")]  # blanks would hide an empty cell
        choices = (
            (k, mark, split(line, mark))
            for k, line in enumerate(lines[:100], 1)
            for mark in delimiters
        )
        line, self._separator, self.header = max(choices, key=named)
        for k, name in enumerate(self._columns):
            if len(places := place_of(name, self.header)) != 1:
                hint = "" if places else suggestion(name, self.header)
                amount = "more than one" if places else "no"
                raise MerlinError(
                    f"{self.path}, line {line}: {amount} column is named {name}{hint}"
                )
            self._places[k] = places[0]
        return line
