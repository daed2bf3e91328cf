"""Counts, whose scatter follows from their means: Poisson's, and successes in some trials."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from merlin.fitting.data.selection import Selection
from merlin.fitting.likelihoods.likelihood import (
    Binder,
    Factor,
    FitSummary,
    Likelihood,
    Observations,
    R,
)
from merlin.fitting.likelihoods.row_values import ColumnReader, RowValues
from merlin.fitting.models.rows import Rows
from merlin.fitting.spec import FitSpec
from merlin.numerics.arrays import Indices, Matrix, Vector

_LEAST_VARIANCE = 1e-300  # a smaller one has no reciprocal
_CERTAIN = 1e-8  # the variance of a row whose outcome the model takes for certain
_ENOUGH_COUNTS = 5.0  # the variance from which a row's Pearson residual is nearly normal
_UNLIKELY = 1e-3
_NOT_NEGATIVE = "counts cannot be negative"
_LIFTS = 0.0, 1.0, 10.0  # a search may have to aim above the counts to keep the model positive


@dataclass(frozen=True)
class Poisson(Likelihood):
    """The deviance 2(μ − y + y·ln(y/μ)): twice the negative log-likelihood, less its floor."""

    name, title, family = "poisson", "Poisson deviance", "Poisson"
    stacks, lifts = True, _LIFTS

    @classmethod
    def read(cls, reader: ColumnReader, y: RowValues, spec: FitSpec) -> Binder:
        reader.refuse(y.values < 0, y, _NOT_NEGATIVE)
        return super().read(reader, y, spec)

    def residuals(self, z: Vector, y: Vector) -> tuple[Vector, Factor]:
        return _deviance_terms(z, y)

    def information(self, z: Vector, y: Vector) -> Factor:
        return np.where(y + z > 0, 1 / (y + z), 0.0)

    def approximation(self, rows: Rows, lift: float) -> tuple[Vector, Vector]:
        return rows.y + lift, np.sqrt(rows.y + 1)

    def simulated(
        self, rows: R, x: Vector, random: np.random.Generator, scale: float
    ) -> tuple[R, Self]:
        means = np.maximum(rows.y + self.deviations(rows, x), 0.0)
        return replace(rows, y=random.poisson(means).astype(float)), self

    def doubts(self, found: FitSummary) -> Iterator[str]:
        if found.is_pinned():
            yield (
                "the model falls to zero at a row, which makes the errors too small; "
                "bound it so that it cannot go below, and use profile intervals"
            )


@dataclass(frozen=True)
class Binomial(Likelihood):
    """The deviance of k successes in n trials: the Poisson deviances of k and of n − k together.

    y is the share of the trials that succeeded, and z the successes expected beyond those.
    """

    trials: Vector
    name, title, family = "binomial", "binomial deviance", "binomial"
    fault, lifts = "is not between 0 and 1", _LIFTS

    @classmethod
    def read(cls, reader: ColumnReader, y: RowValues, spec: FitSpec) -> Binder:
        reader.refuse(y.values < 0, y, _NOT_NEGATIVE)
        trials = _read_trials(reader, spec.trials, y)
        label = f"{y.name} / {trials.name}" if trials.name else y.name
        doubt = f"{y.name} is not always a whole number, though it should count successes"

        def make(rows: Selection) -> Observations:
            n, k = rows.take(trials.values), rows.take(y.values)
            is_odd = np.abs(k - np.rint(k)).max() > 0.25  # rounded shares of trials come nearer
            described, notes = {"trials": trials.name or "1"}, (doubt,) * bool(is_odd)
            return Observations(cls(n), np.minimum(k / n, 1.0), label, described, notes)

        return make

    @property
    def arrays(self) -> list[Any]:
        return [self.trials]

    def rows(self, which: slice | Indices) -> Self:
        return replace(self, trials=self.trials[which])

    def weighted(self, values: Any) -> Any:
        return values * self.trials

    def residuals(self, z: Vector, y: Vector) -> tuple[Vector, Factor]:
        n = self.trials
        sizes = np.hypot(_deviance_terms(z, n * y)[0], _deviance_terms(-z, n - n * y)[0])
        information = self.information(z, y)
        slopes = np.where(sizes > 0, np.abs(z) * information / sizes, np.sqrt(information))
        return np.copysign(sizes, z), slopes

    def information(self, z: Vector, y: Vector) -> Factor:
        n = self.trials
        variance = (n * y + z) * (n - n * y - z) / n
        return np.where(variance > _LEAST_VARIANCE, 1 / variance, 0.0)

    def centred(self, z: Vector, y: Vector) -> Vector:
        """Pearson's, since with few trials those of the deviance lean to the likelier outcome."""
        return self.scatter(z, y)

    def approximation(self, rows: Rows, lift: float) -> tuple[Vector, Vector]:
        """`lift` is added to the successes and to the failures."""
        n, successes = self.trials, self.trials * rows.y
        share = (successes + 1) / (n + 2)
        return (successes + lift) / (n + 2 * lift), np.sqrt(share * (1 - share) / n)

    def simulated(
        self, rows: R, x: Vector, random: np.random.Generator, scale: float
    ) -> tuple[R, Self]:
        n = self.trials
        chances = np.clip(rows.y + self.deviations(rows, x) / n, 0.0, 1.0)
        return replace(rows, y=random.binomial(n.astype(np.int64), chances) / n), self

    def error_bars(self, y: Vector) -> Matrix:
        """Down and up to the ends of Wilson's one-sigma interval, which stays within 0 and 1."""
        n = self.trials
        middle, half = (n * y + 0.5) / (n + 1), np.sqrt(n * y * (1 - y) + 0.25) / (n + 1)
        return np.maximum([y - (middle - half), middle + half - y], 0.0)

    def reading_errors(self, rows: Rows, x: Vector, y: Vector, at: list[Vector]) -> float:
        """A probability is asked for as such, as for the dose that kills half."""
        return 0.0

    def band(self, values: Vector, half: Vector) -> tuple[Vector, Vector]:
        """It is even in the log-odds, which keeps it between 0 and 1."""
        with np.errstate(all="ignore"):
            odds, factor = values / (1 - values), np.exp(half / (values * (1 - values)))
            lower, upper = (1 / (1 + 1 / ends) for ends in (odds / factor, odds * factor))
        inside = (values > 0) & (values < 1)
        return np.where(inside, lower, values), np.where(inside, upper, values)

    def least_counts(self, means: Vector) -> Vector:
        return np.minimum(means, 1 - means) * self.trials

    def in_order(self, rows: Rows) -> Indices:
        """Rows of equal x are shuffled, since a file may well list its successes first."""
        return np.lexsort([np.random.default_rng(0).random(len(rows.y)), *rows.predictors[:1]])

    def further_columns(
        self, rows: Rows, x: Vector, labels: tuple[str, ...]
    ) -> list[tuple[str, Vector]]:
        return [("trials", self.trials)]

    def doubts(self, found: FitSummary) -> Iterator[str]:
        from scipy.special import chdtrc

        z, weights = found.z, found.weights
        if found.is_pinned():
            yield (
                "the probability reaches 0 or 1 at a row, which makes the errors too small; "
                "use a model that only approaches them, such as logistic(), or profile intervals"
            )
        if found.is_undetermined and ((weights * _CERTAIN > 1) | (weights == 0)).any():
            yield (
                "the model separates successes from failures completely, so that ever steeper "
                "curves fit ever better; add rows where both occur, or give a prior"
            )
        ample = (weights > 0) & (weights * _ENOUGH_COUNTS < 1)
        dof, pearson = int(ample.sum()), float(z[ample] ** 2 @ weights[ample])
        if dof and not found.scaled and chdtrc(dof, pearson) < _UNLIKELY:
            yield (
                "the counts scatter more than independent trials would, so the model is wrong or "
                "the errors too small; --scale widens them to suit the scatter"
            )


