"""What `auto` does under constraints."""

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.result import Iterates, Point, Status
from merlin.minimizers.constrained.interior.solver import by_interior
from merlin.minimizers.constrained.sparse_linearization import SparseLinearizer
from merlin.minimizers.constrained.sqp_solver import by_sqp_or_multipliers
from merlin.minimizers.costs import MOST_FOR_SVD
from merlin.numerics.linear.forms import MOST_FOR_SMALL

_SPARSE = 0.1  # of the Jacobian's entries
_MANY_ROWS = 0.2  # for each parameter


def by_auto(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Interior points for a large problem, and SQP for a small one or where those fail."""
    if reason := _reason_for_interior(evaluator, start):
        evaluator.note(f"starting with interior, since {reason}")
        stop = yield from by_interior(evaluator, start, settings)
        if stop.status != Status.STALLED or evaluator.n > MOST_FOR_SVD:
            return stop
        evaluator.note("switching from interior to sqp, since interior found no minimum")
        start = Point(*evaluator.best[:2])
    else:
        evaluator.note("starting with sqp, since the problem has constraints")
    return (yield from by_sqp_or_multipliers(evaluator, start, settings))


def _reason_for_interior(evaluator: Evaluator, start: Point) -> str:
    if (n := evaluator.n) > MOST_FOR_SVD:
        return f"there are {n:,} parameters under constraints"
    if n <= MOST_FOR_SMALL or not (linearizer := SparseLinearizer(evaluator)).is_cheap:
        return ""
    # With few rows, f itself may be dense, as a portfolio's is. SQP then learns it in fewer calls.
    is_structured = len(linearizer.layout.lower) >= _MANY_ROWS * n
    if not (is_structured or evaluator.has_residuals or evaluator.exact_hessian):
        return ""
    jacobian = linearizer.jacobian(start.x)
    is_sparse = (jacobian.data != 0).sum() <= _SPARSE * n * jacobian.shape[0]
    return f"there are {n:,} parameters under sparse constraints" if is_sparse else ""
