"""What the bootstrap and the sampler both need of a fit, and what they give back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from merlin.analysis.covariance import Covariance
from merlin.engine.constraints import Layout
from merlin.engine.problem import Problem, invoke
from merlin.engine.table import listing
from merlin.engine.workspace import Workspace
from merlin.fitting.progress import Progress
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Matrix, Vector
from merlin.objectives.formula.ties import ties_of, with_ties

MOST_DRAWS = 100_000
FEWEST_DRAWS = 10
_MOST_AT_ONCE = 20_000  # values of the model, which stay in the processor's cache


@dataclass
class Draws:
    """`points` has a row of all N parameters for each draw. Any warning makes them unreliable."""

    points: Matrix
    description: str
    details: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    interrupted: bool = False
    meaningless: bool = False


class Minimum:
    """A misfit at its minimum, with its bounds, ties and constraints. It can go to a worker."""

    def __init__(self, misfit: Misfit, workspace: Workspace) -> None:
        self.misfit, self.table = misfit, workspace.table
        ties = ties_of(workspace.problem)
        self._quantities = ties.quantities if ties else None
        self.constraints = workspace.problem.constraints  # of the parameters that are not tied

    def __getstate__(self) -> Mapping[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_own")}

    def workspace(self, misfit: Misfit) -> Workspace:
        """For a fit of other data, from this one's minimum."""
        problem = misfit.problem()
        if self._quantities:
            problem = with_ties(problem, self._quantities.names, self._quantities.formulas)
        return Workspace(replace(problem, constraints=self.constraints), self.table)

    def settled(self, points: Matrix) -> Matrix:
        """The points, a row each, with the tied parameters at their values."""
        return self._quantities.values(points.T).T if self._quantities else points

    def value(self, x: Vector) -> float:
        """f at a settled point, priors included. It is infinite where undefined."""
        problem = self._own_problem
        if problem.objective:
            f = invoke(problem, "objective", x.copy())
        else:
            terms: Any = invoke(problem, "residuals", x.copy())
            f = None if terms is None else terms @ terms
        return float(f) if f is not None and math.isfinite(f) else math.inf

    def values(self, points: Matrix) -> Vector:
        """f at each settled point. On few rows, a formula takes many points for the cost of one."""
        misfit = self.misfit
        together = misfit.is_vectorized and misfit.likelihood.is_rowwise
        if not together or len(points) * misfit.size > _MOST_AT_ONCE:
            return np.array([self.value(x) for x in points])
        f = np.zeros(len(points))
        for one, places in zip(misfit.terms, misfit.places, strict=True):
            z = one.weighted(one.trials(points[:, places]) - one.y)
            f += np.sum(one.residuals(z)[0] ** 2, axis=1)
        if misfit.priors:
            f = np.array([*map(misfit.prior_terms.total, f, points)])
        return np.where(np.isfinite(f), f, math.inf)

    def rows(self, x: Vector) -> Vector:
        """The value of each row of the constraints; NaN if they are undefined."""
        layout = self.layout
        values = np.empty(len(layout.linear))
        values[layout.linear] = layout.matrix @ x
        if not layout.linear.all():
            parts = self._nonlinear_rows(x)
            values[~layout.linear] = math.nan if parts is None else np.concatenate(parts)
        return values

    def keeps_inequalities(self, x: Vector) -> bool:
        if not self.constraints:
            return True
        return not self.layout.excess(self.rows(x))[~self.layout.equality].any()

    @cached_property
    def layout(self) -> Layout:
        parts = iter(self._nonlinear_rows(self.table.values) or ())
        counts = [
            (next(parts) if c.matrix is None else c.matrix).shape[0] for c in self.constraints
        ]
        return Layout(self.constraints, counts, len(self.table))

    def named(self, chosen: Any) -> str:
        """The parameters with these indices, or under this mask, for a message."""
        return listing(np.array(self.table.labels)[chosen].tolist(), 8)

    def _nonlinear_rows(self, x: Vector) -> list[Vector] | None:
        whole: Any = invoke(self._own_problem, "constraint_values", x) if self.constraints else None
        return None if whole is None else list(whole.rows)

    @cached_property
    def _own_problem(self) -> Problem:
        return replace(self.misfit.problem(), constraints=self.constraints)


class SamplingJob(NamedTuple):
    """For `size` draws, on the workers of the `workspace` if it has any."""

    minimum: Minimum
    workspace: Workspace
    covariance: Covariance
    size: int
    seed: Sequence[int]
    progress: Progress
