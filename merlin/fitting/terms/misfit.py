"""The misfit of some terms as a function of their parameters: the problem that is minimized."""

import hashlib
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Self

import numpy as np

from merlin.engine.accuracy import StatedAccuracy
from merlin.engine.problem import Problem
from merlin.fitting.likelihoods.likelihood import Factor
from merlin.fitting.models.model import Costly, Model
from merlin.fitting.terms.parameters import Parameters
from merlin.fitting.terms.priors import Prior, PriorTerms
from merlin.fitting.terms.stacks import stacked
from merlin.fitting.terms.term import Term
from merlin.numerics.arrays import Indices, Mask, Matrix, Vector
from merlin.numerics.linear.forms import MOST_FOR_SMALL, Sparse, sparse_matrix, with_entries
from merlin.objectives.formula.ties import ties_of, with_ties

BLOCK = 8192
"""Rows at a time: few enough that a formula's intermediate values stay in the processor's cache."""

_NUMBERS = re.compile(r"(\W*\d[eE]?)+")

Weighing = Callable[[Term, Vector], tuple[Vector, Factor]]


@dataclass(frozen=True)
class Grouping:
    """The groups of a fit `by` some columns. Each is a member, unless it was `refused`.

    `heading` says what the `names` are names of.
    """

    by: str
    heading: str
    names: tuple[str, ...]
    refused: Mapping[str, str]

    @property
    def fitted(self) -> list[str]:
        return [name for name in self.names if name not in self.refused]

    def legend(self, name: str) -> str:
        """A bare number would not say what it is a number of."""
        return f"{self.heading} {name}" if _NUMBERS.fullmatch(name) else name


