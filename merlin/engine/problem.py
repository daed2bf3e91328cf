"""A problem is the user's routines; `invoke` is the one place that calls them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Any, Literal, NamedTuple, Protocol, get_args

import numpy as np

from merlin.engine.accuracy import StatedAccuracy
from merlin.engine.constraints import Constraint, Family, title
from merlin.engine.residuals import RobustLoss, real_part
from merlin.engine.sparse.answers import is_structured, kept_structure
from merlin.engine.table import Table
from merlin.errors import MerlinError, Undefined, UserCodeError
from merlin.numerics.arrays import Vector
from merlin.numerics.linear.forms import Sparse, is_operator, is_sparse, stacked

Routine = Callable[[Vector], Any]
RoutineKind = Literal[
    "objective", "residuals", "pair", "gradient", "jacobian", "hessian", "linearization",
    "hessian_product", "tangent_residuals",
]  # fmt: skip
ConstraintKind = Literal[
    "constrained_objective", "constrained_residuals", "constraint_values", "constraint_jacobian",
    "constraint_hessian",
]  # fmt: skip
Kind = Literal[RoutineKind, ConstraintKind]


class Evaluation(NamedTuple):
    """The answer to a call that involves constraints. So f and the constraints at a point are one
    task for a worker, and one record in a journal."""

    of_f: float | Vector | None  # None if f was not wanted
    rows: tuple[Vector, ...]  # from each constraint that has the routine


Answer = float | Vector | Evaluation | None
"""What a routine gave: a number from `objective`, an array from the others, None if undefined.

`pair` gives f and then the gradient. Residuals and Jacobians may be complex or masked, and
Jacobians and Hessians sparse or a LinearOperator. If the Jacobian of any constraint is sparse,
those of all come as one sparse matrix. `constraint_hessian` gives the sum of their Hessians.
"""

_WITH_CONSTRAINTS = frozenset(get_args(ConstraintKind))
_MAY_BE_SPARSE = ("jacobian", "hessian")
_BY_RESIDUAL = ("residuals", "jacobian")
# How the math module words a domain error, before and since Python 3.14.
_DOMAIN_ERRORS = ("math domain error", "expected a positive input", "expected a nonnegative input",
                  "expected a number in range", "expected a number between",
                  "expected argument value", "expected a finite input")  # fmt: skip


@dataclass(frozen=True)
class Problem:
    """The routines of a problem, each a function of all N parameters, and its suggested start.

    `linearization` serves sums of very many squares. It returns any matrix [A | b] of N + 1
    columns with AᵀA = JᵀJ and Aᵀb = Jᵀr, such as the triangular factor of [J | r]. With it and
    `objective`, no run ever holds the residuals or the Jacobian whole.

    `pair` returns f and the gradient together, in one call that counts as one of f. `loss` turns
    the residuals into the terms that are squared.

    `sparsity` has a 1 wherever the Jacobian may be other than zero. `hessian_product` takes the
    point and a vector joined into one, so that workers and journals see a call like any other.

    `tangent_residuals` takes two points joined likewise. At the first it gives residuals that match
    the true ones, with their slopes, at the second. They cost less, and serve only for differences.

    `settle` brings a table into line with the problem, as tied parameters need. `identity` gives
    a text that changes whenever the routines' answers might; a journal compares it.
    """

    objective: Routine | None = None
    residuals: Routine | None = None
    gradient: Routine | None = None
    jacobian: Routine | None = None
    hessian: Routine | None = None
    linearization: Routine | None = None
    x0: Sequence[float] | Vector | None = None
    names: Sequence[str] | None = None
    bounds: Any = None
    settle: Callable[[Table], Table] | None = None
    identity: Callable[[], str] | None = None
    pair: Routine | None = None
    loss: RobustLoss | None = None
    constraints: tuple[Constraint, ...] = ()
    sparsity: Sparse | None = None
    hessian_product: Routine | None = None
    tangent_residuals: Routine | None = None
    accuracy: StatedAccuracy = field(default_factory=StatedAccuracy)
    integrality: Any = None
    choices: Any = None
    doubt: str = ""
    """How derivatives that MERLIN makes may be wrong. If they are, differences replace them."""

    def __post_init__(self) -> None:
        if self.objective is None and self.residuals is None:
            raise MerlinError("a problem needs objective(x) or residuals(x)")
        if self.sparsity is not None and self.residuals is None:
            raise MerlinError(
                "jac_sparsity describes the Jacobian of residuals, but there are none"
            )

    @property
    def is_sum_of_squares(self) -> bool:
        return self.residuals is not None or self.linearization is not None

    @cached_property
    def batches(self) -> list[tuple[int, Family | None, Any]]:
        """The place of each nonlinear constraint, or of the first of several of one family, which
        then comes with all their columns."""
        called = [(k, one) for k, one in enumerate(self.constraints) if one.function]
        runs = ([*alike] for _, alike in groupby(called, lambda pair: pair[1].family or pair[0]))
        return [
            (run[0][0], run[0][1].family, np.array([one.columns for _, one in run])) for run in runs
        ]

    def with_constraints(self, kind: Kind) -> Kind:
        """The call that gives the values of the constraints along with those of this one."""
        if not self.batches:
            return kind
        return "constrained_residuals" if kind == "residuals" else "constrained_objective"


@dataclass(frozen=True)
class HessianProduct:
    """Makes a routine of SciPy's `hessp(x, p, *args)`."""

    hessp: Callable[..., Any]
    args: tuple[Any, ...] = ()

    def __call__(self, joined: Vector) -> Any:
        return self.hessp(*np.split(joined, 2), *self.args)


