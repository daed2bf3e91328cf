"""Reading a sheet of a workbook, as the text that the rest of the reader understands."""

from dataclasses import replace
from typing import Any, BinaryIO

from merlin.errors import suggestion
from merlin.fitting.data.dataset import DataError, Dataset, Reading, shown
from merlin.fitting.data.text import read_text


def read_workbook(source: str, stream: BinaryIO, reading: Reading) -> Dataset:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(stream)
        names = _wanted(source, book.sheet_names, reading.sheet)
        sheets = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    except CalamineError as error:
        raise DataError(f"{source} is not a workbook that can be read: {error}") from None
    counts = {name: sum(map(_has_number, rows)) for name, rows in sheets.items()}
    filled = [name for name in names if counts[name] > 1] or [max(names, key=counts.__getitem__)]
    text = "\n".join("\t".join(map(_cell, row)) for row in sheets[filled[0]])
    dataset = read_text(Dataset(source, []), [text], replace(reading, separator="\t"))
    if len(filled) > 1:
        dataset.notes.append(
            f"{source} has numbers on {len(filled)} sheets, and the first, {shown(filled[0])}, "
            "is used; choose another with --sheet"
        )
    return dataset


def _wanted(source: str, names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None and names:
        return names
    by_key = {str(k): name for k, name in enumerate(names, 1)} | {n.casefold(): n for n in names}
    if str(sheet).casefold() not in by_key:
        hint = suggestion(str(sheet), names) or f"; it has {shown(', '.join(names), 200)}"
        raise DataError(f"{source} has no sheet {sheet}{hint}")
    return [by_key[str(sheet).casefold()]]


def _has_number(row: list[Any]) -> bool:
    return any(isinstance(value, int | float) for value in row)


def _cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:.17e}"  # every bit, and never a look of thousands
    return '"' + " ".join(str(value).split()).replace('"', '""') + '"' if value != "" else ""
