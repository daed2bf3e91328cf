"""Where low-order interpolants have their minima. Each gives NaN if it has none."""

import math


def cubic_minimum(a: float, fa: float, ga: float, b: float, fb: float, gb: float) -> float:
    """The minimizer of the cubic with values fa, fb and slopes ga, gb at a and b.

    Dividing by the largest slope first keeps the squares in range (Moré 1979, eq. 3.4 and 3.5).
    """
    theta = 3 * (fa - fb) / (b - a) + ga + gb
    sigma = max(abs(theta), abs(ga), abs(gb))
    if not 0 < sigma < math.inf:
        return math.nan
    theta, ga, gb = theta / sigma, ga / sigma, gb / sigma
    discriminant = theta * theta - ga * gb
    if discriminant < 0:
        return math.nan
    gamma = math.copysign(math.sqrt(discriminant), b - a)
    denominator = 2 * gamma - ga + gb
    return a + (b - a) * (gamma - ga + theta) / denominator if denominator else math.nan


def tangent_minimum(a: float, fa: float, ga: float, b: float, fb: float) -> float:
    """The minimizer of the parabola with value fa and slope ga at a, and value fb at b."""
    excess = fb - fa - ga * (b - a)
    return a - (b - a) * (ga * (b - a) / excess) / 2 if 0 < excess < math.inf else math.nan


def parabola(t1: float, rise1: float, t2: float, rise2: float) -> tuple[float, float]:
    """The first and second derivatives at 0 of the parabola through (0, 0) and two points."""
    chord1, chord2 = rise1 / t1, rise2 / t2
    half_curvature = (chord2 - chord1) / (t2 - t1)
    return chord1 - half_curvature * t1, 2 * half_curvature
