"""Reading the constraints that a user gives: SciPy's three forms, and formulas."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from merlin.engine.constraints import Constraint
from merlin.engine.problem import Problem, Routine
from merlin.engine.sparse.answers import kept_structure
from merlin.errors import MerlinError
from merlin.numerics.arrays import Vector
from merlin.numerics.linear.forms import diagonal_matrix, is_finite, is_sparse
from merlin.objectives.differentiation import differentiated, doubt_of, is_automatic

_FORMS = "a formula, a LinearConstraint, a NonlinearConstraint or a dictionary with type and fun"


def read_constraints(given: Any, labels: Sequence[str]) -> tuple[Constraint, ...]:
    """One constraint, a sequence of them or None, for parameters with these labels."""
    found, places = [], _places(labels)
    for number, item in enumerate(as_list(given), 1):
        try:
            found.append(_constraint(item, places))
        except MerlinError as error:
            raise MerlinError(f"constraint {number}: {error}") from None
    return tuple(found)


def as_list(given: Any) -> list[Any]:
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping):
        return list(given)
    return [] if given is None else [given]


def looks_like_constraints(given: Any) -> bool:
    """Whether a variable in a user's file is meant for us, and is not one of their own."""

    def is_one(item: Any) -> bool:
        if isinstance(item, str):
            return any(sign in item for sign in "<=>")
        is_dictionary = isinstance(item, Mapping) and ("fun" in item or "type" in item)
        return is_dictionary or isinstance(item, Constraint) or hasattr(item, "lb")

    return any(map(is_one, as_list(given)))


def with_formulas(problem: Problem, labels: Sequence[str], formulas: Sequence[str]) -> Problem:
    """The problem with these constraints after its own. They may name a program's outputs."""
    if not formulas:
        return problem
    from merlin.objectives.formula.constraints import formula_constraint

    output = getattr(problem.objective or problem.residuals, "by_product", None)
    places = _places(labels)
    added = tuple(formula_constraint(text, places, output) for text in formulas)
    return replace(problem, constraints=problem.constraints + added)


def _places(labels: Sequence[str]) -> dict[str, int]:
    return {label: k for k, label in enumerate(labels)}


def _constraint(item: Any, places: Mapping[str, int]) -> Constraint:
    if isinstance(item, Constraint):
        return item
    if isinstance(item, str):
        from merlin.objectives.formula.constraints import formula_constraint

        return formula_constraint(item, places)
    if isinstance(item, Mapping):
        return _from_dictionary(item)
    if not (hasattr(item, "lb") and hasattr(item, "ub")):
        raise MerlinError(f"expected {_FORMS}, not {item!r:.40}")
    lower, upper = _limits(item.lb, item.ub)
    if not hasattr(item, "fun"):  # a LinearConstraint, or a Bounds
        matrix = item.A if hasattr(item, "A") else diagonal_matrix(np.ones(len(places)))
        return _linear(matrix, lower, upper, len(places))
    if np.any(getattr(item, "keep_feasible", False)):
        warnings.warn(
            "keep_feasible has no effect on a nonlinear constraint; "
            "have f raise merlin.Undefined where it must not be computed",
            stacklevel=2,
        )
    found = _nonlinear(item.fun, getattr(item, "jac", None), (), lower, upper)
    hess = getattr(item, "hess", None)  # SciPy's default is no function, but a BFGS object
    return replace(found, hessian=hess) if callable(hess) else found


def _from_dictionary(item: Mapping[str, Any]) -> Constraint:
    kind = str(item.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise MerlinError(
            f"its type must be 'eq' (fun = 0) or 'ineq' (fun ≥ 0), not {item.get('type')!r:.20}"
        )
    args = item.get("args", ())
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    limits = _limits(0.0, 0.0 if kind == "eq" else math.inf)
    return _nonlinear(item.get("fun"), item.get("jac"), args, *limits)


def _nonlinear(fun: Any, jac: Any, args: tuple[Any, ...], *limits: Vector) -> Constraint:
    if not callable(fun):
        raise MerlinError(f"fun must be a function of x, not {fun!r:.40}")
    if not (jac is None or callable(jac) or isinstance(jac, str)):  # other texts mean differences
        raise MerlinError(f"jac must be a function of x, not {jac!r:.40}")
    function: Routine = _UserRoutine(fun, args)
    jacobian: Routine | None = _UserRoutine(jac, args) if callable(jac) else None
    if is_automatic(jac):
        function, jacobian = differentiated(function, str(jac))
    return Constraint(limits[0], limits[1], None, function, jacobian, doubt=doubt_of(jac))


def _linear(given: Any, lower: Vector, upper: Vector, n: int) -> Constraint:
    if is_sparse(given):
        matrix = kept_structure(given if given.ndim == 2 else given.reshape(1, -1))
    else:
        matrix = np.array(given, float, ndmin=2)
    if matrix.shape[1:] != (n,):
        raise MerlinError(f"its matrix needs {n} columns, one for each parameter: {matrix.shape}")
    if not is_finite(matrix):
        raise MerlinError("its matrix must hold finite numbers")
    if len(lower) not in (1, matrix.shape[0]):
        raise MerlinError(f"it has {matrix.shape[0]} rows, but {len(lower)} limits")
    return Constraint(lower, upper, matrix)


def _limits(lower: Any, upper: Any) -> tuple[Vector, Vector]:
    try:
        low, high = np.broadcast_arrays(np.array(lower, float), np.array(upper, float))
    except (TypeError, ValueError):
        raise MerlinError("its limits must be numbers, as many lower ones as upper") from None
    if np.isnan(low).any() or np.isnan(high).any():
        raise MerlinError("a limit is None or NaN; write inf or -inf for no limit")
    return low.flatten(), high.flatten()


@dataclass(frozen=True)
class _UserRoutine:
    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Vector) -> Any:
        answer = self.function(x, *self.args)
        first = answer[0] if isinstance(answer, list | tuple) and answer else answer
        if isinstance(first, bool) or getattr(first, "dtype", None) == np.bool_:
            raise MerlinError(
                "a constraint's function returned True or False, but it must return a number; "
                "for a + b <= 1, return 1 - a - b, with the type 'ineq'"
            )
        return answer
