"""Tying parameters to formulas of the others, in any problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from merlin.engine.constraints import Constraint
from merlin.engine.problem import Kind, Problem, Routine, invoke
from merlin.engine.sparse.answers import is_structured, read_pattern
from merlin.engine.table import Table
from merlin.errors import MerlinError, Undefined, suggestion
from merlin.numerics.arrays import Vector
from merlin.numerics.linear.forms import MOST_FOR_SMALL, AnyMatrix, Sparse, is_operator
from merlin.objectives.formula.quantities import Quantities
from merlin.objectives.formula.syntax import all_renamed

_KINDS: tuple[Kind, ...] = ("objective", "residuals", "gradient", "jacobian", "linearization")


class Ties:
    """Wraps the routines of `base`. A tied parameter is fixed, but follows its formula."""

    def __init__(self, base: Problem, labels: Sequence[str], formulas: Mapping[str, str]) -> None:
        for name in formulas:
            if name not in labels:
                raise MerlinError(f"no parameter is named {name}{suggestion(name, labels)}")
        self.base, self.quantities = base, Quantities(labels, formulas)
        self.tied = [labels.index(name) for name in formulas]

    def __call__(self, table: Table) -> Table:
        """The table with the tied parameters at their values."""
        for i in self.tied:
            if table.domains[i]:
                raise MerlinError(f"{table.label(i)} cannot be tied and be an integer or a choice")
            if np.isfinite([table.lower[i], table.upper[i]]).any():
                name = table.label(i)
                raise MerlinError(
                    f"{name} cannot be tied and have bounds; "
                    "put the bounds on the parameters that it is computed from"
                )
        values = self.quantities.values(table.values)
        values = np.where(np.isfinite(values), values, table.values)
        if table.fixed[self.tied].all() and np.array_equal(values, table.values):
            return table
        return table.at(values).with_fixed(self.tied)

    def answer(self, kind: Kind, x: Vector) -> Any:
        whole = self.quantities.values(x)
        answer = invoke(self.base, kind, whole) if np.isfinite(whole).all() else None
        if answer is None:
            raise Undefined
        if kind in ("objective", "residuals"):
            return answer
        if is_structured(answer):
            return self.chained(answer, x) if np.shape(answer)[1] == len(x) else answer
        slopes, n = np.atleast_2d(answer), len(x)
        if slopes.shape[1] != n + (kind == "linearization"):
            return answer  # the evaluator says what is wrong with its shape
        return np.hstack([self.chained(slopes[:, :n], x), slopes[:, n:]])

    def tangent_residuals(self, joined: Vector) -> Any:
        both = np.concatenate([self.quantities.values(x) for x in np.split(joined, 2)])
        answer = invoke(self.base, "tangent_residuals", both) if np.isfinite(both).all() else None
        if answer is None:
            raise Undefined
        return answer

    def chained(self, slopes: AnyMatrix, x: Vector) -> AnyMatrix:
        """Derivatives by all the parameters, as derivatives by those that are not tied."""
        if isinstance(slopes, np.ndarray) and len(x) <= MOST_FOR_SMALL:
            return slopes @ self.quantities.jacobian(x)
        inner = self.quantities.sparse_jacobian(x)
        if is_operator(slopes):
            from scipy.sparse.linalg import aslinearoperator

            inner = aslinearoperator(inner)
        return slopes @ inner

    def pattern(self) -> Sparse | None:
        """That of the Jacobian, in which a parameter reaches the rows of those tied to it."""
        own = self.base.sparsity
        if own is None or own.shape[1] != len(self.quantities.names):
            return own
        return read_pattern(own @ self.quantities.sparse_jacobian(None))

    def through(self, constraint: Constraint) -> Constraint:
        """The constraint as a function of the parameters that are not tied."""
        if constraint.matrix is not None:
            if not abs(constraint.matrix[:, self.tied]).sum():
                return constraint
            matrix = constraint.matrix
            function, jacobian = matrix.dot, partial(_constant, matrix)
            constraint = replace(constraint, matrix=None, function=function, jacobian=jacobian)
        slopes = constraint.jacobian and partial(self._slopes, constraint.jacobian)
        function = partial(self._at, constraint.function)
        return replace(constraint, function=function, jacobian=slopes, hessian=None, family=None)

    def _at(self, routine: Any, x: Vector) -> Any:
        if not np.isfinite(whole := self.quantities.values(x)).all():
            raise Undefined
        return routine(whole)

    def _slopes(self, routine: Routine, x: Vector) -> Any:
        answer = self._at(routine, x)
        slopes = answer if is_structured(answer) else np.atleast_2d(answer)
        return self.chained(slopes, x) if slopes.shape[1] == len(x) else slopes

    def formulas_under(self, labels: Sequence[str]) -> dict[str, str]:
        """The ties in the words of a table whose parameters may have been renamed since."""
        names = dict(zip(self.quantities.names, labels, strict=True))
        return all_renamed(self.quantities.formulas, names)

    def identity(self) -> str:
        return f"{self.base.identity() if self.base.identity else ''} {self.quantities.formulas}"


def _constant(value: Any, x: Vector) -> Any:
    return value


def ties_of(problem: Problem) -> Ties | None:
    return problem.settle if isinstance(problem.settle, Ties) else None


def with_ties(problem: Problem, labels: Sequence[str], formulas: Mapping[str, str]) -> Problem:
    """The problem with exactly these ties."""
    base = old.base if (old := ties_of(problem)) else problem
    if not formulas:
        return base
    ties = Ties(base, labels, formulas)
    routines: dict[str, Any] = {k: partial(ties.answer, k) for k in _KINDS if getattr(base, k)}
    routines["constraints"] = tuple(map(ties.through, base.constraints))
    routines |= {"sparsity": ties.pattern(), "hessian": None, "hessian_product": None}
    routines["tangent_residuals"] = base.tangent_residuals and ties.tangent_residuals
    return replace(base, **routines, settle=ties, identity=ties.identity)
