"""The primal-dual interior-point method."""

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import MINIMIZERS, registered
from merlin.engine.result import Iterates, Point
from merlin.minimizers.constrained.interior.solver import by_interior


@registered(keeps_constraints=True)
def interior(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Interior points, for thousands of parameters under sparse constraints"""
    if evaluator.feasibility:
        return by_interior(evaluator, start, settings)
    plain = MINIMIZERS["auto"]
    evaluator.note("auto stands in for interior, since there are no constraints")
    return plain.method(evaluator, start, plain.panel.defaults() | dict(settings))
