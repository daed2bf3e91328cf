"""Where a running program keeps its values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from merlin.errors import MerlinError
from merlin.mcl.code import Routine
from merlin.mcl.values import (
    Array,
    Axes,
    Value,
    describe,
    filling,
    place_in,
    size_of,
    wrong_subscripts,
)


class Place(NamedTuple):
    """A variable, a row or an element: the part of `store` from `offset` that `axes` span."""

    name: str
    store: list[Any]
    offset: int = 0
    axes: Axes = ()

    @classmethod
    def holding(cls, name: str, value: Value) -> "Place":
        """A new variable with its own copy of the value."""
        if isinstance(value, Array):
            return cls(name, list(value.items), 0, value.axes)
        return cls(name, [value])

    def get(self) -> Value:
        if not self.axes:
            value: Value = self.store[self.offset]
            return value
        size = size_of(self.axes)
        is_whole = size == len(self.store)
        items = self.store if is_whole else self.store[self.offset : self.offset + size]
        return Array(items, self.axes)

    def set(self, value: Value) -> None:
        if self.axes:
            items = filling(self.name, self.axes, value)
            self.store[self.offset : self.offset + len(items)] = items
        elif isinstance(value, Array):
            sizes = value.shape.replace(" by ", ", ")
            hint = f"; declare it as {self.name}[{sizes}]" if self.name.isidentifier() else ""
            given = describe(value)
            raise MerlinError(f"{self.name} holds one value, but it was given {given}{hint}")
        else:
            self.store[self.offset] = value

    def element(self, subscripts: Sequence[Value]) -> "Place":
        """Fewer subscripts than dimensions give a row."""
        if len(subscripts) > len(self.axes):
            raise MerlinError(wrong_subscripts(self.name, len(self.axes)))
        index = 0
        for subscript, axis in zip(subscripts, self.axes, strict=False):
            index = index * len(axis) + place_in(axis, subscript, self.name)
        rest = self.axes[len(subscripts) :]
        name = f"{'a row' if rest else 'an element'} of {self.name}"
        return Place(name, self.store, self.offset + index * size_of(rest), rest)


@dataclass(slots=True)
class Frame:
    """One call of a routine. `sizes` has the elements that it allocated, by slot."""

    routine: Routine
    places: list[Place]
    next: int = 0
    counters: dict[int, Iterator[float]] = field(default_factory=dict)
    sizes: dict[int, int] = field(default_factory=dict)

    @classmethod
    def enter(cls, routine: Routine, given: Sequence[Place]) -> "Frame":
        """The first slots are the given places, under the routine's own names for them."""
        passed = [
            Place(name, *place[1:]) for name, place in zip(routine.slots, given, strict=False)
        ]
        return cls(routine, passed + [Place(name, [0.0]) for name in routine.slots[len(given) :]])
