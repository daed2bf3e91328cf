"""What a program computes with: numbers, strings and arrays of them."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from merlin.engine.panel import read_number
from merlin.errors import MerlinError
from merlin.mcl import limits

Scalar = float | str
Axes = tuple[range, ...]


@dataclass(slots=True)
class Array:
    """Elements with the last subscript running fastest, and the range of each subscript."""

    items: list[Scalar]
    axes: Axes

    @classmethod
    def row(cls, items: Iterable[Scalar]) -> "Array":
        listed = list(items)
        return cls(listed, (range(1, len(listed) + 1),))

    @property
    def shape(self) -> str:
        return _shape(self.axes)


Value = Scalar | Array


def _shape(axes: Axes) -> str:
    return " by ".join(str(len(axis)) for axis in axes)


def size_of(axes: Axes) -> int:
    return math.prod(axis.stop - axis.start for axis in axes)


def filling(name: str, axes: Axes, value: Value) -> list[Scalar]:
    """What assigning gives an array: the elements of one of its shape, or a scalar for each."""
    if not isinstance(value, Array):
        return [value] * size_of(axes)
    if value.shape != _shape(axes):
        raise MerlinError(f"{name} has {_shape(axes)} elements, but it was given {value.shape}")
    return value.items


def stacked(rows: Sequence[Value]) -> Array:
    """The array [a, b, ...], of scalars or of arrays of one shape."""
    if len({row.shape if isinstance(row, Array) else None for row in rows}) > 1:
        raise MerlinError("the items in [ ] must be all single values, or all arrays of one shape")
    inner = rows[0].axes if rows and isinstance(rows[0], Array) else ()
    if len(inner) >= limits.DIMENSIONS:
        raise MerlinError(f"the array has too many dimensions; use {limits.DIMENSIONS} at most")
    return Array(
        [item for row in rows for item in elements(row)], (range(1, len(rows) + 1), *inner)
    )


def elementwise(role: str, compute: Callable[..., Scalar], given: Sequence[Value]) -> Value:
    """Apply `compute` to arrays of one shape, an element at a time. A scalar serves for each."""
    arrays = [value for value in given if isinstance(value, Array)]
    if not arrays:
        return compute(*given)
    if len(shapes := dict.fromkeys(array.shape for array in arrays)) > 1:
        raise MerlinError(f"{role} needs arrays of one shape, not {' and '.join(shapes)} elements")
    columns = (value.items if isinstance(value, Array) else repeat(value) for value in given)
    return Array(list(map(compute, *columns)), arrays[0].axes)


def wrong_subscripts(name: str, rank: int) -> str:
    if not rank:
        return f"{name} is not an array; use it without [ ]"
    return f"{name} takes {rank} subscript{'s' * (rank > 1)}: {name}[{', '.join('ijklmnp'[:rank])}]"


def place_in(axis: range, subscript: Value, name: str) -> int:
    index = whole(subscript, f"a subscript of {name}")
    if index not in axis:
        raise MerlinError(
            f"{name} has no element {describe(subscript)}; "
            f"the subscript runs from {axis.start} to {axis.stop - 1}"
        )
    return index - axis.start


def number(value: Value, role: str) -> float:
    if not isinstance(value, float):
        raise MerlinError(f"{role} must be a number, not {describe(value)}")
    return value


def whole(value: Value, role: str) -> int:
    if not isinstance(value, float) or not value.is_integer():
        raise MerlinError(f"{role} must be a whole number, not {describe(value)}")
    return int(value)


def scalar(value: Value, role: str) -> Scalar:
    if isinstance(value, Array):
        raise MerlinError(f"{role} must be a number or a string, not {describe(value)}")
    return value


def is_true(value: Value) -> bool:
    if not isinstance(value, float) or math.isnan(value):
        hint = "; put it in any(...) or all(...)" if isinstance(value, Array) else ""
        raise MerlinError(f"a condition must be true or false, not {describe(value)}{hint}")
    return value != 0


def bounded(text: str) -> str:
    if len(text) > limits.STRING_LENGTH:
        raise MerlinError(f"a string may have {limits.STRING_LENGTH:,} characters at most")
    return text


def elements(value: Value) -> list[Scalar]:
    return value.items if isinstance(value, Array) else [value]


def spell(value: Value, digits: int | None = None) -> str:
    """As text. With no `digits`, a number keeps every bit."""
    if isinstance(value, Array):
        if sum(len(item) for item in value.items if isinstance(item, str)) > limits.ELEMENTS:
            raise MerlinError(f"the array's strings have over {limits.ELEMENTS:,} characters")
        return " ".join(spell(item, digits) for item in value.items)
    if isinstance(value, str):
        return value
    return repr(value).removesuffix(".0") if digits is None else f"{value:.{digits}g}"


def describe(value: Value) -> str:
    if isinstance(value, Array):
        return f"an array of {value.shape}"
    return f"the string {value[:40]!r}" if isinstance(value, str) else spell(value)


def from_word(word: str) -> Scalar:
    """A word that the user typed: a number if it spells one."""
    read = read_number(word)
    return bounded(word) if read is None else read


def from_python(given: object, role: str) -> Value:
    """A command's result. None becomes NaN, and a mapping the array of its values."""
    if isinstance(given, Mapping):
        given = list(given.values())
    if not isinstance(given, list | tuple | np.ndarray):
        return _scalar_from_python(given, role)
    grid = np.array(given, dtype=object)
    items = [_scalar_from_python(item, role) for item in grid.flat]
    return Array(items, tuple(range(1, size + 1) for size in grid.shape)) if grid.ndim else items[0]


def _scalar_from_python(given: object, role: str) -> Scalar:
    if given is None:
        return math.nan
    if isinstance(given, str):
        return str(given)
    if isinstance(given, numbers.Real | np.bool_):
        return float(given)
    raise MerlinError(f"{role} holds a {type(given).__name__}, which MCL has no value for")