def _deviance_terms(z: Vector, y: Vector) -> tuple[Vector, Vector]:
    """Signed roots of the Poisson deviance of counts y about the means y + z, and their slopes."""
    mean, t = y + z, z / y
    # The deviance is (z²/y)·g(t), with g = 2(t − ln(1 + t))/t², which cancels near t = 0.
    series = 1 - t * (2 / 3 - t * (1 / 2 - t * (2 / 5 - t / 3)))
    root = np.sqrt(np.where(np.abs(t) < 2e-3, series, 2 * (t - np.log(mean / y)) / t**2))
    empty = np.sqrt(2 * mean)
    terms = np.where(y > 0, z * root / np.sqrt(y), empty)
    slopes = np.where(y > 0, np.sqrt(y) / (mean * root), 1 / empty)
    return terms, np.where(mean > 0, slopes, 0.0)


def _read_trials(rows: ColumnReader, given: Any, successes: RowValues) -> RowValues:
    """Without `given`, each row is one trial."""
    counts = successes.values
    if given is None:
        rule = "a single trial has 0 or 1 successes; give the number of trials with --trials"
        rows.refuse((counts != 0) & (counts != 1), successes, rule)
        return RowValues(np.ones(len(counts)), "")
    trials = rows.given(given, "trials")
    whole = np.isfinite(trials.values) & (trials.values >= 0) & (trials.values % 1 == 0)
    rows.refuse(~whole, trials, "a number of trials must be whole, and not negative")
    rows.refuse(counts > trials.values * (1 + 1e-12), successes, f"{trials.name} is less than that")
    rows.selection.drop(trials.values == 0, f"{trials.name} is 0")
    if rows.selection.first_place(counts > 1) is None:
        rule = (
            "the left side counts successes; if it is their share, write "
            f"{_factor(successes.name)}*{_factor(trials.name)}"
        )
        rows.refuse(np.abs(counts - np.rint(counts)) > 1e-9, successes, rule)
    return trials


def _factor(text: str) -> str:
    return text if text.replace(".", "").replace("_", "").isalnum() else f"({text})"
