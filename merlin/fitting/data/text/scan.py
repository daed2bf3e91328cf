"""Reading the tables of a text: find a layout, cut its rows into columns, give those a type."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import filterfalse, takewhile, zip_longest

import numpy as np

from merlin.fitting.data import columns
from merlin.fitting.data.blocks import lists_settings, shape
from merlin.fitting.data.cells import Notation
from merlin.fitting.data.dataset import (
    FEWEST_ROWS,
    Contents,
    DataError,
    Dataset,
    Header,
    Keep,
    Reading,
    shown,
    spans,
)
from merlin.fitting.data.strings import Strings
from merlin.fitting.data.text import doubts, headings, implied_x, separators, tokens
from merlin.fitting.data.text.body import Body, Rules
from merlin.fitting.data.text.layout import Layout
from merlin.fitting.data.text.lines import Lines
from merlin.fitting.data.text.rows import Line
from merlin.fitting.data.text.survey import find_layout
from merlin.numerics.arrays import Indices

_QUICK, _THOROUGH = 256, 5000
"""The lines among which a table is sought: at first, and if it does not clearly begin there."""

_SAMPLE = 30  # rows that confirm the layout of a table which is shaped like the one before
_PREAMBLE = 500  # lines above a table that may hold its title and its settings
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def scan(blank: Dataset, lines: Lines, reading: Reading) -> Contents:
    """`blank` is an empty dataset, which says what to call the text and its lines."""
    declared = _DECLARATION.fullmatch("".join(lines[:1].texts()))
    word = reading.separator or (declared[1] if declared else None)
    if not word and reading.decimal in ("comma", ",") and _is_one_column(lines[:_QUICK].texts()):
        word = "space"
    separator = separators.chosen(word) if word else None
    scanner = _Scanner(blank, reading, separator, rules_for(lines, reading))
    scanner.read(lines)
    return Contents(scanner.tables, np.array(scanner.loose, int))


def rules_for(lines: Lines, reading: Reading) -> Rules:
    return Rules(Keep(reading.keep), len(lines.raw) >= tokens.LONG)


def fill(table: Dataset, body: Body, lines: Lines, notation: Notation) -> None:
    """Give an empty table the rows of a body."""
    _fill(table, body.columns(), body.rows + lines.number, notation)
    table.omissions = body.omissions()
    table.near_rows |= {lines.number + g.at: own for g in body.others if (own := g.numbers())}
    if 0 < len(long := body.long_rows()) < FEWEST_ROWS:
        table.notes.append(
            f"{table.source} has more fields on {table.noun} {spans(long + lines.number)} than on "
            "the others; the first are used, so check that no lines have run together"
        )


def _fill(table: Dataset, cells: list[Strings], places: Indices, notation: Notation) -> None:
    def doubt(row: int, why: str) -> str:
        where = f"{shown(table.source, 200)}, {table.noun} {places[row]}"
        return f"{where}: {why}; settle it with --decimal point or comma"

    table.columns, table.places = [columns.typed(one, notation, doubt) for one in cells], places


def _is_one_column(lines: Sequence[str]) -> bool:
    """Whether the commas that might separate numbers can all be decimal marks."""
    rows = [line.strip() for line in lines if re.match(r"\s*-?[0-9]", line)]
    return bool(rows) and all(map(doubts.LONE_DECIMAL.fullmatch, rows))


class _Scanner:
    """Reads the commonest shape in view as a table, after whatever tables stand above it."""

    def __init__(self, blank: Dataset, reading: Reading, separator: str | None, rules: Rules):
        self._blank, self._reading, self._separator, self._rules = blank, reading, separator, rules
        self._notations: dict[str, Notation] = {}
        self._above: list[tuple[int, str]] = []
        self._goes_on: tuple[bool, ...] = ()  # the shape of the last table, if such rows follow it
        self.tables: list[Dataset] = []
        self.loose: list[int] = []

    def read(self, lines: Lines, least_score: float = 0.0) -> None:
        layout, size = self._survey(lines)
        while len(lines):
            if layout is None or layout.score < least_score:
                self._pass(lines[:size])
                lines = lines[size:] if self.tables else lines[:0]
                layout, size = self._survey(lines)
                continue
            if self._reading.transpose:
                layout, size = self._survey(lines := self._read_as_it_stands(lines, layout))
                continue
            near = self._near_rows_above(lines, layout)
            kept = (line.at for line in near if self._rules.keep.has(lines.number + line.at))
            layout = replace(layout, start=min(kept, default=layout.start))
            self._read_above(lines[: layout.start])
            top, lines = lines.number, lines[layout.start :]
            table = self._new_table()
            table.near_rows = {top + g.at: g.numbers() for g in near if g.at < layout.start}
            if series := implied_x.read_series(table, lines, layout):
                self._pass(lines[: table.place_of(0) - lines.number])
                self.tables.append(table)
                layout, size = self._survey(lines := lines[series:])
            else:
                lines, layout, size = self._read_tables(table, lines, layout, top)
            least_score = max(least_score, 1.0)

    def _survey(self, lines: Lines) -> tuple[Layout | None, int]:
        """The layout of the next table, and the number of lines in which it was sought."""
        layout = find_layout(lines[:_QUICK].texts(), self._separator)
        unclear = layout is None or (layout.score < _QUICK / 2 and not self.tables)
        if len(lines) > _QUICK and unclear:
            return find_layout(lines[:_THOROUGH].texts(), self._separator), _THOROUGH
        return layout, _QUICK

    def _read_as_it_stands(self, lines: Lines, layout: Layout) -> Lines:
        """For a table that is to be transposed, whose header and rows of words are series too."""
        rows = [separators.split(text, layout.separator) for text in lines[:_THOROUGH].texts()]
        first = end = layout.start
        while first and separators.filled(rows[first - 1]) >= separators.filled(rows[end]):
            first -= 1
        while end < len(rows) and separators.filled(rows[end]) > 1:
            end += 1
        end = max(end, layout.start + 1)
        if end == _THOROUGH:
            raise DataError(f"{self._blank.source} has too many rows to transpose; choose --lines")
        own = [k for k in range(first, end) if not separators.is_remark(lines.text(k))]
        self._pass(lines[:first])
        table, notation = self._new_table(), self._notation(lines[layout.start :], layout)
        cells = zip_longest(*(rows[k] for k in own), fillvalue="")
        _fill(table, list(map(Strings, cells)), np.array(own) + lines.number, notation)
        self.tables.append(replace(table, apart=len(own) > 1))
        return lines[end:]

    def _near_rows_above(self, lines: Lines, layout: Layout) -> list[Line]:
        """The lines just above a table that have its width and some numbers, nearest first."""
        heads = {header.place for header in layout.headers if not header.of_numbers}
        taken = _last_line(self.tables[-1]) - lines.number if self.tables else -1
        places = takewhile(lambda k: k not in heads, range(layout.start - 1, max(taken, -1), -1))
        above = (Line.of(k, lines.text(k), layout) for k in places)
        written = (line for line in above if line.kind != "blank")
        return list(takewhile(lambda g: g.numbers() and len(g.as_kept()) == layout.width, written))

    def _read_above(self, lines: Lines) -> None:
        if len(lines) <= FEWEST_ROWS or all(map(separators.is_remark, lines.texts())):
            self._pass(lines)
            return
        inner = _Scanner(self._blank, self._reading, self._separator, self._rules)
        inner.read(lines, least_score=FEWEST_ROWS)
        self.tables += inner.tables
        self.loose += inner.loose
        self._above += _written(lines)

    def _pass(self, lines: Lines) -> None:
        passed = _written(lines)
        self.loose += [place for place, _ in passed]
        self._above = self._above[-_PREAMBLE:] + passed

    def _new_table(self) -> Dataset:
        table = self._blank.another()
        data = next((t for t in reversed(self.tables) if not lists_settings(t)), None)
        begin = _last_line(data) if data else 0
        table.preamble = [line for line in self._above[-_PREAMBLE:] if line[0] > begin]
        self._above = []
        return table

    def _read_tables(
        self, table: Dataset, lines: Lines, layout: Layout, top: int
    ) -> tuple[Lines, Layout | None, int]:
        """Read a table, and those that only empty lines part from it. Then survey the rest."""
        self._head(table, layout, top)
        notation = self._notation(lines, layout)
        guess = 2 * len(self.tables[-1]) + _SAMPLE if self.tables else _QUICK
        while True:
            body = Body.at_head(lines, layout, notation.mark, self._rules, guess)
            if len(body.rows):
                fill(table, body, lines, notation)
                if self._goes_on and not table.headers and len(table.columns) == len(self._goes_on):
                    table.shape = self._goes_on
                self._goes_on = () if body.sequel is None else shape(table)
                self._finish(table, lines[: min(body.end, _PREAMBLE)], layout)
            else:
                self._pass(lines[: body.end])
            if body.sequel is None or not body.is_bare or not len(body.rows):
                break
            table, lines, guess = self._new_table(), lines[body.sequel :], 2 * body.end + _SAMPLE
        lines = lines[body.end :]
        if body.sequel is None:
            return lines, *self._survey(lines)
        size = body.sequel - body.end + _SAMPLE
        return lines, find_layout(lines[:size].texts(), layout.separator), size

    def _head(self, table: Dataset, layout: Layout, top: int) -> None:
        end = _last_line(self.tables[-1]) if self.tables else 0
        headers = [header._replace(place=top + header.place) for header in layout.headers]
        table.headers = [header for header in headers if header.place > end]
        if layout.odd_header and top + layout.odd_header.place > end:
            table.odd_header = Header(layout.odd_header.cells, top + layout.odd_header.place)

    def _notation(self, lines: Lines, layout: Layout) -> Notation:
        if self._reading.decimal is not None:
            return Notation.chosen(self._reading.decimal)
        if layout.separator not in self._notations:
            for size in _QUICK, _THOROUGH:
                texts = filterfalse(separators.is_remark, lines[:size].texts())
                rows = (layout.values_in(separators.split(s, layout.separator)) for s in texts)
                notation = Notation.seen_in(cell for row in rows for cell in row)
                commas = lines[:_THOROUGH].held('"' if layout.separator == "," else ",")
                if notation.mark != "." or notation.grouped or not commas:
                    break
            self._notations[layout.separator] = notation
        return self._notations[layout.separator]

    def _finish(self, table: Dataset, head: Lines, layout: Layout) -> None:
        table.notes += doubts.of_text(table, layout, head.texts(), self._reading)
        if not layout.is_named:
            _add_legend(table)
            labels = [column for column in table.columns if columns.is_label(column)]
            for column in labels if sum(shape(table)) - len(labels) > 1 else ():
                column.aside = True
        implied_x.note_settings(table, layout)
        self.tables.append(table)
        if lists_settings(table):  # they describe the next table
            self._above = table.preamble + _written(head)


def _written(lines: Lines) -> list[tuple[int, str]]:
    return [(k, text) for k, text in enumerate(lines.texts(), lines.number) if text.strip()]


def _last_line(table: Dataset) -> int:
    """Rows with no number at the foot of a table may be the header of the next."""
    has_numbers = np.isfinite([c.values[-_SAMPLE:] for c in table.columns]).sum(axis=0) > 0
    return table.place_of(len(table) - 1 - int(has_numbers[::-1].argmax()))


def _add_legend(table: Dataset) -> None:
    count = sum(column.is_numeric or any(column.texts) for column in table.columns)
    if legend := headings.from_legend(table.preamble, count):
        entries = range(legend.place, legend.place + count)
        table.headers = [legend, *(h for h in table.headers if h.place not in entries)]
