"""Discrete parameters: whole numbers, and choices among numbers or among words."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from merlin.engine.panel import read_number
from merlin.errors import MerlinError, suggestion
from merlin.numerics.arrays import Mask, Matrix, Vector


@dataclass(frozen=True)
class Domain:
    """The `values` that a parameter may take, in rising order, or else all whole numbers.

    With `words`, the values are their indices, and their order means nothing.
    """

    values: tuple[float, ...] = ()
    words: tuple[str, ...] = ()

    @classmethod
    def listed(cls, label: str, given: Any) -> Self:
        """From a user's list of choices for the parameter `label`."""
        is_list = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        items = list(given) if is_list else []
        if items and all(isinstance(item, str) and item for item in items):
            if isinstance(given, set | frozenset) or len(set(items)) < len(items):
                raise MerlinError(f"the words for {label} must be a list with no repeats")
            return cls(tuple(map(float, range(len(items)))), tuple(map(str, items)))
        numbers = int | float | np.integer | np.floating
        if not (items and all(isinstance(v, numbers) and math.isfinite(v) for v in items)):
            raise MerlinError(
                f"the choices of {label} must be a list of finite numbers or a list of words, "
                f"not {given!r:.60}"
            )
        return cls(tuple(sorted(set(map(float, items)))))

    @classmethod
    def typed(cls, label: str, words: Sequence[str]) -> Self:
        """From a command's words, which are numbers only if all of them read as such."""
        numbers = [read_number(word.replace("−", "-")) for word in words]
        return cls.listed(label, words if None in numbers else numbers)

    @property
    def choices(self) -> tuple[float, ...] | tuple[str, ...]:
        return self.words or self.values

    def word(self, value: float) -> str | None:
        """The word for which a value stands, if any."""
        return self.words[int(value)] if self.words and value in self.values else None

    def value_of(self, word: str) -> float:
        if word not in self.words:
            raise MerlinError(f"{word} is not among the choices{suggestion(word, self.words)}")
        return float(self.words.index(word))

    def ends(self, lower: float, upper: float) -> tuple[float, float]:
        """The least and the greatest value within the bounds. They cross if there is none."""
        if not self.values:
            return float(np.ceil(lower)), float(np.floor(upper))
        inside = [value for value in self.values if lower <= value <= upper]
        return (inside[0], inside[-1]) if inside else (math.inf, -math.inf)

    def moved(self, value: float, places: float) -> float:
        """The value so many places further on, or the last that there is."""
        if not self.values:
            return value + places
        place = self.values.index(value) + int(places)
        return self.values[min(max(place, 0), len(self.values) - 1)]


INTEGER = Domain()


class Domains:
    """The allowed points of some parameters within their bounds. False if all are real."""

    def __init__(self, each: Sequence[Domain | None], lower: Vector, upper: Vector) -> None:
        """An empty `each` stands for parameters that are all real."""
        self.of = {i: domain for i, domain in enumerate(each) if domain}
        self._listed = {i: np.array(one.values) for i, one in self.of.items() if one.values}
        self.discrete: Mask = np.zeros(len(lower), bool)
        self.unordered: Mask = np.zeros(len(lower), bool)
        if self.of:
            lower, upper = lower.copy(), upper.copy()
        for i, domain in self.of.items():
            self.discrete[i], self.unordered[i] = True, bool(domain.words)
            lower[i], upper[i] = domain.ends(lower[i], upper[i])
        self.lower, self.upper = lower, upper
        """The bounds, narrowed to allowed values."""

    def __bool__(self) -> bool:
        return bool(self.of)

    def others(self, index: int, value: float, most: int) -> list[float]:
        """So many of one parameter's other values, the nearest first."""
        values = self.of[index].values or (value + np.arange(most, -most - 1, -1)).tolist()
        inside = [v for v in values if self.lower[index] <= v <= self.upper[index] and v != value]
        return sorted(inside, key=lambda other: abs(other - value))[:most]

    def snap(self, x: Vector | Matrix) -> Any:
        """The nearest allowed point, or that of each row."""
        clipped = np.clip(x, self.lower, self.upper)
        if not self.of:
            return clipped
        snapped = np.where(self.discrete, np.round(clipped) + 0.0, clipped)  # no negative zero
        for i, values in self._listed.items():
            places = np.searchsorted(values[:-1] + np.diff(values) / 2, clipped[..., i])
            snapped[..., i] = np.where(np.isnan(clipped[..., i]), math.nan, values[places])
        return snapped

    def moved(self, x: Vector, places: Vector) -> Any:
        """An allowed point with its discrete parameters so many places further on."""
        moved = x.copy()
        for i in np.flatnonzero(places).tolist():
            moved[i] = self.of[i].moved(x[i], places[i])
        return np.clip(moved, self.lower, self.upper)

    def moves(self, x: Vector) -> Matrix:
        """A row of places for each neighbour of an allowed point."""
        rows = []
        for i, domain in self.of.items():
            for places in (np.array(domain.values) - x[i]) if domain.words else (-1, 1):
                value = domain.moved(x[i], places)
                if value != x[i] and self.lower[i] <= value <= self.upper[i]:
                    rows.append(np.where(np.arange(len(x)) == i, places, 0.0))
        return np.reshape(rows, (len(rows), len(x)))

    def neighbours(self, x: Vector) -> Matrix:
        """A row for each point with one parameter at its next value, or at any other word."""
        moves = self.moves(x)
        return np.reshape([self.moved(x, move) for move in moves], moves.shape)
