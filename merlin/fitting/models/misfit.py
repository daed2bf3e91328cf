"""The misfit of some series as a function of their parameters: the problem that is minimized."""

import hashlib
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from merlin.engine.problem import Problem
from merlin.fitting.data.dataset import Places
from merlin.fitting.models.kinds.stacks import stacked
from merlin.fitting.models.losses import Loss
from merlin.fitting.models.model import curves
from merlin.fitting.models.priors import Prior, PriorTerms
from merlin.fitting.models.series import Factor, Series
from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.numerics.linear.forms import MOST_FOR_SMALL, Sparse, sparse_matrix, with_entries
from merlin.objectives.formula.expression import Expression

BLOCK = 8192
"""Rows at a time: few enough that a formula's intermediate values stay in the processor's cache."""

_NUMBERS = re.compile(r"(\W*\d[eE]?)+")

Weighing = Callable[[Vector, Series], tuple[Vector, Factor]]


@dataclass(frozen=True)
class Grouping:
    """The groups of a fit `by` some columns. Each is a series, unless it was `refused`.

    Their own parameters end in `suffixes`. `heading` says what the `names` are names of.
    """

    by: str
    heading: str
    names: tuple[str, ...]
    refused: Mapping[str, str]
    suffixes: tuple[str, ...]

    @property
    def fitted(self) -> list[str]:
        return [name for name in self.names if name not in self.refused]

    def legend(self, name: str) -> str:
        """A bare number would not say what it is a number of."""
        return f"{self.heading} {name}" if _NUMBERS.fullmatch(name) else name


