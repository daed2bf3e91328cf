"""The augmented Lagrangian as a problem without constraints, which any minimizer can be given.

    L(x) = f(x) + ½ Σ ρᵢ·excessᵢ(c(x) − λ/ρ)²

(Rockafellar's form, Nocedal and Wright eq. 17.65, up to a constant). If f is a sum of squares, so
is L. Without f, it is the squared violation, whose minimization restores feasibility.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from merlin.engine import driver
from merlin.engine.evaluator import Evaluator
from merlin.engine.gate import Sample
from merlin.engine.options import Options
from merlin.engine.panel import Settings
from merlin.engine.problem import Answer, Kind, Problem
from merlin.engine.registry import Minimizer
from merlin.engine.result import Stop
from merlin.minimizers.constrained.linearization import Linearizer
from merlin.numerics.arrays import Vector


@dataclass
class Penalty:
    """Answers the calls of an inner run from the outer evaluator, which counts and ranks them."""

    linearizer: Linearizer
    rho: Vector
    multipliers: Vector
    lowest: Sample
    """The point of lowest L so far."""
    with_objective: bool = True
    ending: Stop | None = None

    def excess(self, sample: Sample) -> Vector:
        return self.linearizer.layout.excess(sample.constraints - self.multipliers / self.rho)

    def value(self, sample: Sample) -> float:
        excess = self.excess(sample)
        return (sample.f if self.with_objective else 0.0) + float(self.rho * excess @ excess) / 2

    def minimize(
        self, minimizer: Minimizer, settings: Settings, calls: float
    ) -> Generator[Sample, None, None]:
        """Yield `lowest` after each iteration of the minimizer, and keep its Stop in `ending`."""
        iterates = driver.nested(self.inner_evaluator(calls), minimizer, settings)
        try:
            while next(iterates):
                yield self.lowest
        except StopIteration as end:
            self.ending = end.value

    def inner_evaluator(self, calls: float) -> Evaluator:
        linearizer, outer = self.linearizer, self.linearizer.evaluator
        kinds: list[Kind]
        if not self.with_objective or (outer.has_residuals and self.lowest.residuals is not None):
            is_cheap = linearizer.exact or outer.grouped_gradient
            kinds = ["residuals", "jacobian"] if is_cheap else ["residuals"]
        elif outer.has_residuals:
            kinds = ["objective", "linearization"]
        else:
            kinds = ["objective", "gradient"] if linearizer.exact_objective else ["objective"]
            kinds += ["hessian"] if outer.exact_hessian or outer.problem.hessian_product else []
        table = outer.free_table(self.lowest.x)
        options = Options()
        if self.with_objective:
            given = outer.options.difference_steps
            steps = None if given is None else outer.for_free(given, "difference step")
            options = replace(outer.options, difference_steps=steps)
        inner = outer.derived_problem(kinds, table, self, options, np.arange(outer.n), calls)
        if not self.with_objective:
            inner.accuracy.stated = replace(inner.accuracy.stated, noise=0.0)
        return inner

    def answers(self, problem: Problem, kind: Kind, points: Sequence[Vector]) -> Iterator[Answer]:
        if len(points) == 1 or kind not in ("objective", "residuals"):
            return (self._answer(kind, x) for x in points)
        return map(partial(self.valued, kind), self.linearizer.evaluator.samples(points))

    def _answer(self, kind: Kind, x: Vector) -> Answer:
        known = np.array_equal(x, self.lowest.x)
        sample = self.lowest if known else self.linearizer.evaluator.recall(x)
        if kind in ("objective", "residuals") or sample.rows is None:
            return self.valued(kind, sample)
        point, excess = self.linearizer.at(sample, across=True), self.excess(sample)
        if kind == "gradient":
            return point.lagrangian_gradient(-self.rho * excess)
        roots = np.sqrt(self.rho / 2)
        rows = point.jacobian * (roots * ((excess != 0) | self.linearizer.layout.equality))[:, None]
        if kind == "hessian":  # but for the rows' own curvature
            of_f = self.linearizer.with_curvature(point).curvature
            return None if of_f is None else np.asarray(of_f + 2 * rows.T @ rows)
        if not self.with_objective:
            return np.asarray(rows)
        assert point.squares is not None
        matrix = np.vstack([point.squares.matrix, rows])
        terms = np.r_[point.squares.vector, roots * excess]
        return np.asarray(matrix if kind == "jacobian" else np.column_stack([matrix, terms]))

    def valued(self, kind: Kind, sample: Sample) -> Answer:
        if sample.rows is None or not math.isfinite(value := self.value(sample)):
            return None
        if value < self.value(self.lowest):
            self.lowest = sample
        if kind == "objective":
            return value
        terms = np.sqrt(self.rho / 2) * self.excess(sample)
        return np.asarray(np.r_[sample.residuals, terms] if self.with_objective else terms)
