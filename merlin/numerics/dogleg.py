"""The double dogleg of Dennis and Mei (MERLIN-3.0, section 3.5.1)."""

import math

from merlin.numerics.arrays import Matrix, Vector, norm
from merlin.numerics.linalg import solve_upper


def double_dogleg(r: Matrix, g: Vector, radius: float, bias: float = 0.8) -> Vector:
    """A step of length ≤ radius that nearly minimizes gᵀh + ½‖Rh‖². No bias is Powell's dogleg."""
    half = solve_upper(r, g, transposed=True)
    newton = -solve_upper(r, half)
    length = norm(newton)
    if length <= radius:
        return newton
    downhill = -g / norm(g)
    stiffness = norm(r @ downhill)
    cauchy = norm(g) / stiffness / stiffness if stiffness else math.inf
    if not cauchy < radius or not math.isfinite(length):
        return min(radius, cauchy) * downhill
    gamma = (norm(g) / norm(half) / stiffness) ** 2
    zeta = bias * gamma + 1 - bias
    if zeta * length <= radius:
        return newton * (radius / length)
    corner = cauchy * downhill
    return corner + to_sphere(corner, zeta * newton - corner, radius)


def to_sphere(inside: Vector, direction: Vector, radius: float) -> Vector:
    """The move along `direction` that takes a point inside a sphere to its surface."""
    unit = direction / norm(direction)
    along = float(inside.dot(unit)) / radius
    gap = max(1 - (norm(inside) / radius) ** 2, 0.0)
    root = math.sqrt(along * along + gap)
    return unit * radius * (gap / (root + along) if along > 0 else root - along)
