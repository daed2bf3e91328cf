"""A whole run of the interior-point method."""

from merlin.engine.evaluator import Evaluator
from merlin.engine.gate import Sample
from merlin.engine.panel import Settings
from merlin.engine.result import Iterates, Point
from merlin.minimizers.constrained import infeasibility
from merlin.minimizers.constrained.interior.iterations import FIRST_PUSH, Iterations
from merlin.minimizers.constrained.interior.sparse_check import SparseCheck
from merlin.minimizers.constrained.solver import Check, Solver, ftol_of
from merlin.minimizers.constrained.sparse_linearization import linearizer_for
from merlin.minimizers.constrained.sqp_solver import FINISHING_STEPS, SqpSolver
from merlin.minimizers.costs import MOST_FOR_SVD


def by_interior(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    linearizer = linearizer_for(evaluator)
    if evaluator.n > MOST_FOR_SVD and not linearizer.objective_apart:
        evaluator.warn(
            f"each gradient of f will take {evaluator.n:,} calls; give the gradient, or "
            "residuals with a sparse Jacobian, for a far quicker run"
        )
    barrier = Iterations(linearizer, evaluator.recall(start.x), ftol_of(settings))
    conflict = not linearizer.is_sparse and infeasibility.linear_conflict(barrier.point, linearizer)
    if conflict:
        return conflict
    if evaluator.problem.hessian_product and not evaluator.exact_hessian:
        evaluator.note("interior does not use hessp, but differences the gradient")
    barrier.begin(barrier.point.sample, FIRST_PUSH)
    return (yield from _InteriorSolver(barrier, settings).settle())


class _InteriorSolver(Solver[Iterations]):
    def check_minimum(self) -> Check:
        """A small problem can afford the full check, which also deals with noise and kinks."""
        barrier, evaluator = self.descent, self.evaluator
        if not self.linearizer.is_sparse:
            evaluator.latest = end = barrier.point.sample
            finish = SqpSolver(evaluator, Point(end.x, end.f), self.settings)
            finish.descent.highest, finish.descent.origin = barrier.highest, barrier.origin
            return (yield from finish.settle(FINISHING_STEPS))
        if not barrier.factor():
            barrier.restart(barrier.point.sample)
            return None
        with evaluator.differencing():
            check = SparseCheck(barrier)
            verdict, self._multipliers = check.verdict(), check.view.multipliers
        if (check.has_doubts or not verdict) and self.linearizer.belies_gradient(barrier.point):
            return self.distrust_derivatives()
        return self.concluded(verdict, check.view.lowest, barrier.slack())

    def find_multipliers(self, end: Sample) -> None:
        evaluator, point = self.evaluator, self.descent.point
        evaluator.multipliers = end.x, self._multipliers
        evaluator.known_gradient = point.x, point.gradient
        if point.squares is not None and end.residuals is not None:
            evaluator.last_jacobian = point.x, point.squares.matrix
