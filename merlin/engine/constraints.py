"""Constraints as a part of a problem: blocks of rows, each lower ≤ c(x) ≤ upper."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from merlin.errors import MerlinError
from merlin.numerics.arrays import Matrix, Vector
from merlin.numerics.linear.forms import MOST_FOR_SMALL, AnyMatrix, dense, is_sparse, stacked

_TOUCHING = 1e-9  # the most that a run tolerates of an exact row


class Family(Protocol):
    """One formula under many names, as in each group of a fit. It computes them all at once.

    `columns` has a row for each member: the places in x of that member's parameters.
    """

    def values(self, x: Vector, columns: Any) -> Matrix:
        """A row for each member."""
        ...

    def jacobian(self, x: Vector, columns: Any) -> AnyMatrix: ...


@dataclass(frozen=True, eq=False)
class Constraint:
    """One or more rows over all N parameters: `matrix` @ x if they are linear, else `function`(x).

    Equal limits make an equality, and a single pair of limits serves every row. How many rows a
    function has is known only from its first answer.
    """

    lower: Vector
    upper: Vector
    matrix: AnyMatrix | None = None
    function: Callable[[Vector], Any] | None = None
    jacobian: Callable[[Vector], Any] | None = None
    name: str = ""
    formula: str = ""
    offset: Vector | float = 0.0
    """A linear formula's constant, which has been taken over into the limits."""
    shares_call: bool = False
    """The function's values are a by-product of computing f, so they cost a call of f."""
    doubt: str = ""
    """How a Jacobian that MERLIN makes may be wrong; see `Problem.doubt`."""
    hessian: Callable[[Vector, Vector], Any] | None = None
    """From x and a weight for each row, the Hessian of their weighted sum."""
    family: Family | None = None
    columns: tuple[int, ...] = ()
    """The parameters of a formula."""

    def __post_init__(self) -> None:
        impossible = ~(self.lower <= self.upper) | (self.lower == math.inf)
        if (impossible := impossible | (self.upper == -math.inf)).any():
            row = int(impossible.argmax())
            raise MerlinError(
                f"no value lies between the limits {self.lower[row]:g} and {self.upper[row]:g} "
                f"of {self.name or self.formula or 'a constraint'}"
            )


class Rows(NamedTuple):
    """The constraints at one point."""

    values: Vector
    counts: tuple[int, ...]  # of the rows in each block
    violation: float  # the most by which a row misses its limits
    feasible: bool  # no row misses them by more than its tolerance


class Layout:
    """The rows of all the blocks, end to end."""

    def __init__(self, constraints: Sequence[Constraint], counts: Sequence[int], n: int) -> None:
        self.constraints, self.counts, self._n = tuple(constraints), tuple(counts), n
        ends = np.cumsum(counts, dtype=int).tolist()
        self.blocks = [slice(end - count, end) for end, count in zip(ends, counts, strict=True)]
        self.lower, self.upper = np.zeros(sum(counts)), np.zeros(sum(counts))
        for k, (constraint, rows) in enumerate(zip(constraints, self.blocks, strict=True)):
            if len(constraint.lower) not in (1, counts[k]):
                raise MerlinError(
                    f"{title(constraints, k)} has {len(constraint.lower)} limits, "
                    f"but its function returned {counts[k]} number(s)"
                )
            self.lower[rows], self.upper[rows] = constraint.lower, constraint.upper
        self.equality = self.lower == self.upper
        parts = [(c.matrix, c.jacobian, c.hessian, c.family) for c in constraints]
        has = np.array([[part is not None for part in one] for one in parts], bool).reshape(-1, 4)
        of_rows = has.repeat(np.array(counts, int), axis=0).T.copy()
        self.linear, self.has_jacobian, self.has_hessian, self.is_symbolic = of_rows

    @cached_property
    def matrix(self) -> AnyMatrix:
        """The linear rows alone; sparse if there are many parameters, and any block is."""
        parts = [c.matrix for c in self.constraints if c.matrix is not None]
        if self._n > MOST_FOR_SMALL and any(map(is_sparse, parts)):
            return stacked(parts, self._n)
        return np.vstack([np.zeros((0, self._n)), *map(dense, parts)])

    def excess(self, values: Vector) -> Vector:
        """How far each value lies above its upper limit or, negative, below its lower one."""
        return np.asarray(values - np.minimum(np.maximum(values, self.lower), self.upper))

    def slacks(self, values: Vector) -> Vector:
        """How far each value lies within its nearer limit; negative beyond it."""
        return np.asarray(np.minimum(values - self.lower, self.upper - values))

    def label(self, row: int) -> str:
        k = bisect_right(self.blocks, row, key=lambda rows: rows.stop)
        whole = title(self.constraints, k)
        return whole if self.counts[k] == 1 else f"row {row - self.blocks[k].start + 1} of {whole}"


class Standing(NamedTuple):
    """How one row stands at a point. `slack` is the distance to the nearer limit; it is negative
    beyond it. `multiplier` is NaN except at a checked minimum."""

    number: str
    text: str
    value: float
    slack: float
    multiplier: float
    state: Literal["active", "inactive", "broken"]


def standings(layout: Layout, rows: Rows, multipliers: Vector | None) -> list[Standing]:
    values = rows.values
    slacks = layout.slacks(values)
    known = np.full(len(values), math.nan) if multipliers is None else multipliers
    touching = np.abs(slacks) <= _TOUCHING * np.maximum(np.abs(values), 1.0)
    broken = (slacks < 0) & ~touching & (not rows.feasible)
    active = touching | (slacks < 0) | (np.abs(known) > 0)
    found = []
    for k, (constraint, block) in enumerate(zip(layout.constraints, layout.blocks, strict=True)):
        shown = values[block] + constraint.offset
        for j, row in enumerate(range(block.start, block.stop)):
            number = f"{k + 1}" if len(shown) == 1 else f"{k + 1}.{j + 1}"
            text = constraint.formula or _inequality(layout.lower[row], layout.upper[row])
            text = f"{constraint.name}: " * bool(constraint.name) + text
            state: Any = "broken" if broken[row] else "active" if active[row] else "inactive"
            figures = float(shown[j]), float(slacks[row]) + 0.0, float(known[row])
            found.append(Standing(number, text, *figures, state))
    return found


def _inequality(lower: float, upper: float) -> str:
    if lower == upper:
        return f"c(x) = {lower:g}"
    if upper == math.inf:
        return f"c(x) >= {lower:g}"
    return f"{lower:g} <= " * bool(lower > -math.inf) + f"c(x) <= {upper:g}"


def title(constraints: Sequence[Constraint], k: int) -> str:
    """What a message calls a block."""
    name, formula = constraints[k].name, constraints[k].formula
    short = formula if len(formula) <= 60 else f"{formula[:57]}..."
    return f"constraint {name or k + 1}" + (f" ({short})" if formula and not name else "")


def identity(constraints: Sequence[Constraint]) -> str:
    """What a journal compares, beside the problem's own identity. Linear rows are never called."""
    return "".join(f" subject to {c.formula}" for c in constraints if c.function)
