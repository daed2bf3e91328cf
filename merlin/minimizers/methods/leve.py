"""Levenberg-Marquardt for sums of squares, after Moré (MERLIN-3.0, section 3.4)."""

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import registered
from merlin.engine.result import Iterates, Point
from merlin.minimizers.steps.least_squares import descend
from merlin.minimizers.verification.checked_run import checked_run


@registered(needs_residuals=True)
def leve(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Levenberg-Marquardt, for a sum of squares"""
    return checked_run(descend, evaluator, start, settings)
