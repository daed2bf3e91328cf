"""Many short series of one formula as a single long one, whose parameters differ by row."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from merlin.fitting.data.dataset import Places
from merlin.fitting.models.series import Factor, Series
from merlin.numerics.arrays import Vector
from merlin.objectives.formula.expression import Expression

Block = tuple[Series, Places]


@dataclass(frozen=True)
class _Stack(Series):
    """`owners` says which of the series each row comes from."""

    owners: Places = field(kw_only=True)

    def likeness(self, terms: Vector) -> float:
        ordered = terms[np.lexsort([*self.predictors[:1], self.owners])]
        return float(ordered[1:] * ordered[:-1] @ (self.owners[1:] == self.owners[:-1]))

    def means(self) -> Factor:
        return (np.bincount(self.owners, self.y) / np.bincount(self.owners))[self.owners]


def stacked(blocks: Sequence[Block], rows: int) -> list[Block]:
    """The same rows in the same order, about `rows` at a time.

    The places of a stack have a column for each of its rows, so x[places] broadcasts.
    """
    stacks = np.cumsum([one.size for one, _ in blocks]) // rows
    runs = groupby(zip(blocks, stacks, strict=True), lambda item: (item[1], _formula(item[0][0])))
    return [_joined([block for block, _ in run]) for _, run in runs]


def _formula(one: Series) -> object:
    """Equal for series that may be joined. The other kinds keep more than rows of y and σ."""
    if type(one) is not Series or not isinstance(model := one.model, Expression):
        return object()
    return model.formula.text, model.parameters, model.columns, one.sigma is None


def _joined(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    series, places = zip(*blocks, strict=True)
    first, owners = series[0], np.repeat(np.arange(len(series)), [len(one.y) for one in series])
    predictors = tuple(map(np.concatenate, zip(*(one.predictors for one in series), strict=True)))
    y = np.concatenate([one.y for one in series])
    sigmas = [one.sigma for one in series if one.sigma is not None]
    rows = predictors, y, np.concatenate(sigmas) if sigmas else None
    stack = _Stack(first.title, first.model, *rows, first.labels, first.account, owners=owners)
    return stack, np.transpose(places).take(owners, axis=1)
