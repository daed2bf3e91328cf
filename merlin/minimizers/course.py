"""What a method is given for one descent, and what each examination adds to that."""

from collections.abc import Callable
from dataclasses import dataclass

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.result import Iterates, Point
from merlin.minimizers.convergence import Convergence
from merlin.minimizers.guide import Guide


@dataclass
class Course:
    """What a method needs for one descent. `guide` is None in the first."""

    evaluator: Evaluator
    settings: Settings
    convergence: Convergence
    began: float  # f at the start of this descent
    guide: Guide | None = None
    slow: bool = False  # a method has had to be relieved
    doubt: str = ""  # why the last examination did not end the run
    rough: bool = False  # it found a kink, a jump or the edge of where f is defined
    noise: float = 0.0  # the noise that it measured in f
    noisy: bool = False  # that is far more than rounding


Descent = Callable[[Course, Point], Iterates]


def lowest(evaluator: Evaluator) -> Point:
    return Point(evaluator.best.x.copy(), evaluator.best.f)
