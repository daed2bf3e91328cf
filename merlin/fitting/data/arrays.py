"""Data that is already in columns: NumPy files, mappings, data frames and arrays."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from merlin.fitting.data.cells import Notation
from merlin.fitting.data.columns import typed
from merlin.fitting.data.dataset import Column, DataError, Dataset, Header
from merlin.fitting.data.strings import Strings, spelled

_MOST_COLUMNS_AS_ROWS = 20


@dataclass(kw_only=True)
class ComplexColumn(Column):
    """`values` are the real parts of the `whole`. Its `doubt` stops any use as real numbers."""

    whole: Any


class _Stamps(Strings):
    """Dates, spelled as pandas writes them, and only on demand."""

    def words(self) -> list[str]:
        return [s.replace("T", " ") * (s != "NaT") for s in self._items.astype(str).tolist()]


def read_columns(source: str, data: Any) -> Dataset:
    """A dataset that shares its memory with `data` wherever that holds doubles."""
    if isinstance(data, list):
        data = (data,)
    elif hasattr(data, "to_frame"):  # a lone column of pandas or Polars
        data = data.to_frame() if data.name or hasattr(data, "iloc") else (data,)
    if hasattr(data, "iloc"):
        return _from_frame(source, data)
    names = getattr(getattr(data, "dtype", None), "names", None)
    if names is None and (isinstance(data, Mapping) or hasattr(data, "columns")):
        names = list(getattr(data, "column_names", None) or getattr(data, "columns", data))
    if names is not None:
        return _dataset(source, [data[name] for name in names], _headings(names))
    if isinstance(data, tuple):
        return _dataset(source, list(data), None)
    if not isinstance(data, np.ndarray):
        raise DataError(
            "data must be a path, a mapping of columns, a data frame, an array or a tuple (x, y), "
            f"not {data!r:.40}"
        )
    return _from_array(source, data)


def aligned(values: Any, dataset: Dataset, noun: str) -> Any:
    """Values that were given for each row of a table in memory, at the rows that it kept."""
    values, kept = _reindexed(values, dataset.index, noun), dataset.places
    is_in_memory = dataset.noun == "row" and not dataset.sheet
    totals = sum(len(omission.places) for omission in dataset.omissions) * is_in_memory
    if totals and kept is not None and np.shape(values) == (len(dataset) + totals,):
        return np.asanyarray(values)[kept - 1]
    return values


def _reindexed(values: Any, index: Any, noun: str) -> Any:
    """A pandas Series in the order of the data's `index`. Other values go by position."""
    if index is None or not hasattr(values, "iloc") or values.index.equals(index):
        return values
    if values.index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    if _counts_rows(values.index) or _counts_rows(index):
        return values
    raise DataError(
        f"the index of {noun} does not match that of the data; to pair their rows in order, "
        "give its .to_numpy()"
    )


def _counts_rows(index: Any) -> bool:
    return index.names == [None] and np.array_equal(index, np.arange(len(index)))


def _headings(names: Sequence[Any]) -> list[str] | None:
    words = [" ".join(map(str, n)).strip() if isinstance(n, tuple) else n for n in names]
    return list(map(str, words)) if any(isinstance(word, str) for word in words) else None


def _from_frame(source: str, frame: Any) -> Dataset:
    """The index is a column too. It comes last, so that the others keep their numbers."""
    given, names = [frame.iloc[:, k] for k in range(frame.shape[1])], _headings(frame.columns)
    count, index = len(given), frame.index
    for k, name in enumerate(index.names):
        level = index.get_level_values(k)
        is_data = name is not None or level.dtype.kind not in "iu"
        if is_data and (names or count == 1) and str(name or "index") not in (names or ()):
            given, names = [*given, level], [*(names or ["y"]), str(name or "index")]
    dataset = _dataset(source, given, names)
    if len(given) == count + 1 and (count == 1 or index.name is None):
        last = dataset.columns[count]
        dataset.axis = count if last.is_numeric or last.is_time else None
    elif count == len(given) == 1 and not _counts_rows(index):
        dataset.notes.append(
            f"the index of {source} is not used; give it a name to make it a column"
        )
    return replace(dataset, index=index)


