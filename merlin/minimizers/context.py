"""What a method is given for one descent, and what each check adds to that."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from merlin.engine.accuracy import Accuracy
from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.result import Iterates, Point
from merlin.minimizers.convergence import Convergence
from merlin.minimizers.step_limit import StepLimit
from merlin.minimizers.verification.evidence import Evidence
from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.numerics.linear.forms import AnyMatrix


@dataclass(frozen=True)
class Measurements:
    """Measured curvature, made positive: `factor`ᵀ`factor` ≈ the Hessian."""

    factor: Matrix | None  # None if only the diagonal is known
    lengths: Vector  # along each axis, the step whose curvature changes f by ½
    fall: float  # how much f fell in the check: a measure for the next steps
    wanted: float  # the least change of f that is well above its noise
    held: Mask  # the parameters on a bound beyond which f would fall
    flat: Mask  # those on which f does not depend

    @property
    def steps(self) -> Vector:
        return np.asarray(self.lengths * np.sqrt(2 * self.fall))


class Squares(Protocol):
    """What the check asks of the model ‖a·step + b‖² at x; see steps/gauss_newton.py."""

    x: Vector
    a: AnyMatrix
    b: Vector
    norms: Vector
    half_gradient: Vector
    is_large: bool

    def full_step(self) -> Vector: ...
    def fall(self, step: Vector) -> float: ...
    def solve(self, slopes: Vector, free: Mask) -> Vector: ...
    def error(self, accuracy: Accuracy, f: float) -> float: ...
    def has_condition_below(self, limit: float) -> bool: ...


@dataclass
class Context:
    """What a method needs for one descent. `measured` is None in the first."""

    evaluator: Evaluator
    settings: Settings
    convergence: Convergence
    began: float  # f at the start of this descent
    measured: Measurements | None = None
    slow: bool = False  # a method was too slow, and another took over
    doubt: str = ""  # why the last check did not end the run
    rough: str = ""  # the kink, jump or edge of its domain that the check found in f
    # What a descent may leave for the next check.
    squares: Squares | None = None
    evidence: Evidence | None = None
    limit: StepLimit = field(init=False)

    def __post_init__(self) -> None:
        self.limit = StepLimit(self.evaluator, self.settings.get("radius", 1.0))
        if self.settings.get("useh") and self.evaluator.curvature is not None:
            self.limit.resume(self.evaluator.curvature.moves)


Descent = Callable[[Context, Point], Iterates]


def lowest(evaluator: Evaluator) -> Point:
    return Point(evaluator.best.x.copy(), evaluator.best.f)
