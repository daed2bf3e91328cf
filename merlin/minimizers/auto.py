"""The automatic strategy."""

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import MINIMIZERS, minimizer
from merlin.engine.result import Iterates, Point


@minimizer(panel="auto")
def auto(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Choose and change methods as the problem demands"""
    chosen = MINIMIZERS["leve" if evaluator.has_residuals else "bfgs"]
    evaluator.note(
        f"{chosen.name}: the problem is {'' if evaluator.has_residuals else 'not '}a sum of squares"
    )
    return chosen.method(evaluator, start, {**chosen.panel.defaults(), **settings})
