"""The searches that a fit needs for its starts: on which rows, and group by group or at once."""

import math

import numpy as np

from merlin.engine.workspace import Workspace
from merlin.fitting.progress import Progress
from merlin.fitting.starts.costly import CostlySearch
from merlin.fitting.starts.distributions.candidates import DensityStart
from merlin.fitting.starts.narrow_features import with_narrow_features
from merlin.fitting.starts.scoring import started_errors
from merlin.fitting.starts.search import ROWS, Search
from merlin.fitting.starts.subproblem import member_of
from merlin.fitting.terms.goodness import CLEAR_PATTERN, pattern
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import TINY, Mask, Vector

_MOST_AT_ONCE = 3  # beyond this, random draws are seldom right for all of them
_MEMBERS_TRIED = 8  # members whose own fits give the starts of the shared parameters


def best_start(
    misfit: Misfit,
    workspace: Workspace,
    unknown: Mask,
    seed: int,
    progress: Progress,
    near: Vector | None = None,
) -> Vector:
    """Values for the `unknown` parameters. An interrupt moves the workspace to the best so far.

    `near` is a start that has led to a poor fit, though it may not be far from a good one.
    """
    starts = _Starts(workspace, seed, progress, near)
    shared, count = misfit.parameters.shared, len(misfit.parameters.members)
    separable = count > 1 and ((unknown & ~shared).any() or misfit.has_events)
    try:
        starts.search_from_priors(misfit, unknown)
        if misfit.has_events:
            if not separable:
                starts.search_density(misfit, unknown)
        elif not separable or (shared.any() and count <= _MOST_AT_ONCE):
            starts.search_together(misfit, unknown)
        if separable:
            starts.search_apart(misfit, unknown)
    except KeyboardInterrupt:
        starts.found.append(workspace.table.values)
        workspace.table = workspace.table.at(starts.best())
        raise
    return starts.best()


class _Starts:
    """Collects the outcomes of searches, which the fit's own loss on all its rows then ranks."""

    def __init__(
        self, workspace: Workspace, seed: int, progress: Progress, near: Vector | None
    ) -> None:
        self._workspace, self._seed, self._progress, self._near = workspace, seed, progress, near
        self.found: list[Vector] = []

    def best(self) -> Vector:
        return min(self.found, key=self._value) if len(self.found) > 1 else self.found[0]

    def search_from_priors(self, misfit: Misfit, unknown: Mask) -> None:
        """A prior's value is a start, which may choose between fits that the data alone cannot."""
        table, priors = self._workspace.table, misfit.priors
        given = unknown & np.array([name in priors for name in misfit.names])
        if not given.any():
            return
        x = table.values.copy()
        x[given] = [priors[name].value for name in np.array(misfit.names)[given]]
        there = self._at(np.clip(x, table.lower, table.upper))
        if (others := unknown & ~given).any():
            x = best_start(misfit, there, others, self._seed, self._progress)
        self.found.append(x if others.any() else there.table.values)

    def search_together(self, misfit: Misfit, unknown: Mask) -> None:
        for lift in misfit.likelihood.lifts:
            with np.errstate(all="ignore"):
                self._search(misfit.approximation(lift), unknown)
                self.found = [
                    started_errors(misfit, self._at(x).table, unknown) for x in self.found
                ]
            is_last = lift == misfit.likelihood.lifts[-1]
            if is_last or misfit.likelihood.is_started(self._value(self.best())):
                break

    def search_density(self, misfit: Misfit, unknown: Mask) -> None:
        with np.errstate(all="ignore"):
            start = DensityStart(misfit, self._workspace, unknown, self._seed, self._progress)
            try:
                start.search()
            finally:
                self.found.append(start.best)

    def search_apart(self, misfit: Misfit, unknown: Mask) -> None:
        """Shared parameters take the median of some members' own fits; then each is searched."""
        x, shared = self._workspace.table.values.copy(), misfit.parameters.shared
        count = len(misfit.parameters.members)
        members = [misfit.parameters.places_of(k) for k in range(count)]
        self.found.append(x)
        estimates: dict[int, list[float]] = {
            i: [] for i in np.flatnonzero(unknown & shared).tolist()
        }
        for k, places in enumerate(members):
            so_far = [estimates[i] for i in places.tolist() if i in estimates]
            if not all(so_far) or (estimates and not k % math.ceil(count / _MEMBERS_TRIED)):
                alone = self._alone(misfit, k, x, unknown)
                for i, value in zip(places.tolist(), alone, strict=True):
                    estimates.get(i, []).append(value)
        for i, values in estimates.items():
            x[i] = np.quantile(values, 0.5, method="lower")
        if misfit.costly and len({len(values) for values in estimates.values()}) == 1:
            # Rates may change places from one fit to the next, so their medians may fit nothing.
            table = np.array(list(estimates.values())).T
            logs = np.log(np.abs(table) + TINY)
            x[list(estimates)] = table[np.abs(logs - logs[:, np.newaxis]).sum(axis=(1, 2)).argmin()]
        for k, places in enumerate(members):
            x[places] = self._alone(misfit, k, x, unknown & ~shared)

    def _alone(self, misfit: Misfit, k: int, x: Vector, unknown: Mask) -> Vector:
        """The start of one member, with the shared parameters held unless they are `unknown`."""
        held = np.flatnonzero(misfit.parameters.shared & ~unknown).tolist()
        whole = self._workspace.branch(self._workspace.table.at(x).with_fixed(held))
        member, workspace = member_of(whole, misfit, k)
        own = unknown[misfit.parameters.places_of(k)]
        if not own.any():
            return workspace.table.values
        return best_start(member, workspace, own, self._seed, self._progress)

    def _search(self, misfit: Misfit, unknown: Mask) -> None:
        """Narrow features may be the signal, or spikes that mislead a search."""
        narrow = None if misfit.costly else with_narrow_features(misfit, ROWS)
        for sample in [None] if narrow is None else [narrow, None]:
            given = misfit, self._workspace, unknown, self._seed
            search = CostlySearch(*given, self._near) if misfit.costly else Search(*given, sample)
            search.on_trial = self._tell
            try:
                search.incumbent = search.best()
            finally:
                self.found.append(search.incumbent)
            if sample and pattern(sample, self._at(search.incumbent).table.values) < CLEAR_PATTERN:
                break

    def _tell(self, lowest: float) -> None:
        self._progress.update(f"searching for starts, sample's chi-square {lowest:.4g}")

    def _at(self, x: Vector) -> Workspace:
        return self._workspace.branch(self._workspace.table.at(x))

    def _value(self, x: Vector) -> float:
        f = self._at(x).value()
        return math.inf if math.isnan(f) else f
