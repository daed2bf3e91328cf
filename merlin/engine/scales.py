"""Each parameter's scale: a first guess from the start, which measurements correct."""

import numpy as np

from merlin.numerics.arrays import Vector
from merlin.numerics.box import Box


class Scales:
    """A value is a poor guide to its own scale in two cases.

    Near zero it is too small, and `typical` is a floor. On an axis with a distant origin, such as
    a date, it is too large, and `widths` holds the distance over which f was seen to change shape.
    """

    def __init__(self, x: Vector, box: Box, steps: Vector) -> None:
        self.at_zero: Vector = 2 * np.minimum(box.upper / 2 - box.lower / 2, 0.5)
        """The guess for a parameter whose value says nothing."""
        sizes = np.where(x != 0, np.abs(x), self.at_zero)
        self.typical: Vector = np.where(steps != 0, 10 * np.abs(steps), sizes)
        self.widths: Vector | None = None
        self.resolution: Vector | float = 0.0
        """The shortest change that f resolves, if the user has stated one."""
        self._origin = x

    def sizes(self, x: Vector) -> Vector:
        """What a change of each parameter is small or large against."""
        sizes = np.maximum(np.abs(x), self.typical)
        return sizes if self.widths is None else np.minimum(sizes, self.ceilings(x))

    def ceilings(self, x: Vector) -> Vector:
        """The widths, which lapse as a parameter moves on from where they were measured."""
        assert self.widths is not None
        return self.widths + np.abs(x - self._origin)

    def measured_at_zero(self, x: Vector, sizes: Vector) -> None:
        """Smaller sizes for the parameters at zero whose size is still the guess."""
        guessed = (x == 0) & (self.typical == self.at_zero) & (sizes > 0)
        np.minimum(self.typical, sizes, out=self.typical, where=guessed)

    def widen(self, index: int, size: float) -> None:
        self.typical[index] = max(self.typical[index], size)

    def widen_to(self, moves: Vector) -> None:
        np.maximum(self.typical, np.abs(moves), out=self.typical)

    def narrow(self, index: int, x: Vector, width: float) -> None:
        if self.widths is None:
            self.widths, self._origin = np.full(len(x), np.inf), x.copy()
        self.widths[index], self._origin[index] = width, x[index]
        self.typical[index] = min(self.typical[index], width)
