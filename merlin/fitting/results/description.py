"""What was understood of a data file, before any model has chosen among its tables and columns."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from merlin.fitting.data import blocks, doubts
from merlin.fitting.data.choice import naming_for
from merlin.fitting.data.dataset import DataError, Dataset, shown
from merlin.fitting.data.naming import Naming
from merlin.fitting.data.selection import Selection
from merlin.fitting.results.report import account_lines
from merlin.reports.lines import Line, aligned, warning
from merlin.reports.report import Report

JSON_FORMAT = 1

_MOST_COLUMNS = 30
_MOST_BLOCKS = 20


class Description(Report):
    """`print` shows it, and `as_dict()` gives what `merlin data --json` prints."""

    def __init__(self, dataset: Dataset, names: Sequence[str] | None = None) -> None:
        self._dataset, self._names = dataset, names

    def as_dict(self) -> dict[str, Any]:
        tables = [
            {"block": number, "title": naming.dataset.title}
            | Selection(naming).account().as_dict()
            | {"columns": [_column(naming, k) for k in range(naming.row_index)]}
            | {"doubts": _doubts(naming)}
            for number, naming in enumerate(self._namings(), 1)
        ]
        return {"format": JSON_FORMAT, "source": self._dataset.source, "blocks": tables}

    def _lines(self) -> Iterator[Line]:
        found = self._dataset.blocks
        if len(found) < 2:
            naming = next(self._namings())
            yield from account_lines(Selection(naming).account(), "read")
            yield from _table_lines(naming)
            return
        yield Line(
            f"{shown(self._dataset.source, 200)}: {len(found):,} blocks. A formula's names choose "
            "among them, or --block does."
        )
        before = None
        for number, naming in zip(range(1, _MOST_BLOCKS + 1), self._namings(), strict=False):
            table = naming.dataset
            title = f' "{shown(table.title, 60)}"' if table.title else ""
            sheet = f" of sheet {shown(table.sheet)}" if table.sheet else ""
            rows = f"{len(table):,} row{'s' * (len(table) > 1)}"
            yield Line(f"block {number}{title}: {rows} ({blocks.extent(table)}{sheet})", "heading")
            _, *left_out = account_lines(Selection(naming).account())
            yield from (line for line in left_out if line.style == "warning")
            names = [naming.name(k) for k in range(naming.row_index)]
            yield from _table_lines(naming, briefly=names == before)
            before = names
        if len(found) > _MOST_BLOCKS:
            yield Line(f"and {len(found) - _MOST_BLOCKS:,} more; --block N shows one")

    def _namings(self) -> Iterator[Naming]:
        found = self._dataset.blocks
        for table in found if len(found) > 1 else [self._dataset]:
            names = self._names and self._names[: len(table.columns) if found[1:] else None]
            yield naming_for(table, (), names)


def _table_lines(naming: Naming, briefly: bool = False) -> Iterator[Line]:
    count = 0 if briefly else naming.row_index
    columns = [_column(naming, k) for k in range(min(count, _MOST_COLUMNS))]
    rows = [_column_words(c) for c in columns if c["heading"] or c["holds"] != "empty"]
    yield from (Line(text, verbatim=True) for text in (aligned(rows, "><<<<") if rows else ()))
    if count > _MOST_COLUMNS:
        yield Line(f"  and {count - _MOST_COLUMNS:,} more columns")
    header = naming.header
    if count and header and not header.firm and header.place > 0:
        place = f"{naming.dataset.noun} {header.place}"
        yield Line(f"  the names are from {place}; x, y and c1, c2, ... go by position", "faint")
    yield from map(warning, _doubts(naming))


def _column(naming: Naming, index: int) -> dict[str, Any]:
    column = naming.dataset.columns[index]
    kind = "numbers" if column.is_numeric else "text" if any(column.texts) else "empty"
    if column.doubt or index in naming.timed:
        try:
            kind, column = "times", naming.column(index)
        except DataError:
            kind = "in doubt"
    finite = column.values[np.isfinite(column.values) & (kind != "in doubt")]
    return {
        "number": index + 1,
        "name": naming.spelling(index),
        "heading": naming.heading(index),
        "unit": naming.unit(index),
        "holds": kind,
        "least": float(finite.min()) if len(finite) else None,
        "greatest": float(finite.max()) if len(finite) else None,
        "missing": len(column.values) - len(finite) if len(finite) else 0,
        "note": column.remark or (_sample(naming, index) if kind == "text" else ""),
    }


def _sample(naming: Naming, index: int) -> str:
    return f'such as "{shown(next(iter(naming.dataset.columns[index].texts))[1])}"'


def _column_words(column: dict[str, Any]) -> tuple[str, ...]:
    least, greatest, missing = column["least"], column["greatest"], column["missing"]
    extent = column["holds"] if least is None else f"{least:.6g} to {greatest:.6g}"
    notes = ", ".join(filter(None, (f"{missing:,} missing" * bool(missing), column["note"])))
    return str(column["number"]), column["name"], column["unit"], extent, notes


def _doubts(naming: Naming) -> list[str]:
    found, refusals = list(naming.dataset.notes), []
    for k, column in enumerate(naming.dataset.columns[:_MOST_COLUMNS]):
        if column.is_numeric or k in naming.timed:
            try:
                values = naming.column(k).values
            except DataError as doubt:
                refusals.append(str(doubt))
                continue
            if len(finite := values[np.isfinite(values)]):
                found += doubts.of_column(naming.name(k), finite)
    found += doubts.of_order(naming, lambda values: values)
    firm = naming.header and (naming.header.firm or naming.dataset.axis is not None)
    if not refusals and (not firm or naming.row_index == 1):
        naming = Naming(naming.dataset, None)
        x = next(iter(naming.matches("x")), naming.implied_x)
        found += doubts.of_x(naming, x) if x is not None else ()
    return found + refusals[:1]
