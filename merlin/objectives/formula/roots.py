"""The unknowns of implicit equations, as operations of an expression graph.

"roots" solves the equations at all rows and trial points at once. "root" picks one unknown, and
"root_slope" gives its derivatives by the implicit function theorem. So a model with `solve` is a
formula like any other.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from merlin.numerics.arrays import EPS, TINY, Mask, Matrix, Vector
from merlin.objectives.formula.curves import Table
from merlin.objectives.formula.derivatives import derivative
from merlin.objectives.formula.graph import Node, constant, hoisted
from merlin.objectives.formula.program import Program

_SHARES = np.r_[0, 1e-12, np.arange(1, 8) / 8, 1 - 1e-12, 1]  # an end itself may have no value
_DECADES = 10.0 ** np.r_[-30, -20, -12:-3:3, -3:4, 6:13:3, 20, 30]
_FINER = 32  # times as many cells, where those show no root and in the count of roots
_BLOCK = 1 << 15  # numbers in an array, few enough to stay in the cache
_MOST_STEPS, _MOST_COUPLED_STEPS, _MOST_HALVINGS = 100, 40, 6
_SETTLED = 1e-9  # a Newton step of this share leaves an error of its square
_INSIDE = 0.99  # of the way to the end of a range, the most that a step goes


class Unknown(NamedTuple):
    """`left - right` is its equation. An end of its range is infinite if none was given."""

    name: str
    difference: Node
    low: Node
    high: Node


def solved(unknowns: Sequence[Unknown], statement: str) -> dict[str, Node]:
    """An expression for each of some coupled unknowns."""
    names = [one.name for one in unknowns]
    inner, outer = hoisted(
        [one.difference for one in unknowns],
        lambda node: bool(node.names) and node.names.isdisjoint(names),
        "given",
    )
    ends = [end for one in unknowns for end in (one.low, one.high)]
    equations = constant(Equations(inner, names, list(outer), statement))
    roots = Node("roots", equations, *outer.values(), *ends)
    return {name: Node("root", roots, k, *outer.values()) for k, name in enumerate(names)}


class Equations:
    """The k-th difference is zero at the k-th unknown. Their other names are the `inputs`."""

    def __init__(
        self, differences: list[Node], unknowns: list[str], inputs: list[str], statement: str
    ) -> None:
        self.differences, self.unknowns, self.inputs = differences, unknowns, inputs
        self.statement, names = statement, unknowns + inputs
        slopes = [[derivative(one, name) for name in unknowns] for one in differences]
        self.values = [Program([one], names) for one in differences]
        self.pairs = [Program([one, slopes[k][k]], names) for k, one in enumerate(differences)]
        self.jacobian = Program([slope for row in slopes for slope in row], names)

    @cached_property
    def by_inputs(self) -> Program:
        slopes = [derivative(one, name) for one in self.differences for name in self.inputs]
        return Program(slopes, self.unknowns + self.inputs)

    def roots(self, *args: Any) -> "Roots":
        return Roots(self, args)


class Roots:
    """The solution for some inputs, which the ends of each range follow in `args`.

    Of several roots of one equation it has the first in its range; with no range, the least
    positive one. Where it finds none it has NaN.
    """

    def __init__(self, equations: Equations, args: Sequence[Any]) -> None:
        self.equations, count = equations, len(equations.unknowns)
        self._shape = np.broadcast_shapes(*map(np.shape, args))
        flat = [
            arg if isinstance(arg, Table) else np.broadcast_to(arg, self._shape).ravel()
            for arg in args
        ]
        self._inputs, ends = flat[: -2 * count], np.array(flat[-2 * count :], float)
        self._low, self._high, self._all = ends[::2], ends[1::2], np.arange(ends.shape[1])
        self.x = self._from(0.5)

    def root(self, k: float, *inputs: Any) -> Any:
        return self.x[int(k)].reshape(self._shape)

    def root_slope(self, k: float, j: float) -> Any:
        return self._slopes[:, int(k), int(j)].reshape(self._shape)

    def are_several(self) -> Mask:
        """Whether there is another root in the range, or of the same sign if there is no range."""
        if len(self.x) == 1:
            others = list(self._each_root(self.x, 0, self._all, _FINER))
        else:
            others = [self._from(share) for share in (0.01, 0.99)]
        found = np.zeros(len(self._all), bool)
        for other in others:
            is_rival = (other * self.x > 0) | np.isfinite(self._low) | np.isfinite(self._high)
            differs = np.abs(other - self.x) > np.sqrt(_SETTLED) * np.abs(self.x)
            found |= is_rival.all(axis=0) & differs.any(axis=0)
        return found.reshape(self._shape)

    @cached_property
    def _slopes(self) -> Any:
        by_inputs = self._matrices(self.equations.by_inputs, self.x, self._all)
        return -_solve(self._matrices(self.equations.jacobian, self.x, self._all), by_inputs)

    def _given(self, rows: Any) -> list[Any]:
        return [one if isinstance(one, Table) else one[rows] for one in self._inputs]

    def _at(self, program: Program, x: Sequence[Vector] | Matrix, rows: Any) -> Matrix:
        outputs = program([*x, *self._given(rows)])
        found = np.empty((len(outputs), len(rows)))
        for row, output in zip(found, outputs, strict=True):
            row[:] = output
        return found

    def _matrices(self, program: Program, x: Matrix, rows: Any) -> Any:
        return self._at(program, x, rows).T.reshape(len(rows), len(x), -1)

    def _from(self, share: float) -> Matrix:
        """Each equation is solved alone, which starts Newton's method if they are coupled."""
        low, high, size = self._low, self._high, (share / (1 - share)) ** 2
        one_sided = np.where(np.isfinite(high), high - size, np.nan_to_num(low, neginf=0) + size)
        x = np.where(np.isfinite(high - low), low + share * (high - low), one_sided)
        for k in range(len(x)):
            found = np.full(len(self._all), np.nan)
            is_search = len(self._shape) > 1  # which has many trial points, and can spare some
            for fineness in (1,) if is_search or len(x) > 1 else (1, _FINER):
                rows = np.flatnonzero(np.isnan(found))
                for root in self._each_root(x, k, rows, fineness):
                    found[rows] = np.where(np.isnan(found[rows]), root, found[rows])
                    if not np.isnan(found).any():
                        break
            x[k] = found if len(x) == 1 else np.where(np.isnan(found), x[k], found)
        return x if len(x) == 1 else self._newton(x)

    def _each_root(self, x: Matrix, k: int, rows: Any, fineness: int) -> Iterator[Vector]:
        """The first root of each row, then the second, from the changes of sign on a grid."""
        if not len(rows):
            return
        grid, held = _grid(self._low[k, rows], self._high[k, rows], fineness), list(x[:, rows])
        f, size, given = np.empty(grid.shape), _BLOCK // len(rows) + 1, self._given(rows)
        for j in range(0, len(grid), size):
            there = [*held[:k], grid[j : j + size], *held[k + 1 :], *given]
            f[j : j + size] = self.equations.values[k](there)[0]
        crosses = np.sign(f[:-1]) * np.sign(f[1:]) <= 0
        crosses &= (f[:-1] != f[1:]) | (grid[:-1] == grid[1:])
        while len(some := np.flatnonzero(crosses.any(axis=0))):
            cell = crosses[:, some].argmax(axis=0)
            crosses[cell, some] = False
            found, ends = np.full(len(rows), np.nan), (np.array([cell, cell + 1]), some)
            found[some] = self._bracketed(x[:, rows[some]], k, rows[some], grid[ends], f[ends])
            yield found

    def _bracketed(self, x: Matrix, k: int, rows: Any, ends: Matrix, values: Matrix) -> Vector:
        """Newton's method, with bisection wherever it leaves the bracket or is slow."""
        below, above = np.where(values[0] < values[1], ends, ends[::-1])
        found = np.where(values[0] == 0, ends[0], np.where(values[1] == 0, ends[1], np.nan))
        left, x[k], moves = np.flatnonzero(np.isnan(found)), _middle(*ends), np.abs(above - below)
        most = np.abs(values).max(axis=0)
        for _ in range(_MOST_STEPS):
            if not len(left):
                break
            here = x[k, left]
            f, slope = self._at(self.equations.pairs[k], x[:, left], rows[left])
            a, b = np.where(f <= 0, here, below[left]), np.where(f >= 0, here, above[left])
            step = -f / slope
            holds = ((here + step - a) * (here + step - b) <= 0) & (2 * abs(step) <= moves[left])
            new = np.where(holds, here + step, _middle(a, b))
            x[k, left], below[left], above[left], moves[left] = new, a, b, np.abs(new - here)
            done = moves[left] <= np.where(holds, _SETTLED, EPS) * np.abs(new)
            is_root = done & (np.abs(f) <= most[left])  # a pole changes the sign too
            found[left[is_root]] = new[is_root]
            left = left[~done]
        return found

    def _newton(self, x: Matrix) -> Matrix:
        """Each step is halved until it shortens the next one (Deuflhard's natural monotonicity)."""
        found, left = np.full(x.shape, np.nan), self._all

        def step_at(there: Matrix, rows: Any, jacobian: Any) -> Any:
            f = np.vstack([self._at(one, there, rows) for one in self.equations.values])
            return -_solve(jacobian, f.T[:, :, np.newaxis])[:, :, 0].T

        for _ in range(_MOST_COUPLED_STEPS):
            if not len(left):
                break
            here = x[:, left]
            step = step_at(
                here, left, slopes := self._matrices(self.equations.jacobian, here, left)
            )
            sizes = np.abs(here) + np.abs(step) + TINY
            length = np.abs(step / sizes).max(axis=0)
            low, high = (here + _INSIDE * (end[:, left] - here) for end in (self._low, self._high))
            poor = np.arange(len(left))
            for halvings in range(_MOST_HALVINGS):
                there = np.clip(here + step / 2**halvings, low, high)[:, poor]
                x[:, left[poor]], after = there, step_at(there, left[poor], slopes[poor])
                is_shorter = np.abs(after / sizes[:, poor]).max(axis=0) < length[poor]
                if not len(poor := poor[~is_shorter & (length[poor] > _SETTLED)]):
                    break
            done = left[length <= _SETTLED]
            found[:, done] = x[:, done]
            left = left[length > _SETTLED]
        return found


