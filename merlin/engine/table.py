"""The parameter table: value, name, fix status, bounds, search step and domain of each."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from merlin.engine.domains import INTEGER, Domain, Domains
from merlin.errors import MerlinError, suggestion
from merlin.numerics.arrays import Mask, Matrix, Vector


@dataclass(frozen=True, eq=False)
class Table:
    """An immutable table, so that a change either happens whole or not at all.

    Indices count from 0. An empty name is no name; a step of 0 leaves the choice to the minimizer.
    A real parameter has None for its domain.
    """

    values: Vector
    names: tuple[str, ...]
    fixed: Mask
    lower: Vector
    upper: Vector
    steps: Vector
    domains: tuple[Domain | None, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        for column in (self.values, self.fixed, self.lower, self.upper, self.steps):
            column.setflags(write=False)
        self._refuse(~np.isfinite(self.values), "must have a finite value")
        self._refuse(~np.isfinite(self.steps), "must have a finite step")
        self._refuse(~(self.lower < math.inf) | ~(self.upper > -math.inf), "has an unusable bound")
        self._refuse(self.lower > self.upper, "would have its lower bound above its upper one")
        self._refuse_duplicate_names()
        if not self.domains:
            object.__setattr__(self, "domains", (None,) * len(self))
        elif self.has_domains:
            allowed = self.allowed()
            self._refuse(
                allowed.lower > allowed.upper,
                "would have no allowed value within its bounds",
            )

    @classmethod
    def create(cls, x0: Any, names: Sequence[str] | None = None, bounds: Any = None) -> Self:
        """A table from what a user writes: `bounds` is (lower, upper) pairs or a SciPy Bounds."""
        values = _start(x0)
        n = len(values)
        if names is not None and (isinstance(names, str) or len(names) != n):
            raise MerlinError(f"names must be a list of {n}, one for each parameter")
        labels = ("",) * n if names is None else tuple(str(name) for name in names)
        return cls(values, labels, np.zeros(n, bool), *_read_bounds(bounds, n), np.zeros(n))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def free(self) -> Mask:
        """The parameters that a minimizer may move. Bounds that allow one value fix one too."""
        allowed = self.allowed() if self.has_domains else self
        return ~self.fixed & (allowed.lower < allowed.upper)

    @cached_property
    def has_domains(self) -> bool:
        return self.domains.count(None) < len(self.domains)

    @cached_property
    def discrete(self) -> Mask:
        return self.allowed().discrete

    def allowed(self, which: Any = slice(None)) -> Domains:
        """The points that these parameters may take."""
        each = np.array(self.domains, object)[which].tolist() if self.has_domains else ()
        return Domains(each, self.lower[which], self.upper[which])

    def require_real(self, reason: str) -> None:
        """Refuse work that cannot vary an integer or a choice."""
        if self.has_domains and (moving := np.flatnonzero(self.free & self.discrete).tolist()):
            raise MerlinError(f"{reason}; fix {listing([self.label(i) for i in moving])} first")

    def word(self, index: int) -> str | None:
        """The word for which the parameter's value stands, if it is a choice among words."""
        domain = self.domains[index] if self.has_domains else None
        return domain.word(self.values[index]) if domain else None

    @property
    def words(self) -> dict[str, str]:
        """The word of each parameter that is a choice among words, by its name."""
        return {self.label(i): word for i in range(len(self)) if (word := self.word(i))}

    def domain_fields(self, index: int) -> dict[str, Any]:
        """What a parameter's object in JSON gains by a domain."""
        if (domain := self.domains[index]) is None:
            return {}
        fields = {"choices": list(domain.choices)} if domain.values else {"integer": True}
        return {**fields, "word": self.word(index)} if domain.words else dict(fields)

    def label(self, index: int) -> str:
        """The parameter's name, or x1, x2, ... if it has none."""
        return self.names[index] or f"x{index + 1}"

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(self.label(index) for index in range(len(self)))

    def index(self, key: int | str) -> int:
        """The place of a parameter given by index or label. Case matters only to break a tie."""
        if isinstance(key, str):
            return self._index_of_label(key)
        if isinstance(key, bool) or not isinstance(key, int | np.integer):
            raise MerlinError(f"a parameter is given by its index or its name, not by {key!r}")
        if not -len(self) <= key < len(self):
            raise MerlinError(f"there is no parameter at index {key}; there are {len(self)}")
        return int(key) % len(self)

    def at(self, x: Vector) -> Self:
        """The same table with all its values replaced."""
        return replace(self, values=np.array(x, dtype=float))

    def with_values(self, values: Mapping[int, float | str]) -> Self:
        """A choice among words may be given by its word."""
        numbers = {
            i: domain.value_of(v) if isinstance(v, str) and (domain := self.domains[i]) else v
            for i, v in values.items()
        }
        return replace(self, values=_changed(self.values, numbers))

    def with_steps(self, steps: Mapping[int, float]) -> Self:
        return replace(self, steps=_changed(self.steps, steps))

    def with_names(self, names: Mapping[int, str]) -> Self:
        return replace(self, names=tuple(names.get(i, old) for i, old in enumerate(self.names)))

    def with_fixed(self, indices: Iterable[int], fixed: bool = True) -> Self:
        changes = dict.fromkeys(indices, fixed)
        return replace(self, fixed=_changed(self.fixed, changes)) if changes else self

    def with_margins(
        self, lower: Mapping[int, float] | None = None, upper: Mapping[int, float] | None = None
    ) -> Self:
        """Set bounds; an infinity removes one. Values stay where they are: see `inside`."""
        return replace(
            self, lower=_changed(self.lower, lower or {}), upper=_changed(self.upper, upper or {})
        )

    def with_domains(self, domains: Mapping[int, Domain | None]) -> Self:
        """None makes a parameter real. Values stay where they are: see `inside`."""
        each = tuple(domains.get(i, old) for i, old in enumerate(self.domains))
        return replace(self, domains=each)

    def with_discrete(self, integrality: Any = None, choices: Any = None) -> Self:
        """Domains from what a user writes.

        `integrality` is a flag for each parameter, as in SciPy, or the names of the integers.
        `choices` maps names or indices to lists of numbers or of words.
        """
        if integrality is None and choices is None:
            return self
        domains: dict[int, Domain | None] = dict.fromkeys(self._integers(integrality), INTEGER)
        if not isinstance(choices, Mapping | None):
            raise MerlinError("choices must map parameters to lists, such as {0: [6, 8, 10]}")
        for key, given in (choices or {}).items():
            index = self.index(key)
            domains[index] = Domain.listed(self.label(index), given)
        return self.with_domains(domains)

    def contains(self, points: Matrix) -> Mask:
        """Which rows lie within the bounds."""
        return np.asarray(((self.lower <= points) & (points <= self.upper)).all(axis=1))

    def inside(self) -> tuple[Self, str | None]:
        """The table with every value allowed, and a warning if any had to move."""
        values = self.allowed().snap(self.values)
        moved = np.flatnonzero(values != self.values).tolist()
        if not moved:
            return self, None
        table = self.at(values)
        place = "to an allowed value" if self.discrete[moved].any() else "onto a bound"
        moves = [f"{self.label(i)} from {self.values[i]:g} to {table.values[i]:g}" for i in moved]
        return table, f"moved {place}: {listing(moves)}"

    def _integers(self, integrality: Any) -> list[int]:
        flags = np.array([] if integrality is None else integrality, object, ndmin=1).tolist()
        if all(isinstance(flag, str) for flag in flags):
            return [self.index(name) for name in flags]
        if len(flags) not in (1, len(self)) or not all(flag in (0, 1) for flag in flags):
            raise MerlinError(
                f"integrality must be {len(self)} flags (true or false), one for each parameter, "
                f"or a list of names, not {integrality!r:.60}"
            )
        return np.flatnonzero(np.broadcast_to(flags, len(self))).tolist()

    def _index_of_label(self, label: str) -> int:
        for column in (self.names, self.labels):
            if label and label in column:
                return column.index(label)
        folded = label.casefold()
        matches = [i for i, known in enumerate(self.labels) if known.casefold() == folded]
        if len(matches) > 1:
            raise MerlinError(f"{label} could be {' or '.join(self.label(i) for i in matches)}")
        if not matches:
            raise MerlinError(f"no parameter is named {label}{suggestion(label, self.labels)}")
        return matches[0]

    def _refuse(self, wrong: Mask, complaint: str) -> None:
        if wrong.any():
            raise MerlinError(f"{self.label(int(wrong.argmax()))} {complaint}")

    def _refuse_duplicate_names(self) -> None:
        if not any(self.names) or (all(self.names) and len(set(self.names)) == len(self.names)):
            return
        seen: set[str] = set()
        for label in self.labels:
            if label in seen:
                raise MerlinError(f"two parameters would be named {label}")
            seen.add(label)


