"""A table as CSV, a workbook, Markdown or LaTeX, by the ending of the file's name.

In each of them the user's text stays text: it is never a formula, markup or a command.
"""

import csv
import io
import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from merlin import files
from merlin.engine.panel import read_number
from merlin.errors import MerlinError
from merlin.fitting.data.dataset import shown

_STARTS_OF_A_FORMULA = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
_NOT_WRITTEN = (".xls", ".xlsm", ".xlsb", ".ods", ".doc", ".docx", ".pdf", ".html")
_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384  # of a worksheet
_LONGEST_TEXT = 2000
_MARKDOWN = re.compile(r"[\\|*`<>\[\]&~$!@:^]|(?<![^\W_])_|_(?![^\W_])")
_NUMBER = re.compile(r"-?(\binf|\d[\d.]*(e[-+]\d+)?)")
_LATEX = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {sign: f"{{{sign}}}" for sign in "[]*"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$",
}  # fmt: skip


class Rounded(float):
    """A number with all its digits, and the `text` that a report would give it."""

    text: str

    @classmethod
    def of(cls, value: float, text: str) -> "Rounded":
        number = cls(value)
        number.text = text
        return number


class Estimate(str):
    """A value with its error or interval. It holds none of the user's text."""


class Sheet(NamedTuple):
    """A cell is text, a truth value, a number or None.

    Markdown and LaTeX take the form `for_paper` if there is one, and put its `notes` beneath.
    """

    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()
    for_paper: "Callable[[], Sheet] | None" = None

    @property
    def numeric(self) -> list[bool]:
        return [
            all(type(row[k]) is not str for row in self.rows) for k in range(len(self.headings))
        ]


def check_format(path: Path) -> None:
    if path.suffix.lower() in _NOT_WRITTEN:
        raise MerlinError(f"a table is written as .csv, .xlsx, .md or .tex, and not as {path}")


def check_outputs(outputs: Sequence[Path], data: Iterable[Path]) -> None:
    """Refuse to write over the data, or two things into one file."""
    taken = dict.fromkeys(map(os.path.realpath, data), "one of the data files")
    for path in outputs:
        if (real := os.path.realpath(path)) in taken:
            raise MerlinError(f"{path} is {taken[real]}; choose another name")
        files.check_folder(path)
        taken[real] = "named for two outputs"


def write(path: Path, sheet: Sheet) -> None:
    check_format(path)
    if writer := _WRITERS.get(path.suffix.lower()):
        files.write_atomically(path, writer(sheet))
    else:  # the mark tells a spreadsheet that the names are UTF-8
        text = as_csv(sheet)
        files.write_atomically(path, "\ufeff" * (not text.isascii()) + text)


def as_text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = text.lstrip().startswith(_STARTS_OF_A_FORMULA) and read_number(text) is None
    return f"'{text}" if is_formula else text


def as_csv(sheet: Sheet) -> str:
    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return str(value).lower() if isinstance(value, bool) else value
        return as_text(shown(value, _LONGEST_TEXT))

    page = io.StringIO()
    rows = (map(cell, row) for row in (sheet.headings, *sheet.rows))
    csv.writer(page, lineterminator="\n").writerows(rows)
    return page.getvalue()


def _as_workbook(sheet: Sheet) -> bytes:
    """Numbers keep all their digits, and are shown with those of the report."""
    import xlsxwriter

    if len(sheet.rows) >= _MOST_ROWS or len(sheet.headings) > _MOST_COLUMNS:
        raise MerlinError("this table is too large for a worksheet; write it as .csv")
    content, styles = io.BytesIO(), dict[str, Any]()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        page, bold = book.add_worksheet("fit"), book.add_format({"bold": True})
        for i, row in enumerate((sheet.headings, *sheet.rows)):
            for j, value in enumerate(row):
                if isinstance(value, bool):
                    page.write_boolean(i, j, value)
                elif isinstance(value, str) or (value is not None and math.isinf(value)):
                    page.write_string(i, j, shown(str(value), _LONGEST_TEXT), None if i else bold)
                elif value is not None:
                    if (form := _number_format(value)) not in styles:
                        styles[form] = book.add_format({"num_format": form})
                    page.write_number(i, j, float(value), styles[form])
        page.freeze_panes(1, 1)
        page.autofit()
    return content.getvalue()


def _number_format(value: float) -> str:
    if not isinstance(value, Rounded) or not value:
        return "General"
    digits, _, power = value.text.partition("e")
    decimals = len(digits.partition(".")[2])
    if power:  # a spreadsheet gives each number its own power of ten
        decimals = max(decimals + math.floor(math.log10(abs(value))) - int(power), 0)
    return "0" + "." * bool(decimals) + "0" * decimals + "E+00" * bool(power)


def _words(
    sheet: Sheet, text: Callable[[str], str], numbers: Callable[[str], str]
) -> tuple[list[list[str]], list[bool], list[str]]:
    """The headings and rows, which columns hold numbers, and the notes."""

    def cell(value: Any) -> str:
        if isinstance(value, Estimate):
            return numbers(value)
        if value is None or isinstance(value, str):
            return text(shown(value or "", _LONGEST_TEXT))
        return numbers(f"{value:.10g}")

    sheet = sheet.for_paper() if sheet.for_paper else sheet
    rows = [list(map(cell, row)) for row in (sheet.headings, *sheet.rows)]
    return rows, sheet.numeric, [f"\n{cell(note)}\n" for note in sheet.notes]


def _as_markdown(sheet: Sheet) -> str:
    (headings, *rows), numeric, notes = _words(sheet, partial(_MARKDOWN.sub, r"\\\g<0>"), str)
    rule = ["---:" if is_numeric else "---" for is_numeric in numeric]
    return "".join([*(f"| {' | '.join(row)} |\n" for row in (headings, rule, *rows)), *notes])


def _as_latex(sheet: Sheet) -> str:
    def number(found: re.Match[str]) -> str:
        digits, _, power = found[0].replace("inf", r"\infty").partition("e")
        return f"${digits}\\times10^{{{int(power)}}}$" if power else f"${digits}$"

    def text(words: str) -> str:
        return words.translate(str.maketrans(_LATEX))

    def numbers(words: str) -> str:
        return _NUMBER.sub(number, words).replace("$ ± $", r" \pm ")

    words, numeric, notes = _words(sheet, text, numbers)
    headings, *rows = (" & ".join(row) + r" \\" for row in words)
    sides = "".join("r" if is_numeric else "l" for is_numeric in numeric)
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", headings, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", "".join(notes)])


_WRITERS: dict[str, Callable[[Sheet], str | bytes]] = {
    ".xlsx": _as_workbook,
    ".md": _as_markdown,
    ".tex": _as_latex,
}
