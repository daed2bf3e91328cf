"""The user's derivatives, compared with differences whose own error is measured."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from merlin.engine.differencing.stencils import Sampler, Stencils
from merlin.engine.evaluator import Evaluator
from merlin.engine.noise import measure_noise
from merlin.engine.result import Point
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.numerics.arrays import EPS, Mask, Matrix, Vector
from merlin.numerics.linear.forms import dense

ROUTINES = ("gradient", "jacobian", "hessian")

_STEP_RATIO = 16.0  # the ratio of one step to the next
_MOST_STEPS = 12


@dataclass(frozen=True, eq=False)
class Check:
    """A routine's entries beside the measured ones, with a column for each free parameter."""

    routine: str
    supplied: Matrix
    measured: Matrix
    doubt: Matrix  # the error of the measurement
    tolerance: float

    @property
    def wrong(self) -> Mask:
        slack = 10 * self.doubt + self.tolerance * np.abs(self.measured)
        return ~(np.abs(self.supplied - self.measured) <= slack)

    @property
    def unsure(self) -> Mask:
        """The entries that agree only because the measurement is too rough to tell."""
        size = np.abs(self.measured).max(axis=0)
        return np.asarray(
            ~self.wrong
            & (self.doubt > 0.01 * np.maximum(size, np.abs(self.supplied)))
            & (np.abs(self.supplied - self.measured) > 0.01 * size)
        )


def check_derivatives(
    workspace: Workspace, routines: Sequence[str], tolerance: float
) -> list[Check]:
    """Check the named routines at the current point; with none named, all that there are."""
    problem = workspace.problem
    present = [name for name in ROUTINES if getattr(problem, name) is not None]
    if missing := [name for name in routines if name not in present]:
        raise MerlinError(f"the problem has no {missing[0]} routine to check")
    if not present:
        raise MerlinError("the problem has no gradient, Jacobian or Hessian routine to check")
    f = workspace.defined_value()
    with workspace.exploring() as evaluator:
        if not evaluator.n:
            raise MerlinError("every parameter is fixed, so there is nothing to check")
        checker = _Checker(workspace, evaluator, Point(evaluator.best.x, f), tolerance)
        return [getattr(checker, name)() for name in routines or present]


class _Checker:
    def __init__(
        self, workspace: Workspace, evaluator: Evaluator, centre: Point, tolerance: float
    ) -> None:
        self._workspace, self._evaluator = workspace, evaluator
        self._centre, self._tolerance = centre, tolerance

    def gradient(self) -> Check:
        evaluator = self._evaluator

        def values(points: Sequence[Vector]) -> list[Vector | None]:
            return [np.array([f]) if f < math.inf else None for f in evaluator.values(points)]

        (supplied,) = evaluator.supplied_gradients([self._centre.x])
        noise = measure_noise(evaluator, self._centre.x)
        return self._check("gradient", supplied, values, np.array([self._centre.f]), noise)

    def jacobian(self) -> Check:
        evaluator, residuals = self._evaluator, self._workspace.residuals()
        supplied = evaluator.supplied_jacobian(self._centre.x, len(residuals))
        supplied = None if supplied is None else dense(supplied, "gradcheck")
        return self._check(
            "jacobian", supplied, lambda near: [evaluator.residuals(x) for x in near], residuals
        )

    def hessian(self) -> Check:
        """Against the user's gradient if there is one, since second differences are rough."""
        evaluator, x = self._evaluator, self._centre.x
        supplied = evaluator.supplied_hessian(x)
        if evaluator.problem.gradient is not None or evaluator.problem.jacobian is not None:
            (g,) = evaluator.supplied_gradients([x])
            if g is None:
                raise MerlinError("the gradient is undefined here, so the Hessian has no check")
            return self._check("hessian", supplied, evaluator.supplied_gradients, g)
        steps = 2.0**-10 * np.maximum(evaluator.sizes(x), 2.0**-6)
        stencils = Stencils(evaluator.box, evaluator.differences.values)

        def slopes(point: Vector) -> Vector | None:
            if (f := evaluator.value(point)) == math.inf:
                return None
            return stencils.quotients(point, np.array([f]), steps, 6, evaluator.all_columns)[:, 0]

        g, noise = slopes(x), measure_noise(evaluator, self._centre.x) / steps
        assert g is not None
        return self._check("hessian", supplied, lambda near: list(map(slopes, near)), g, noise)

    def _check(
        self,
        routine: str,
        supplied: Matrix | None,
        sample: Sampler,
        centre: Vector,
        noise: float | Vector = 0.0,
    ) -> Check:
        evaluator, x = self._evaluator, self._centre.x
        if supplied is None:
            raise MerlinError(f"the {routine} is undefined at this point")
        supplied = supplied.reshape(len(centre), len(x))
        noise = noise + EPS * (np.abs(centre) + np.abs(np.nan_to_num(supplied)) @ np.abs(x))
        columns, stencils, box = [], Stencils(evaluator.box, sample), evaluator.box
        for axis, size in enumerate(evaluator.sizes(x)):
            steps = np.array([*_shrinking_steps(size, box.upper[axis] - box.lower[axis])])
            alone = np.arange(len(x)) == axis
            slopes = [stencils.quotients(x, centre, step * alone, 2, alone)[axis] for step in steps]
            columns.append(_best_estimates(np.array(slopes), steps, noise))
        measured, doubt = np.transpose(columns, (1, 2, 0))
        return Check(routine, supplied, measured, doubt, self._tolerance)


def _shrinking_steps(size: float, width: float) -> Iterator[float]:
    """Ever shorter steps. They begin near 1 too, since a tiny value may not be the true scale."""
    step = min(max(size, min(1.0, 2.0**24 * size)) / 64, width / 4)
    for count in range(_MOST_STEPS):
        yield step
        step /= _STEP_RATIO
        if count >= 2 and step < 2.0**-24 * size:
            return


def _best_estimates(slopes: Matrix, steps: Vector, noise: Vector) -> tuple[Vector, Vector]:
    """For each entry, Richardson's estimate from the two successive steps that agree best.

    Long steps agree on nothing when both pass over a narrow feature, so an estimate is also
    doubted by as much as any shorter step clearly contradicts it.
    """
    changes = np.diff(slopes, axis=0)
    estimates = slopes[1:] + changes / (_STEP_RATIO**2 - 1)
    doubts = np.abs(changes) / _STEP_RATIO + 4 * noise / steps[1:, None]
    for k in reversed(range(len(doubts) - 1)):
        conflicts = np.abs(estimates[k] - estimates[k + 1 :]) - 10 * doubts[k + 1 :]
        doubts[k] = np.maximum(doubts[k], conflicts.max(axis=0))
    best = np.nan_to_num(doubts, nan=math.inf).argmin(axis=0), np.arange(slopes.shape[1])
    return estimates[best], doubts[best]