class Misfit:
    """The Jacobian has a block for each term: the rows `spans[k]` depend on the parameters
    `places[k]` and on no others. The residuals of the `priors`, which go by the fit's names, follow
    those rows in `problem()`, and are in none of the other methods."""

    def __init__(
        self,
        terms: Sequence[Term],
        parameters: Parameters,
        grouping: Grouping | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        self.terms, self.parameters = tuple(terms), parameters
        self.grouping, self.priors = grouping, dict(priors or {})
        self.names, self.places = parameters.names, parameters.places
        self.likelihood = min((one.likelihood for one in terms), key=lambda one: one.has_residuals)
        """One that speaks for all: they differ at most in which are sums of squares."""
        self.rows = sum(len(one.y) for one in terms)
        self.size = sum(one.size for one in terms)
        self.is_divisible = all(one.is_divisible for one in terms)
        self.has_slopes = all(one.model.has_slopes for one in terms)
        self.is_vectorized = all(one.model.is_vectorized for one in terms)
        self._latest: dict[bytes, Matrix] = {}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.terms, self.parameters, self.grouping, self.priors)

    def each(self, x: Vector) -> Iterator[tuple[Term, Vector]]:
        """Each term with its own parameters."""
        return ((one, x[places]) for one, places in zip(self.terms, self.places, strict=True))

    @property
    def has_events(self) -> bool:
        return self.terms[0].displayed is not self.terms[0]

    @property
    def knows_errors(self) -> bool:
        return self.likelihood.knows_errors

    @cached_property
    def of_errors(self) -> Mask:
        """The parameters that only a likelihood has, and no model."""
        in_models = [one.own(own) for one, own in zip(self.terms, self.places, strict=True)]
        return ~np.isin(np.arange(len(self.names)), np.concatenate(in_models))

    @cached_property
    def folded(self) -> frozenset[str]:
        return self._labels(lambda model: model.folded)

    @cached_property
    def logarithmic(self) -> Mask:
        return np.isin(self.names, list(self._labels(lambda model: model.logarithmic)))

    @cached_property
    def costly(self) -> list[Costly]:
        return [one.model for one in self.terms if isinstance(one.model, Costly)]

    @cached_property
    def expensive(self) -> Mask:
        """The parameters whose change costs much."""
        expensive = self._labels(
            lambda model: model.expensive if isinstance(model, Costly) else frozenset()
        )
        return np.isin(self.names, list(expensive))

    @property
    def work(self) -> float:
        """What the costly models have done. Those of one system share their count."""
        return sum({model.work for model in self.costly})

    def roughly(self) -> Self:
        return self._with_each([
            replace(one, model=one.model.roughly()) if isinstance(one.model, Costly) else one
            for one in self.terms
        ])  # fmt: skip

    def _labels(self, among: Callable[[Model], frozenset[str]]) -> frozenset[str]:
        """The fit's names for some parameters of each model."""
        own = zip(self.terms, self.parameters.labels, strict=True)
        return frozenset(
            labels[one.parameters.index(name)] for one, labels in own for name in among(one.model)
        )

    @property
    def observations(self) -> int:
        """What the degrees of freedom are counted from."""
        return self.size + len(self.priors)

    @cached_property
    def prior_terms(self) -> PriorTerms:
        return PriorTerms(self.priors, self.names, None if self.knows_errors else self.size)

    def problem(self) -> Problem:
        return self.prior_terms.joined_to(self._data_problem())

    def problem_tied_as(self, other: Problem) -> Problem:
        """Its problem, with the ties of another that has the same parameters."""
        if (ties := ties_of(other)) is None:
            return self.problem()
        return with_ties(self.problem(), ties.quantities.names, ties.quantities.formulas)

    def _data_problem(self) -> Problem:
        """Its f is χ², or −2·ln L on the same scale."""
        digits = min(filter(None, (one.model.digits for one in self.terms)), default=None)
        new = partial(
            Problem, names=self.names, identity=self._identity, accuracy=StatedAccuracy(0, digits)
        )
        if not self.likelihood.has_residuals:
            return new(objective=self.objective, gradient=self.gradient)
        problem = new(residuals=self.residuals)
        if self.is_sparse and self.has_slopes:
            return replace(problem, jacobian=self.sparse_jacobian)
        if not self.has_slopes:
            if any(one.likelihood.cost > 1 for one in self.terms):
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
        if self.likelihood.is_robust or not (self.knows_errors or f > 0):
            return None
        return -f / 2 if self.knows_errors else -self.size * math.log(f / self.size) / 2

    def with_terms(self, terms: Sequence[Term]) -> Self:
        return type(self)(terms, self.parameters, self.grouping, self.priors)

    def with_priors(self, priors: Mapping[str, Prior]) -> Self:
        return type(self)(self.terms, self.parameters, self.grouping, priors)

    def member(self, k: int, names: Mapping[str, str]) -> Self:
        """The k-th group or data set on its own, with these names in place of the fit's."""
        priors = {
            names.get(name, name): prior.under(names)
            for name, prior in self.priors.items()
            if prior.inputs(name) <= names.keys()
        }
        terms = [self.terms[j] for j in self.parameters.members[k]]
        return type(self)(terms, self.parameters.member(k, names), None, priors)

    def approximation(self, lift: float = 0.0) -> Self:
        """Least squares with nearly the same minimum, for the search for starts."""
        return self.with_terms([one.approximation(lift) for one in self.terms])

    @cached_property
    def condensed(self) -> Self:
        """Nearly the same misfit, at a cost that does not grow with the number of events."""
        return self._with_each([one.condensed for one in self.terms])

    def for_residuals(self) -> Self:
        """The misfit whose residuals show how well the model fits: for events, their histogram."""
        return self._with_each([one.displayed for one in self.terms]) if self.has_events else self

    def _with_each(self, terms: Sequence[Term]) -> Self:
        return self if all(map(operator.is_, terms, self.terms)) else self.with_terms(terms)

    def shares(self, x: Vector) -> list[float]:
        """What each term adds to f."""
        if not self.likelihood.has_residuals:
            with np.errstate(all="ignore"):
                return [one.deviance(own, False)[0] for one, own in self.each(x)]
        firsts = [span.start for span in self.spans]
        return list(np.add.reduceat(self.residuals(x) ** 2, firsts).tolist())

    def gradient(self, x: Vector) -> Vector:
        found = np.zeros(len(x))
        with np.errstate(all="ignore"):
            for one, places in zip(self.terms, self.places, strict=True):
                found[places] += one.deviance(x[places], True)[1]
        return found

    def fisher(self, x: Vector) -> Matrix:
        """A with AᵀA the Fisher information, which is half the Hessian to expect, with priors."""
        blocks = [self.prior_terms.slopes(x)]
        with np.errstate(all="ignore"):
            for one, places in zip(self.terms, self.places, strict=True):
                root = np.nan_to_num(one.fisher(x[places]), posinf=0.0, neginf=0.0)
                own = np.linalg.qr(root, mode="r")
                blocks.append(np.zeros((len(own), len(x))))
                blocks[-1][:, places] = own
        return np.vstack(blocks)

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        """Those that the data or the likelihood set."""
        found: dict[str, tuple[float, float]] = {}
        for one, labels in zip(self.terms, self.parameters.labels, strict=True):
            for name, (low, high) in one.natural_bounds().items():
                before = found.get(label := labels[one.parameters.index(name)], (low, high))
                found[label] = max(low, before[0]), min(high, before[1])
        return found

    def simulated(self, x: Vector, random: np.random.Generator, scale: float = 1.0) -> Self:
        """The same fit of new data from the model at x, with normal errors `scale` times σ."""
        with np.errstate(all="ignore"):
            terms = [one.simulated(own, random, scale) for one, own in self.each(x)]
        return self._redrawn(terms, random, self.prior_terms.quantities(x))

    def resampled(self, x: Vector, random: np.random.Generator) -> Self:
        """The same fit of rows drawn with replacement. x is the fit of the real data."""
        return self._redrawn([one.resampled(own, random) for one, own in self.each(x)], random)

    def with_deviations(self, x: Vector, z: Vector, random: np.random.Generator) -> Self:
        """The same fit of the data that deviate by z from the model at x."""
        own = zip(self.terms, self.places, self.spans, strict=True)
        return self._redrawn([one.with_deviations(x[i], z[span]) for one, i, span in own], random)

    def _redrawn(
        self, terms: Sequence[Term], random: np.random.Generator, centres: Vector | None = None
    ) -> Self:
        """A prior is a measurement too, so it is drawn anew, about its centre or else its value."""
        priors = {}
        for k, (name, prior) in enumerate(self.priors.items()):
            centre = prior.value if centres is None else float(centres[k])
            priors[name] = prior._replace(value=random.normal(centre, prior.error))
        return type(self)(terms, self.parameters, self.grouping, priors)

    @cached_property
    def spans(self) -> list[slice]:
        ends = np.cumsum([0, *(one.size for one in self.terms)]).tolist()
        return [slice(first, last) for first, last in pairwise(ends)]

    @cached_property
    def spread(self) -> float:
        """The sum of squares of the data about each term's mean, in units of the errors."""
        with np.errstate(all="ignore"):
            spreads = (one.weighted(one.y - one.means()) for one in self._whole_terms)
            return sum(float(d @ d) for d in spreads)

    def lag_product(self, residuals: Vector) -> float:
        """The sum of the products of the residuals that are neighbours in a term."""
        ends = np.cumsum([one.size for one in self._whole_terms])
        own = zip(self._whole_terms, np.split(residuals, ends[:-1]), strict=True)
        return sum(one.lag_product(part) for one, part in own)

    @cached_property
    def is_sparse(self) -> bool:
        """Whether there are many parameters, of which each term has only a few."""
        is_large = len(self.names) > max(MOST_FOR_SMALL, 2 * max(map(len, self.places)))
        return is_large and self.likelihood.has_residuals

    def thinned(self, rows: int, x: Vector | None = None) -> Self:
        """The same fit on about this many rows, drawn at random so that no period is aliased.

        With x, a model is spared the other rows if it does not seem to need them there.
        """
        if self.rows <= rows or not self.is_divisible:
            return self
        random, share = np.random.default_rng(0), rows / self.rows

        def thin(one: Term) -> Term:
            count = min(len(one.y), math.ceil(share * len(one.y)) + 9)
            edges = np.linspace(0, len(one.y), count + 1).astype(int)
            return one.rows(random.integers(edges[:-1], edges[1:]))

        sample = self.with_terms([thin(one) for one in self.terms])
        return sample if x is None else sample.without_unscored(x)

    def without_unscored(self, x: Vector) -> Self:
        with np.errstate(all="ignore"):
            return self._with_each([one.without_unscored(own) for one, own in self.each(x)])

    def residuals(self, x: Vector) -> Vector:
        blocks = [one.residuals(z)[0] for z, one in self.deviations(x)]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def tangent_residuals(self, joined: Vector) -> Vector:
        x, centre = np.split(joined, 2)
        return np.concatenate([
            one.residuals(one.likelihood.tangent_deviations(one, x[places], centre[places]))[0]
            for one, places in self._stacks
        ])  # fmt: skip

    def objective(self, x: Vector) -> float:
        if not self.likelihood.has_residuals:
            return sum(self.shares(x))
        blocks = (one.residuals(z)[0] for z, one in self.deviations(x))
        return math.fsum(block @ block for block in blocks)

    def jacobian(self, x: Vector) -> Matrix:
        blocks = [block[:-1] for block in self._linear_blocks(x, Term.residuals)]
        return (blocks[0] if len(blocks) == 1 else np.hstack(blocks)).T

    def sparse_jacobian(self, x: Vector, weigh: Weighing | None = None) -> Sparse:
        layout, first = self._layout, 0
        entries = np.empty(layout.nnz)
        for rows, places in self._stacks:
            slopes = _weighed(rows, x.take(places), weigh or Term.residuals)[:-1]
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
        """Two are kept: the errors are wanted where the run was before a last, refused step."""
        if (factor := (latest := self._latest).get(key := x.tobytes())) is None:
            factor = self.reduced(x, Term.residuals)
            self._latest = dict([*latest.items()][-1:]) | {key: factor}
        return factor

    def reduced(self, x: Vector, weigh: Weighing) -> Matrix:
        """The triangular factor of [J | r], built up block by block in O(n²) memory (Moré 1979)."""
        from scipy.linalg.lapack import dtpqrt

        size = len(self.names) + 1
        factor = np.zeros((size, size), order="F")
        for block in self._linear_blocks(x, weigh):
            factor = dtpqrt(0, min(size, 4), factor, block.T, overwrite_a=1, overwrite_b=1)[0]
        return np.triu(factor)

    def deviations(self, x: Vector) -> Iterator[tuple[Vector, Term]]:
        """(model − y)/σ and the rows to which it belongs, a block at a time."""
        for block, places in self._stacks:
            yield block.deviations(x.take(places)), block

    def trials(self, points: Matrix) -> Matrix:
        """model/σ at every row, for many points at once."""
        own = zip(self.terms, self.places, strict=True)
        return np.hstack([one.weighted(one.trials(points[:, places])) for one, places in own])

    @cached_property
    def _blocks(self) -> list[tuple[Term, Indices]]:
        own = zip(self.terms, self.places, strict=True)
        return [(block, places) for one, places in own for block in _in_blocks(one)]

    @cached_property
    def _stacks(self) -> list[tuple[Term, Indices]]:
        """The blocks, with short ones of the same formula joined so that one pass computes them."""
        return stacked(self._blocks, BLOCK) if self.is_sparse else self._blocks

    @cached_property
    def _whole_terms(self) -> Sequence[Term]:
        """The stacks, unless they have cut a term in two."""
        is_cut = len(self._blocks) > len(self.terms)
        return self.terms if is_cut else [one for one, _ in self._stacks]

    def _linear_blocks(self, x: Vector, weigh: Weighing) -> Iterator[Matrix]:
        """[J | r] transposed, for each block of rows."""
        n = len(self.names)
        for block, places in self._blocks:
            both = _weighed(block, x[places], weigh)
            if len(self.terms) > 1:
                own, both = both, np.zeros((n + 1, block.size))
                both[[*places, n]] = own
            yield both

    def _identity(self) -> str:
        digest = hashlib.sha256()
        for block, _ in self._blocks:
            for column in block.arrays:
                digest.update(b"" if column is None else column.tobytes())
        titles = ["; ".join([one.title, *one.definitions]) for one in self.terms]
        priors = f" {self.priors}" if self.priors else ""
        return f"fit {titles} {self.names} {self.likelihood.identity}{priors} {digest.hexdigest()}"


def _in_blocks(one: Term) -> list[Term]:
    if len(one.y) <= BLOCK or not (one.is_divisible and one.model.pointwise):
        return [one]
    return [one.rows(slice(first, first + BLOCK)) for first in range(0, len(one.y), BLOCK)]


def _weighed(rows: Term, x: Vector, weigh: Weighing) -> Matrix:
    """[J | r] transposed, for the parameters x of these rows alone."""
    both, weights = rows.linearized(x)
    both[-1], factor = weigh(rows, both[-1])
    if isinstance(factor := factor * weights, np.ndarray):
        both[:-1] *= factor
    return both
