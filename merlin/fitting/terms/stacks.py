"""Many short terms of one model as a single long one, whose parameters differ by row."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from merlin.fitting.likelihoods.likelihood import Factor
from merlin.fitting.terms.term import Term
from merlin.numerics.arrays import Indices, Vector

Block = tuple[Term, Indices]


@dataclass(frozen=True)
class _Stack(Term):
    """`owners` says which of the terms each row comes from."""

    owners: Indices = field(kw_only=True)

    def lag_product(self, residuals: Vector) -> float:
        ordered = residuals[np.lexsort([*self.predictors[:1], self.owners])]
        return float(ordered[1:] * ordered[:-1] @ (self.owners[1:] == self.owners[:-1]))

    def means(self) -> Factor:
        return (np.bincount(self.owners, self.y) / np.bincount(self.owners))[self.owners]


def stacked(blocks: Sequence[Block], rows: int) -> list[Block]:
    """The same rows in the same order, about `rows` at a time.

    The places of a stack have a column for each of its rows, so x[places] broadcasts.
    """
    stacks = np.cumsum([one.size for one, _ in blocks]) // rows
    runs = groupby(zip(blocks, stacks, strict=True), lambda item: (item[1], _kind(item[0][0])))
    return [_joined([block for block, _ in run]) for _, run in runs]


def _kind(one: Term) -> object:
    """Equal for terms that may be joined."""
    model, likelihood = one.model, one.likelihood
    if type(one) is not Term or not (model.is_vectorized and likelihood.stacks):
        return object()
    formula = one.title, model.graph, model.parameters, model.columns
    return formula, likelihood.name, one.sigma is None


def _joined(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    terms, places = zip(*blocks, strict=True)
    first, owners = terms[0], np.repeat(np.arange(len(terms)), [len(one.y) for one in terms])
    predictors = tuple(map(np.concatenate, zip(*(one.predictors for one in terms), strict=True)))
    y = np.concatenate([one.y for one in terms])
    likelihood = first.likelihood.joined([one.likelihood for one in terms[1:]])
    described = first.title, first.labels, first.account
    stack = _Stack(first.model, predictors, y, likelihood, *described, owners=owners)
    return stack, np.transpose(places).take(owners, axis=1)
