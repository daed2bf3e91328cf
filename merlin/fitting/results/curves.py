"""A fitted model as a curve, with the uncertainty that it inherits from the parameters."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from merlin.fitting.likelihoods.likelihood import Likelihood
from merlin.fitting.models.model import Component, Model, component_values, differences
from merlin.fitting.results.estimates import Estimates
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Indices, Matrix, Vector
from merlin.numerics.box import Box

_FIRST_POINTS = 600
_MOST_POINTS = 60_000
_MOST_PASSES = 16
_TOLERANCE = 1e-3  # of the data's range: about a pixel
# Irrational shares of an interval, with which no wave keeps in step. One alone may be on the chord.
_PROBES = np.array([[0.381966], [0.707107]])


class Curve:
    """The model of the k-th term, at any values of its predictors."""

    def __init__(self, misfit: Misfit, estimates: Estimates, k: int, name: str = "") -> None:
        self.term, self.name, self.legend = misfit.terms[k].displayed, name, name
        self.level, self._estimates = estimates.covariance.level, estimates
        self._all = estimates.values[misfit.places[k]]
        self._places, self._x = self.term.own(misfit.places[k]), self.term.own(self._all)
        axes = [0] if len(self.term.predictors) == 1 else self.varying
        self.axis = axes[0] if len(axes) == 1 else None
        """The predictor along which it is drawn."""

    @cached_property
    def varying(self) -> list[int]:
        model = self.term.model
        if model.axis:
            return [model.columns.index(model.axis)]
        own = zip(model.columns, self.term.predictors, strict=True)
        return [j for j, (name, x) in enumerate(own) if name not in model.optional and np.ptp(x)]

    def along(self, axis: int, rows: Indices | None = None) -> Self:
        """Some of its rows, to be drawn along this predictor."""
        part = copy(self)
        for name in [name for name in vars(part) if hasattr(type(self), name)]:
            delattr(part, name)  # what was worked out for all the rows
        part.term, part.axis = self.term if rows is None else self.term.rows(rows), axis
        return part

    def columns_along(self, axis: int, x: Vector) -> list[Vector]:
        """The predictors, with the others as they are in the first row."""
        model = self.term.model
        own = zip(model.columns, self.term.predictors, strict=True)
        firsts = [np.nan if name in model.optional else column[0] for name, column in own]
        return [x if j == axis else np.full(len(x), first) for j, first in enumerate(firsts)]

    def inputs_on(self, grid: Vector | None) -> tuple[Sequence[Vector], int]:
        """The arguments of `values` for a grid along its axis, or without one for its own rows."""
        if grid is None:
            return self.term.predictors, len(self.term.y)
        return self.columns_along(self.axis or 0, grid), len(grid)

    @cached_property
    def fitted(self) -> Vector:
        return self.values(self.term.predictors, len(self.term.y))

    @cached_property
    def scaled_residuals(self) -> Vector:
        with np.errstate(all="ignore"):
            return self.term.likelihood.pulls(self.term, self._all, self.fitted)

    @property
    def pull_label(self) -> str | None:
        """What the scaled residuals are called, unless they are the plain ones."""
        return self.term.likelihood.pull_label

    @cached_property
    def scatter(self) -> Likelihood:
        """The likelihood, with any errors that were fitted at their values."""
        with np.errstate(all="ignore"):
            return self.term.likelihood.at(self.term, self._all)

    @property
    def error_bars(self) -> Vector | Matrix | None:
        return self.scatter.error_bars(self.term.y)

    @property
    def x_errors(self) -> Vector | None:
        return None if self.axis is None else self.term.likelihood.x_errors(self.axis)

    def reading_errors(self, y: Vector, columns: list[Vector]) -> Any:
        """Those of new readings. Where each row has its own σ, that of the rows nearest in y."""
        found = self.term.likelihood.reading_errors(self.term, self._all, y, columns)
        if found is None:
            order = np.argsort(self.fitted)
            found = np.interp(y, self.fitted[order], np.asarray(self.scatter.errors)[order])
        return np.sqrt(self.level.unit) * found

    def further_columns(self) -> list[tuple[str, Vector]]:
        with np.errstate(all="ignore"):
            return self.term.further_columns(self._all)

    def band(self, values: Vector, half: Vector) -> tuple[Vector, Vector]:
        return self.term.likelihood.band(values, half)

    @cached_property
    def components(self) -> list[Component]:
        return self.term.model.components(self.term.title)

    @property
    def is_composite(self) -> bool:
        """Whether its components are worth drawing."""
        return sum(not part.is_polynomial for part in self.components) > 1

    def component_values(self, columns: Sequence[Vector], rows: int) -> Matrix:
        values = partial(component_values, self.components, self._x)
        return np.asarray(self._at(columns, rows, values))

    @cached_property
    def _between(self) -> Model | None:
        with np.errstate(all="ignore"):
            return self.term.model.between(self._x, self.term.inputs)

    @property
    def is_invertible(self) -> bool:
        return self._between is not None

    def grid(self, log: bool = False) -> Vector | None:
        """Values along its axis, close enough for straight lines to follow the model.

        None if the model can be had only at the rows.
        """
        if (axis := self.axis) is None or {*self.varying} - {axis} or self._between is None:
            return None
        rows = self.term.predictors[axis]
        parts = [np.linspace(rows.min(), rows.max(), _FIRST_POINTS)]
        parts.append(rows[:: len(rows) // 20_000 + 1])
        parts.append(rows[np.argsort(np.abs(self.fitted - np.median(self.fitted)))[-2000:]])
        if log and (rows > 0).any():
            parts.append(np.geomspace(rows[rows > 0].min(), rows.max(), _FIRST_POINTS))
        x = np.unique(np.concatenate(parts))
        y, tolerance = self.values(*self.inputs_on(x)), _TOLERANCE * np.ptp(self.term.y)
        for _ in range(_MOST_PASSES):
            between = x[:-1] + _PROBES * np.diff(x)
            there = self.values(*self.inputs_on(between.ravel())).reshape(between.shape)
            with np.errstate(all="ignore"):
                gaps = np.abs(y[:-1] + _PROBES * np.diff(y) - there)
            coarse = np.flatnonzero((gaps > tolerance).any(axis=0))
            if not len(coarse) or len(x) + len(coarse) > _MOST_POINTS:
                break
            x = np.insert(x, coarse + 1, between[0, coarse])
            y = np.insert(y, coarse + 1, there[0, coarse])
        return x

    def _at(self, columns: Sequence[Vector], rows: int, work: Callable[[Any, int], Any]) -> Any:
        """At its own rows, the model must be given all that it was fitted with."""
        if columns is not self.term.predictors or (context := self.term.context) is None:
            return work(columns, rows)
        return work(context.columns, len(context.columns[0]))[..., context.scored]

    def _model(self, columns: Sequence[Vector]) -> Model:
        is_own = columns is self.term.inputs or columns is self.term.predictors
        return self.term.model if is_own else self._between or self.term.model

    def values(self, columns: Sequence[Vector], rows: int) -> Vector:
        with np.errstate(all="ignore"):
            if columns is self.term.predictors:
                return np.array(np.broadcast_to(self.term.predict(self._x), rows))
            return np.array(np.broadcast_to(self._model(columns).value(self._x, columns), rows))

    def errors(self, columns: Sequence[Vector], rows: int) -> Vector:
        """The curve may have them even where the parameters are undetermined.

        Those of a complex curve's two parts are the parts of one complex number.
        """
        with np.errstate(all="ignore"):
            slopes = self._slopes(columns, rows)
            imaginary: Any = 1j * self._propagated(slopes.imag) if np.iscomplexobj(slopes) else 0
            return np.asarray(self._propagated(slopes.real) + imaginary)

    def _propagated(self, slopes: Matrix) -> Vector:
        estimates = self._estimates
        gradients = slopes.T @ estimates.gradients(self._places)
        if not self.term.model.has_slopes:  # a difference may straddle the jump
            gradients[:, list(estimates.steps)] = 0.0
        return np.asarray(np.linalg.norm(estimates.covariance.spread(gradients), axis=1))

    def _slopes(self, columns: Sequence[Vector], rows: int) -> Matrix:
        return np.asarray(self._at(columns, rows, self._differentiated))

    def _differentiated(self, columns: Sequence[Vector], rows: int) -> Matrix:
        model, table = self._model(columns), self._estimates.covariance.table
        slopes = np.zeros((len(self._x), rows), complex if model.is_complex else float)
        if model.has_slopes:
            model.value_and_slopes(self._x, columns, slopes)
        else:
            box = Box(table.lower[self._places], table.upper[self._places])
            differences(model, self._x, columns, slopes, box)
        return slopes
