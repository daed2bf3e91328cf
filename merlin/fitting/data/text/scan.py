"""Splitting a text into its tables: runs of rows of one shape, each with its own header."""

import re
from array import array
from collections.abc import Sequence

import numpy as np

from merlin.fitting.data.blocks import lists_settings
from merlin.fitting.data.cells import Notation
from merlin.fitting.data.dataset import FEWEST_ROWS, Contents, Dataset, Header, Reading
from merlin.fitting.data.text import doubts, headings, implied_x, separators
from merlin.fitting.data.text.layout import Layout, find_layout
from merlin.fitting.data.text.lines import Lines
from merlin.fitting.data.text.rows import RowReader

_QUICK, _THOROUGH = 300, 5000
"""The lines among which a table is sought: at first, and if it does not clearly begin there."""

_SAMPLE = 30  # rows that confirm the layout of a table which is shaped like the one before
_PREAMBLE = 500  # lines above a table that may hold its title and its settings
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def scan(blank: Dataset, lines: Lines, reading: Reading) -> Contents:
    """`blank` is an empty dataset, which says what to call the text and its lines."""
    declared = _DECLARATION.fullmatch("".join(lines.peek(1)))
    word = reading.separator or (declared[1] if declared else None)
    if not word and reading.decimal in ("comma", ",") and _is_one_column(lines.peek(_QUICK)):
        word = "space"
    scanner = _Scanner(blank, reading, separators.chosen(word) if word else None)
    scanner.read(lines)
    return Contents(scanner.tables, np.frombuffer(scanner.loose, np.uintc))


def _is_one_column(lines: Sequence[str]) -> bool:
    """Whether the commas that might separate numbers can all be decimal marks."""
    rows = [line.strip() for line in lines if re.match(r"\s*-?[0-9]", line)]
    return bool(rows) and all(map(doubts.LONE_DECIMAL.fullmatch, rows))


class _Scanner:
    """Reads the commonest shape in view as a table, after whatever tables stand above it."""

    def __init__(self, blank: Dataset, reading: Reading, separator: str | None) -> None:
        self._blank, self._reading, self._separator = blank, reading, separator
        self._notations: dict[str, Notation] = {}
        self._above: list[tuple[int, str]] = []
        self.tables: list[Dataset] = []
        self.loose = array("I")

    def read(self, lines: Lines, least_score: float = 0.0) -> None:
        layout, ahead = None, None
        while lines.peek(1):
            if layout and ahead is not None:
                view = lines.peek(ahead + _SAMPLE)
                layout = find_layout(view, layout.separator)
            else:
                view, layout = self._survey(lines)
            if layout is None or layout.score < least_score:
                self._pass(view, lines.number)
                lines.skip(len(view))
                if not self.tables:
                    return
                layout = None
                continue
            self._read_above(view[: layout.start], lines.number)
            top = lines.number
            lines.skip(layout.start)
            ahead = self._read_table(lines, layout, top)
            least_score = max(least_score, 1.0)

    def _survey(self, lines: Lines) -> tuple[list[str], Layout | None]:
        view = lines.peek(_QUICK)
        layout = find_layout(view, self._separator)
        unclear = layout is None or (layout.score < _QUICK / 2 and not self.tables)
        if len(view) == _QUICK and unclear:
            view = lines.peek(_THOROUGH)
            layout = find_layout(view, self._separator)
        return view, layout

    def _read_above(self, lines: list[str], first: int) -> None:
        if len(lines) <= FEWEST_ROWS or all(separators.comment(s) is not None for s in lines):
            self._pass(lines, first)
            return
        inner = _Scanner(self._blank, self._reading, self._separator)
        inner.read(Lines(lines, first), least_score=FEWEST_ROWS)
        self.tables += inner.tables
        self.loose += inner.loose
        self._above += [(k, line) for k, line in enumerate(lines, first) if line.strip()]

    def _pass(self, lines: Sequence[str], first: int) -> None:
        passed = [(place, line) for place, line in enumerate(lines, first) if line.strip()]
        self.loose.extend(place for place, _ in passed)
        self._above = self._above[-_PREAMBLE:] + passed

    def _read_table(self, lines: Lines, layout: Layout, top: int) -> int | None:
        table = self._blank.another()
        table.preamble, self._above = self._above[-_PREAMBLE:], []
        if series := implied_x.read_series(table, lines, layout):
            self._pass(series, lines.number - len(series))
            self.tables.append(table)
            return None
        end = _last_line(self.tables[-1]) if self.tables else 0
        data = next((t for t in reversed(self.tables) if not lists_settings(t)), None)
        begin = _last_line(data) if data else 0
        headers = [header._replace(place=top + header.place) for header in layout.headers]
        table.headers = [header for header in headers if header.place > end]
        table.preamble = [(place, text) for place, text in table.preamble if place > begin]
        if layout.misfit and top + layout.misfit.place > end:
            table.misfit = Header(layout.misfit.cells, top + layout.misfit.place)
        first, head = lines.number, lines.peek(_THOROUGH)
        if layout.separator not in self._notations:
            self._notations[layout.separator] = notation_of(head, layout, self._reading)
        ahead = RowReader(table, layout, self._notations[layout.separator]).read(lines)
        if len(table):
            table.notes += doubts.of_text(
                table, layout, head[: lines.number - first], self._reading
            )
            _add_legend(table)
            implied_x.note_settings(table, layout)
            self.tables.append(table)
            if lists_settings(table):  # they describe the next table
                own = enumerate(head[: lines.number - first], first)
                self._above = table.preamble + [(k, line) for k, line in own if line.strip()]
        return ahead


def _last_line(table: Dataset) -> int:
    return table.place_of(len(table) - 1)


def _add_legend(table: Dataset) -> None:
    if not any(header.firm for header in table.headers):
        count = sum(column.is_numeric or any(column.texts) for column in table.columns)
        if legend := headings.from_legend(table.preamble, count):
            entries = range(legend.place, legend.place + count)
            table.headers = [legend, *(h for h in table.headers if h.place not in entries)]


def notation_of(lines: list[str], layout: Layout, reading: Reading) -> Notation:
    if reading.decimal is not None:
        return Notation.chosen(reading.decimal)
    commas = any("," in line if layout.separator != "," else '"' in line for line in lines)
    rows = (
        separators.split(line, layout.separator)
        for line in lines[: _THOROUGH if commas else _QUICK]
        if not separators.comment(line)
    )
    return Notation.seen_in(row[k] for row in rows for k in layout.numeric if k < len(row))
