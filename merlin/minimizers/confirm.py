"""No method is taken at its word: a claim of convergence, or a stall, is examined.

A method's own model can be wrong by any factor, above all when the parameters' units differ
widely. So the examination measures the function afresh. It ends the run with success if it finds
a minimum. If it finds a way on, the method starts again from there, guided by the measurements.
"""

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.result import Iterates, Point
from merlin.minimizers.convergence import Convergence
from merlin.minimizers.course import Course, Descent, lowest
from merlin.minimizers.examiner import Examiner


def confirmed(
    descend: Descent,
    evaluator: Evaluator,
    start: Point,
    settings: Settings,
    *,
    derivatives: bool = True,
) -> Iterates:
    """A whole run of one method."""
    course = Course(evaluator, settings, Convergence(evaluator, start, settings), start.f)
    return examined(descend, course, start, derivatives=derivatives)


def examined(
    descend: Descent,
    course: Course,
    start: Point,
    *,
    derivatives: bool = True,
    forgiving: bool = False,
) -> Iterates:
    """Descend and examine in turn. A descent that returns success has its own evidence.

    Without `derivatives` the user's are never called. With `forgiving`, wrong ones are replaced
    by differences instead of ending the run.
    """
    evaluator = course.evaluator
    if not derivatives:
        evaluator.use_differences()
    examiner = Examiner(course, derivatives, forgiving)
    while True:
        claim = yield from descend(course, start)
        verdict = claim if claim.success else examiner.examine(claim)
        if verdict is not None:
            return verdict
        start = lowest(evaluator)
        course.began = start.f
        yield start
