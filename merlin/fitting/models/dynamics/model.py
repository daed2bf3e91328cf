"""What is observed of the solution of differential equations, as a model for each response."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from merlin.errors import Undefined
from merlin.fitting.models.dynamics import hints
from merlin.fitting.models.dynamics.equations import Equations, prepared
from merlin.fitting.models.dynamics.experiments import Experiments, Share
from merlin.fitting.models.dynamics.integration import FINE, ROUGH, Integrator, Tolerance
from merlin.fitting.models.measured import Summaries, with_convolutions
from merlin.fitting.models.model import Columns, Costly, Data, Model, Surrogate, differences
from merlin.numerics.arrays import Matrix, Vector
from merlin.objectives.formula.derivatives import derivative
from merlin.objectives.formula.graph import Node, name, names_of
from merlin.objectives.formula.program import Program
from merlin.objectives.formula.syntax import Formula

_MOST_REMEMBERED = 500_000  # numbers in the trajectories of one data set


class Dynamics:
    """All that the responses have in common, whatever the data.

    Each of the `observed` has the formula of the data, that of the model, and the latter's root.
    """

    def __init__(
        self,
        equations: Equations,
        summaries: Summaries,
        observed: Sequence[tuple[Formula, Formula, Node]],
        parameters: Sequence[str],
        columns: Sequence[str],
    ) -> None:
        self._given = equations, summaries, observed, parameters, columns
        self.equations, self.summaries, self.observed = equations, summaries, observed
        seen = names_of(root for *_, root in observed)
        self.parameters = tuple(n for n in parameters if n in seen or n in equations.parameters)
        self.optional = frozenset(equations.amounts) - seen
        used = {equations.time, *equations.conditions, *equations.amounts, *seen}
        self.columns = tuple(
            sorted(filter(used.__contains__, columns), key=self.optional.__contains__)
        )
        self.integrator = Integrator(equations)
        self._solutions: dict[object, Solutions] = {}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), self._given

    def over(self, data: Data) -> "Solutions":
        """The responses of one data set or group get the same, and so share each integration."""
        key = b"".join(column.tobytes() for column in data.columns.values())
        solutions = Solutions(self, data)
        return self._solutions.setdefault((key, solutions.experiments.identity), solutions)


class Solutions:
    """The states in one data set or group. It remembers the latest, for the other responses."""

    def __init__(self, dynamics: Dynamics, data: Data) -> None:
        self.dynamics, self.data = dynamics, data
        equations = dynamics.equations
        self.experiments = Experiments(equations, dynamics.summaries, data)
        self._places = [dynamics.parameters.index(label) for label in equations.parameters]
        self._known: dict[object, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.dynamics, self.data)

    def shares(self, columns: Columns, takes_doses: bool) -> list[Share]:
        key = takes_doses, *(column.tobytes() for column in columns)
        found: list[Share] | None = self._known.get(key)
        if found is None:
            named = dict(zip(self.dynamics.columns, columns, strict=True))
            self._kept(key, found := self.experiments.shares(named, takes_doses))
        return found

    def solved(self, x: Vector, share: Share, tolerance: Tolerance, with_slopes: bool) -> Any:
        """What the integrator gives. It raises Undefined where that fails."""
        own, integrator = x[self._places], self.dynamics.integrator
        key = own.tobytes(), id(share), tolerance, with_slopes
        if (found := self._known.get(key)) is None:
            arguments = own, share.experiment, share.times, tolerance
            try:
                if with_slopes:
                    found = integrator.slopes(*arguments, self.solved(x, share, tolerance, False))
                else:
                    found = integrator.states(*arguments)
            except Undefined as failure:
                found = str(failure)
            found = self._kept(key, (share, found))  # while the share lives, its id is its own
        if isinstance(found[1], str):
            raise Undefined(found[1])
        return found[1]

    def _kept(self, key: object, value: Any) -> Any:
        size = len(self.data.scored) * len(self.dynamics.equations.states) * len(self._places)
        if len(self._known) > (4 + _MOST_REMEMBERED // (size + 1000)) * len(self.experiments.rows):
            self._known = {}
        self._known[key] = value
        return value


class IntegratedModel(Model, Costly):
    """The k-th response. It has values once `over` has given it the data."""

    _solutions: Solutions
    _summaries: Mapping[str, Any]
    _root: Node

    def __init__(self, dynamics: Dynamics, k: int, folded: frozenset[str]) -> None:
        self._dynamics, self._k, self.folded = dynamics, k, folded
        self.parameters, self.columns = dynamics.parameters, dynamics.columns
        self.optional, self.has_slopes = dynamics.optional, dynamics.equations.has_slopes
        self.logarithmic = frozenset(self.parameters) - folded
        self.expensive = frozenset(dynamics.equations.parameters)
        self._tolerance, self._takes_doses, self.digits = FINE, False, FINE.digits
        self._convolves = "convolve" in dynamics.observed[k][1].column_functions
        self.axis = dynamics.equations.time if self._convolves else None

    def over(self, data: Data) -> Self:
        new, (_, formula, root) = copy(self), self._dynamics.observed[self._k]
        new._solutions = self._dynamics.over(data)
        new._summaries = self._dynamics.summaries.values(root.names, data)
        own = {label: data.columns[label] for label in self.columns if label not in self.optional}
        root = with_convolutions(root, own, formula, self.axis)
        new._root = prepared([root], self._dynamics.equations.states)[0]
        return new

    def value(self, x: Vector, columns: Columns) -> Any:
        with np.errstate(all="ignore"):
            return self._value(self._inputs(x, columns))[0]

    def value_and_slopes(self, x: Vector, columns: Columns, slopes: Matrix) -> Any:
        equations = self._dynamics.equations
        if not self.has_slopes:
            return differences(self, x, columns, slopes)
        inner = np.full((len(equations.parameters), len(equations.states), slopes.shape[1]), np.nan)
        with np.errstate(all="ignore"):
            for share in self._solutions.shares(columns, self._takes_doses):
                with suppress(Undefined):
                    found = self._solutions.solved(x, share, self._tolerance, True)
                    inner[:, :, share.rows] = found[:, :, share.places]
            inputs = [*self._inputs(x, columns), *inner.reshape(-1, slopes.shape[1])]
            value, *found = self._with_slopes(inputs)
        for row, slope in zip(slopes, found, strict=True):
            row[:] = slope
        return value

    def _inputs(self, x: Vector, columns: Columns) -> list[Any]:
        states = np.full((len(self._dynamics.equations.states), len(columns[0])), np.nan)
        for share in self._solutions.shares(columns, self._takes_doses):
            with suppress(Undefined):
                path = self._solutions.solved(x, share, self._tolerance, False).states
                states[:, share.rows] = path[share.places].T
        return [*x, *columns, *self._summaries.values(), *states]

    @property
    def _names(self) -> list[str]:
        return [*self.parameters, *self.columns, *self._summaries, *self._dynamics.equations.states]

    @cached_property
    def _value(self) -> Program:
        return Program([self._root], self._names)

    @cached_property
    def _with_slopes(self) -> Program:
        equations = self._dynamics.equations
        inner = {p: {s: name(f"`{p} {s}") for s in equations.states} for p in equations.parameters}
        slopes = [derivative(self._root, label, inner.get(label)) for label in self.parameters]
        labels = [node.label for own in inner.values() for node in own.values()]
        return Program([self._root, *slopes], [*self._names, *labels])

    def is_pointwise_at(self, x: Vector, columns: Columns) -> bool:
        return not (self._convolves or self._dynamics.equations.doses)

    def between(self, x: Vector, columns: Columns) -> Model | None:
        new = copy(self)
        new._takes_doses = new.pointwise = True
        return None if self._convolves else new

    def suited(self, is_complex: bool, pointwise: bool) -> Model:
        if not pointwise or self._convolves:
            return super().suited(is_complex, pointwise)
        new = copy(self)
        new.pointwise = True
        return new

    def doubts(self, x: Vector, columns: Columns) -> Iterator[str]:
        return iter(self._solutions.experiments.notes)

    def why_undefined(self, x: Vector, columns: Columns) -> str:
        try:
            with np.errstate(all="ignore"):
                for share in self._solutions.shares(columns, False):
                    self._solutions.solved(x, share, self._tolerance, False)
        except Undefined as failure:
            return str(failure)
        return ""

    @property
    def work(self) -> float:
        return self._dynamics.integrator.work

    def roughly(self) -> Self:
        new = copy(self)
        new._tolerance, new.digits = ROUGH, ROUGH.digits
        return new

    def typical(self, known: Mapping[str, float]) -> Mapping[str, float]:
        dynamics, solutions = self._dynamics, self._solutions
        return hints.typical_values(
            dynamics.equations, dynamics.observed, solutions.experiments, solutions.data, known
        )

    def surrogate(self) -> Surrogate | None:
        dynamics, solutions = self._dynamics, self._solutions
        return hints.matched_slopes(
            dynamics.equations,
            dynamics.observed,
            solutions.experiments,
            solutions.data,
            self._k,
            self.parameters,
        )