class Runner(Protocol):
    """Carries out calls in place of the evaluator: on workers, say, or through a journal."""

    def answers(self, problem: Problem, kind: Kind, points: Sequence[Vector]) -> Iterator[Answer]:
        """Yield what `invoke` gives at each point, in order."""
        ...


def invoke(problem: Problem, kind: Kind, x: Vector) -> Any:
    """The `Answer` of one routine. It may alter `x`, so pass a copy of anything that matters."""
    if kind in _WITH_CONSTRAINTS:
        return _with_constraints(problem, kind, x)
    try:
        answer = getattr(problem, kind)(x)
    except (Exception, SystemExit) as error:
        _raise_unless_undefined(error, f"the {'objective' if kind == 'pair' else kind}")
        return None
    if kind == "objective":
        f = float(answer) if isinstance(answer, float) else _one_number(answer)
        return f if math.isfinite(f) else None
    if kind == "pair":
        f = _one_number(answer[0])
        return np.append(f, _real_array(answer[1], "gradient")) if math.isfinite(f) else None
    if type(answer) is np.ndarray and answer.dtype.char == "d":
        return answer.copy()
    if kind in _MAY_BE_SPARSE and is_structured(answer):
        return kept_structure(answer)
    return as_numbers(answer, kind) if kind in _BY_RESIDUAL else _real_array(answer, kind)


def _raise_unless_undefined(error: BaseException, where: str) -> None:
    if isinstance(error, Undefined | ArithmeticError | np.linalg.LinAlgError):
        return
    if isinstance(error, MerlinError):
        raise error
    if not (isinstance(error, ValueError) and str(error).startswith(_DOMAIN_ERRORS)):
        raise UserCodeError(where, error) from error


