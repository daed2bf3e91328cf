"""What an examination hands back to a method that has to go on."""

from dataclasses import dataclass

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.minimizers.survey import Survey
from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.numerics.linalg import eigen, scipy_linalg, triangular_factor


@dataclass(frozen=True)
class Guide:
    """Measured curvature, made positive: `factor`ᵀ`factor` ≈ the Hessian."""

    factor: Matrix
    lengths: Vector  # along each axis, the step whose curvature changes f by ½
    fall: float  # how much f fell in the examination: a measure for the next steps
    wanted: float  # the least change of f that is well above its noise
    held: Mask  # the parameters that f presses against a margin
    flat: Mask  # those on which f does not depend

    @property
    def steps(self) -> Vector:
        return np.asarray(self.lengths * np.sqrt(2 * self.fall))


def guide_from(found: Survey, wanted: float, fall: float) -> Guide:
    floor = wanted / 256
    lengths = np.abs(found.steps) / np.sqrt(np.maximum(np.abs(found.axis_bends), floor))
    rows = np.diag(1 / lengths)
    if (live := found.live).any():
        bends, vectors = eigen(found.bends)
        roots = np.sqrt(np.maximum(np.abs(bends), floor))[:, None] * vectors.T
        steps = found.steps[live]
        inverse = scipy_linalg().pinv(found.basis[live] / steps[:, None], check_finite=False)
        rows[np.ix_(live, live)] = roots @ inverse / steps
    return Guide(triangular_factor(rows), lengths, fall, wanted, found.held, found.flat)


def first_scale(evaluator: Evaluator, x: Vector) -> Vector:
    """Comparable changes of the parameters, before anything is known of the curvature.

    Sizes within a factor of 1000 tell more of where the start was put than of the units.
    """
    sizes = evaluator.sizes(x)
    if evaluator.steps.any():
        return sizes
    largest = sizes.max()
    return np.full_like(sizes, largest) if largest <= 1000 * sizes.min() else sizes
