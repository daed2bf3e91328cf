"""JCAMP-DX spectra, after McDonald and Wilks, Appl. Spectrosc. 42, 151 (1988).

A file is a list of records, each begun by ##LABEL=. A table is either pairs, (XY..XY), or lines of
one x and many y, (X++(Y..Y)). Version 5 adds NTUPLES, whose pages share one description.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from merlin.fitting.data.cells import Notation
from merlin.fitting.data.dataset import Column, Contents, DataError, Dataset, Header, Reading, shown
from merlin.fitting.data.text import asdf
from merlin.numerics.arrays import Vector

_RECORD = re.compile(r"\s*##([^=]*)=(.*)")
_TABLES = ("XYDATA", "XYPOINTS", "PEAKTABLE", "PEAKASSIGNMENTS", "RADATA", "DATATABLE")
_OF_A_SPECTRUM = ("NPOINTS", "FIRSTY", "XFACTOR", "YFACTOR")
_PACKED = re.compile(r"\((\w+)\+\+\((\w+)\.\.")
_PAIRS = re.compile(r"\(([A-Z]{2,4})(?:\.\.\1)?\)")
_COMMA_AND_BLANK = re.compile(r"[0-9],[0-9]+,\s")
_ASSIGNMENT = re.compile(r"(?:^|(?<=\)))\s*\(([^()<]*)")
_CHECK = 0.02  # of FIRSTY, which is often written with few digits
_LISTS = {"UNITS": "{}UNITS", "FIRST": "FIRST{}", "LAST": "LAST{}", "FACTOR": "{}FACTOR"}


@dataclass
class _Record:
    label: str
    value: str
    place: int
    lines: list[tuple[int, str]] = field(default_factory=list)


def is_jcamp(lines: list[str]) -> bool:
    first = next((line for line in lines if line.strip()), "")
    return bool(re.match(r"\s*##\s*(TITLE|JCAMP.?DX)\s*=", first, re.IGNORECASE))


def read_jcamp(blank: Dataset, lines: list[str], reading: Reading) -> Contents:
    tables: list[Dataset] = []
    settings: dict[str, str] = {}
    for record in _records(lines):
        if record.label == "TITLE":
            settings = {}
        settings[record.label] = record.value
        if record.label not in (*_TABLES, "TITLE", "PAGE"):  # a value may run on over lines
            settings[record.label] += "".join(text for _, text in record.lines)
        if record.label in _TABLES and record.lines:
            table = blank.another(apart=True)
            table.title = shown(settings.get("PAGE") or settings.get("TITLE", ""), 80)
            _Table(table, record, settings, reading).read()
            tables.append(table)
            if record.label in ("XYDATA", "RADATA"):  # they do not hold for a list of its peaks
                settings = {k: v for k, v in settings.items() if k not in _OF_A_SPECTRUM}
    used = {place for table in tables for place in np.unique(table.row_places).tolist()}
    loose = [k for k, line in enumerate(lines, 1) if line.strip() and k not in used]
    return Contents([table for table in tables if len(table)], np.array(loose, int))


def _records(lines: list[str]) -> Iterator[_Record]:
    record = _Record("", "", 0)
    for place, line in enumerate(lines, 1):
        text = line.partition("$$")[0].strip()
        if match := _RECORD.match(text):
            yield record
            record = _Record(re.sub(r"[-\s/_]", "", match[1]).upper(), match[2].strip(), place)
        elif text:
            record.lines.append((place, text))
    yield record


class _Table:
    def __init__(
        self, table: Dataset, record: _Record, settings: dict[str, str], reading: Reading
    ) -> None:
        self._table, self._record, self._settings = table, record, dict(settings)
        self._where = f"{table.source}, line {record.place}"
        numbers = (settings.get(label, "") for label in ("FIRSTX", "LASTX", "DELTAX", "YFACTOR"))
        self._commas = (
            reading.decimal in ("comma", ",")
            if reading.decimal
            else any("," in value for value in numbers)
            or any(_COMMA_AND_BLANK.search(text) for _, text in record.lines[:20])
        )

    def read(self) -> None:
        form = self._record.value.replace(" ", "").upper()
        packed, pairs = _PACKED.match(form), _PAIRS.match(form)
        symbols = packed.groups() if packed else tuple(pairs[1]) if pairs else ()
        if not symbols:
            raise DataError(f"{self._where}: a JCAMP-DX table of the form {shown(form)} is unknown")
        self._restate_settings(symbols)
        columns = self._packed() if packed else self._pairs(symbols)
        names = ("x", "y", *map(str.lower, symbols[2:]))[: len(columns)]
        self._scale(columns[1].values)
        units = tuple(self._settings.get(f"{name.upper()}UNITS", "") for name in names)
        self._table.columns, self._table.headers = columns, [Header(names, -1, False, units)]
        count = self._number("NPOINTS", len(self._table))
        if count != len(self._table):
            self._doubt(
                f"the table has {len(self._table):,} points, but its header says {count:,.0f}"
            )

    def _doubt(self, fault: str) -> None:
        self._table.notes.append(f"{self._where}: {fault}; the file may be cut short or damaged")

    def _scale(self, y: Vector) -> None:
        """Apply the factor, which FIRSTY checks."""
        first, factor = self._number("FIRSTY"), self._number("YFACTOR", 1.0)
        is_unscaled = first in y[:1]
        y *= factor
        if not first or is_unscaled or not np.isfinite(y).any():
            return
        slack = abs(factor) + _CHECK * abs(first)
        if first < np.nanmin(y) - slack or first > np.nanmax(y) + slack:
            self._doubt(f"the first y is {y[0]:g}, but FIRSTY says {first:g}")

    def _restate_settings(self, symbols: tuple[str, ...]) -> None:
        """Give the records of RADATA, and the lists of NTUPLES, the labels of a plain spectrum."""
        settings = self._settings
        known = [symbol.strip().upper() for symbol in settings.get("SYMBOL", "").split(",")]
        for axis, symbol in zip("XY", symbols, strict=False):
            lists = _LISTS | ({"VARDIM": "NPOINTS"} if "NPOINTS" not in settings else {})
            for label, plain in lists.items():
                values = dict(zip(known, settings.get(label, "").split(","), strict=False))
                own = settings.get(plain.format(symbol), "") * (self._record.label == "RADATA")
                if value := values.get(symbol, own).strip():
                    settings[plain.format(axis)] = value

    def _number(self, label: str, default: float = math.nan) -> float:
        """A factor that is given and cannot be read is refused, since the data rest on it."""
        text = self._settings.get(label, "")
        value = Notation(strict=True).read("".join(text.split()).replace(",", ".").rstrip(";"))
        if math.isnan(value) and text.strip(" ?") and "FACTOR" in label:
            raise DataError(f"{self._where}: its {label} is {shown(text)}, which is not a number")
        return default if math.isnan(value) else value

    def _texts(self) -> list[tuple[int, str]]:
        if not self._commas:
            return self._record.lines
        return [(k, re.sub(r"(?<=[0-9]),(?=[0-9])", ".", text)) for k, text in self._record.lines]

    def _pairs(self, symbols: tuple[str, ...]) -> list[Column]:
        """A multiplicity (M) and an assignment (A) are words, and are not read."""
        width = 2 + sum(symbol not in "MA" for symbol in symbols[2:])
        values: list[float] = []
        places: list[int] = []
        for place, text in self._texts():
            words = re.findall(r"[^\s,;()]+", text)
            if self._record.label == "PEAKASSIGNMENTS":
                peaks = ([*peak.split(","), "", ""][:width] for peak in _ASSIGNMENT.findall(text))
                words = [word.strip() or "?" for peak in peaks for word in peak]
            elif "M" in symbols:
                words = [word for word in words if not word.isalpha()]
            try:
                values += [math.nan if word == "?" else float(word) for word in words]
            except ValueError:
                words = [""]
            if len(words) % width:
                raise DataError(
                    f"{self._table.source}, line {place}: {shown(text)} is not numbers in groups "
                    f"of {width}; --decimal or --lines may settle it"
                )
            places += [place] * (len(words) // width)
        self._table.places = np.array(places, int)
        columns = [Column(np.array(values[k::width])) for k in range(width)]
        columns[0].values *= self._number("XFACTOR", 1.0)
        return columns

    def _packed(self) -> list[Column]:
        found = asdf.decode(self._texts(), self._table.source, self._number("NPOINTS"))
        self._table.places, count = np.array(found.places, int), len(found.y)
        if found.failed_check:
            self._table.notes.append(
                f"{self._table.source}, line {found.failed_check}: the first value does not repeat "
                "the last of the line before, as it must; the file may be damaged"
            )
        first, last = self._number("FIRSTX"), self._number("LASTX")
        step = (last - first) / max(self._number("NPOINTS", count) - 1, 1)
        if math.isnan(step):  # the x at the head of each line must serve
            (_, head), (row, end) = found.heads[0], found.heads[-1]
            factor = self._number("XFACTOR", 1.0)
            first = head * factor
            step = (end - head) * factor / row if row else self._number("DELTAX")
        if math.isnan(step):
            raise DataError(f"{self._where}: x is unknown, as FIRSTX, LASTX and DELTAX are missing")
        self._check_heads(found, step)
        return [Column(first + step * np.arange(count)), Column(np.array(found.y))]

    def _check_heads(self, found: asdf.Ordinates, step: float) -> None:
        """The x that begins each line shows one that is lost or out of place. It is rounded."""
        counts, strides = np.diff(np.array(found.heads), axis=0).T
        factor = self._number("XFACTOR", 1.0)
        slack = abs(step) * (counts / 2 + 1) + abs(factor)
        if (np.abs(strides * factor - step * counts) > slack).any():
            self._doubt("the x that begin its lines do not run evenly from FIRSTX to LASTX")
