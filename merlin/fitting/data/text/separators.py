"""Splitting a line of text into cells."""

import csv
import re
from collections.abc import Sequence

from merlin.fitting.data.cells import is_number
from merlin.fitting.data.dataset import DataError

Cells = list[str]

BLANKS, WIDE_BLANKS = " ", "  "
COMMA_BLANK = ", "
"""Parts numbers that have commas of their own, as in `400,37, 109,075`."""

USUAL = ("\t", ";", "|", ",", BLANKS, WIDE_BLANKS)
"""In order of preference. WIDE_BLANKS, two or more, let a cell of aligned text hold one."""

_NAMED = {"tab": "\t", "\\t": "\t", "semicolon": ";", "comma": ",", "space": BLANKS}
_COMMENT = re.compile(r"\s*(?!#[A-Z/0]+[!?]|#N/A|#NV\b)(#+|%+|!|//|```\w*)")
_REMARK = re.compile(r"\s(#|//|!)\s.*")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_FULL_FIELD = re.compile(r"(?<=[0-9][EeDd][+-][0-9][0-9])(?=-[0-9]*\.)")
_MARK_AS_LABEL = re.compile(r"\s*(?:(?:[#%!][0-9]+|#[0-9a-fA-F]{6})[ ,;\t|]|[#%!][,;|]|%\t)")


def chosen(word: str) -> str:
    separator = _NAMED.get(str(word).lower(), str(word))
    if len(separator) != 1 or separator in '".\r\n' or separator.isalnum():
        raise DataError(f"separator must be tab, space or one character, not {word!s:.20}")
    return separator


def comment(line: str) -> str | None:
    """The text of a comment line, or None for any other line."""
    mark = _COMMENT.match(line)
    return line[mark.end() :] if mark else None


def is_remark(line: str) -> bool:
    """Whether a line is a comment wherever it stands, unlike a row with the label #1 or %."""
    return bool(_COMMENT.match(line)) and not _MARK_AS_LABEL.match(line)


def is_setting(cell: str) -> bool:
    """Whether a cell names a value beside it, as `Gain:` does."""
    return cell.endswith((":", "="))


def filled(cells: Sequence[str]) -> int:
    """The number of cells without the empty ones at the end."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)


def split(line: str, separator: str) -> list[str]:
    if '"' not in line and (separator in (BLANKS, WIDE_BLANKS) or "#" in line):
        line = _without_remark(line, separator)
    if separator == BLANKS and '"' not in line and line.isascii():
        return (_FULL_FIELD.sub(" ", line) if "-" in line else line).split()
    if separator == BLANKS:
        return [quoted or bare for quoted, bare in _WORD.findall(_FULL_FIELD.sub(" ", line))]
    if separator == WIDE_BLANKS:
        return re.split(r"[ \t]{2,}|\t", line.strip())
    if '"' not in line or line.count('"') % 2 or separator == COMMA_BLANK:
        return [cell.strip() for cell in line.split(separator)]
    try:
        (cells,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _without_remark(line: str, separator: str) -> str:
    remark = _REMARK.search(line)
    if remark is None:
        return line
    before = line[: remark.start()]
    if separator in (BLANKS, WIDE_BLANKS):
        return before
    return before if is_number(before.rpartition(separator)[2].strip()) else line  # Plate # 3


def extents(line: str) -> list[tuple[int, int]]:
    """Where each word of an aligned line begins and ends."""
    return [word.span() for word in _WORD.finditer(line.expandtabs())]