def _from_array(source: str, array: Any) -> Dataset:
    if array.ndim not in (1, 2):
        raise DataError(f"{source} has the shape {array.shape}, but a table has rows and columns")
    table = array[:, np.newaxis] if array.ndim == 1 else array
    wide = len(table) < table.shape[1] and len(table) <= _MOST_COLUMNS_AS_ROWS
    dataset = _dataset(source, list(table if wide else table.T), None)
    if wide:
        dataset.notes.append(
            f"{source} has the shape {array.shape}, so each of its rows is taken as a column; "
            "transpose it if that is wrong"
        )
    return dataset


def _dataset(source: str, given: list[Any], names: list[str] | None) -> Dataset:
    labels = names or [f"c{k}" for k in range(1, len(given) + 1)]
    index = next((values.index for values in given if hasattr(values, "iloc")), None)
    pairs = zip(given, labels, strict=True)
    columns = [column_of(_reindexed(values, index, label), label) for values, label in pairs]
    length = max((len(column.values) for column in columns), default=0)
    if not length:
        raise DataError(f"{source} is empty")
    for column, values, label in zip(columns, given, labels, strict=True):
        if np.isscalar(values):
            vars(column).update(vars(column.take(np.zeros(length, int))))
        elif len(column.values) != length:
            counts = f"{len(column.values)} values, but another has {length}"
            raise DataError(f"column {label} has {counts}")
    return Dataset(source, columns, [Header(tuple(names))] if names else [], index=index)


def column_of(values: Any, label: str) -> Column:
    try:
        array = np.atleast_1d(np.asanyarray(values).squeeze())
    except ValueError:
        raise DataError(f"column {label} is not a flat list of numbers") from None
    if array.ndim != 1:
        raise DataError(f"column {label} has the shape {array.shape}; give it one dimension")
    if array.dtype.kind in "biuf":
        return Column(np.asarray(np.ma.filled(array.astype(float, copy=False), math.nan)))
    if array.dtype.kind == "c":
        doubt = f"column {label} is complex, so only the fitted side and sigma may use it"
        whole = np.asarray(np.ma.filled(array.astype(complex), math.nan))
        values = np.where(np.isfinite(whole), whole.real, abs(whole))
        return ComplexColumn(values, doubt=doubt, whole=whole)
    if array.dtype.kind in "mM":
        return _seconds(array)
    cells = [_as_text(item) for item in array.tolist()]
    notation = Notation.seen_in(cells[:5000])
    return typed(Strings(cells), notation, lambda _, why: f"in column {label}, {why}; give numbers")


def _seconds(times: Any) -> Column:
    """NumPy's durations as they are, and its dates from the first."""
    times = times.astype("M8[s]") if times.dtype in ("M8[Y]", "M8[M]") else times
    known = times[~np.isnat(times)]
    if times.dtype.kind == "m" or not len(known):
        return Column(times.astype("m8[ns]") / np.timedelta64(1, "s"), remark="seconds")
    origin = np.datetime_as_string(known[0], unit="auto")
    units = (u for u in ("D", "s", "ms", "us") if (known.astype(f"M8[{u}]") == known).all())
    written = _Stamps(times.astype(f"M8[{next(units, 'ns')}]"))
    seconds = (times - known[0]) / np.timedelta64(1, "s")
    return Column(seconds, written, remark=f"seconds since {origin}", is_time=True)


def _as_text(item: Any) -> str:
    if isinstance(item, bytes):
        return item.decode("latin-1").strip()
    if isinstance(item, str):
        return str(item).strip()
    with suppress(TypeError, ValueError, OverflowError):
        return spelled(float(item))
    return "" if str(item) in ("None", "NaT", "<NA>") else str(item).strip()
