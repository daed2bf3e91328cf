"""The bootstrap: the same fit of many data sets that are made from the real one."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from merlin.analysis.covariance import Covariance
from merlin.engine.result import Status
from merlin.errors import MerlinError
from merlin.fitting.resampling.minimum import FEWEST_DRAWS, Draws, Minimum, SamplingJob
from merlin.fitting.resampling.tasks import Tasks
from merlin.fitting.starts.strategy import Strategy
from merlin.fitting.terms.goodness import CLEAR_PATTERN, is_exact, pattern
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Matrix, Vector

SCHEMES = {
    "rows": "rows drawn with replacement",
    "residuals": "the fitted curve plus residuals drawn with replacement",
    "model": "data simulated from the fitted model",
}

# A third of the samples lack any one row, so none may decide much of the fit.
_FEWEST_ROWS, _MOST_LEVERAGE = 30, 0.3
_FEWEST_RESIDUALS = 10  # degrees of freedom; fewer do not show the shape of the noise
_NEGLIGIBLE = 0.01  # of the refits
_NOTICEABLE = 1.25  # a ratio of two errors
_MOST_IN_A_TASK = 25
_STEP = 1e-5  # of an error, for the leverages


class _Refit(NamedTuple):
    """`x` is None if it failed."""

    x: Vector | None
    status: str


@dataclass(frozen=True)
class _Refitter:
    """`pool` has the deviations to draw from. If σ was estimated, `dof` says how well."""

    minimum: Minimum
    scheme: str
    seed: Sequence[int]
    pool: Vector | None
    scale: float
    dof: int | None

    def __call__(self, numbers: range) -> list[_Refit]:
        return [self._refit(np.random.default_rng([*self.seed, k])) for k in numbers]

    def _refit(self, random: np.random.Generator) -> _Refit:
        misfit = self._sample(random)
        workspace = self.minimum.workspace(misfit)
        result = Strategy(misfit, workspace).refine()
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        is_minimum = result.success or result.status == Status.SINGULAR
        return _Refit(workspace.table.values if is_minimum else None, str(result.status))

    def _sample(self, random: np.random.Generator) -> Misfit:
        misfit, x = self.minimum.misfit, self.minimum.table.values
        if self.scheme == "rows":
            return misfit.resampled(x, random)
        # Drawing σ as well makes the intervals of a linear model exactly Student's.
        factor = math.sqrt(self.dof / random.chisquare(self.dof)) if self.dof else 1.0
        if self.pool is None:
            return misfit.simulated(x, random, factor * self.scale)
        z = [random.choice(self.pool[span], span.stop - span.start) for span in misfit.spans]
        return misfit.with_deviations(x, factor * np.concatenate(z), random)


def bootstrap(job: SamplingJob, scheme: str) -> Draws:
    """An interrupt keeps the refits that are done."""
    minimum, workspace, covariance, count, seed, progress = job
    with np.errstate(all="ignore"):
        refitter = _refitter(minimum, covariance, seed, scheme)
    tasks, refits = Tasks(workspace, refitter), list[_Refit]()
    size = min(math.ceil(count / (4 * tasks.workers)), _MOST_IN_A_TASK) if tasks.workers else 1
    try:
        pieces = (range(count)[first : first + size] for first in range(0, count, size))
        with closing(tasks.results(pieces)) as results:
            for batch in results:
                refits += batch
                progress.update(f"bootstrap: {len(refits):,} of {count:,} refits")
    except KeyboardInterrupt:
        if len(refits) < FEWEST_DRAWS:
            raise
    points = np.array([one.x for one in refits if one.x is not None])
    failures = [one.status for one in refits if one.x is None]
    if len(points) < 2:
        raise MerlinError(
            f"{len(failures):,} of {len(refits):,} refits failed ({_commonest(failures)}), so "
            "there is no bootstrap; the data may not determine the model"
        )
    made = SCHEMES[refitter.scheme]
    made = made.replace("rows", "events") if minimum.misfit.has_events else made
    draws = Draws(
        points,
        f"{len(points):,} refits, each of {made}",
        {"resample": refitter.scheme, "failed": len(failures)},
        interrupted=len(refits) < count,
    )
    _add_doubts(draws, minimum, covariance, refits)
    if refitter.scheme != "model":
        draws.notes += _scatter_against_sigma(minimum, covariance)
    return draws


def _refitter(
    minimum: Minimum, covariance: Covariance, seed: Sequence[int], scheme: str
) -> _Refitter:
    misfit, level = minimum.misfit, covariance.level
    dof = misfit.observations - covariance.rank
    refitter = _Refitter(minimum, "rows", seed, None, math.sqrt(level.unit), level.dof)
    if obstacle := _obstacle(misfit, scheme, dof):
        raise MerlinError(f"{obstacle}; leave resample at auto")
    if scheme == "model":
        return replace(refitter, scheme=scheme)
    if scheme == "rows" or misfit.has_events:
        return refitter
    leverages = _leverages(minimum, covariance)
    if scheme == "auto":
        scheme = _best_scheme(misfit, leverages, dof, scaled=level.dof is not None)
    if scheme != "residuals":
        return replace(refitter, scheme=scheme)
    # A residual is smaller than the noise, by √(1 − h) for a row of leverage h.
    z = np.concatenate([z for z, _ in misfit.deviations(minimum.table.values)])
    pool = z / np.sqrt(np.clip(1 - leverages, 1e-4, 1))
    for span in misfit.spans:
        pool[span] -= pool[span].mean()
    return replace(refitter, scheme=scheme, pool=pool, dof=dof)


def _obstacle(misfit: Misfit, scheme: str, dof: int) -> str:
    """Why these data cannot be resampled in this way."""
    if scheme == "rows" and not (misfit.is_divisible or misfit.has_events):
        return "rows cannot be drawn singly with correlated errors"
    if scheme != "residuals":
        return ""
    if not misfit.likelihood.can_exchange_residuals:
        return (
            "residuals cannot be exchanged between counts, events or rows with errors in x, "
            "fitted errors or limits"
        )
    return "" if dof > 0 else "the fit leaves no residuals to draw from"


def _best_scheme(misfit: Misfit, leverages: Vector, dof: int, scaled: bool) -> str:
    """The one that assumes least, of those for which there are enough data."""
    rows = min(len(one.y) for one in misfit.terms)
    plenty = rows >= _FEWEST_ROWS and leverages.max() <= _MOST_LEVERAGE
    overdispersed = scaled and bool(misfit.likelihood.family)  # which simulated counts would not be
    if misfit.is_divisible and (plenty or overdispersed):
        return "rows"
    few = min(dof, *(one.size for one in misfit.terms)) < _FEWEST_RESIDUALS
    return "model" if few or _obstacle(misfit, "residuals", dof) else "residuals"


def _leverages(minimum: Minimum, covariance: Covariance) -> Vector:
    """The diagonal of J(JᵀJ)⁻¹Jᵀ: how far the fit follows each deviation."""
    misfit, table = minimum.misfit, minimum.table
    step = _STEP * math.sqrt(covariance.level.unit)
    here, found = misfit.residuals(table.values), np.zeros(misfit.size)
    for k in range(axes := covariance.root.shape[1]):
        axis = covariance.root @ np.eye(1, axes, k)[0]  # the root may be sparse
        moved = np.clip(table.values + step * axis, table.lower, table.upper)
        found += ((misfit.residuals(minimum.settled(moved[np.newaxis])[0]) - here) / step) ** 2
    return np.nan_to_num(found, posinf=1.0)


def _add_doubts(
    draws: Draws, minimum: Minimum, covariance: Covariance, refits: Sequence[_Refit]
) -> None:
    count, x = len(refits), minimum.table.values
    if failures := [one.status for one in refits if one.x is None]:
        text = f"{len(failures):,} of {count:,} refits failed ({_commonest(failures)})"
        if len(failures) > _NEGLIGIBLE * count:
            draws.warnings.append(
                f"{text}; they are left out, and were probably the most extreme, so the intervals "
                "are too narrow. Compare the profile intervals (`confidence`)"
            )
        else:
            draws.notes.append(f"{text}, and are left out")
    singular = sum(one.status == Status.SINGULAR for one in refits)
    if singular > _NEGLIGIBLE * count and not covariance.flat.shape[1]:
        draws.warnings.append(
            f"in {singular:,} of {count:,} refits the data did not determine every parameter, so "
            "the far ends of the intervals are arbitrary"
        )
    if covariance.on_bound.any() or (covariance.active and covariance.active.inequalities):
        draws.warnings.append(
            "the fit lies on a bound or at the limit of a constraint, where the bootstrap misses "
            "its stated coverage; use `confidence` or `posterior`"
        )
    elif (ends := _on_bounds(minimum, draws.points)).any():
        draws.notes.append(f"some refits end on a bound of {minimum.named(ends)}")
    shown = minimum.misfit.for_residuals()
    if pattern(shown, x) > CLEAR_PATTERN and not is_exact(shown, x):
        draws.warnings.append(
            "neighbouring residuals are alike, but the bootstrap takes them to be independent, "
            "so the intervals are probably too narrow"
        )


def _scatter_against_sigma(minimum: Minimum, covariance: Covariance) -> list[str]:
    """Why the intervals are not those of the errors, if these rest on a σ that the data belie."""
    misfit = minimum.misfit
    dof = misfit.observations - covariance.rank
    if covariance.level.dof is not None or not misfit.likelihood.is_chi_square or dof <= 0:
        return []
    ratio = math.sqrt(minimum.value(minimum.table.values) / covariance.level.unit / dof)
    note = f"the scatter of the data, which the bootstrap follows, is {ratio:.2g} times sigma"
    return [] if 1 / _NOTICEABLE < ratio < _NOTICEABLE else [note]


def _on_bounds(minimum: Minimum, points: Matrix) -> Vector:
    table = minimum.table
    return np.asarray(((points == table.lower) | (points == table.upper)).any(axis=0) & table.free)


def _commonest(statuses: Sequence[str]) -> str:
    return f"most often: {max(sorted(set(statuses)), key=statuses.count)}"
