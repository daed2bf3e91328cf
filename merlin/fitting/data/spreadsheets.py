"""Reading the sheets of a workbook, as the text that the rest of the reader understands."""

import io
import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import partial
from typing import Any, BinaryIO

from merlin.errors import suggestion
from merlin.fitting.data.cells import Notation
from merlin.fitting.data.dataset import Contents, DataError, Dataset, Reading, shown
from merlin.fitting.data.strings import spelled
from merlin.fitting.data.text.lines import Lines
from merlin.fitting.data.text.scan import scan
from merlin.fitting.data.text.separators import comment

_CELL = re.compile(rb'<((?:\w+:)?c) [^>]*?\br="([A-Z]{1,3})([0-9]{1,7})"[^>]*(?<!/)>')
_SHEET = re.compile(r"xl/worksheets/[^/]*\.xml")
_DURATION = re.compile(r"(-?)PT([0-9]{1,7})H([0-9]{1,2})M([0-9]{1,2}(?:\.[0-9]+)?)S")
_DAY_ZERO = datetime(1899, 12, 31)
_FIRST_TRUE_DATE = datetime(1900, 3, 1)  # Excel's calendar has a day too many before it
_SMALL_AREA = 500_000  # cells that take a moment to lay out, however few of them are filled
_SPARSEST = 50  # empty cells for each filled one


def read_workbook(blank: Dataset, stream: BinaryIO, reading: Reading) -> list[Contents]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        stream, strays = _without_stray_cells(stream)
        book = CalamineWorkbook.from_filelike(stream)
        visible = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        is_free = reading.sheet is None and visible
        names = visible if is_free else [_named(blank.source, book.sheet_names, reading.sheet)]
        mark = Notation.chosen(reading.decimal or "point").mark or "."
        sheet_named = partial(book.get_sheet_by_name, load_merged_cells=False)
        sheets = {name: _text(sheet_named(name), mark) for name in names}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise DataError(f"{blank.source} is not a workbook that can be read: {error}") from None
    tabs = replace(reading, separator="\t")
    parts = [
        scan(replace(blank, sheet=name), Lines.of(text, reading.lines, first), tabs)
        for name, (first, text) in sheets.items()
    ]
    if len(strays) >= 3:  # enough to be a table of their own
        for table in (table for part in parts for table in part.tables):
            table.notes.append(
                f"{len(strays):,} cells of {blank.source} lie far from all others and are not "
                f"read, such as {strays[0]}; move them to a sheet of their own if they are data"
            )
    return parts


def _named(source: str, names: list[str], sheet: str | int | None) -> str:
    by_key = {str(k): name for k, name in enumerate(names, 1)} | {n.casefold(): n for n in names}
    if str(sheet).casefold() not in by_key:
        hint = suggestion(str(sheet), names) or f"; it has {shown(', '.join(names), 200)}"
        raise DataError(f"{source} has no sheet {sheet}{hint}")
    return by_key[str(sheet).casefold()]


def _text(sheet: Any, mark: str) -> tuple[int, str]:
    """The number of a sheet's first filled row, and the rows from there."""
    top, left = sheet.start or (0, 0)
    columns = [[_cell(v, mark) for v in _elapsed(c)] for c in zip(*sheet.to_python(), strict=True)]
    rows = ("\t" * left + "\t".join(row) for row in zip(*columns, strict=True))
    return top + 1, "\n".join(row if row.strip("\t") else "" for row in rows)


def _elapsed(column: Sequence[Any]) -> Sequence[Any]:
    """Excel's times beyond 24 hours come as dates in the first weeks of its calendar."""
    dates = {v: datetime.fromisoformat(v.isoformat()) for v in column if isinstance(v, date)}
    if not dates or max(dates.values()) >= _FIRST_TRUE_DATE:
        return column
    return [dates[value] - _DAY_ZERO if value in dates else value for value in column]


def _cell(value: Any, mark: str) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return spelled(value).replace(".", mark)
    if isinstance(value, str) and (iso := _DURATION.fullmatch(value)):  # as in ods
        hours, minutes, seconds = map(float, iso.groups()[1:])
        value = timedelta(hours=hours, minutes=minutes, seconds=seconds) * (-1 if iso[1] else 1)
    if isinstance(value, timedelta):
        return f"{value.days} days {value - timedelta(value.days)}"
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text or comment(text) is not None else text


def _without_stray_cells(stream: BinaryIO) -> tuple[BinaryIO, list[str]]:
    """Calamine lays out the rectangle around a sheet's cells, which one far cell makes vast."""
    strays: list[str] = []
    mended = {}
    if zipfile.is_zipfile(stream):
        with zipfile.ZipFile(stream) as book:
            for name in filter(_SHEET.fullmatch, book.namelist()):
                xml = book.read(name)
                if far := _strays(xml):
                    mended[name] = _without(xml, far)
                    strays += sorted((column + row).decode() for column, row in far)
            if mended:
                stream = io.BytesIO()
                with zipfile.ZipFile(stream, "w") as copy:
                    for name in book.namelist():
                        copy.writestr(name, mended.get(name) or book.read(name))
    stream.seek(0)
    return stream, strays


def _strays(xml: bytes) -> set[tuple[bytes, bytes]]:
    """Cut the outermost rows or columns, whichever hold fewer cells, until the rest is compact."""
    cells = [(column, row) for _, column, row in _CELL.findall(xml)]
    numbers = {letters: _column_number(letters) for letters in {column for column, _ in cells}}
    counts = Counter(numbers[column] for column, _ in cells), Counter(int(r) for _, r in cells)
    edges = [sorted(count) for count in counts]
    most = max(_SMALL_AREA, _SPARSEST * len(cells))
    while cells and _span(edges[0]) * _span(edges[1]) > most:
        _, axis, end = max(
            (abs(line[end] - line[inner]) / _span(line) / counts[axis][line[end]], axis, end)
            for axis, line in enumerate(edges)
            if len(line) > 1
            for end, inner in ((0, 1), (-1, -2))
        )
        edges[axis].pop(end)
    columns, rows = map(set, edges)
    return {(c, r) for c, r in cells if numbers[c] not in columns or int(r) not in rows}


def _span(numbers: list[int]) -> int:
    return numbers[-1] - numbers[0] + 1


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters)))


def _without(xml: bytes, cells: set[tuple[bytes, bytes]]) -> bytes:
    pieces, done = [], 0
    for match in _CELL.finditer(xml):
        closing = b"</%s>" % match[1]
        if (match[2], match[3]) in cells and (end := xml.find(closing, match.end())) > 0:
            pieces.append(xml[done : match.start()])
            done = end + len(closing)
    return b"".join([*pieces, xml[done:]])
