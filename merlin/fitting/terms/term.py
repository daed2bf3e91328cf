"""A term of a fit: some rows, a model for them, and the likelihood of their scatter about it."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, cast

import numpy as np

from merlin.fitting.data.selection import Account
from merlin.fitting.likelihoods.gaussian import Gaussian, for_both_parts
from merlin.fitting.likelihoods.likelihood import Factor, Likelihood
from merlin.fitting.models.model import component_values
from merlin.fitting.models.roles import Role
from merlin.fitting.models.rows import Rows
from merlin.numerics.arrays import Indices, Matrix, Vector

_FAR_LARGER = 3.0  # the size of a term, over that of the data
_OPPOSED = -0.99  # the cosine between two terms


@dataclass(frozen=True)
class Term(Rows):
    """`y` is the formula's left side at each row. `labels` are those of y, then the predictors.

    `scatter` has the options that say how the rows scatter, for the report.
    """

    likelihood: Likelihood
    title: str
    labels: tuple[str, ...]
    account: Account
    notes: tuple[str, ...] = ()
    roles: tuple[Role, ...] = ()
    definitions: tuple[str, ...] = ()
    scatter: dict[str, str] = field(default_factory=dict)

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.model.parameters + self.likelihood.parameters

    @property
    def sigma(self) -> Vector | None:
        return self.likelihood.errors

    @property
    def size(self) -> int:
        """How many deviations there are."""
        return self.likelihood.size(len(self.y))

    @property
    def censored(self) -> int:
        sides = self.likelihood.sides()
        return 0 if sides is None else int(np.count_nonzero(sides))

    @property
    def is_divisible(self) -> bool:
        """Whether some of the rows can be scored without the others."""
        return self.likelihood.is_independent and bool(self.predictors or self.model.pointwise)

    @property
    def arrays(self) -> list[Any]:
        """All the data on which the deviations depend."""
        scored = [self.context.scored] if self.context else []
        return [*self.inputs, self.y, *self.likelihood.arrays, *scored]

    @property
    def files(self) -> list[str]:
        """Where the data came from, which no output may overwrite."""
        return [self.account.source, *self.likelihood.files]

    @property
    def condensed(self) -> Self:
        """Very nearly the same likelihood, at a cost that does not grow with the rows."""
        return self

    @property
    def displayed(self) -> "Term":
        """The term whose residuals show how well the model fits: for events, their histogram."""
        return self

    def rows(self, which: slice | Indices) -> Self:
        return replace(super().rows(which), likelihood=self.likelihood.rows(which))

    def weighted(self, values: Any) -> Any:
        return self.likelihood.weighted(values)

    def deviations(self, x: Vector) -> Vector:
        return self.likelihood.deviations(self, x)

    def linearized(self, x: Vector) -> tuple[Matrix, Factor]:
        return self.likelihood.linearized(self, x)

    def residuals(self, z: Vector) -> tuple[Vector, Factor]:
        return self.likelihood.residuals(z, self.y)

    def information(self, z: Vector) -> Vector:
        return np.broadcast_to(self.likelihood.information(z, self.y), z.shape)

    def deviance(self, x: Vector, with_gradient: bool) -> tuple[float, Vector]:
        return self.likelihood.deviance(self, x, with_gradient)

    def fisher(self, x: Vector) -> Matrix:
        return self.likelihood.fisher(self, x)

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        """Those that the data or the likelihood set, by the term's own names."""
        return self.likelihood.natural_bounds()

    def lag_product(self, residuals: Vector) -> float:
        """The sum of the products of neighbouring residuals."""
        ordered = residuals.reshape(len(self.y), -1)[self.likelihood.in_order(self)].T.ravel()
        return float(ordered[1:] @ ordered[:-1])

    def means(self) -> Factor:
        """What a model with no shape at all would give at each row."""
        return cast(Factor, self.y.sum() / len(self.y))

    def sizes(self, residuals: Vector) -> Vector:
        """One real number for each row's residuals."""
        return np.hypot(residuals[::2], residuals[1::2]) if self.model.is_complex else residuals

    def further_columns(self, x: Vector) -> list[tuple[str, Vector]]:
        return self.likelihood.further_columns(self, x, self.labels[1:])

    def plain(self, y: Vector, sigma: Vector | None, **changes: Any) -> "Term":
        """Least squares of these values, with whatever a subclass adds left out."""
        is_complex = bool(np.iscomplexobj(y))
        relative = sigma is not None and not self.likelihood.knows_errors
        sigma = for_both_parts(sigma) if is_complex else sigma
        errors = Gaussian(sigma, is_complex=is_complex, relative=relative)
        own = {one.name: getattr(self, one.name) for one in fields(Term)}
        own |= {"y": y, "likelihood": errors}
        return Term(**own | changes)

    def approximation(self, lift: float = 0.0) -> "Term":
        """Least squares with nearly the same minimum, whose z is `weighted(model − y)`."""
        return self.plain(*self.likelihood.approximation(self, lift))

    def simulated(self, x: Vector, random: np.random.Generator, scale: float) -> Self:
        new, likelihood = self.likelihood.simulated(self, x, random, scale)
        return replace(new, likelihood=likelihood)

    def resampled(self, x: Vector, random: np.random.Generator) -> Self:
        """Rows drawn with replacement."""
        return self.rows(np.sort(random.integers(len(self.y), size=len(self.y))))

    def with_deviations(self, x: Vector, z: Vector) -> Self:
        return replace(self, y=self.predict(x) - self.likelihood.unweighted(z))

    def cancelling_terms(self, x: Vector) -> tuple[str, str] | None:
        """Two components far larger than the data that nearly cancel. Polynomial ones may."""
        parts = [part for part in self.model.components(self.title) if not part.is_polynomial]
        if not parts:
            return None
        with np.errstate(all="ignore"):
            values = component_values(parts, self.own(x), self.inputs, len(self.inputs[0]))
            sizes = np.linalg.norm(values, axis=1)
            large = sizes > _FAR_LARGER * np.linalg.norm(self.y)
            opposed = values @ values.T < _OPPOSED * np.outer(sizes, sizes)
        pairs = np.argwhere(opposed & np.outer(large, large))
        return next(((parts[i].label, parts[j].label) for i, j in pairs), None)
