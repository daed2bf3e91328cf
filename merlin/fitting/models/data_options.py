"""How data are read, chosen and weighed: the options that Python, the shell and the CLI share."""

import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeVar

from merlin.errors import MerlinError
from merlin.fitting.data.dataset import Dataset, Reading
from merlin.fitting.data.reader import line_range, read
from merlin.fitting.data.selection import ranges
from merlin.fitting.models.assembly import Assembly, ModelLike
from merlin.fitting.models.binding import Source
from merlin.fitting.models.distributions.binding import Counting
from merlin.fitting.models.kinds.choice import WEIGHTS, Scatter
from merlin.fitting.models.kinds.correlated import is_matrix
from merlin.fitting.models.losses import Loss, loss_named
from merlin.fitting.models.misfit import Misfit
from merlin.fitting.models.priors import read_priors
from merlin.fitting.models.setup import by_label
from merlin.objectives.formula.definitions import Definitions

T = TypeVar("T")

READING = tuple(option.name for option in fields(Reading))
"""The options that change what is read from a file."""


@dataclass(frozen=True)
class Recipe:
    """Each option as the user gave it. None leaves it to be worked out."""

    sigma: Any = None
    range: Any = None
    exclude: Any = None
    loss: str | None = None
    threshold: float | None = None
    shared: Iterable[str] | None = None
    columns: Iterable[str] | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    lines: str | None = None
    block: str | int | None = None
    times: str | None = None
    parameters: Iterable[str] | None = None
    where: Any = None
    by: Iterable[str] | None = None
    define: Any = None
    sigma_x: Any = None
    trials: Any = None
    weights: str | None = None
    data_covariance: Any = None
    priors: Any = None
    extended: Any = None
    bins: Any = None
    transpose: Any = None

    def check(self) -> None:
        """Refuse what would be wrong with any data."""
        ranges([self.range, self.exclude])
        self._scatter(self.sigma, self.sigma_x, self.trials, self.data_covariance).check()
        read_priors(self.priors)
        Counting(self.extended, self.bins).check()
        _ = self.reading, self.definitions

    @cached_property
    def definitions(self) -> Definitions:
        return Definitions(self.define)

    @property
    def reading(self) -> Reading:
        lines = None if self.lines is None else line_range(str(self.lines))
        return Reading(self.separator, self.decimal, self.encoding, self.sheet, lines, self.block,
                       self.times, bool(self.transpose))  # fmt: skip

    @property
    def column_names(self) -> list[str] | None:
        return _names(self.columns)

    @property
    def shared_names(self) -> list[str] | None:
        return _names(self.shared)

    @property
    def matrix_files(self) -> list[str]:
        given = self.data_covariance
        listed = given if isinstance(given, list | tuple) else [given]
        return [os.fspath(one) for one in listed if isinstance(one, str | os.PathLike)]

    def read(self, sets: Sequence[Any]) -> list[Dataset]:
        labels = [f"data set {k}" if len(sets) > 1 else "the data" for k, _ in enumerate(sets, 1)]
        return [read(one, self.reading, label) for one, label in zip(sets, labels, strict=True)]

    def misfit(
        self,
        models: Sequence[ModelLike],
        datasets: Sequence[Dataset],
        parameters: Collection[str] = (),
    ) -> Misfit:
        """One model or data set serves for all. `parameters` are surely no columns."""
        count = max(len(datasets), len(models))
        options = {"sigmas": self.sigma, "errors in x": self.sigma_x, "trials": self.trials,
                   "covariance matrices": self.data_covariance}  # fmt: skip
        each = [_each(_apiece(given, datasets), count, noun) for noun, given in options.items()]
        spans = ranges(self.range), ranges(self.exclude)
        sources = [
            Source(dataset, self.column_names, self._scatter(*own), *spans)
            for dataset, *own in zip(_each(datasets, count, "data sets"), *each, strict=True)
        ]
        parts = list(zip(_each(models, count, "models"), sources, strict=True))
        priors = read_priors(self.priors)
        known = [*parameters, *(_names(self.parameters) or ()), *priors]
        assembly = Assembly(
            self._loss,
            known,
            self.shared_names,
            self.where,
            _keys(self.by),
            self.definitions,
            Counting(self.extended, self.bins),
        )
        misfit = assembly.misfit(parts)
        return misfit.with_priors(by_label(misfit, priors)) if priors else misfit

    @property
    def _loss(self) -> Loss:
        usual = "squares" if self.trials is None else "binomial"
        return loss_named(self.loss or usual, self.threshold)

    def _scatter(self, sigma: Any, sigma_x: Any, trials: Any, covariance: Any) -> Scatter:
        if self.weights is not None and self.weights not in WEIGHTS:
            raise MerlinError(f"weights must be {' or '.join(WEIGHTS)}, not {self.weights!r:.40}")
        if covariance is None and is_matrix(sigma):
            sigma, covariance = None, sigma
        return Scatter(self._loss, sigma, sigma_x, trials, covariance, self.weights == "modulus")


def _apiece(given: Any, datasets: Sequence[Dataset]) -> Sequence[Any]:
    """A list has an entry for each data set or model, unless it is one data set's own numbers."""
    if not isinstance(given, list | tuple):
        return [given]
    return given if len(datasets) > 1 or all(isinstance(one, str) for one in given) else [given]


def formulas_in(text: str) -> list[str]:
    """The models in a text, which semicolons part."""
    return [part.strip() for part in text.split(";") if part.strip()] or [text]


def _each(items: Sequence[T], count: int, noun: str) -> list[T]:
    if len(items) not in (1, count) or not count:
        raise MerlinError(f"give one of the {noun} or {count or 'more'}, not {len(items)}")
    return list(items) * (count // len(items))


def _keys(by: Any) -> list[str] | None:
    """Only commas part them, since a heading may have spaces."""
    if by is None:
        return None
    words = by.split(",") if isinstance(by, str) else by if isinstance(by, list | tuple) else []
    if not words or not all(isinstance(word, str) and word.strip("` ") for word in words):
        raise MerlinError(f"by takes the name of a column, or several, not {by!r:.40}")
    return [word.strip("` ") for word in words]


def _names(names: Iterable[str] | None) -> list[str] | None:
    if isinstance(names, str):
        return [name.strip() for name in names.split("," if "," in names else None)]
    return None if names is None else [str(name) for name in names]
