"""The squared violation of many rows, in a form that suits the interior-point method.

Each row gets a further parameter r that takes up its violation: minimize ½·Σr² subject to
lower ≤ c(x) − scale·r ≤ upper. That problem is smooth and sparse, and every x is feasible in it.
"""

import numpy as np

from merlin.engine.constraints import Constraint
from merlin.engine.evaluator import Evaluator, Modes
from merlin.engine.gate import Limits
from merlin.engine.problem import Problem
from merlin.engine.result import Calls
from merlin.engine.table import Table
from merlin.errors import Undefined
from merlin.minimizers.constrained.penalty import Penalty
from merlin.numerics.arrays import Vector
from merlin.numerics.linear.forms import Sparse, diagonal_matrix

_MOST_CALLS = 500  # the method needs about as many for any size


class Elastic(Penalty):
    """Without f, and with no multipliers."""

    def inner_evaluator(self, calls: float) -> Evaluator:
        outer, layout = self.linearizer.evaluator, self.linearizer.layout
        start = np.r_[self.lowest.x, self.excess(self.lowest) * np.sqrt(self.rho)]
        is_r, endless = np.arange(len(start)) >= outer.n, np.full(len(self.rho), np.inf)
        problem = Problem(
            lambda v: float(v**2 @ is_r) / 2,
            gradient=lambda v: v * is_r,
            hessian=lambda v: diagonal_matrix(is_r.astype(float)),
            constraints=(Constraint(layout.lower, layout.upper, None, self._rows, self._jacobian),),
        )
        bounds = np.r_[outer.box.lower, -endless], np.r_[outer.box.upper, endless]
        table = Table(start, ("",) * len(start), np.zeros(len(start), bool), *bounds, 0 * start)
        inner = Evaluator(problem, table, Modes(), Calls(), Limits(min(calls, _MOST_CALLS)))
        inner.typical[:] = np.r_[outer.typical, np.ones(len(self.rho))]
        return inner

    def _rows(self, v: Vector) -> Vector:
        x, r = np.split(v, [len(self.lowest.x)])
        if self.valued("objective", sample := self.linearizer.evaluator.recall(x)) is None:
            raise Undefined
        return np.asarray(sample.constraints - r / np.sqrt(self.rho))

    def _jacobian(self, v: Vector) -> Sparse:
        from scipy.sparse import hstack

        jacobian = self.linearizer.jacobian(v[: len(self.lowest.x)])
        return hstack([jacobian, diagonal_matrix(-1 / np.sqrt(self.rho))], format="csr")
