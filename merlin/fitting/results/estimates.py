"""The parameters of any minimum with their errors, tied and derived ones included."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from merlin.analysis.covariance import Covariance
from merlin.analysis.derived_profile import Quantity, derived_intervals
from merlin.analysis.intervals import Limits, Region, profile_intervals, region
from merlin.analysis.profile import Ending
from merlin.analysis.sparse_spread import SparseSpread
from merlin.engine.table import listing
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError, require_among
from merlin.fitting.terms.steps import StepCovariance
from merlin.numerics.arrays import Mask, Matrix, Vector, column_norms
from merlin.numerics.linear.forms import dense, is_sparse
from merlin.numerics.memory import require_memory
from merlin.objectives.formula.quantities import Quantities
from merlin.objectives.formula.ties import ties_of

ALMOST_FULLY = 0.999
"""The correlation from which a pair of parameters is flagged."""


@dataclass(frozen=True)
class Interval:
    """A parameter's confidence interval, from the covariance and from the profile of f.

    `parabolic` is None without an error, and `profile` for what cannot vary. Each of `endings` is
    "crossing", or why the profile ends there: "margin", "constraint", "extreme" (a derived quantity
    can go no further), "unbounded" (at an infinity), "undefined" (f is, beyond it) or "unsure" (the
    other parameters did not converge).
    """

    value: float
    parabolic: tuple[float, float] | None
    profile: tuple[float, float] | None = None
    endings: tuple[str, str] | None = None


def quantities_of(workspace: Workspace, derived: Mapping[str, str]) -> Quantities:
    labels, ties = workspace.table.labels, ties_of(workspace.problem)
    if clashes := sorted(derived.keys() & labels):
        raise MerlinError(f"{clashes[0]} is a parameter; tie it, or give the quantity another name")
    return Quantities(labels, {**(ties.formulas_under(labels) if ties else {}), **derived})


class Estimates:
    """Arrays run over `names`: the parameters, then the derived quantities. NaN is no error."""

    def __init__(
        self, workspace: Workspace, covariance: Covariance, derived: Mapping[str, str]
    ) -> None:
        self.workspace, self.covariance = workspace.smooth(), covariance
        self.discrete = np.flatnonzero(workspace.table.free & workspace.table.discrete)
        quantities, x = quantities_of(workspace, derived), workspace.table.values
        self.names, self.formulas = quantities.names, quantities.formulas
        self.steps = covariance.steps if isinstance(covariance, StepCovariance) else {}
        active = covariance.active
        self._constrained = active.involved if active else np.zeros(len(x), bool)
        self.values: Vector = quantities.values(x)
        self._profiled: dict[float, dict[int, Limits]] = {}
        self._quantities, self._places, self._sparse = quantities, quantities.places, None
        with np.errstate(all="ignore"):
            if is_sparse(covariance.root) and not self.steps:
                self._gradients = quantities.sparse_jacobian(x)
                self._sparse = SparseSpread(covariance, self._gradients)
                self.errors, self._undetermined = self._sparse.errors, self._sparse.undetermined
            else:
                self._gradients = quantities.jacobian(x)
                self._spread = covariance.spread(self._gradients)
                self.errors = column_norms(self._spread.T)
                self._undetermined = covariance.undetermined(self._gradients)
        self.errors[self.discrete] = math.nan

    def gradients(self, indices: Any) -> Matrix:
        """The derivatives of those quantities by all the parameters."""
        return dense(self._gradients[indices])

    def matrices(self, indices: Sequence[int] | None = None) -> tuple[Matrix, Matrix]:
        """The covariance and the correlations of some quantities, or of all."""
        indices = range(len(self.names)) if indices is None else indices
        if self._sparse is None:
            block = np.ix_(indices, indices)
            return self._matrix[block], self._correlation[block]
        need = f"the covariance of {len(indices):,} parameters"
        require_memory(5 * len(indices) ** 2, need, "ask for that of a few, or of one group")
        with np.errstate(all="ignore"):
            return self._sparse.matrices(indices)

    def deferred(self, indices: Sequence[int] | None = None) -> dict[str, Any]:
        """A fit's two matrices by name, each as the function that makes it."""
        names = enumerate(("covariance", "correlation"))
        return {name: partial(self._one_matrix, indices, k) for k, name in names}

    def _one_matrix(self, indices: Sequence[int] | None, k: int) -> Matrix:
        return np.asarray(self.matrices(indices)[k])

    @cached_property
    def _matrix(self) -> Matrix:
        with np.errstate(all="ignore"):
            return np.asarray(self._spread @ self._spread.T)

    @cached_property
    def _correlation(self) -> Matrix:
        """It does not depend on the error level, so even an exact fit has one."""
        root = self._gradients @ self.covariance.root
        with np.errstate(all="ignore"):
            units = root / column_norms(root.T)[:, None]
        units[self._undetermined | self.covariance.pinned(self._gradients)] = math.nan
        matrix: Matrix = np.clip(units @ units.T, -1, 1)
        return matrix if root.shape[1] else np.full_like(matrix, math.nan)

    @cached_property
    def flags(self) -> dict[str, tuple[str, ...]]:
        """By name, such as fixed, discrete, tied, margin, undetermined, step or correlated."""
        table, count = self.covariance.table, len(self.names)
        n = len(table)

        def at(places: Any) -> Mask:
            mask = np.zeros(count, bool)
            mask[places] = True
            return mask

        by_formula = at([self._places[name] for name in self.formulas])
        marks = {
            "derived": at(slice(n, None)),
            "tied": by_formula & at(slice(n)),
            "fixed": at(np.flatnonzero(~table.free)) & ~by_formula & ~at(self.discrete),
            "discrete": at(self.discrete),
            "margin": at(np.flatnonzero(self.covariance.on_bound)),
            "constrained": at(np.flatnonzero(self._constrained)),
            "undetermined": self._undetermined,
            "step": at([*self.steps]) & ~self._undetermined,
            "correlated": at([i for pair in self.correlated_pairs for i in pair]),
        }
        return {
            self.names[i]: tuple(mark for mark, holds in marks.items() if holds[i])
            for i in np.flatnonzero(np.any([*marks.values()], axis=0))
        }

    @cached_property
    def correlated_pairs(self) -> dict[tuple[int, int], float]:
        free = np.flatnonzero(self.covariance.table.free)
        if self._sparse is not None:
            return self._sparse.strong_pairs(free, ALMOST_FULLY)
        matrix = self._correlation[np.ix_(free, free)]
        strong = np.triu(np.abs(matrix) >= ALMOST_FULLY, 1)
        strong &= ~np.outer(self._constrained[free], self._constrained[free])  # as is intended
        return {(int(free[i]), int(free[j])): matrix[i, j] for i, j in np.argwhere(strong)}

    def flagged(self, flag: str) -> list[str]:
        return [name for name, flags in self.flags.items() if flag in flags]

    def warnings(self) -> list[str]:
        found = []
        if names := self.flagged("undetermined"):
            found.append(
                f"undetermined: {listing(names, 12)}; other values fit as well, so fix or remove "
                "a parameter, or try another start"
            )
        if names := self.flagged("discrete"):
            found.append(
                f"discrete, and so without a standard error: {listing(names, 12)}; the other "
                "errors assume that this value is right"
            )
        if names := self.flagged("margin"):
            found.append(
                f"on a bound: {listing(names, 12)}; the other errors assume that it stays "
                "there, and a profile interval (`confidence`) gives its range"
            )
        if (active := self.covariance.active) and active.inequalities:
            found.append(
                f"at its limit: {listing(active.inequalities, 4)}; the errors assume that the "
                "minimum stays there, and profile intervals (`confidence`) do not"
            )
        if pairs := self.correlated_pairs:
            words = [
                f"{self.names[i]} and {self.names[j]} ({correlation:+.5f})"
                for (i, j), correlation in pairs.items()
            ]
            found.append(f"almost fully correlated: {listing(words, 3)}")
        return found

    def index(self, name: str) -> int:
        require_among([name := str(name)], self._places, "no parameter is named")
        return self._places[name]

    def intervals(
        self, indices: Sequence[int], probability: float, profile: bool = True
    ) -> dict[str, Interval]:
        found, limits = self.covariance, dict[int, Limits]()
        if profile:  # groups ask for their shared parameters again and again
            limits = self._profiled.setdefault(probability, {})
            limits |= self._limits([i for i in indices if i not in limits], probability)
        reach = found.level.errors_within(probability) * self.errors
        intervals = {}
        for i in indices:
            value, ends = float(self.values[i]), limits.get(i)
            has_error = np.isfinite(reach[i]) and i not in self.steps
            parabolic = (value - float(reach[i]), value + float(reach[i])) if has_error else None
            profiled = (ends[:2], ends.endings) if ends else (None, None)
            intervals[self.names[i]] = Interval(value, parabolic, *profiled)
        return intervals

    def _limits(self, indices: Sequence[int], probability: float) -> dict[int, Limits]:
        table, found, limits = self.covariance.table, self.covariance, dict[int, Limits]()
        free = [i for i in indices if i < len(table) and table.free[i]]
        free, steps = [i for i in free if i not in self.steps], [i for i in free if i in self.steps]
        exact = found.level.dof is not None and found.level.unit <= 1000 * found.noise
        if not exact:
            smooth = self.workspace.branch(table.with_fixed(self.steps))
            profiles = profile_intervals(smooth, found, free, probability) if free else []
            limits |= zip(free, profiles, strict=True)
            limits |= self._derived_limits(smooth, indices, probability)
        if isinstance(found, StepCovariance):
            for i in steps:
                lower, upper = found.interval(i, probability)
                limits[i] = Limits(lower, upper, (_ending(lower), _ending(upper)))
        return limits

    def _derived_limits(
        self, smooth: Workspace, indices: Sequence[int], probability: float
    ) -> dict[int, Limits]:
        """Of the tied and derived quantities that depend on a free parameter, and on no step."""
        table, quantities = self.covariance.table, self._quantities
        free = {self.names[i] for i in np.flatnonzero(table.free)}
        steps = {self.names[i] for i in self.steps}
        chosen = [
            i
            for i in indices
            if self.names[i] in self.formulas and math.isfinite(self.values[i])
            if (inputs := quantities.inputs(self.names[i])) & free and not inputs & steps
        ]
        if not chosen:
            return {}
        functions = [
            Quantity(partial(quantities.value_of, i), partial(quantities.gradient_of, i))
            for i in chosen
        ]
        found = derived_intervals(smooth, self.covariance, functions, probability)
        return dict(zip(chosen, found, strict=True))

    def region(self, pair: Sequence[int], probability: float, points: int) -> Region:
        if len(set(pair)) != 2 or max(pair) >= len(self.covariance.table):
            raise MerlinError("a contour needs two different free parameters")
        if not self.steps.keys().isdisjoint(pair):
            raise MerlinError("the position of a step has no contour; `confidence` gives its range")
        return region(self.workspace, self.covariance, pair, probability, points)


def _ending(end: float) -> Ending:
    return "crossing" if math.isfinite(end) else "unbounded"
