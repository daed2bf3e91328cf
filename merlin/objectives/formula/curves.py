"""The operations behind `interp`, `convolve` and `spline`, which depend on whole columns."""

from typing import Any

import numpy as np

from merlin.numerics.arrays import TINY, Vector
from merlin.objectives.formula.graph import Node

OF_COLUMNS = {"table": "interp", "least": "spline", "most": "spline", "convolve": "convolve"}
"""Operations that a fit replaces once it has its rows, with the function that each comes from."""


class Table:
    """Straight lines between points with ascending x, and level ones beyond the ends."""

    def __init__(self, x: Vector, y: Vector) -> None:
        self.x, self.y = x, y
        self._knots, self._gradients = np.r_[x[0], x], np.r_[0.0, np.diff(y) / np.diff(x), 0.0]

    def interp(self, at: Any) -> Any:
        return np.interp(at, self.x, self.y)

    def piece(self, at: Any) -> Any:
        return self.x.searchsorted(at, "right")

    def knot(self, at: Any) -> Any:
        return self._knots[self.piece(at)]

    def gradient(self, at: Any) -> Any:
        return self._gradients[self.piece(at)]


def causal(kernel: Any, values: Any, column: Vector) -> Any:
    """Σⱼ kernel[j]·values[i − j] along the last axis, which is as long as the column."""
    from scipy import fft

    rows = len(column)
    size = fft.next_fast_len(2 * rows - 1, real=True)
    one, other = (fft.rfft(part * np.ones(rows), size) for part in (kernel, values))
    found = fft.irfft(one * other, size)[..., :rows]
    # Rounding must not make expected counts negative.
    signs = [np.atleast_1d(part >= 0).all(axis=-1, keepdims=True) for part in (kernel, values)]
    return np.maximum(found, np.where(signs[0] & signs[1], TINY, -np.inf))


def total(values: Any, column: Vector) -> Any:
    return (values * np.ones(len(column))).sum(axis=-1, keepdims=True)


def spline(x: Node, *coefficients: Node) -> Node:
    """Cubic B-splines on even knots from the least x to the most, and level beyond those."""
    pieces, least = len(coefficients) - 3, Node("least", x)
    u = Node("min", Node("max", (x - least) / (Node("most", x) - least), 0), 1) * pieces

    def cubed(centre: int, reach: int) -> Node:
        height = Node("max", -Node("abs", u - centre) + reach, 0)
        return height**2 * height

    first, *others = (c * (cubed(k, 2) - cubed(k, 1) * 4) for k, c in enumerate(coefficients, -1))
    return sum(others, first) / 6