def _with_constraints(problem: Problem, kind: Kind, x: Vector) -> Any:
    if kind == "constraint_hessian":
        return _weighted_hessian(problem.constraints, x)
    of_f: Any = None
    if kind.startswith("constrained"):
        first: Kind = "pair" if problem.pair else "objective"
        of_f = invoke(problem, "residuals" if kind.endswith("residuals") else first, x.copy())
        if of_f is None:
            return None
    parts, member = list[Any](), "jacobian" if kind == "constraint_jacobian" else "function"
    for k, family, columns in problem.batches:
        if family is not None:
            found = (family.values if member == "function" else family.jacobian)(x, columns)
            parts += [found] if is_sparse(found) else [*found.reshape(len(columns), -1)]
        elif getattr(problem.constraints[k], member):
            parts.append(_of_constraint(problem.constraints, k, member, x))
    if any(part is None for part in parts):
        return None
    if member == "jacobian" and any(map(is_sparse, parts)):
        return stacked([_as_rows(part, len(x)) for part in parts], len(x))
    return Evaluation(of_f, tuple(parts))


def _of_constraint(constraints: Sequence[Constraint], k: int, member: str, *given: Vector) -> Any:
    """The answer of one routine: a sparse matrix, a flat array or None."""
    where = f"{member} of {title(constraints, k)}"
    try:
        answer = getattr(constraints[k], member)(*(part.copy() for part in given))
    except (Exception, SystemExit) as error:
        _raise_unless_undefined(error, f"the {where}")
        return None
    if member == "hessian" and is_operator(answer):
        return None
    if member == "function" or not is_structured(answer) or is_operator(answer):
        return _real_array(answer, where).ravel()
    if answer.shape[1] != len(given[0]):
        raise MerlinError(f"the {where} needs {len(given[0])} columns, not {answer.shape[1]}")
    return kept_structure(answer)


def _as_rows(part: Any, n: int) -> Any:
    if not is_sparse(part) and len(part) % n:
        raise MerlinError(
            f"a constraint's derivatives need {n} columns, but are {len(part)} numbers"
        )
    return part if is_sparse(part) else part.reshape(-1, n)


def _weighted_hessian(constraints: Sequence[Constraint], joined: Vector) -> Sparse | None:
    """`joined` has x, the weights of each constraint with a Hessian, and how many each one has."""
    given = [k for k, constraint in enumerate(constraints) if constraint.hessian]
    counts = joined[-len(given) :].astype(int)
    n, total = len(joined) - len(given) - counts.sum(), None
    x, *weights, _ = np.split(joined, np.cumsum([n, *counts]))
    for k, own in zip(given, weights, strict=True):
        if (part := _of_constraint(constraints, k, "hessian", x, own)) is None:
            return None
        if math.prod(part.shape) != n * n:
            raise MerlinError(f"the hessian of {title(constraints, k)} must be {n} by {n}")
        part = stacked([_as_rows(part, n)], n)
        total = part if total is None else total + part
    return total


def _one_number(answer: Any) -> float:
    values = _real_array(answer, "objective")
    if values.size != 1:
        raise MerlinError(
            f"the objective returned {values.size} numbers, not one; "
            "to minimize a sum of their squares, give them as residuals"
        )
    return float(values.item())


def _real_array(answer: Any, kind: str) -> Vector:
    """A masked entry is undefined, and so is a complex one, as from (-1)**0.5."""
    if type(answer) is np.ndarray and answer.dtype.char == "d":
        return answer.copy()
    return real_part(as_numbers(answer, kind))


def as_numbers(answer: Any, kind: str) -> Any:
    """A copy in double precision, real or complex, with its mask if it has one."""
    try:
        values = np.array(answer.toarray() if hasattr(answer, "toarray") else answer)
        if answer is not None and values.dtype.kind not in "US":
            values = values.astype(complex if values.dtype.kind == "c" else float, copy=False)
            if type(answer) is np.ndarray or not np.ma.is_masked(answer):
                return values
            return np.ma.array(values, mask=np.ma.getmaskarray(answer).copy())
    except OverflowError:
        return np.full(np.shape(answer), np.nan)
    except (TypeError, ValueError):
        pass
    raise MerlinError(f"the {kind} must return numbers, but it returned {answer!r:.60}")