class Misfit:
    """`labels` gives, for each series, the fit's name for each of its model's parameters.

    The Jacobian has a block for each series: the rows `spans[k]` depend on the parameters
    `places[k]` and on no others. The terms of the `priors`, which go by the fit's names, follow
    those rows in `problem()`, and are in none of the other methods.

    A likelihood that is no sum of squares is a subclass with a `data_problem` of its own.
    """

    def __init__(
        self,
        series: Sequence[Series],
        labels: Sequence[Sequence[str]],
        loss: Loss,
        grouping: Grouping | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        self.series, self.labels, self.loss = tuple(series), labels, loss
        self.grouping, self.priors = grouping, dict(priors or {})
        self.names = tuple(dict.fromkeys(label for own in labels for label in own))
        index = {label: i for i, label in enumerate(self.names)}
        self.places = [np.array([index[label] for label in own]) for own in labels]
        self.stems = {
            label: stem
            for one, own in zip(series, labels, strict=True)
            for label, stem in zip(own, one.model.parameters, strict=True)
        }
        self.rows = sum(len(one.y) for one in series)
        self.size = sum(one.size for one in series)
        self.is_divisible = all(one.is_divisible for one in series)
        self.by_formula = all(isinstance(one.model, Expression) for one in series)
        self._latest: tuple[bytes, Matrix] | None = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.series, self.labels, self.loss, self.grouping, self.priors)

    @property
    def is_weighted(self) -> bool:
        return self.series[0].sigma is not None

    @property
    def knows_errors(self) -> bool:
        """Whether the size of the data's errors is given, and need not come from their scatter."""
        return bool(self.loss.likelihood) or (self.is_weighted and not self.series[0].relative)

    @property
    def observations(self) -> int:
        """What the degrees of freedom are counted from."""
        return self.size + len(self.priors)

    @cached_property
    def prior_terms(self) -> PriorTerms:
        return PriorTerms(self.priors, self.names, None if self.knows_errors else self.size)

    def problem(self) -> Problem:
        return self.prior_terms.joined_to(self.data_problem())

    def data_problem(self) -> Problem:
        """Its f is χ², or −2·ln L on the same scale."""
        problem = Problem(residuals=self.residuals, names=self.names, identity=self._identity)
        if self.is_sparse and self.by_formula:
            return replace(problem, jacobian=self.sparse_jacobian)
        if not self.by_formula:
            if any(one.cost > 1 for one in self.series):
                problem = replace(problem, tangent_residuals=self.tangent_residuals)
            if not self.is_sparse:
                return problem
            return replace(problem, sparsity=with_entries(self._layout, np.ones(self._layout.nnz)))
        if self.rows <= BLOCK:
            return replace(problem, jacobian=self.jacobian)
        return replace(problem, objective=self.objective, linearization=self.linearization)

    def log_likelihood(self, f: float) -> float | None:
        """ln L where the problem has the value f, less a constant that the data alone decide.

        Errors of unknown size are taken at their most likely one. A robust loss has no likelihood.
        """
        if self.loss.is_robust or not (self.knows_errors or f > 0):
            return None
        return -f / 2 if self.knows_errors else -self.size * math.log(f / self.size) / 2

    def with_series(self, series: Sequence[Series], loss: Loss | None = None) -> Self:
        return type(self)(series, self.labels, loss or self.loss, self.grouping, self.priors)

    def with_priors(self, priors: Mapping[str, Prior]) -> Self:
        return type(self)(self.series, self.labels, self.loss, self.grouping, priors)

    def member(self, k: int, labels: Sequence[str] | None = None) -> Self:
        """The k-th series on its own, with its parameters named as in its model by default."""
        labels = labels or self.series[k].model.parameters
        pairs = zip(labels, self.labels[k], strict=True)
        priors = {new: self.priors[old] for new, old in pairs if old in self.priors}
        return type(self)([self.series[k]], [labels], self.loss, None, priors)

    def approximation(self, lift: float = 0.0) -> "Misfit":
        """Least squares with nearly the same minimum, for the search for starts."""
        series = [self.loss.approximation(one, lift) for one in self.series]
        return Misfit(series, self.labels, Loss(), self.grouping, self.priors)

    def shares(self, x: Vector) -> list[float]:
        """What each series adds to f."""
        firsts = [span.start for span in self.spans]
        return list(np.add.reduceat(self.residuals(x) ** 2, firsts).tolist())

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        """Those that the data set, beyond which f is undefined."""
        return {}

    def for_residuals(self) -> "Misfit":
        """The misfit whose residuals show how well the model fits: for events, their histogram."""
        return self

    def simulated(self, x: Vector, random: np.random.Generator, scale: float = 1.0) -> Self:
        """The same fit of new data from the model at x, with normal errors `scale` times σ."""
        with np.errstate(all="ignore"):
            series = [
                self.loss.simulated(one, x[places], random, scale)
                for one, places in zip(self.series, self.places, strict=True)
            ]
        centres = dict(zip(self.names, x.tolist(), strict=True))
        return self.with_series(series).with_priors(self._redrawn(centres, random))

    def resampled(self, x: Vector, random: np.random.Generator) -> Self:
        """The same fit of rows drawn with replacement. x is the fit of the real data."""
        own = zip(self.series, self.places, strict=True)
        return self._repeated([one.resampled(x[places], random) for one, places in own], random)

    def with_deviations(self, x: Vector, z: Vector, random: np.random.Generator) -> Self:
        """The same fit of the data that deviate by z from the model at x."""
        own = zip(self.series, self.places, self.spans, strict=True)
        return self._repeated([one.with_deviations(x[i], z[span]) for one, i, span in own], random)

    def _repeated(self, series: Sequence[Series], random: np.random.Generator) -> Self:
        centres = {name: prior.value for name, prior in self.priors.items()}
        return self.with_series(series).with_priors(self._redrawn(centres, random))

    def _redrawn(
        self, centres: Mapping[str, float], random: np.random.Generator
    ) -> dict[str, Prior]:
        """A prior is a measurement too, which would come out differently another time."""
        return {
            name: prior._replace(value=random.normal(centres[name], prior.error))
            for name, prior in self.priors.items()
        }

    @cached_property
    def spans(self) -> list[slice]:
        ends = np.cumsum([0, *(one.size for one in self.series)]).tolist()
        return [slice(first, last) for first, last in pairwise(ends)]

    @cached_property
    def shared(self) -> Mask:
        """The parameters on which more than one series depends."""
        return np.bincount(np.concatenate(self.places)) > 1

    @cached_property
    def spread(self) -> float:
        """The sum of squares of the data about each series' mean, in units of the errors."""
        with np.errstate(all="ignore"):
            spreads = (one.weighted(one.y - one.means()) for one in self._whole_series)
            return sum(float(d @ d) for d in spreads)

    def likeness(self, terms: Vector) -> float:
        """The sum of the products of the terms that are neighbours in a series."""
        ends = np.cumsum([one.size for one in self._whole_series])
        own = zip(self._whole_series, np.split(terms, ends[:-1]), strict=True)
        return sum(one.likeness(part) for one, part in own)

    @cached_property
    def is_sparse(self) -> bool:
        """Whether there are many parameters, of which each series has only a few."""
        return len(self.names) > max(MOST_FOR_SMALL, 2 * max(map(len, self.places)))

    def thinned(self, rows: int) -> Self:
        """The same fit on about this many rows, drawn at random so that no period is aliased."""
        if self.rows <= rows or not self.is_divisible:
            return self
        random, share = np.random.default_rng(0), rows / self.rows

        def thin(one: Series) -> Series:
            edges = np.linspace(
                0, len(one.y), min(len(one.y), math.ceil(share * len(one.y)) + 9) + 1
            )
            return one.rows(random.integers(edges[:-1].astype(int), edges[1:].astype(int)))

        return self.with_series([thin(one) for one in self.series])

    def residuals(self, x: Vector) -> Vector:
        return np.concatenate([self.loss.terms(*block)[0] for block in self.deviations(x)])

    def tangent_residuals(self, joined: Vector) -> Vector:
        x, centre = np.split(joined, 2)
        return np.concatenate([
            self.loss.terms(block.tangent_deviations(x[places], centre[places]), block)[0]
            for block, places in self._stacks
        ])  # fmt: skip

    def objective(self, x: Vector) -> float:
        terms = (self.loss.terms(*block)[0] for block in self.deviations(x))
        return math.fsum(block @ block for block in terms)

    def jacobian(self, x: Vector) -> Matrix:
        return np.hstack([block[:-1] for block in self._linear_blocks(x, self.loss.terms)]).T

    def sparse_jacobian(self, x: Vector, weigh: Weighing | None = None) -> Sparse:
        layout, first = self._layout, 0
        entries = np.empty(layout.nnz)
        for rows, places in self._stacks:
            slopes = _weighed(rows, x.take(places), weigh or self.loss.terms)[:-1]
            span = slice(first, first := first + slopes.size)
            slopes.take(layout.data[span], out=entries[span], mode="clip")  # "raise" would copy
        entries.flags.writeable = False  # so that the evaluator needs no copy
        return with_entries(layout, entries)

    @cached_property
    def _layout(self) -> Sparse:
        """The Jacobian's pattern. Each entry is its own place among its stack's derivatives."""
        columns, sources, widths = [], [], [np.zeros(1, int)]
        for rows, places in self._stacks:
            width, size = len(places), rows.size
            columns.append(np.broadcast_to(places.T.astype(np.int32), (size, width)))
            sources.append(np.arange(width * size).reshape(width, size).T)
            widths.append(np.full(size, width))
        ends = np.cumsum(np.concatenate(widths))
        ends = ends.astype(np.int32) if ends[-1] < 1 << 31 else ends
        entries = np.concatenate(sources, axis=None), np.concatenate(columns, axis=None), ends
        layout = sparse_matrix(entries, shape=(self.size, len(self.names)))
        layout.sum_duplicates()  # which sorts each row once, and not at every call
        return layout

    def linearization(self, x: Vector) -> Matrix:
        latest = self._latest
        if latest is None or latest[0] != x.tobytes():
            self._latest = latest = x.tobytes(), self.reduced(x, self.loss.terms)
        return latest[1]

    def reduced(self, x: Vector, weigh: Weighing) -> Matrix:
        """The triangular factor of [J | r], built up block by block in O(n²) memory (Moré 1979)."""
        from scipy.linalg.lapack import dtpqrt

        size = len(self.names) + 1
        factor = np.zeros((size, size), order="F")
        for block in self._linear_blocks(x, weigh):
            factor = dtpqrt(0, min(size, 4), factor, block.T, overwrite_a=1, overwrite_b=1)[0]
        return np.triu(factor)

    def deviations(self, x: Vector) -> Iterator[tuple[Vector, Series]]:
        """(model − y)/σ and the rows to which it belongs, a block at a time."""
        for block, places in self._stacks:
            yield block.deviations(x.take(places)), block

    def trials(self, points: Matrix) -> Matrix:
        """model/σ at every row, for many points at once."""
        return np.hstack([
            one.weighted(curves(one.model, points[:, places], one.predictors, len(one.y)))
            for one, places in zip(self.series, self.places, strict=True)
        ])  # fmt: skip

    @cached_property
    def _blocks(self) -> list[tuple[Series, Places]]:
        return [
            (block, places)
            for one, places in zip(self.series, self.places, strict=True)
            for block in _in_blocks(one)
        ]

    @cached_property
    def _stacks(self) -> list[tuple[Series, Places]]:
        """The blocks, with short ones of the same formula joined so that one pass computes them."""
        return stacked(self._blocks, BLOCK) if self.is_sparse else self._blocks

    @cached_property
    def _whole_series(self) -> Sequence[Series]:
        """The stacks, unless they have cut a series in two."""
        is_cut = len(self._blocks) > len(self.series)
        return self.series if is_cut else [one for one, _ in self._stacks]

    def _linear_blocks(self, x: Vector, weigh: Weighing) -> Iterator[Matrix]:
        """[J | r] transposed, for each block of rows."""
        n = len(self.names)
        for block, places in self._blocks:
            both = _weighed(block, x[places], weigh)
            if len(self.series) > 1:
                own, both = both, np.zeros((n + 1, block.size))
                both[[*places, n]] = own
            yield both

    def _identity(self) -> str:
        digest = hashlib.sha256()
        for block, _ in self._blocks:
            for column in block.arrays:
                digest.update(b"" if column is None else column.tobytes())
        titles = ["; ".join([one.title, *one.definitions]) for one in self.series]
        priors = f" {self.priors}" if self.priors else ""
        return f"fit {titles} {self.names} {self.loss!r}{priors} {digest.hexdigest()}"


def _in_blocks(one: Series) -> list[Series]:
    if len(one.y) <= BLOCK or not one.is_divisible:
        return [one]
    return [one.rows(slice(first, first + BLOCK)) for first in range(0, len(one.y), BLOCK)]


def _weighed(rows: Series, x: Vector, weigh: Weighing) -> Matrix:
    """[J | r] transposed, for the parameters x of these rows alone."""
    both, weights = rows.linearized(x)
    both[-1], factor = weigh(both[-1], rows)
    if isinstance(factor := factor * weights, np.ndarray):
        both[:-1] *= factor
    return both
