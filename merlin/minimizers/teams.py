"""Which methods auto puts to a problem, from what the problem offers."""

from functools import partial
from typing import NamedTuple

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Iterates, Point
from merlin.minimizers import bfgs, lbfgs, least_squares, newton
from merlin.minimizers.course import Course
from merlin.minimizers.relay import Runner
from merlin.minimizers.survey import MOST_BY_GRADIENTS

_MOST_FOR_JACOBIANS = 2000


class Team(NamedTuple):
    reason: str
    runners: list[Runner]  # the first leads


def team_for(evaluator: Evaluator) -> Team:
    """A first turn is long enough for the method to finish an ordinary problem."""
    n, exact = evaluator.n, evaluator.exact_gradient
    iteration = 2 if exact else n + 1
    thrifty_bfgs = partial(bfgs.descend, thrifty=True)
    if evaluator.has_residuals and n <= _MOST_FOR_JACOBIANS:
        # Gauss-Newton leaves out the residuals' curvature, which bfgs learns.
        by_leve = Runner("leve", _thrifty_leve, 40 * iteration)
        by_bfgs = Runner("bfgs", thrifty_bfgs, (20 + n) * iteration)
        return Team("f is a sum of squares", [by_leve, by_bfgs])
    if n > MOST_BY_GRADIENTS:
        by_lbfgs = Runner("lbfgs", partial(lbfgs.descend, thrifty=True), n * iteration)
        return Team(f"{n} parameters are too many for a matrix", [by_lbfgs])
    by_bfgs = Runner("bfgs", thrifty_bfgs, (60 + 6 * n) * iteration)
    if evaluator.exact_hessian and exact:
        return Team("the problem has a Hessian", [Runner("newton", newton.descend, 300), by_bfgs])
    by_newton = Runner("newton", newton.descend, 15 * (n + 2 if exact else n * (n + 3) // 2 + 1))
    reason = "the problem has a gradient" if exact else "f has no gradient, so differences give it"
    return Team(reason, [by_bfgs, by_newton] if by_newton.turn < by_bfgs.turn else [by_bfgs])


def careful_runner(evaluator: Evaluator) -> Runner:
    """A trust region, which cannot leap as a line search can."""
    leader = team_for(evaluator).runners[0]
    if evaluator.has_residuals:
        return Runner("leve", least_squares.descend, leader.turn)
    return Runner("newton", newton.descend, leader.turn)


def _thrifty_leve(course: Course, start: Point) -> Iterates:
    secant_failures = 0 if course.evaluator.exact_jacobian else 1
    return least_squares.Descent(course, start, secant_failures, corrects_steps=True).run()
