"""Tables whose series run along the rows."""

from dataclasses import replace
from itertools import takewhile

import numpy as np

from merlin.fitting.data.cells import NUMBER, Notation, is_number, kind
from merlin.fitting.data.columns import typed
from merlin.fitting.data.dataset import Column, Dataset, Header
from merlin.fitting.data.strings import Strings


def transposed(table: Dataset) -> Dataset:
    """Each row, and any header, becomes a column. The labels that lead a row are its name."""
    heads = [header.cells for header in table.headers[:1]]
    rows = [*heads, *zip(*map(Column.words, table.columns), strict=True)]
    labels = len(list(takewhile(lambda c: not (c.is_numeric or c.is_time), table.columns[:-1])))
    has_corner = kind(rows[0][0]) != NUMBER and any(map(is_number, rows[0]))
    labels = labels or int(has_corner)
    kept = [k for k in range(labels, len(table.columns)) if any(row[k] for row in rows)]
    cells = ([row[k] for k in kept] for row in rows)
    columns = [typed(Strings(own), Notation.seen_in(own), lambda _, why: why) for own in cells]
    for column in columns:
        column.doubt = next((c.doubt for c in table.columns if c.doubt), column.doubt)
    names = [next(filter(None, reversed(row[:labels])), "") for row in rows]
    is_named = not any(map(is_number, names))
    headers = [Header((names[0] or "x", *names[1:]), firm=is_named)] if labels else []
    turned = replace(table.another(), columns=columns, headers=headers, title=table.title)
    return replace(turned, noun="column", places=np.array(kept, int) + 1)
