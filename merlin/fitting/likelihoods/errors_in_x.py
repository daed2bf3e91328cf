"""Errors in x: orthogonal distance regression (Boggs, Byrd and Schnabel 1987).

Each row's true x is a further unknown. It concerns that row alone, so it is found row by row for
any parameters, and the fit sees only the signed distance z of each row from the curve. Time and
memory are then linear in the rows. By the envelope theorem the derivatives of z are those of the
model at the foot point, and they give the same covariance as the full problem does.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from merlin.errors import MerlinError, require_among
from merlin.fitting.likelihoods.coupled_points import CoupledFeet, coupled_points
from merlin.fitting.likelihoods.foot_points import nearest_points
from merlin.fitting.likelihoods.gaussian import Gaussian
from merlin.fitting.likelihoods.likelihood import Factor, R
from merlin.fitting.likelihoods.row_values import ColumnReader, RowValues
from merlin.fitting.models.rows import Rows
from merlin.numerics.arrays import Indices, Matrix, Vector
from merlin.objectives.formula.syntax import NAME

_DIFFERENCE = 1e-4  # the most by which a step moves a row's distance
_NAMED = rf"\s*({NAME}|`[^`]+`)\s*=(?!=)"


@dataclass(frozen=True, kw_only=True)
class ErrorsInX(Gaussian):
    """`sigma_x` has the errors of some of the predictors, by their places among them."""

    cost, is_rowwise, can_exchange_residuals = 10, False, False
    pull_label = "distance / sigma"

    sigma_x: Mapping[int, Vector]
    _latest: dict[bytes, tuple[Rows, Any]] = field(default_factory=dict, init=False, repr=False)

    @property
    def arrays(self) -> list[Any]:
        return [*super().arrays, *map(self.sigma_x.get, range(max(self.sigma_x) + 1))]

    def rows(self, which: slice | Indices) -> Self:
        sigma_x = {j: sigma[which] for j, sigma in self.sigma_x.items()}
        return replace(super().rows(which), sigma_x=sigma_x)

    def feet(self, rows: Rows, x: Vector) -> Any:
        """They are kept, since the derivatives are wanted where the value last was."""
        found = self._latest.get(key := x.tobytes())
        if found is None or found[0] is not rows:
            self._latest.clear()
            found = self._latest[key] = rows, self._nearest(rows, x)
        return found[1]

    def _nearest(self, rows: Rows, x: Vector) -> Any:
        return nearest_points(rows, self.sigma, self.sigma_x, x)

    def deviations(self, rows: Rows, x: Vector) -> Vector:
        return np.asarray(self.feet(rows, x).distances)

    def tangent_deviations(self, rows: Rows, x: Vector, centre: Vector) -> Vector:
        """The foot points stay where they are for `centre`, but for those at a corner."""
        feet = self.feet(rows, centre)
        rise = self.weighted(rows.model.value(x, feet.predictors) - rows.y) - feet.heights
        z: Vector = feet.distances + feet.weights * rise
        if len(moving := np.flatnonzero(~(feet.smooth & np.isfinite(z)))):
            z[moving] = self.rows(moving).deviations(rows.rows(moving), x)
        return z

    def linearized(self, rows: Rows, x: Vector) -> tuple[Matrix, Factor]:
        feet, both = self.feet(rows, x), np.empty((len(x) + 1, len(rows.y)))
        rows.model.value_and_slopes(x, feet.predictors, both[:-1])
        both[-1] = feet.distances
        both[:-1] *= self.weighted(feet.weights)
        if len(corners := np.flatnonzero(~feet.smooth)):
            self._differentiate(rows, corners, x, both[:-1])
        return both, 1.0

    def _differentiate(self, rows: Rows, corners: Indices, x: Vector, slopes: Matrix) -> None:
        """A corner of the curve takes its foot points along as it moves: use differences there."""
        distances = partial(self.rows(corners).deviations, rows.rows(corners))
        signs = np.sign(self.deviations(rows, x)[corners])
        sizes = np.abs(np.delete(slopes, corners, axis=1)).max(axis=1, initial=0.0)
        steps = np.where(sizes > 0, _DIFFERENCE / sizes, 1e-6 * np.abs(x) + 1e-12)
        for j, step in enumerate(np.diag(steps)):
            change = np.abs(distances(x + step)) - np.abs(distances(x - step))
            found = signs * change / (2 * steps[j])
            slopes[j, corners] = np.where(np.isfinite(found), found, slopes[j, corners])

    def approximation(self, rows: Rows, lift: float) -> tuple[Vector, Vector]:
        """The errors in x count as errors in y, through the overall slope of the data."""
        variance = np.ones(len(rows.y)) if self.sigma is None else self.sigma.real**2
        for j, sigma in self.sigma_x.items():
            slope = np.std(rows.y) / (np.std(rows.predictors[j]) or math.inf)
            variance = variance + (slope * sigma) ** 2
        return super().approximation(rows, lift)[0], np.sqrt(variance)

    def simulated(
        self, rows: R, x: Vector, random: np.random.Generator, scale: float
    ) -> tuple[R, Self]:
        """The foot points stand in for the true x."""
        truth = self.feet(rows, x).predictors
        new = super().simulated(replace(rows, predictors=truth), x, random, scale)[0]
        seen = [
            random.normal(column, scale * self.sigma_x[j]) if j in self.sigma_x else column
            for j, column in enumerate(truth)
        ]
        return replace(new, predictors=tuple(seen)), replace(self)

    def pulls(self, rows: Rows, x: Vector, fitted: Vector) -> Vector:
        return -self.deviations(rows, x)

    def x_errors(self, predictor: int) -> Vector | None:
        return self.sigma_x.get(predictor)

    def further_columns(
        self, rows: Rows, x: Vector, labels: tuple[str, ...]
    ) -> list[tuple[str, Vector]]:
        true = self.feet(rows, x).predictors
        return [
            (f"{word} {labels[j]}", values)
            for j, sigma in self.sigma_x.items()
            for word, values in (("sigma of", sigma), ("fitted", true[j]))
        ]


@dataclass(frozen=True, kw_only=True)
class CoupledErrorsInX(ErrorsInX):
    """A shift of one x moves several deviations: both parts of a complex y, or correlated rows."""

    def _nearest(self, rows: Rows, x: Vector) -> CoupledFeet:
        return coupled_points(rows, self, self.sigma_x, x)

    def tangent_deviations(self, rows: Rows, x: Vector, centre: Vector) -> Vector:
        feet = self.feet(rows, centre)
        rise = self.weighted(rows.model.value(x, feet.predictors) - rows.y) - feet.heights
        return np.asarray(feet.distances + feet.across(rise))

    def linearized(self, rows: Rows, x: Vector) -> tuple[Matrix, Factor]:
        feet, slopes = self.feet(rows, x), np.empty((len(x), len(rows.y)), rows.y.dtype)
        rows.model.value_and_slopes(x, feet.predictors, slopes)
        return np.vstack([feet.across(self.weighted(slopes)), feet.distances]), 1.0


def errors_by_name(given: Any) -> dict[str | None, Any]:
    """The errors that the option gives for each predictor. None stands for the only one."""
    if isinstance(given, Mapping):
        return {str(name): errors for name, errors in given.items()}
    if not isinstance(given, str) or not re.match(_NAMED, given):
        return {} if given is None else {None: given}
    words = re.split(rf"(?:^|,){_NAMED}", given)[1:]
    return {name.strip("`"): text for name, text in zip(words[::2], words[1::2], strict=True)}


def read_errors(rows: ColumnReader, given: Any, predictors: Sequence[str]) -> dict[int, RowValues]:
    if not predictors:
        raise MerlinError("errors in x need a model that uses a column")
    found = {}
    for name, errors in errors_by_name(given).items():
        if name is None and len(predictors) > 1:
            raise MerlinError(
                f"the model has the predictors {', '.join(predictors)}; say whose errors these "
                f'are, as in --sigma-x "{predictors[0]}=0.1, {predictors[1]}=0.2"'
            )
        require_among([name or predictors[0]], predictors, "the model has no predictor")
        sigma = found[predictors.index(name) if name else 0] = rows.given(errors, "sigma_x")
        usable = (sigma.values >= 0) & (sigma.values < math.inf)
        rows.refuse(~usable, sigma, "an uncertainty of x must be positive, or 0 where x is exact")
    return found


def with_errors_in_x(errors: Gaussian, sigma_x: Mapping[int, Vector]) -> ErrorsInX:
    kind = CoupledErrorsInX if errors.is_complex or errors.root is not None else ErrorsInX
    return kind(**vars(errors), sigma_x=sigma_x)
