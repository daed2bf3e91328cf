"""The finite limits of the parameters and the slacks, as one list."""

import numpy as np

from merlin.numerics.arrays import Vector


class Gaps:
    """Of unknowns v with lower ≤ v ≤ upper. One whose limits are equal has no gap."""

    def __init__(self, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper, is_loose = lower, upper, lower < upper
        below, above = (np.flatnonzero(is_loose & np.isfinite(end)) for end in (lower, upper))
        self.places, self.limits = np.r_[below, above], np.r_[lower[below], upper[above]]
        self.signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        self.count = len(self.places)

    def at(self, v: Vector) -> Vector:
        return np.asarray(self.signs * (v.take(self.places) - self.limits))

    def change(self, dv: Vector) -> Vector:
        return np.asarray(self.signs * dv.take(self.places))

    def total(self, figures: Vector) -> Vector:
        """For each unknown, the sum over its gaps."""
        return np.asarray(np.bincount(self.places, figures, len(self.lower)), float)


def longest_step(values: Vector, changes: Vector, share: float) -> float:
    """Up to 1, and such that it takes no more than this share of any of the positive values."""
    return share / max(-float((changes / values).min(initial=0.0)), share)
