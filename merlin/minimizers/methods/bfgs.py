"""BFGS and DFP with a line search, on a Cholesky factor (MERLIN-3.0, section 3.2.1)."""

from functools import partial

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import registered
from merlin.engine.result import Iterates, Point
from merlin.minimizers.context import Context
from merlin.minimizers.costs import require_matrices
from merlin.minimizers.steps import quasi_newton
from merlin.minimizers.steps.cholesky_metric import CholeskyMetric, Update
from merlin.minimizers.verification.checked_run import checked_run
from merlin.numerics.updates import bfgs_update, dfp_update


def descend(
    context: Context, start: Point, update: Update = bfgs_update, frugal: bool = False
) -> Iterates:
    metric = partial(CholeskyMetric, context, update=update)
    return quasi_newton.descend(context, start, metric, frugal)


@registered()
def bfgs(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Quasi-Newton with the BFGS update and a line search"""
    require_matrices(3, evaluator.n)
    return checked_run(descend, evaluator, start, settings)


@registered()
def dfp(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Quasi-Newton with the DFP update and a line search"""
    require_matrices(3, evaluator.n)
    return checked_run(partial(descend, update=dfp_update), evaluator, start, settings)
