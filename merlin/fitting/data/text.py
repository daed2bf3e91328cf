"""Reading a table from lines of text."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from merlin.fitting.data import doubts, separators
from merlin.fitting.data.cells import Notation
from merlin.fitting.data.dataset import DataError, Dataset, Header, Omission, Reading
from merlin.fitting.data.layout import Layout, find_layout
from merlin.fitting.data.rows import RowReader

_SURVEYS = (300, 5000)
"""The lines among which the table is sought: at first, and if it does not clearly begin there."""

_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\ufeff\u200b]")
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def read_text(dataset: Dataset, pieces: Iterable[str], reading: Reading) -> Dataset:
    """Fill an empty dataset from text that comes in pieces, each of whole lines."""
    batches = _batches(pieces, *(reading.lines or (1, None)))
    first, head = next(batches, (1, []))
    layout = _layout(head, reading)
    if layout is None:
        fault = "has no rows of numbers" if any(map(str.strip, head)) else "is empty"
        raise DataError(f"{dataset.source} {fault}" + " in those lines" * bool(reading.lines))
    dataset.headers = [header._replace(place=first + header.place) for header in layout.headers]
    dataset.misfit = layout.misfit and Header(layout.misfit.cells, first + layout.misfit.place)
    if titles := [first + k for k, line in enumerate(head[: layout.start]) if line.strip()]:
        dataset.omissions.append(Omission(np.array(titles), "above the table"))
    body = head[layout.start :]
    rows = RowReader(dataset, layout, _notation(body, layout, reading))
    for number, lines in chain([(first + layout.start, body)], batches):
        rows.read(lines, number)
    rows.check_for_second_table()
    rows.finish()
    dataset.notes += doubts.of_text(dataset, layout, body[: _SURVEYS[1]], reading)
    return dataset


def _batches(
    pieces: Iterable[str], first: int, last: int | None
) -> Iterator[tuple[int, list[str]]]:
    """The wanted lines of each piece, with the number of the first."""
    number = 1
    for piece in pieces:
        if not piece.isascii() or any(code in piece for code in "\x1b\x00\x1a"):
            piece = _TERMINAL_CODES.sub("", piece)
        lines = piece.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n").split("\n")
        if '"' in piece:
            separators.join_broken_cells(lines)
        skip = max(first - number, 0)
        if wanted := lines[skip : None if last is None else max(last + 1 - number, 0)]:
            yield number + skip, wanted
        number += len(lines)


def _layout(lines: list[str], reading: Reading) -> Layout | None:
    declared = _DECLARATION.fullmatch(lines[0]) if lines else None
    word = reading.separator or (declared[1] if declared else None)
    separator = separators.chosen(word) if word else None
    quick, thorough = _SURVEYS
    layout = find_layout(lines[:quick], separator)
    if len(lines) > quick and (layout is None or layout.score < quick / 2):
        return find_layout(lines[:thorough], separator)
    return layout


def _notation(lines: list[str], layout: Layout, reading: Reading) -> Notation:
    if reading.decimal is not None:
        return Notation.chosen(reading.decimal)
    if not any("," in line if layout.separator != "," else '"' in line for line in lines):
        sample = lines[: _SURVEYS[0]]
    else:
        sample = lines[: _SURVEYS[1]]
    rows = (
        separators.split(line, layout.separator) for line in sample if not separators.comment(line)
    )
    return Notation.seen_in(row[k] for row in rows for k in layout.numeric if k < len(row))
