"""The values of its predictors at which a fitted model is asked for a prediction."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from merlin.fitting.data.arrays import column_of, read_columns
from merlin.fitting.data.choice import naming_for
from merlin.fitting.data.dataset import Column, DataError


def predictor_values(
    given: Sequence[Any], wanted: Sequence[str], optional: Collection[str] = ()
) -> Sequence[Any]:
    """Arrays of one shape, from an argument for each predictor or from a table that names them.

    The `optional` ones come last, and are NaN if they are left out.
    """
    if wanted and len(given) == 1 and _is_table(given[0]):
        given = _from_table(given[0], wanted, optional)
    given = [*given, *(np.nan for name in wanted[len(given) :] if name in optional)]
    if len(given) != len(wanted):
        raise DataError(f"the model takes these predictors, in order: {', '.join(wanted)}")
    return np.broadcast_arrays(*map(_numbers, wanted, given))


def _is_table(data: Any) -> bool:
    """A frame of one column, or of numbered ones, is an array of values like any other."""
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return True
    headings = list(getattr(data, "columns", ()))
    return len(headings) > 1 and any(isinstance(heading, str) for heading in headings)


def _from_table(table: Any, wanted: Sequence[str], optional: Collection[str]) -> list[Any]:
    naming = naming_for(read_columns("the table", table), wanted)
    found = naming.resolve(wanted) if naming.header else {}
    if missing := [name for name in wanted if name not in {*found, *optional}]:
        raise DataError(f"the table has no column {missing[0]}, which the model needs")
    return [_undated(n, naming.column(found[n])) if n in found else np.nan for n in wanted]


def _numbers(name: str, values: Any) -> Any:
    if (array := np.asarray(values)).dtype.kind in "mM":
        return _undated(name, column_of(array.ravel(), name)).reshape(array.shape)
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be numbers, not {values!r:.40}") from None


def _undated(name: str, column: Column) -> Any:
    """New dates would be counted from their own first, and not from that of the fitted data."""
    if column.is_time:
        raise DataError(
            f"{name} holds dates or times; give it in seconds since the origin "
            "that the fit's report names"
        )
    return column.values
