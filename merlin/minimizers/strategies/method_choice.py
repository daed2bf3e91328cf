"""Which methods auto uses, from the size of the problem and the derivatives that it has."""

from functools import partial
from typing import NamedTuple

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Iterates, Point
from merlin.minimizers.context import Context
from merlin.minimizers.costs import MOST_FOR_MATRICES
from merlin.minimizers.methods import bfgs, hybrid, lbfgs, newton
from merlin.minimizers.steps import least_squares, truncated_newton
from merlin.minimizers.strategies.alternation import Candidate


class Choice(NamedTuple):
    reason: str
    candidates: list[Candidate]  # the first leads


def choose_methods(evaluator: Evaluator) -> Choice:
    """A first turn is long enough for the method to finish an ordinary problem."""
    n, exact = evaluator.n, evaluator.exact_gradient
    iteration = 2 if exact else evaluator.differenced_columns + 1
    frugal_bfgs = partial(bfgs.descend, frugal=True)
    if evaluator.has_residuals and not _has_only_a_gradient(evaluator):
        by_leve = Candidate("leve", _frugal_leve, 40 * iteration)
        if _is_large_system(evaluator):
            # Damping turns a step towards the gradient, which on a fine grid is far from smooth.
            by_hybrid = Candidate("hybrid", hybrid.descend, by_leve.turn)
            return Choice("f is a sum of squares", [by_leve, by_hybrid])
        # Gauss-Newton leaves out the residuals' curvature, which bfgs learns.
        name = "bfgs" if n <= MOST_FOR_MATRICES else "quasi-Newton steps"
        rival = Candidate(name, _quasi_newton, (20 + min(n, MOST_FOR_MATRICES)) * iteration)
        return Choice("f is a sum of squares", [by_leve, rival])
    if n > MOST_FOR_MATRICES:
        by_lbfgs = Candidate("lbfgs", partial(lbfgs.descend, frugal=True), 300 * iteration)
        by_products = Candidate("newton", truncated_newton.descend, 300 * iteration)
        return Choice(f"{n} parameters are too many for a matrix", [by_lbfgs, by_products])
    by_bfgs = Candidate("bfgs", frugal_bfgs, (60 + 6 * n) * iteration)
    if evaluator.exact_hessian and exact:
        return Choice(
            "the problem has a Hessian", [Candidate("newton", newton.descend, 300), by_bfgs]
        )
    by_newton = Candidate("newton", newton.descend, 15 * (n + 2 if exact else n * (n + 3) // 2 + 1))
    reason = "the problem has a gradient" if exact else "the problem gives only values of f"
    return Choice(reason, [by_bfgs, by_newton] if by_newton.turn < by_bfgs.turn else [by_bfgs])


def careful_candidate(evaluator: Evaluator) -> Candidate:
    """A trust region, whose steps stay shorter than those of a line search."""
    leader = choose_methods(evaluator).candidates[0]
    if evaluator.has_residuals:
        return Candidate("leve", least_squares.descend, leader.turn)
    return Candidate("newton", newton.descend, leader.turn)


def _is_large_system(evaluator: Evaluator) -> bool:
    residuals = evaluator.best.residuals
    return residuals is not None and len(residuals) == evaluator.n > MOST_FOR_MATRICES


def _has_only_a_gradient(evaluator: Evaluator) -> bool:
    """Then one Jacobian of many parameters costs as much as a whole descent by gradients."""
    is_costly = not evaluator.exact_jacobian and evaluator.differenced_columns > MOST_FOR_MATRICES
    return is_costly and evaluator.exact_gradient


def _quasi_newton(context: Context, start: Point) -> Iterates:
    """With a matrix if it is small, or if leve has left one."""
    evaluator = context.evaluator
    has_matrix = evaluator.n <= MOST_FOR_MATRICES or evaluator.curvature is not None
    return (bfgs.descend if has_matrix else lbfgs.descend)(context, start, frugal=True)


def _frugal_leve(context: Context, start: Point) -> Iterates:
    secant_failures = 0 if context.evaluator.exact_jacobian else 1
    return least_squares.Descent(context, start, secant_failures, corrects_steps=True).run()
