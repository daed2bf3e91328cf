"""Which likelihood the options and the data make, and which options go together."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from merlin.errors import MerlinError, require_among, suggestion
from merlin.fitting.data.dataset import Dataset
from merlin.fitting.data.naming import Naming
from merlin.fitting.data.selection import Selection
from merlin.fitting.likelihoods import errors_in_x
from merlin.fitting.likelihoods.correlated import correlated, is_matrix
from merlin.fitting.likelihoods.counts import Binomial, Poisson
from merlin.fitting.likelihoods.fitted import FittedGaussian, Limits
from merlin.fitting.likelihoods.gaussian import Gaussian, for_both_parts
from merlin.fitting.likelihoods.likelihood import Binder, Likelihood, Observations
from merlin.fitting.likelihoods.losses import LOSSES
from merlin.fitting.likelihoods.row_values import ColumnReader, RowValues, column_formula
from merlin.fitting.models.formula import FormulaModel
from merlin.fitting.models.model import Model
from merlin.fitting.spec import OPTIONS, FitSpec
from merlin.objectives.formula.syntax import FIT, Formula, parse

FAMILIES: dict[str, type[Likelihood]] = {"poisson": Poisson, "binomial": Binomial}
"""The likelihoods that `loss` may name. Their scatter follows from the model, so they take no σ."""

_NAMES_FOR_SIGMA = ("sigma", "sigma_y", "sigma_of_y")  # of censored data that come without one
_SHORTEST_MISSPELLED = 3  # letters


@dataclass(frozen=True)
class ErrorModel:
    """What the user says of how one response scatters: `spec` has only its own sigma and so on."""

    spec: FitSpec

    @property
    def loss(self) -> str:
        default = "squares" if self.spec.trials is None else "binomial"
        return str(self.spec.loss or default).lower()

    @property
    def _sigma(self) -> Any:
        return None if self._covariance is self.spec.sigma else self.spec.sigma

    @property
    def _covariance(self) -> Any:
        given = self.spec.data_covariance
        return self.spec.sigma if given is None and is_matrix(self.spec.sigma) else given

    @property
    def given(self) -> list[str]:
        """The options that only normal errors have, in words."""
        marks = {
            "sigma": self._sigma is not None,
            "errors in x": self.spec.sigma_x is not None,
            "covariance matrix": self._covariance is not None,
            "weights by the modulus": self.spec.weights == "modulus",
            "censored readings": self.spec.censored,
        }
        return [noun for noun, is_given in marks.items() if is_given]

    def check(self) -> None:
        """Refuse options that are wrong, or that contradict one another."""
        self._check_values()
        loss, given = self.loss, self.given
        if loss in FAMILIES and given:
            name = FAMILIES[loss].family
            raise MerlinError(f"the {name} likelihood sets the uncertainties; give no {given[0]}")
        if self.spec.trials is not None and loss != "binomial":
            raise MerlinError(f"trials belong to the binomial loss, not to {loss}")
        if self._covariance is not None and loss != "squares":
            raise MerlinError(
                f"a covariance matrix mixes the rows, so the {loss} loss could not tell "
                "which are outliers; use one or the other"
            )
        if self.spec.weights == "modulus" and self._sigma is not None:
            raise MerlinError("a fit cannot have both sigma and weights by the modulus")
        if self.spec.censored:
            self._require_plain("censored readings")

    def _check_values(self) -> None:
        weights, threshold = self.spec.weights, self.spec.threshold
        if weights is not None and not isinstance(weights, str):
            raise MerlinError(
                "weights is unit or modulus; for a weight w of each row, give sigma = 1/sqrt(w)"
            )
        if weights not in (None, *OPTIONS["weights"].choices):
            raise MerlinError(f"weights must be unit or modulus, not {weights!r:.40}")
        require_among([self.loss], OPTIONS["loss"].choices, "there is no loss named")
        if threshold is None:
            return
        if self.loss not in (robust := LOSSES.keys() - {"squares"}):
            raise MerlinError(f"a threshold belongs to the {' and '.join(sorted(robust))} losses")
        if not isinstance(threshold, int | float | np.number) or not 0 < threshold < math.inf:
            raise MerlinError(f"the threshold must be a positive number, not {threshold!s:.40}")

    def _require_plain(self, noun: str) -> None:
        others = [one for one in self.given if one not in ("sigma", "censored readings")]
        for other in others + [f"the {self.loss} loss"] * (self.loss != "squares"):
            raise MerlinError(f"a fit cannot have both {noun} and {other}")

    def formulas(self, dataset: Dataset) -> Iterator[Formula]:
        """Those of the options that are formulas."""
        by_name = errors_in_x.errors_by_name(self.spec.sigma_x)
        options = [("sigma", self._sigma), ("trials", self.spec.trials)]
        options += [("sigma_x", one) for one in by_name.values()]
        yield from filter(None, (column_formula(one, dataset, noun) for noun, one in options))

    def unknowns(self, naming: Naming, parameters: Collection[str]) -> list[str]:
        """The names in sigma that are no data: fit(), and parameters. Those given surely are."""
        if (formula := column_formula(self._sigma, naming.dataset, "sigma")) is None:
            return []
        columns = [naming.name(k) for k in range(naming.row_index)]

        def is_unknown(name: str) -> bool:
            if name == FIT or name in parameters:
                return name == FIT or f"`{name}`" not in formula.text
            is_misspelled = len(name) >= _SHORTEST_MISSPELLED and suggestion(name, columns)
            is_alone = len(formula.places) == 1
            return naming.find(name) is None and not (is_alone or is_misspelled)

        return list(filter(is_unknown, formula.places))

    def read(
        self, reader: ColumnReader, y: RowValues, model: Model, known: Collection[str]
    ) -> Binder:
        """Read its own columns, which may leave rows out. The `known` names are parameters."""
        family = FAMILIES.get(self.loss)
        if np.iscomplexobj(y.values) and (family or self.spec.censored):
            noun = f"the {family.family} likelihood" if family else "censored readings"
            raise MerlinError(f"a fit cannot have both {noun} and complex data")
        if family:
            return family.read(reader, y, self.spec)
        unknowns = self.unknowns(reader.naming, {*known, *model.parameters})
        if unknowns or self.spec.censored:
            self._require_plain("fitted errors")
            return self._fitted(reader, y, model, unknowns)
        return self._gaussian(reader, y, model)

    def _given_sigma(self, reader: ColumnReader, y: RowValues) -> RowValues | None:
        if self.spec.weights == "modulus":
            sigma = RowValues(np.abs(y.values), f"the modulus of {y.name}")
        elif self._sigma is not None:
            sigma = reader.given(self._sigma, "sigma", np.iscomplexobj(y.values))
            sigma = sigma if isinstance(self._sigma, str) else sigma._replace(name="sigma")
        else:
            return None
        values = sigma.values
        parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
        usable = np.logical_and.reduce([(part > 0) & (part < math.inf) for part in parts])
        rule = "an uncertainty must be positive; correct that row, or leave it out with --exclude"
        reader.refuse(~usable, sigma, rule)
        return sigma

    def _gaussian(self, reader: ColumnReader, y: RowValues, model: Model) -> Binder:
        sigma, is_complex = self._given_sigma(reader, y), bool(np.iscomplexobj(y.values))
        loss = LOSSES[self.loss](float(self.spec.threshold or 1))
        relative = self.spec.weights == "modulus"
        described, notes, of_x = {"weights": "modulus"} if relative else {}, [], {}
        if self.spec.sigma_x is not None:
            of_x = errors_in_x.read_errors(reader, self.spec.sigma_x, model.columns)
            named = (f"{model.columns[j]} ± {one.name}" for j, one in of_x.items())
            described["sigma_x"] = ", ".join(named)
            if self._sigma is None and self._covariance is None:
                against = "100% of" if relative else "1 in"
                advice = "give sigma in place of the weights" if relative else "give sigma too"
                notes.append(
                    f"with no sigma, the errors in x are weighed against an error of {against} "
                    f"{y.name}, so the fit depends on {'that' if relative else 'its units'}; "
                    f"{advice}"
                )
        covariance, alike = self._covariance, Gaussian(None, loss, is_complex)

        def make(rows: Selection) -> Observations:
            errors = alike
            if sigma:
                own = rows.take(sigma.values)
                own = for_both_parts(own) if is_complex else own
                errors = Gaussian(own, loss, is_complex, relative)
            more: dict[str, str] = {}
            if covariance is not None:
                errors, more = correlated(errors, covariance, rows)
            if of_x:
                sigma_x = {j: rows.take(one.values) for j, one in of_x.items()}
                errors = errors_in_x.with_errors_in_x(errors, sigma_x)
            return Observations(errors, rows.take(y.values), y.name, described | more, tuple(notes))

        return make

    def _fitted(
        self, reader: ColumnReader, y: RowValues, model: Model, unknowns: list[str]
    ) -> Binder:
        formula = column_formula(self._sigma, reader.naming.dataset, "sigma")
        if formula and unknowns:
            data = [name for name in formula.places if name not in unknowns]
            columns = {name: reader.real(formula, name) for name in data}
        elif sigma := self._given_sigma(reader, y):
            formula, columns = parse("`given sigma`"), {"given sigma": sigma.values}
        else:
            unknowns = [name for name in _NAMES_FOR_SIGMA if name not in model.parameters][:1]
            formula, columns = parse(unknowns[0]), {}
        names = [name for name in unknowns if name != FIT]
        own = tuple(name for name in names if name not in model.parameters)
        places = tuple(map((*model.parameters, *own).index, names))
        of_sigma = FormulaModel(formula, names, (*columns, FIT), may_be_complex=False)

        def make(rows: Selection) -> Observations:
            values, limits = rows.take(y.values), None
            described = {"sigma": formula.text} if unknowns else {}
            if self.spec.censored:
                sides = np.zeros(len(values)) if y.sides is None else rows.take(y.sides)
                if sides.all():
                    raise MerlinError(f"every reading of {y.name} is censored, so there is no fit")
                limits = Limits.of(values, sides)
            taken, is_complex = tuple(map(rows.take, columns.values())), np.iscomplexobj(values)
            errors = FittedGaussian(of_sigma, taken, places, own, limits, is_complex)
            return Observations(errors, values, y.name, described)

        return make
