"""LabVIEW's measurement files (.lvm), after National Instruments' specification.

A file header is followed by segments. Each may have a header of its own, which says for each
channel where x starts and how it steps, and then has a line of names and the rows.
"""

import re
from itertools import pairwise

import numpy as np

from merlin.fitting.data.blocks import stacked
from merlin.fitting.data.cells import Notation, is_number
from merlin.fitting.data.dataset import Column, Contents, Dataset, Header, Reading
from merlin.fitting.data.text.body import Body
from merlin.fitting.data.text.layout import Layout
from merlin.fitting.data.text.lines import Lines
from merlin.fitting.data.text.scan import fill, rules_for
from merlin.fitting.data.text.separators import Cells

_NAMES = "X_Value"
_ESCAPE = re.compile(r"\\([0-9A-F]{2})")


def is_labview(lines: list[str]) -> bool:
    return "".join(lines[:1]).startswith("LabVIEW Measurement")


def read_labview(blank: Dataset, lines: list[str], reading: Reading) -> Contents:
    declared = next((line for line in lines[:50] if line.startswith("Separator")), "")
    separator = declared[9] if declared[9:10] in (",", ";") else "\t"
    lines = _without_special_blocks(lines)
    heads = [k for k, line in enumerate(lines) if line.startswith(_NAMES + separator)]
    tables: list[Dataset] = []
    loose: list[int] = []
    top = 0
    for head, following in pairwise([*heads, len(lines)]):
        end = _end_of_rows(lines, head, following, separator)
        tags = {row[0]: row for line in lines[top:head] if (row := line.split(separator))}
        names = [_ESCAPE.sub(lambda m: chr(int(m[1], 16)), c) for c in lines[head].split(separator)]
        table = blank.another(apart=True)
        rows = Lines.of("\n".join(lines[head + 1 : end]), number=head + 2)
        _read_rows(table, rows, names, separator, reading)
        if len(table):
            table.headers = [Header(tuple(names), head + 1, False, _units(names, tags))]
            table.is_declared = True
            _complete_x(table, tags)
            tables.append(table)
        loose += [k + 1 for k in range(top, head + 1) if lines[k].strip()]
        top = end
    if len(tables) > 1 and all(_continues(*pair) for pair in pairwise(tables)):
        tables = [stacked(tables)]
    return Contents(tables, np.array(loose, int))


def _without_special_blocks(lines: list[str]) -> list[str]:
    """The lines, with those that only their writer understands made comments."""
    kept, special = [], False
    for line in lines:
        special |= line.startswith("***Start_Special***")
        kept.append("#" if special else line)
        special &= not line.startswith("***End_Special***")
    return kept


def _end_of_rows(lines: list[str], head: int, following: int, separator: str) -> int:
    """Where the next segment's header begins. Its lines begin with a tag, and rows do not."""
    end = following
    if end < len(lines):
        while end > head + 1 and _is_tag(lines[end - 1].partition(separator)[0]):
            end -= 1
    return end


def _is_tag(cell: str) -> bool:
    return bool(cell) and not is_number(cell)


def _read_rows(
    table: Dataset, lines: Lines, names: Cells, separator: str, reading: Reading
) -> None:
    sample = [line.split(separator)[: len(names)] for line in lines[:300].texts()]
    numeric = {
        k for row in sample for k, c in enumerate(row) if names[k] != "Comment" and is_number(c)
    }
    layout = Layout(separator, 0, len(names), tuple(sorted(numeric)) or (0,))
    # LabVIEW never groups thousands, so any comma in a number is its decimal mark.
    commas = any("," in row[k] for row in sample for k in numeric if k < len(row))
    notation = Notation.chosen(reading.decimal or ("comma" if commas else "point"))
    body = Body(lines, layout, notation.mark, rules_for(lines, reading)._replace(whole=True))
    fill(table, body, lines, notation)


def _units(names: Cells, tags: dict[str, Cells]) -> tuple[str, ...]:
    units, dimension = tags.get("Y_Unit_Label", []), tags.get("X_Dimension", ["", ""])[1:2]
    x_unit = "".join(tags.get("X_Unit_Label", [])[1:2]) or ("s" if dimension == ["Time"] else "")
    return tuple(
        x_unit if name == _NAMES else "".join(units[k : k + 1]).strip()
        for k, name in enumerate(names)
    )


def _complete_x(table: Dataset, tags: dict[str, Cells]) -> None:
    """X_Value is the time of the first channel. It is x unless two channels can be x and y."""
    names, columns = table.headers[0].cells, table.columns
    rows = zip(tags.get("X0", []), tags.get("Delta_X", []), columns, strict=False)
    read = Notation(strict=True).read
    given = [(read(x.replace(",", ".")), read(dx.replace(",", ".")), c) for x, dx, c in rows]
    clocks = [clock for clock in given if np.isfinite(clock[:2]).all()]
    for start, step, column in clocks if names.count(_NAMES) == 1 else ():
        if (start, step) != clocks[0][:2]:
            column.caution = (
                f"was not sampled at the times in {_NAMES}; "
                f"write ({start:.10g} + {step:.10g}*(row() - 1)) for its x"
            )
    if columns[0].is_numeric:
        table.axis = 0 if names.count(_NAMES) == 1 else None
        return
    if not clocks:
        lack = f"{table.source} gives no X0 and Delta_X"
        columns[0].doubt = f"{lack}, so {_NAMES} is unknown; row() counts the rows"
        return
    channels = sum(column.is_numeric for column in columns)
    columns[0] = Column.evenly(*clocks[0][:2], len(table))
    columns[0].aside = channels > 1
    table.axis = 0


def _continues(before: Dataset, after: Dataset) -> bool:
    same = before.headers[0].cells == after.headers[0].cells
    same &= len(before.columns) == len(after.columns)
    return same and bool(after.columns[0].values[0] > before.columns[0].values[-1])
