"""Sequential quadratic programming, which also finishes the other methods' constrained runs."""

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import MINIMIZERS, registered
from merlin.engine.result import Iterates, Point
from merlin.minimizers.constrained import sqp_solver

MINIMIZERS.constrained = sqp_solver.by_multipliers


@registered(keeps_constraints=True)
def sqp(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Sequential quadratic programming, for problems with constraints"""
    if evaluator.feasibility:
        return sqp_solver.by_sqp(evaluator, start, settings)
    # With no constraints to linearize, what is left of SQP is the method that models its Hessian.
    plain = MINIMIZERS["leve" if evaluator.has_residuals else "bfgs"]
    evaluator.note(f"{plain.name} stands in for sqp, since there are no constraints")
    return plain.method(evaluator, start, plain.panel.defaults() | dict(settings))
