"""Tables whose series run along the rows."""

from dataclasses import replace

from merlin.fitting.data.arrays import read_columns
from merlin.fitting.data.dataset import Dataset, Header
from merlin.fitting.data.naming import Naming


def transposed(table: Dataset) -> Dataset:
    """The header becomes the first column, and a first column of labels the header."""
    naming = Naming(table, next((h for h in table.headers if h.firm), None))
    columns = [naming.texts(k).tolist() for k in range(len(table.columns))]
    if naming.header:
        columns = [[naming.heading(k), *cells] for k, cells in enumerate(columns)]
    headers = [] if table.columns[0].is_numeric else [Header(tuple(columns.pop(0)))]
    turned = read_columns(table.source, tuple(zip(*columns, strict=True)))
    return replace(turned, headers=headers, times=table.times, sheet=table.sheet)
