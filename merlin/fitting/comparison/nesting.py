"""Whether one model is a special case of another, found by fitting it to the other's curve.

That sees through other names, other parametrizations, ties and Python functions alike.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from merlin.engine.driver import run_named
from merlin.engine.workspace import Workspace
from merlin.fitting.resampling.minimum import Minimum
from merlin.fitting.results.outcome import Fit, estimates_of, misfit_of
from merlin.fitting.terms.misfit import Misfit
from merlin.fitting.terms.term import Term
from merlin.numerics.arrays import Indices, Matrix, Vector, column_norms

Nesting = Literal["regular", "on a bound", "undetermined"]
"""How the fuller model stands where it equals the simpler. Wilks's theorem needs it regular."""

_ROWS = 1000
_CALLS = 150  # for each parameter
_EXACT = 1e-14  # of the curve's sum of squares
_LOST = 100.0  # times its error in the real fit: a parameter that has lost its meaning
_SAMPLED_GROUPS = 3


def nesting(simple: Sequence[Fit], full: Sequence[Fit]) -> Nesting | None:
    """Each model has one fit, or one for each group."""
    if len(simple) == len(full) > 1:  # the same two models in every group
        pairs = list(zip(simple, full, strict=True))[:_SAMPLED_GROUPS]
        return next(filter(None, (nesting([one], [other]) for one, other in pairs)), None)
    with np.errstate(all="ignore"):
        curve = np.concatenate([part for fit in simple for part in _curves(fit)])
        own, other = ([one for fit in fits for one in _terms(fit)] for fits in (simple, full))
        if (order := _matching_rows(own, other)) is None:
            return None
        parts = iter(np.split(curve[order], np.cumsum([len(one.y) for one in other])))
        found = []
        for fit in full:
            terms = [replace(one, y=next(parts)) for one in _terms(fit)]
            if (standing := _reproduced(fit, terms, simple[0])) is None:
                return None
            found.append(standing)
    return max(found, key=lambda standing: standing != "regular")


def _terms(fit: Fit) -> list[Term]:
    """Terms that compare the model itself with y."""
    misfit = misfit_of(fit)
    if (shown := misfit.for_residuals()) is not misfit:
        return list(shown.terms)
    return [one.approximation() for one in misfit.terms]


def _curves(fit: Fit) -> Iterator[Vector]:
    x = estimates_of(fit).workspace.table.values
    for one, places in zip(_terms(fit), misfit_of(fit).places, strict=True):
        yield one.y + one.likelihood.unweighted(one.deviations(x[places]))


def _matching_rows(own: Sequence[Term], other: Sequence[Term]) -> Indices | None:
    """For each of the other's rows, the place of the same row. Groups may have reordered them."""
    sizes = [[len(one.y) for one in terms] for terms in (own, other)]
    if sum(sizes[0]) != sum(sizes[1]):
        return None
    if sizes[0] == sizes[1]:
        return np.arange(sum(sizes[0]))
    labels = [name for name in own[0].labels if all(name in one.labels for one in (*own, *other))]

    def order(terms: Sequence[Term]) -> Indices:
        rows = [dict(zip(one.labels, (one.y, *one.predictors), strict=True)) for one in terms]
        return np.lexsort([np.concatenate([row[name] for row in rows]) for name in labels])

    return order(own)[np.argsort(order(other))] if labels else None


def _reproduced(fit: Fit, terms: Sequence[Term], simple: Fit) -> Nesting | None:
    """Fit the fuller model to the simpler one's curve, which the terms have as their y."""
    original = misfit_of(fit)
    minimum = Minimum(original, estimates_of(fit).workspace)
    misfit = Misfit(terms, original.parameters).thinned(_ROWS)
    size = sum(float(np.sum(one.weighted(one.y) ** 2)) for one in misfit.terms)
    for start in _starts(minimum, simple):
        side = minimum.workspace(misfit)
        of_errors = np.flatnonzero(original.of_errors).tolist()
        side.table = side.table.at(start).inside()[0].with_fixed(of_errors)
        if math.isnan(side.value()):
            continue
        method, calls = "auto" if minimum.constraints else "leve", _CALLS * (len(start) + 1)
        result = run_named(side, method, noc=calls, target=1e-8 * _EXACT * size)
        if result.feasible and result.fun <= _EXACT * size:
            return _standing(minimum, side, misfit)
    return None


def _starts(minimum: Minimum, simple: Fit) -> Iterator[Vector]:
    """The simpler fit's values under like names, with the others at their best, 0 or 1."""
    table, known = minimum.table, simple.values
    stems = [minimum.misfit.parameters.stems[name] for name in minimum.misfit.names]
    named = np.array([
        next((known[n] for n in (label, stem, stem.rstrip("_0123456789")) if n in known), math.nan)
        for label, stem in zip(table.labels, stems, strict=True)
    ])  # fmt: skip
    points = [np.where(np.isnan(named), others, named) for others in (table.values, 0.0, 1.0)]
    points.insert(1, table.values)
    distinct = {x.tobytes(): x for x in (np.where(table.free, x, table.values) for x in points)}
    yield from distinct.values()


def _standing(minimum: Minimum, side: Workspace, misfit: Misfit) -> Nesting:
    table = side.table
    best = minimum.workspace(misfit)
    best.table = table.at(best.table.values)
    here, there = (_errors(_jacobian(workspace)) for workspace in (side, best))
    if (here > _LOST * there).any():
        return "undetermined"
    room = np.minimum(table.values - table.lower, table.upper - table.values)
    if (room <= 1e-4 * np.abs(table.values - minimum.table.values))[table.free].any():
        return "on a bound"
    layout = minimum.layout
    at, fitted = (
        layout.slacks(rows)[~layout.equality]
        for rows in map(minimum.rows, (table.values, minimum.table.values))
    )
    return "on a bound" if (at <= 1e-4 * np.abs(fitted) + 1e-12).any() else "regular"


def _jacobian(workspace: Workspace) -> Matrix:
    with workspace.exploring() as evaluator:
        return evaluator.linearize(evaluator.best.x).matrix


def _errors(jacobian: Matrix) -> Vector:
    """For unit noise. Those of undetermined parameters are huge, or infinite."""
    sizes = column_norms(jacobian)
    scaled = np.nan_to_num(jacobian / sizes)
    _, singular, right = np.linalg.svd(scaled, full_matrices=False)
    return np.asarray(column_norms(right / np.maximum(singular, 1e-8)[:, np.newaxis]) / sizes)
