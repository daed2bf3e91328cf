"""Quasi-Newton updates of a factored matrix, each in O(n²) (MERLIN-3.0, section 3.2).

δ is a step and γ the change of the gradient over it; every update needs a `curvature` δᵀγ > 0.
`image` is Rδ.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import cast

import numpy as np

from merlin.numerics.arrays import Matrix, Vector, norm
from merlin.numerics.linalg import scipy_linalg, solve_upper


def bfgs_update(r: Matrix, image: Vector, gamma: Vector, curvature: float, spare: Matrix) -> Matrix:
    """The factor R of B = RᵀR after the BFGS update (section 3.2.1, with L = Rᵀ)."""
    unit = image / norm(image)
    return _retriangulated(r, unit, gamma / math.sqrt(curvature) - unit.dot(r), spare)


def dfp_update(r: Matrix, image: Vector, gamma: Vector, curvature: float, spare: Matrix) -> Matrix:
    """The factor R of B = RᵀR after the DFP update (section 3.2.1)."""
    w = solve_upper(r, gamma, transposed=True)
    w *= math.sqrt(curvature) / norm(w)
    return _retriangulated(r, w - image, gamma / curvature, spare)


def _retriangulated(r: Matrix, u: Vector, v: Vector, spare: Matrix) -> Matrix:
    """The triangular factor of R + uvᵀ, in R's place.

    SciPy rotates a square Q along with R. Q is not needed, so `spare` lends it room: an identity
    to begin with, it has to be reset since Qᵀu is formed from it.
    """
    spare.fill(0.0)
    spare.ravel("K")[:: len(u) + 1] = 1.0
    # The last two arguments: overwrite the inputs, and do not check them.
    return _qr_update()(spare, r, u, v, True, False)[1]


@cache
def _qr_update() -> Callable[..., tuple[Matrix, Matrix]]:
    """SciPy's routine without its handling of stacked matrices, which costs more than it does."""
    update = scipy_linalg().qr_update
    return cast("Callable[..., tuple[Matrix, Matrix]]", getattr(update, "__wrapped__", update))


def conjugate_update(z: Matrix, weights: Vector, delta: Vector, gamma: Vector) -> Matrix:
    """The Goldfarb-Idnani factor, ZᵀBZ = I, after the BFGS update (section 3.2.2).

    δ must be parallel to Z·weights. A reflection turns the first column that way.
    """
    mirror = weights / norm(weights)
    mirror[0] += math.copysign(1.0, mirror[0])
    z = z.copy()
    z -= np.outer(z @ mirror, mirror / abs(mirror[0]))
    curvature = delta.dot(gamma)
    z -= np.outer(delta, gamma @ z / curvature)
    z[:, 0] = delta / math.sqrt(curvature)
    return z
