"""A model as a density that is yet to be normalized, worked out through its logarithm."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from merlin.fitting.models.formula import FormulaModel
from merlin.fitting.models.model import Columns, Model
from merlin.fitting.terms.distributions import rewriting
from merlin.numerics.arrays import Matrix, Vector
from merlin.objectives.formula.derivatives import derivative
from merlin.objectives.formula.graph import Node
from merlin.objectives.formula.program import Program


class Logs(NamedTuple):
    """ln|f|, a number with the sign of f, and the scores ∂ln f/∂θ with a row for each parameter."""

    values: Vector
    signs: Vector
    scores: Matrix


class LogProgram:
    """`Logs` of an expression, with the scores of some of its inputs. Callers silence NumPy."""

    def __init__(self, root: Node, inputs: Sequence[str], scored: Sequence[str] = ()) -> None:
        factor, exponent = rewriting.scaled(root)
        slopes = (derivative(Node("log", factor) + exponent, label) for label in scored)
        logs = Node("log", Node("abs", factor)) + exponent
        self._program = Program([logs, factor, *slopes], inputs)

    def __call__(self, inputs: Sequence[Any], shape: tuple[int, ...]) -> Logs:
        outputs = self._program(inputs)
        found = np.empty((len(outputs), *shape))
        for k, output in enumerate(outputs):
            found[k] = output
        if not np.isfinite(found[2:].sum()):  # 0·∞, where a term has vanished
            found[2:][~np.isfinite(found[2:])] = 0.0
        return Logs(found[0], found[1], found[2:])


class Density(Model):
    """Its one column is the variable. By itself it knows nothing of its own structure."""

    pointwise = has_slopes = True

    @property
    def variable(self) -> str:
        return self.columns[0]

    @property
    def terms(self) -> list[rewriting.Summand]:
        return []

    @property
    def edges(self) -> list[rewriting.Edge]:
        return []

    @property
    def rounds_positions(self) -> bool:
        """Whether `logs_beside` has to add the offsets to the anchors, as for x^2."""
        return True

    def logs(self, x: Vector, points: Vector, scores: bool = False) -> Logs:
        flat, slopes = points.ravel(), np.zeros((len(x) * scores, points.size))
        values = self.value_and_slopes(x, [flat], slopes) if scores else self.value(x, [flat])
        values = np.broadcast_to(values, flat.shape).reshape(points.shape)
        slopes = np.nan_to_num(slopes.reshape(-1, *points.shape) / values, posinf=0.0, neginf=0.0)
        return Logs(np.log(np.abs(values)), values, slopes)

    def logs_beside(self, x: Vector, anchors: Matrix, offsets: Matrix) -> Logs:
        """At anchors + offsets, a sum that may have more digits than a double."""
        return self.logs(x, anchors + offsets, scores=True)

    def log_terms(self, x: Vector, points: Vector) -> list[Logs]:
        return []

    def landmarks(self, x: Vector) -> Vector:
        """Where it may change quickly. Some may be NaN or the same; any parameter may be one."""
        return x

    def jumps(self, x: Vector) -> Matrix:
        """A row for each moving place where the density may jump: it, and its derivatives."""
        return np.zeros((0, len(x) + 1))


class OpaqueDensity(Density):
    """Any other model as a density, such as a Python function."""

    def __init__(self, model: Model) -> None:
        self._model, self.starts = model, model.starts
        self.parameters, self.columns = model.parameters, model.columns

    def value(self, x: Vector, columns: Columns) -> Any:
        return self._model.value(x, columns)


class FormulaDensity(FormulaModel, Density):
    @cached_property
    def edges(self) -> list[rewriting.Edge]:
        return list(rewriting.edges(self.graph, self.variable))

    def logs(self, x: Vector, points: Vector, scores: bool = False) -> Logs:
        program = self._with_scores if scores else self._logs
        return program([*x, points], points.shape)

    def logs_beside(self, x: Vector, anchors: Matrix, offsets: Matrix) -> Logs:
        return self._anchored([*x, anchors, offsets], offsets.shape)

    def log_terms(self, x: Vector, points: Vector) -> list[Logs]:
        return [program([*x, points], points.shape) for program in self._terms]

    def landmarks(self, x: Vector) -> Vector:
        return np.array(self._positions(list(x)), float)

    def jumps(self, x: Vector) -> Matrix:
        return np.reshape(self._jumps(list(x)), (-1, len(x) + 1))

    @cached_property
    def terms(self) -> list[rewriting.Summand]:
        return rewriting.expanded(self.formula.right, self.variable)

    @cached_property
    def rounds_positions(self) -> bool:
        return not rewriting.is_only_shifted(self.formula.right, self.variable)

    @cached_property
    def _logs(self) -> LogProgram:
        return LogProgram(self.formula.right, self.parameters + self.columns)

    @cached_property
    def _with_scores(self) -> LogProgram:
        return LogProgram(self.formula.right, self.parameters + self.columns, self.parameters)

    @cached_property
    def _anchored(self) -> LogProgram:
        root = rewriting.anchored(self.formula.right, self.variable)
        inputs = (*self.parameters, self.variable, rewriting.OFFSET)
        return LogProgram(root, inputs, self.parameters)

    @cached_property
    def _terms(self) -> list[LogProgram]:
        return [LogProgram(c * shape, self.parameters + self.columns) for c, shape in self.terms]

    @cached_property
    def _landmarks(self) -> list[rewriting.Landmark]:
        return list(rewriting.landmarks(self.formula.right, self.variable))

    @cached_property
    def _positions(self) -> Program:
        return Program([one.position for one in self._landmarks], self.parameters)

    @cached_property
    def _jumps(self) -> Program:
        moving = [one.position for one in self._landmarks if one.may_jump and one.position.names]
        rows = ([at, *(derivative(at, label) for label in self.parameters)] for at in moving)
        return Program([node for row in rows for node in row], self.parameters)
