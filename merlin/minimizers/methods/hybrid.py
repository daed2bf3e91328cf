"""Powell's hybrid method for systems of equations (Powell 1970; Moré 1979, section 2).

It takes dogleg steps on a Jacobian that Broyden's formula keeps up to date, and pays for a new
Jacobian only when those steps fail. With more equations than unknowns it finds least squares.
"""

import math

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import registered
from merlin.engine.result import Iterates, Point, Status, Stop
from merlin.minimizers.context import Context
from merlin.minimizers.steps.gauss_newton import GaussNewton
from merlin.minimizers.steps.least_squares import Descent
from merlin.minimizers.verification.checked_run import checked_run
from merlin.numerics.arrays import Vector, norm

_ROOT = 1e-9  # of the terms that cancel in the residuals, or of those at the start
_CANCELLED = 0.75  # of f: a step that would take so much leaves nothing that keeps it from zero


class _Dogleg(Descent):
    def __init__(self, context: Context, start: Point) -> None:
        super().__init__(context, start, secant_failures=2)

    def step(self, model: GaussNewton, scale: Vector, radius: float) -> Vector:
        return model.dogleg(scale, radius)


def descend(context: Context, start: Point) -> Iterates:
    return _Dogleg(context, start).run()


@registered(needs_residuals=True)
def hybrid(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Powell's hybrid method, for a system of equations"""
    latest: list[Descent] = []

    def recorded(context: Context, point: Point) -> Iterates:
        latest[:] = [_Dogleg(context, point)]
        return latest[0].run()

    stop = yield from checked_run(recorded, evaluator, start, settings)
    return _root_or_minimum(stop, evaluator, start, latest[0].model)


def _root_or_minimum(stop: Stop, evaluator: Evaluator, start: Point, model: GaussNewton) -> Stop:
    """At a root the residuals have vanished, or are small and a last step would cancel them."""
    x, f = evaluator.best[:2]
    limit = max(_ROOT * math.sqrt(min(start.f, 1.0)), math.sqrt(model.error(evaluator.accuracy, f)))
    if model.fall(model.full_step()) >= _CANCELLED * f:
        limit = max(limit, _ROOT * norm(model.norms * np.abs(x)))
    figures = f"the residuals' norm is {math.sqrt(f):.1e} (a root is below {limit:.1e})"
    if not stop.success:
        return stop._replace(message=f"no root: {figures}; {stop.message}")
    if math.sqrt(f) <= limit:
        return stop._replace(status=Status.ROOT, message=f"found a root: {figures}")
    return stop._replace(message=f"only a minimum, not a root: {figures}; try another start")
