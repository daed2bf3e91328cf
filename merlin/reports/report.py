"""What gives a result its printed form and its form in a notebook."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from merlin.errors import MerlinError
from merlin.reports.lines import Line


class Report:
    def _lines(self) -> Iterable[Line]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(line.text for line in self._lines())

    def _repr_html_(self) -> str:
        from merlin.reports.markup import as_html

        return as_html(self._lines(), scroll=True)


def lines_of(report: Report) -> list[Line]:
    return list(report._lines())


def json_ready(value: Any) -> Any:
    """The value in JSON's own types, with null for NaN and the infinities."""
    if isinstance(value, Mapping):
        return {str(key): json_ready(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return str(value) if isinstance(value, str) else value  # an enumeration becomes its word


def data_frame(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> Any:
    """A pandas DataFrame, indexed by the first column."""
    try:
        import pandas
    except ImportError:
        raise MerlinError("a data frame needs pandas; `pip install pandas` installs it") from None
    index = pandas.Index([row[0] for row in rows], name=headings[0])
    return pandas.DataFrame([row[1:] for row in rows], index=index, columns=headings[1:])
