"""Runs a method, and checks each claim of convergence and each stall.

A method's own model can be wrong by any factor, above all when the parameters' units differ
widely. So the check measures the function afresh. It ends the run with success if it finds a
minimum. If it can lower f, the method starts again from there with the measured curvature.
"""

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.result import Iterates, Point, Stop
from merlin.minimizers.context import Context, Descent, lowest
from merlin.minimizers.convergence import Convergence
from merlin.minimizers.verification import nonsmooth_search
from merlin.minimizers.verification.minimum_check import MinimumCheck


def checked_run(
    descend: Descent,
    evaluator: Evaluator,
    start: Point,
    settings: Settings,
    *,
    derivatives: bool = True,
) -> Iterates:
    """A whole run of one method. Without `derivatives`, the user's are never called."""
    if not derivatives:
        evaluator.use_differences()
    context = Context(evaluator, settings, Convergence(evaluator, start, settings), start.f)
    return descend_and_check(descend, context, start)


def descend_and_check(
    descend: Descent,
    context: Context,
    start: Point,
    claim: Stop | None = None,
    *,
    falls_back: bool = False,
) -> Iterates:
    """Descend and check in turn, or begin with the check of a `claim`.

    With `falls_back`, wrong derivatives are replaced by differences instead of ending the run.
    """
    check = MinimumCheck(context, falls_back)
    while True:
        verdict, claim = check.verdict(claim or (yield from descend(context, start))), None
        if verdict is not None:
            return verdict
        if context.rough:
            return (yield from nonsmooth_search.settle(context))
        start = lowest(context.evaluator)
        context.began = start.f
        yield start
