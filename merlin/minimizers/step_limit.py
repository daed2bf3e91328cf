"""How far a trial step may go: short at first, and longer only as earlier steps justify.

A slope says nothing of how far it holds. Long steps leave the minimum that the user meant, pass
the ends of lookup tables, and give integrators rates that they cannot handle.
"""

import math
from collections.abc import Callable

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.numerics.arrays import Vector, norm

FIRST_SHARE = 2.0**-8  # of a parameter's size
USUAL_GROWTH = 4.0  # of a step that lowered f
# Of its size, the most for a parameter that has not itself moved far. Residuals test a model more
# sharply than one value does, and so justify more: all that keeps the parameter's sign.
_SHARE_BY_VALUES, SHARE_BY_RESIDUALS = 0.125, 0.75
_MOST_GROWTH = SHARE_BY_RESIDUALS / FIRST_SHARE  # of a step over which f was as good as straight
_MOST_CUTS, _MOST_CLIPS = 4, 8
_FAR_WITHIN = 16.0  # a step that the limit would allow so many times over is too short
_NEARLY_WITHIN = 0.8  # a step for a radius is itself only that exact

StepFor = Callable[[float], Vector]  # from a radius
Fall = Callable[[Vector], float]  # that a model predicts for a step


class StepLimit:
    """The longest move that is justified for each parameter."""

    def __init__(self, evaluator: Evaluator, factor: float = 1.0) -> None:
        self._evaluator, self._factor = evaluator, factor
        self._moves: Vector | None = None
        self._least_sizes: Vector | float = 0.0
        self.untried = True

    def begin(self, x: Vector, least_sizes: Vector | float = 0.0) -> Vector:
        """Set the first limits, once the first derivatives have corrected the sizes.

        Later steps change the array in place.
        """
        if self._moves is None:
            steps, self._least_sizes = np.abs(self._evaluator.steps), least_sizes
            self._moves = self._factor * np.where(steps > 0, steps, FIRST_SHARE * self._sizes(x))
        return self._moves

    def allow(self, x: Vector, moves: Vector) -> None:
        """Moves that a measurement has justified."""
        limits = self.begin(x)
        limits[:] = np.maximum(limits, np.maximum(moves, FIRST_SHARE * self._sizes(x)))

    def resume(self, moves: Vector | None) -> None:
        """For a run that goes on with earlier curvature. A given Hessian justifies any step."""
        self._moves = np.full(self._evaluator.n, math.inf) if moves is None else moves.copy()
        self.untried = False

    def longest(self, x: Vector, direction: Vector) -> float:
        """The largest multiple of `direction` that is allowed."""
        shares = np.abs(direction / self.begin(x))
        used = shares.item(shares.argmax())  # as max, in a third of its time
        return 1 / used if used else math.inf

    def cut(
        self,
        x: Vector,
        step_for: StepFor,
        scale: Vector,
        radius: float,
        step: Vector | None = None,
        fall: Fall | None = None,
    ) -> tuple[Vector, float]:
        """A trust region's step for the largest radius that keeps the limit, and the share that it
        uses of that. `step` is the one for the whole radius, if it is known. A large model
        gives its `fall`."""
        step = step_for(radius) if step is None else step
        if (longest := self.longest(x, step)) >= 1:
            return step, 1 / longest
        if fall:
            return self._clipped(x, step_for, scale, step, fall), 1.0
        for _ in range(_MOST_CUTS):
            step = step_for(longest * (too_long := norm(scale * step)))
            if (longest := self.longest(x, step)) >= _NEARLY_WITHIN:
                break
        else:
            return longest * step, 1.0
        # The step turns as the radius shrinks, so a cut in proportion can be far too deep.
        for _ in range(_MOST_CUTS):
            if longest < _FAR_WITHIN:
                break
            between = step_for(radius := math.sqrt(too_long) * math.sqrt(norm(scale * step)))
            if (room := self.longest(x, between)) >= _NEARLY_WITHIN:
                step, longest = between, room
            else:
                too_long = radius
        return step, 1.0

    def _clipped(
        self, x: Vector, step_for: StepFor, scale: Vector, step: Vector, fall: Fall
    ) -> Vector:
        """Among thousands of parameters there is always one that would pass its limit, and it
        would shorten them all. So each is cut to its own limit, if the model then falls more."""
        moves, best = self.begin(x), self.longest(x, step) * step
        for _ in range(_MOST_CLIPS):
            best = max(best, np.clip(step, -moves, moves), key=fall)
            if (longest := self.longest(x, step)) >= _NEARLY_WITHIN or fall(best) >= fall(step) / 2:
                break
            step = step_for(min(math.sqrt(longest), 0.5) * norm(scale * step))
        return best

    def accept(
        self,
        x: Vector,
        step: Vector,
        used: float,
        growth: float = USUAL_GROWTH,
        share: float = _SHARE_BY_VALUES,
    ) -> None:
        """Note a step to x that lowered f, and took the share `used` of what was allowed."""
        self.untried = False
        if growth * used > 1 and self._moves is not None:
            most = np.maximum(share * self._sizes(x), growth * np.abs(step))
            self._moves[:] = np.maximum(self._moves, np.minimum(growth * used * self._moves, most))

    def _sizes(self, x: Vector) -> Vector:
        return np.maximum(self._evaluator.sizes(x), self._least_sizes)


def growth_for(miss: float) -> float:
    """How much longer a step may be, if its model was wrong by the share `miss` of its change."""
    return _MOST_GROWTH if miss * _MOST_GROWTH <= 0.25 else max(0.25 / miss, USUAL_GROWTH)