def listing(items: Sequence[str], most: int = 5) -> str:
    """The first few items, for a message."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def _changed(column: NDArray[Any], changes: Mapping[int, Any]) -> NDArray[Any]:
    copy = column.copy()
    copy[list(changes)] = list(changes.values())
    return copy


def _start(x0: Any) -> Vector:
    try:
        values = np.array(x0, dtype=float, ndmin=1) if not np.iscomplexobj(x0) else None
    except (TypeError, ValueError):
        values = None
    if values is None or values.ndim != 1 or not len(values):
        raise MerlinError(f"x0 must be a flat list of one or more real numbers, not {x0!r:.60}")
    return values


def _read_bounds(bounds: Any, n: int) -> tuple[Vector, Vector]:
    if bounds is None:
        return np.full(n, -math.inf), np.full(n, math.inf)
    try:
        if hasattr(bounds, "lb"):
            bounds = zip(np.broadcast_to(bounds.lb, n), np.broadcast_to(bounds.ub, n), strict=True)
        pairs = [
            (-math.inf if low is None else float(low), math.inf if high is None else float(high))
            for low, high in bounds
        ]
    except (TypeError, ValueError):
        pairs = []
    if len(pairs) != n:
        raise MerlinError(f"bounds must be {n} pairs (lower, upper), one for each parameter")
    lower, upper = np.array(pairs).T.copy()
    return lower, upper
