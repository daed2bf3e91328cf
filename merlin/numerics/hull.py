"""The point of a convex hull that is nearest the origin (Wolfe 1976)."""

import numpy as np

from merlin.numerics.arrays import Matrix, Vector


def nearest_in_hull(points: Matrix) -> Vector:
    """The shortest convex combination of the rows."""
    weights = np.zeros(len(points))
    weights[np.argmin(np.einsum("ij,ij->i", points, points))] = 1.0
    for _ in range(4 * len(points)):
        nearest = weights @ points
        entering = int(np.argmin(points @ nearest))
        if points[entering] @ nearest >= (1 - 1e-9) * (nearest @ nearest) or weights[entering]:
            break
        weights[entering] = 1e-30
        weights = _best_on_face(points, weights)
    return np.asarray(weights @ points)


def _best_on_face(points: Matrix, weights: Vector) -> Vector:
    """Move towards the best affine combination of the rows in use, dropping those that hit 0."""
    while True:
        first, *others = np.flatnonzero(weights > 0)
        wanted = np.zeros_like(weights)
        wanted[others] = np.linalg.lstsq((points[others] - points[first]).T, -points[first])[0]
        wanted[first] = 1 - wanted.sum()
        if not (negative := np.flatnonzero(wanted < 0)).size:
            return wanted
        shares = weights[negative] / (weights - wanted)[negative]
        weights = weights + shares.min() * (wanted - weights)
        weights[negative[shares.argmin()]] = 0.0
