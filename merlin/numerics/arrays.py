"""Names for the arrays and constants that all the mathematics shares."""

import math
import sys

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.integer]

EPS = sys.float_info.epsilon
TINY = sys.float_info.min


def norm(v: Vector) -> float:
    """The Euclidean length, with no overflow or underflow in the squares."""
    square = float(v.dot(v))
    if 1e-280 < square < 1e280:
        return math.sqrt(square)
    largest = float(np.abs(v).max(initial=0.0))
    if not 0 < largest < math.inf:
        return largest
    unit = power_of_two(largest)
    return unit * math.sqrt((v / unit).dot(v / unit))


def column_norms(a: Matrix) -> Vector:
    return np.array([norm(column) for column in a.T])


def power_of_two(size: float) -> float:
    """The largest power of two not above `size`: a unit that adds no rounding error."""
    return math.ldexp(0.5, math.frexp(size)[1])


def powers_of_two(sizes: Vector) -> Vector:
    return np.asarray(np.ldexp(0.5, np.frexp(sizes)[1]))


def uneven_shares(n: int) -> Vector:
    """Numbers between ½ and 1, for a direction that no symmetry of f is likely to favour."""
    return np.asarray(0.5 + np.arange(1, n + 1) * 0.618034 % 0.5)


def same(a: Vector, b: Vector) -> bool:
    """Whether two points are equal to the bit, at a fraction of the cost of np.array_equal."""
    return a.item(0) == b.item(0) and a.tobytes() == b.tobytes()
