"""Tables whose series run along the rows."""

from dataclasses import replace
from itertools import takewhile

import numpy as np

from merlin.fitting.data.cells import NUMBER, Notation, kind
from merlin.fitting.data.columns import typed
from merlin.fitting.data.dataset import Dataset, Header
from merlin.fitting.data.strings import Strings


def transposed(table: Dataset) -> Dataset:
    """Each line of headings and each row is a column, and the labels that lead it are its name."""
    width = len(table.columns)
    above = {h.place: (*h.cells, *[""] * width)[:width] for h in table.headers}
    stack = takewhile(above.__contains__, range(max(above, default=0), -3, -1))
    heads = [above[place] for place in sorted(stack)]
    lines = [*heads, *zip(*(column.words() for column in table.columns), strict=True)]
    labels = len(list(takewhile(lambda c: not c.is_numeric and not c.is_time, table.columns[:-1])))
    corner = [line[0] for line in heads if any(kind(cell) == NUMBER for cell in line[1:])]
    labels = labels or int(any(kind(cell) != NUMBER for cell in corner))
    filled = [k for k in range(labels, width) if any(line[k] for line in lines)]
    doubt = next((column.doubt for column in table.columns if column.doubt), None)
    columns = []
    for number, line in enumerate(lines):
        cells = [line[k] for k in filled]
        notation = Notation.seen_in(cells) if number < len(heads) else Notation()
        columns.append(typed(Strings(cells), notation, lambda _, why: f"{table.source}: {why}"))
        columns[-1].doubt = doubt or columns[-1].doubt
    names = [next(filter(None, reversed(line[:labels])), "") for line in lines]
    is_named = bool(labels) and all(kind(name) != NUMBER for name in names)
    headers = [Header((names[0] or "x", *names[1:]), firm=is_named)] if labels else []
    return replace(
        table.another(table.apart), columns=columns, headers=headers, title=table.title,
        noun="column", places=np.array(filled, int) + 1,
    )  # fmt: skip