def _grid(low: Vector, high: Vector, fineness: int) -> Any:
    """Points through each range. Without one they go up from zero, and then down from it."""

    def finer(points: Vector) -> Any:
        places = np.arange((len(points) - 1) * fineness + 1) / fineness
        return np.interp(places, np.arange(len(points)), points)[:, np.newaxis]

    if not (np.isinf(low).all() or np.isinf(high).all()):
        return np.asarray(low + finer(_SHARES) * (high - low))
    away = np.vstack([[0.0], np.exp(finer(np.log(_DECADES)))])
    if np.isinf(low).all() and np.isinf(high).all():
        return np.vstack([away, [np.nan], -away]) * np.ones(len(low))
    return np.where(np.isinf(high), low + away, high - away)


def _middle(a: Vector, b: Vector) -> Vector:
    """Geometric where the ends have one sign, since a root may be many decades below one end."""
    large, small = np.maximum(abs(a), abs(b)), np.minimum(abs(a), abs(b))
    geometric = np.sign(a + b) * np.sqrt(large) * np.sqrt(np.maximum(small, EPS * large))
    return np.where((a * b >= 0) & (large > 4 * small), geometric, a / 2 + b / 2)


def _solve(matrices: Any, sides: Any) -> Any:
    """NaN for a matrix that is singular, where NumPy would refuse them all."""
    if matrices.shape[1] == 1:
        return sides / matrices
    is_regular = np.isfinite(np.linalg.slogdet(matrices)[1])[:, np.newaxis, np.newaxis]
    regular = np.where(is_regular, matrices, np.eye(matrices.shape[1]))
    return np.where(is_regular, np.linalg.solve(regular, sides), np.nan)
