"""Where a running program keeps its values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from merlin.errors import MerlinError
from merlin.mcl.code import Routine
from merlin.mcl.values import Array, Value, describe, wrong_subscripts


class Place(NamedTuple):
    """A variable or an element: `store[offset]`."""

    name: str
    store: list[Any]
    offset: int = 0

    @classmethod
    def holding(cls, name: str, value: Value) -> "Place":
        """A new variable with its own copy of the value."""
        return cls(name, [Array(list(value.items), value.axes) if type(value) is Array else value])

    def get(self) -> Value:
        value: Value = self.store[self.offset]
        return value

    def set(self, value: Value) -> None:
        old = self.get()
        if isinstance(old, Array):
            old.assign(self.name, value)
        elif isinstance(value, Array):
            raise MerlinError(f"{self.name} holds one value, but it was given {describe(value)}")
        else:
            self.store[self.offset] = value

    def element(self, subscripts: Sequence[Value]) -> "Place":
        array = self.get()
        if not isinstance(array, Array):
            raise MerlinError(wrong_subscripts(self.name, 0))
        offset = array.offset(self.name, subscripts)
        return Place(f"an element of {self.name}", array.items, offset)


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
