"""Priors: parameters that are known beforehand to within a normal error."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from merlin.engine.panel import read_number
from merlin.engine.problem import Problem
from merlin.errors import MerlinError
from merlin.numerics.arrays import Matrix, Vector
from merlin.numerics.linear.forms import Sparse, on_top
from merlin.objectives.formula.quantities import Quantities
from merlin.objectives.formula.syntax import parse, renamed

_PLUS_OR_MINUS = re.compile(r"±|\+/?-")
_ROUTINES = "objective", "residuals", "gradient", "jacobian", "linearization", "tangent_residuals"


class Prior(NamedTuple):
    """That of a derived quantity has its `formula`, in the parameters alone."""

    value: float
    error: float
    formula: str = ""

    @property
    def stored(self) -> list[Any]:
        """As `read_priors` takes it."""
        return [*self][: 3 if self.formula else 2]

    def inputs(self, name: str) -> set[str]:
        return set(parse(self.formula).places) if self.formula else {name}

    def under(self, names: Mapping[str, str]) -> "Prior":
        return self._replace(formula=self.formula and renamed(self.formula, names))


def read_priors(given: Any) -> dict[str, Prior]:
    """From texts such as "a = 1.0 +- 0.1", or a mapping of names to pairs or to such values."""
    if isinstance(given, Mapping):
        return {str(name): _prior(name, known) for name, known in given.items()}
    texts = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    found: dict[str, Prior] = {}
    for text in (text for text in texts if text is not None):
        head, sign, known = str(text).rpartition("=")
        if not (isinstance(text, str) and sign and (name := head.strip().strip("`"))):
            raise MerlinError(f"write a prior as NAME = VALUE +- ERROR, not {text!s:.40}")
        if name in found:
            raise MerlinError(f"{name} has two priors; give their weighted mean as one")
        found[name] = _prior(name, known)
    return found


def _prior(name: str, known: Any) -> Prior:
    pair = known
    if isinstance(known, str):
        pair = [read_number(w.strip()) for w in _PLUS_OR_MINUS.split(known.replace("−", "-"))]
    try:
        value, error, *formula = pair  # a session keeps the formula of a derived quantity
        if formula and not isinstance(formula[0], str):
            raise TypeError
        prior = Prior(float(value), float(error), *formula)
    except (TypeError, ValueError):
        form = "VALUE +- ERROR" if isinstance(known, str) else "a pair (value, error)"
        raise MerlinError(f"the prior of {name} must be {form}, not {known!s:.40}") from None
    if not (math.isfinite(prior.value) and 0 < prior.error < math.inf):
        raise MerlinError(
            f"the prior of {name} needs a finite value and a positive error, not "
            f"{prior.value:g} ± {prior.error:g}; to hold a parameter, fix it"
        )
    return prior


class PriorTerms:
    """A term pⱼ = (xⱼ − value)/error for each prior, joined to the misfit f of the data.

    If the data's errors are known, the whole is f + P with P = Σpⱼ². If their scale is not, such a
    sum would depend on the units of y. With the scale at its best, −2·ln L is N·ln f + P for N
    `observations`, and f·exp(P/N) is a sum of squares with that minimum.
    """

    def __init__(
        self, priors: Mapping[str, Prior], names: Sequence[str], observations: int | None
    ) -> None:
        self._formulas = {f"`{name}`": one.formula for name, one in priors.items() if one.formula}
        self._all = Quantities(names, self._formulas) if priors else None
        keys = (f"`{name}`" if one.formula else name for name, one in priors.items())
        self._places = [self._all.places[key] for key in keys] if self._all else []
        self._values, self._errors = np.reshape([one[:2] for one in priors.values()], (-1, 2)).T
        self._observations = observations

    def quantities(self, x: Vector) -> Vector:
        """The value at x of each that has a prior."""
        return np.asarray((self._all.values(x) if self._all else x)[self._places])

    def pulls(self, x: Vector) -> Vector:
        return np.asarray((self.quantities(x) - self._values) / self._errors)

    def slopes(self, x: Vector) -> Matrix:
        """The derivatives of the pulls."""
        rows = [self._all.gradient_of(i, x) for i in self._places] if self._all else []
        return np.asarray(np.reshape(rows, (-1, len(x))) / self._errors[:, np.newaxis])

    def total(self, f: float, x: Vector) -> float:
        pulls = self.pulls(x)
        return f + self._weight(f, pulls) ** 2 * float(pulls @ pulls)

    def joined_to(self, data: Problem) -> Problem:
        if not self._places:
            return data
        joined = _Joined(self, data)
        data = replace(data, sparsity=self._with_rows(data.sparsity))
        return replace(data, **{k: getattr(joined, k) for k in _ROUTINES if getattr(data, k)})

    def _with_rows(self, pattern: Sparse | None) -> Sparse | None:
        """With errors of unknown scale, a prior's term depends on every parameter."""
        if pattern is None or self._all is None or self._observations:
            return None
        return on_top(pattern, self._all.sparse_jacobian(None)[self._places].toarray() != 0)

    def terms(self, f: float, x: Vector) -> Vector:
        pulls = self.pulls(x)
        return np.asarray(self._weight(f, pulls) * pulls)

    def linearized(self, f: float, half_gradient: Vector, x: Vector) -> Matrix:
        """[J | r] of the terms, given the data's f and half its gradient."""
        pulls = self.pulls(x)
        weight, slopes = self._weight(f, pulls), self.slopes(x)
        if self._observations and f > 0:
            u = float(pulls @ pulls) / self._observations
            # The derivative of ln((eᵘ − 1)/u), which cancels near u = 0.
            growth = 0.5 + u / 12 if u < 1e-4 else -1 / math.expm1(-u) - 1 / u
            of_log_weight = half_gradient / f + growth * pulls @ slopes / self._observations
            slopes = slopes + np.outer(pulls, of_log_weight)
        return np.asarray(weight * np.column_stack([slopes, pulls]))

    def _weight(self, f: float, pulls: Vector) -> float:
        if not self._observations:
            return 1.0
        u = float(pulls @ pulls) / self._observations
        return float(np.sqrt(f / self._observations * (np.expm1(u) / u if u else 1.0)))


class _Joined:
    """The routines of the data's problem, each with the priors' share added."""

    def __init__(self, terms: PriorTerms, data: Any) -> None:
        self._terms, self._data = terms, data

    def objective(self, x: Vector) -> float:
        return self._terms.total(self._data.objective(x), x)

    def residuals(self, x: Vector) -> Vector:
        own = self._data.residuals(x)
        return np.concatenate([own, self._terms.terms(own @ own, x)])

    def tangent_residuals(self, joined: Vector) -> Vector:
        own = self._data.tangent_residuals(joined)
        return np.concatenate([own, self._terms.terms(own @ own, np.split(joined, 2)[0])])

    def jacobian(self, x: Vector) -> Matrix:
        jacobian, own = self._data.jacobian(x), self._data.residuals(x)
        rows = self._terms.linearized(own @ own, own @ jacobian, x)[:, :-1]
        return cast("Matrix", on_top(jacobian, rows))

    def linearization(self, x: Vector) -> Matrix:
        both = self._data.linearization(x)
        products = both[:, -1] @ both
        return np.vstack([both, self._terms.linearized(products[-1], products[:-1], x)])

    def gradient(self, x: Vector) -> Vector:
        """A misfit with a gradient of its own is a likelihood, whose scale is known."""
        return np.asarray(self._data.gradient(x) + 2 * self._terms.pulls(x) @ self._terms.slopes(x))
