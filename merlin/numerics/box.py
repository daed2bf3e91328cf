"""The geometry of bounds: how far a step may go, and where it lands."""

import math

import numpy as np

from merlin.numerics.arrays import EPS, Mask, Vector

_STRETCH = 1 + 2.0**-40  # well above the rounding that `move` allows for


class Box:
    """The points with lower ≤ x ≤ upper. A missing bound is an infinity."""

    def __init__(self, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper = lower, upper
        self.bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())

    def contains(self, x: Vector) -> bool:
        """Counting is several times quicker than `all` on short arrays."""
        if not self.bounded:
            return True
        return bool(
            np.count_nonzero(self.lower <= x) + np.count_nonzero(x <= self.upper) == 2 * x.size
        )

    def clear_move(self, x: Vector, step: Vector) -> Vector | None:
        """x + step if that stays clear of the bounds, which is far quicker to tell than `move`."""
        if self.bounded:
            beyond = x + _STRETCH * step
            if np.count_nonzero(beyond <= self.lower) or np.count_nonzero(beyond >= self.upper):
                return None
        return x + step

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.bounded else x

    def move(self, x: Vector, step: Vector) -> Vector:
        """x + step, kept inside. A step that reaches a bound but for rounding lands on it."""
        moved = x + step
        if not self.bounded:
            return moved
        stretched = step * (1 + 8 * EPS)
        moved = np.where(stretched <= self.lower - x, self.lower, moved)
        return self.clip(np.where(stretched >= self.upper - x, self.upper, moved))

    def reach(self, x: Vector, direction: Vector) -> float:
        """The largest t for which x + t·direction is inside."""
        if not self.bounded:
            return math.inf
        return float(self._reaches(x, direction).min(initial=math.inf))

    def last_reach(self, x: Vector, direction: Vector) -> float:
        """The t beyond which x + t·direction, kept inside, no longer moves."""
        if not self.bounded:
            return math.inf
        return float(self._reaches(x, direction).max(initial=0.0))

    def _reaches(self, x: Vector, direction: Vector) -> Vector:
        moving = direction != 0
        room = np.where(direction > 0, self.upper, self.lower) - x
        return np.asarray(room[moving] / direction[moving])

    def chord(self, x: Vector, step: Vector, g: Vector, fallback: Vector) -> Vector:
        """The step cut off at the bounds, shortened until that still leads well downhill."""
        if not self.bounded:
            return step
        for share in (1, 1 / 4, 1 / 16, 1 / 64):
            chord = np.clip(share * step, self.lower - x, self.upper - x)
            if g.dot(chord) <= 0.1 * share * g.dot(step):
                return chord
        return np.clip(fallback, self.lower - x, self.upper - x)

    def blocked(self, x: Vector, direction: Vector) -> Mask:
        """The parameters that sit on a bound which `direction` points through."""
        return ((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0))
