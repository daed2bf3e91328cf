"""Near a point, a problem with constraints as one that has only bounds.

The view's coordinates are the slacks of the constraints that hold the point, and as many of the
parameters as those leave free. The other parameters, the basic ones, follow so as to keep the
constraints (as in the reduced gradient method of Abadie and Carpentier). So the check of a minimum,
and all that it can do about noise and kinks, needs to know nothing of constraints.

A constraint that is no coordinate is a wall. If it stands in the way of a lower point, the view is
left, and the next one has it among its coordinates.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.gate import Sample
from merlin.engine.options import Options
from merlin.engine.problem import Answer, Kind, Problem
from merlin.engine.table import Table
from merlin.minimizers.constrained.facets import Facets
from merlin.minimizers.constrained.linearization import Linearization, Linearizer
from merlin.numerics.arrays import Mask, Matrix, Vector, norm
from merlin.numerics.elimination import DEPENDENT, eliminate

_NEAR = 2.0**-8  # of the sizes: no probe of an accurate f goes so far unless f is flat
_FAR = 0.25  # of the sizes: further on, the view's tangents no longer suit curved constraints
_MOST_DEPENDENT = 1e-3  # however inexact their Jacobian, rows at a wider angle are independent
_ERRORS = 16.0  # times the usual error of a central difference: the most that one may have
_MOST_CORRECTIONS, _MOST_SETBACKS = 16, 3  # on the way back to the constraints


class LeftView(BaseException):
    """Not an Exception, so that no minimizer swallows it. `facets` stood in the way."""

    def __init__(self, facets: Mask) -> None:
        super().__init__()
        self.facets = facets


class LocalView:
    """Answers the calls of a nested run. `favoured` facets have ended earlier views, and a change
    of f by `negligible` is not worth another."""

    def __init__(
        self, linearizer: Linearizer, point: Linearization, favoured: Mask, negligible: float
    ) -> None:
        self._linearizer, self._outer, self._point = linearizer, linearizer.evaluator, point
        self._favoured, self._negligible = favoured, negligible
        self._sizes, self._facets = linearizer.sizes.copy(), Facets(linearizer.region(point))
        self._reach = max(_NEAR, self._outer.accuracy.relative_step(2))
        self._choose_coordinates()
        self._inverse: Any = np.linalg.inv(point.jacobian[np.ix_(self._rows, self._basic)])
        self._multipliers = point.gradient[self._basic] @ self._inverse
        self._is_curved = not linearizer.layout.linear[self._rows].all()
        self.lowest: Sample | None = None
        self._level = math.inf  # the view's value there
        self._latest: tuple[Vector, Sample] | None = None
        self._lost: list[Vector] = []  # points from which the constraints were not regained

    def _choose_coordinates(self) -> None:
        facets, layout, point = self._facets, self._linearizer.layout, self._point
        m, n = point.jacobian.shape
        near, pressed = facets.distances < self._reach, facets.forces(point.gradient * self._sizes)
        error = self._outer.accuracy.relative_step(2) ** 2 * (not self._linearizer.exact)
        needed = min(max(DEPENDENT, _ERRORS * error), _MOST_DEPENDENT)
        firm = np.r_[layout.equality, np.zeros(n, bool)], self._favoured & near, pressed != 0
        weak = facets.distances == 0, near  # these are not worth a view that is nearly singular
        chosen = facets.independent([*product(firm, [needed]), *product(weak, [_MOST_DEPENDENT])])
        self._rows, loose = np.flatnonzero(chosen[:m]), np.flatnonzero(~chosen[m:])
        self._basic = self._rows
        if len(self._rows):
            normals = facets.normals[np.ix_(self._rows, loose)]
            self._basic = loose[eliminate(normals, facets.distances[m + loose], 0.0).basic]
        self.own = np.setdiff1d(np.arange(n), self._basic)
        at_lower = (facets.below <= facets.above)[self._rows]
        self._limits = np.where(at_lower, layout.lower[self._rows], layout.upper[self._rows])
        self._slack = np.flatnonzero(~layout.equality[self._rows])
        self._signs = np.where(at_lower, 1.0, -1.0)[self._slack]

    def evaluator(self, options: Options) -> Evaluator:
        """For a run in the view, from its centre."""
        outer, layout, rows = self._outer, self._linearizer.layout, self._rows[self._slack]
        names = *map(outer.label, self.own), *(f"the slack of {layout.label(k)}" for k in rows)
        lower = np.r_[outer.box.lower[self.own], np.zeros(len(rows))]
        upper = np.r_[outer.box.upper[self.own], (layout.upper - layout.lower)[rows]]
        centre = np.minimum(self.coordinates(self._point.x), upper)
        table = Table(centre, names, np.zeros(len(centre), bool), lower, upper, 0 * centre)
        kinds: tuple[Kind, ...] = "objective", "gradient"
        inner = outer.derived_problem(
            kinds[: 1 + self._linearizer.is_cheap], table, self, options, self.own
        )
        inner.scales.at_zero[len(self.own) :] = inner.typical[len(self.own) :] = self._facets.norms[
            rows
        ]
        inner.on_note = outer.note
        return inner

    def coordinates(self, x: Vector) -> Vector:
        """Of a point that has the centre's slacks."""
        rows = self._rows[self._slack]
        return np.append(x[self.own], (self._facets.distances * self._facets.norms)[rows])

    def was_lost_near_lowest(self) -> bool:
        """Then what looked like a wall may have been no more than a failure to follow a curve."""
        assert self.lowest is not None
        return any(self._distance(x, self.lowest.x) < self._reach for x in self._lost)

    def answers(self, problem: Problem, kind: Kind, points: Sequence[Vector]) -> Iterator[Answer]:
        if kind == "gradient":
            return map(self._gradient, points)
        box, guesses = self._outer.box, [self._on_tangent(u) for u in points]
        allowed = [self._may_break(self._outside(x)) for x in guesses]
        wanted = [box.clip(x) for x, is_allowed in zip(guesses, allowed, strict=True) if is_allowed]
        self._outer.latest = self._point.sample if self.lowest is None else self._outer.latest
        samples = iter(
            self._outer.samples(wanted) if len(wanted) != 1 else map(self._outer.recall, wanted)
        )
        return (
            self._value(u, x, next(samples)) if is_allowed else None
            for u, x, is_allowed in zip(points, guesses, allowed, strict=True)
        )

    def _targets(self, u: Vector) -> Vector:
        targets = self._limits.copy()
        targets[self._slack] += self._signs * u[len(self.own) :]
        return targets

    def _on_tangent(self, u: Vector) -> Vector:
        point, x = self._point, self._point.x.copy()
        x[self.own] = u[: len(self.own)]
        if len(self._rows):
            misses = point.sample.constraints[self._rows] - self._targets(u)
            misses[np.abs(misses) <= self._tolerances / 2] = 0.0
            x[self._basic] -= self._inverse @ (
                misses + (point.jacobian @ (x - point.x))[self._rows]
            )
        return x

    @property
    def _tolerances(self) -> Vector:
        return self._linearizer.feasibility.tolerances[self._rows]

    def _value(self, u: Vector, x: Vector, sample: Sample) -> float | None:
        """f, and to first order what it would be if the constraints were met exactly."""
        targets, is_lost = self._targets(u), False
        if (
            sample.rows
            and self._outer.box.contains(x)
            and self._is_off(sample.constraints, targets)
        ):
            restored = self._restored(x, sample.constraints, targets)
            is_lost, x = restored is None, x if restored is None else restored
            if not self._may_break(self._outside(x)):
                return None
            sample = sample if is_lost else self._outer.recall(self._outer.box.clip(x))
        if sample.rows is None:
            return None
        value = sample.f - float(self._multipliers @ (sample.constraints[self._rows] - targets))
        self._latest = u, sample
        if self.lowest is None:
            return self._first_value(value, sample)
        if sample.f == self.lowest.f and not is_lost:  # a terrace must stay level
            value = self._level
        return self._admitted(value, sample, self._broken(x, sample), is_lost)

    def _first_value(self, value: float, sample: Sample) -> float | None:
        if not sample.feasible:
            return None
        self.lowest, self._level = sample, value
        return value

    def _admitted(self, value: float, sample: Sample, broken: Mask, is_lost: bool) -> float | None:
        """Where the active constraints are dependent, or nearly so, a point may break facets that
        are no coordinates, or fail to regain those that are. Its value still counts for as long
        as it is no lower: a minimum with fewer constraints proves all the more."""
        assert self.lowest is not None
        if not self._may_break(broken):
            return None
        is_lower = value < self._level - self._negligible
        if is_lower and broken.any():
            raise LeftView(broken)
        if is_lower and is_lost:
            self._lost.append(sample.x)
            return None
        is_near = self._distance(sample.x, self.lowest.x) < self._reach
        if not (value < self._level and sample.feasible and (is_lower or is_near)):
            return max(value, self._level)
        self.lowest, self._level = sample, value
        if self._is_curved and self._distance(sample.x, self._point.x) > _FAR:
            raise LeftView(broken)
        return value

    def _broken(self, x: Vector, sample: Sample) -> Mask:
        broken, tolerances = self._outside(x), self._linearizer.feasibility.tolerances
        if not sample.feasible:
            excess = self._linearizer.layout.excess(sample.constraints)
            broken[: len(excess)], broken[self._rows] = np.abs(excess) > tolerances, False
        return broken

    def _is_off(self, values: Vector, targets: Vector) -> bool:
        return bool((np.abs(values[self._rows] - targets) > self._tolerances).any())

    def _restored(self, x: Vector, values: Vector, targets: Vector) -> Vector | None:
        """Back to the constraints by Broyden's method, or to its first point past a bound."""
        inverse, misses = self._inverse.copy(), values[self._rows] - targets
        setbacks = 0
        for _ in range(_MOST_CORRECTIONS):
            step, x = -inverse @ misses, x.copy()
            x[self._basic] += step
            if not self._outer.box.contains(x):
                return x if np.isfinite(x).all() else None
            (found,) = self._linearizer.constraints_at([x])
            if found is None or not self._is_off(found, targets):
                return None if found is None else x
            before, misses = misses, found[self._rows] - targets
            setbacks += norm(misses / self._tolerances) >= norm(before / self._tolerances)
            if setbacks == _MOST_SETBACKS:
                break
            inverse += _broyden(inverse, step, misses - before, self._sizes[self._basic])
        return None

    def _gradient(self, u: Vector) -> Vector | None:
        is_known = self._latest is not None and np.array_equal(self._latest[0], u)
        if not is_known and next(self.answers(self._outer.problem, "objective", [u])) is None:
            return None
        assert self._latest is not None
        sample = self._latest[1]
        is_centre = np.array_equal(sample.x, self._point.x)
        point = self._point if is_centre else self._linearizer.at(sample)
        normals, slopes = point.jacobian[self._rows], point.gradient[self._basic]
        try:
            if self._is_curved:
                multipliers = np.linalg.solve(normals[:, self._basic].T, slopes)
            else:
                multipliers = slopes @ self._inverse
        except np.linalg.LinAlgError:
            return None
        along = (point.gradient - multipliers @ normals)[self.own]
        return np.append(along, self._signs * multipliers[self._slack])

    def _outside(self, x: Vector) -> Mask:
        """Among all the facets."""
        box, rows = self._outer.box, np.zeros(len(self._point.jacobian), bool)
        return np.concatenate([rows, (x < box.lower) | (x > box.upper)])

    def _may_break(self, facets: Mask) -> bool:
        if not facets.any():
            return True
        box, sample = self._outer.box, self.lowest or self._point.sample
        rooms = np.minimum(sample.x - box.lower, box.upper - sample.x) / self._sizes
        distances = np.r_[self._linearizer.layout.slacks(sample.constraints), rooms]
        is_near = distances < self._reach * self._facets.norms
        return bool((is_near & ~self._favoured)[facets].all())

    def _distance(self, x: Vector, other: Vector) -> float:
        return float(np.abs((x - other) / self._sizes).max())


def _broyden(inverse: Matrix, step: Vector, change: Vector, sizes: Vector) -> Matrix:
    """What to add to an inverse Jacobian for the least change, in sizes, that explains a step."""
    image, weights = inverse @ change, step / sizes**2
    return np.outer(step - image, weights @ inverse) / float(weights @ image or math.inf)
