"""What a program computes with: numbers, strings and arrays of them."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from merlin.engine.panel import read_number
from merlin.errors import MerlinError
from merlin.mcl import limits

Scalar = float | str


@dataclass(slots=True)
class Array:
    """Elements with the last subscript running fastest, and the range of each subscript."""

    items: list[Scalar]
    axes: tuple[range, ...]

    @classmethod
    def row(cls, items: Iterable[Scalar]) -> "Array":
        listed = list(items)
        return cls(listed, (range(1, len(listed) + 1),))

    @property
    def shape(self) -> str:
        return " by ".join(str(len(axis)) for axis in self.axes)

    def offset(self, name: str, subscripts: Sequence["Value"]) -> int:
        if len(subscripts) != len(self.axes):
            raise MerlinError(wrong_subscripts(name, len(self.axes)))
        offset = 0
        for subscript, axis in zip(subscripts, self.axes, strict=True):
            offset = offset * len(axis) + place_in(axis, subscript, name)
        return offset

    def assign(self, name: str, value: "Value") -> None:
        """Copy an array of the same shape, or put a scalar in every element."""
        if not isinstance(value, Array):
            self.items[:] = [value] * len(self.items)
        elif value.shape == self.shape:
            self.items[:] = value.items
        else:
            raise MerlinError(f"{name} has {self.shape} elements, but it was given {value.shape}")


Value = Scalar | Array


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
        raise MerlinError(f"a condition must be true or false, not {describe(value)}")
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
