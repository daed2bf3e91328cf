"""The table that compares fits of one data set: AIC, BIC, and tests of nested models."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import numpy as np

from merlin.engine.table import listing
from merlin.errors import MerlinError
from merlin.fitting.comparison.nesting import Nesting, nesting
from merlin.fitting.data.dataset import shown
from merlin.fitting.resampling.minimum import Minimum
from merlin.fitting.results.groups import Fits
from merlin.fitting.results.outcome import Fit, estimates_of, misfit_of
from merlin.reports.lines import Line, table_lines, warning
from merlin.reports.report import Report

_CLOSE = 2.0  # in AIC, which is what one useless parameter costs
_POOR = 1e-3  # the p of χ² below which even the best model is no good
_SAME = 1e-6  # of f
_CAVEATS = {
    "on a bound": "model {simple} lies on a bound of model {full}, so the true p is smaller "
    "(about half, for one bound)",
    "undetermined": "where model {full} equals model {simple}, some of its parameters are "
    "undetermined or infinite, so p is only a rough guide, and often too small",
}


@dataclass(frozen=True)
class Score:
    """One model's row. `weight` is Akaike's, and `parameters` counts the free ones."""

    model: str
    success: bool
    parameters: int
    chisq: float
    dof: int
    aic: float
    bic: float
    delta_aic: float
    delta_bic: float
    weight: float


@dataclass(frozen=True)
class Test:
    """Of the model numbered `simple`, from 1, against the `full` one of which it is a case.

    `kind` is "F" if the errors come from the scatter, and otherwise "likelihood ratio".
    """

    simple: int
    full: int
    kind: str
    statistic: float
    dof: int
    p_value: float
    regular: bool


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Report):
    """`models` and `fits` are in the order given. `print` gives the table.

    Fits by group are compared as wholes, and `groups` has a comparison within each.
    """

    models: tuple[Score, ...]
    tests: tuple[Test, ...]
    fits: tuple[Any, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    groups: Mapping[str, "Comparison"]
    _title: str

    @property
    def best_number(self) -> int:
        """That of the model with the lowest AIC, from 1."""
        return 1 + int(np.argmin([score.aic for score in self.models]))

    @property
    def best(self) -> Any:
        """The fit with the lowest AIC."""
        return self.fits[self.best_number - 1]

    def as_dict(self) -> dict[str, Any]:
        """What `merlin fit --compare --json` prints as `comparison`."""
        groups = [{"group": name} | one.as_dict() for name, one in self.groups.items()]
        return {
            "best": self.best_number,
            "models": [asdict(score) for score in self.models],
            "tests": [asdict(test) for test in self.tests],
            "notes": [*self.notes],
            "warnings": [*self.warnings],
        } | ({"groups": groups} if groups else {})

    def _lines(self) -> Iterator[Line]:
        numbered = list(enumerate(self.models, 1))
        yield from (Line(f"model {k}: {shown(score.model, 2000)}") for k, score in numbered)
        yield Line("")
        rows = [["model", "free", self._title, "dof", "AIC", "BIC", "dAIC", "dBIC", "weight"]]
        for k, s in numbered:
            criteria = (f"{value:.2f}" for value in (s.aic, s.bic, s.delta_aic, s.delta_bic))
            rows.append([str(k), f"{s.parameters:,}", f"{s.chisq:.7g}", f"{s.dof:,}", *criteria,
                         f"{s.weight:.2f}"])  # fmt: skip
        yield from _table(rows)
        yield from map(_test_line, self.tests)
        yield Line(self._verdict(), "good" if not self.warnings else "")
        yield from self._group_lines()
        yield from (Line(note, "faint") for note in self.notes)
        yield from map(warning, self.warnings)

    def _verdict(self) -> str:
        best, by_bic = self.best_number, 1 + int(np.argmin([score.bic for score in self.models]))
        close = [str(k) for k, s in enumerate(self.models, 1) if k != best and s.delta_aic < _CLOSE]
        text = f"AIC and BIC prefer model {best}"
        if by_bic != best:
            text = f"AIC prefers model {best}, and BIC model {by_bic}"
        return text + f"; the data do not rule out model {' or '.join(close)}" * bool(close)

    def _group_lines(self) -> Iterator[Line]:
        if not self.groups:
            return
        tested = [(test.simple, test.full) for test in self.tests]
        rows = [["group", "best", *(f"dAIC {k + 1}" for k in range(len(self.models)))]]
        rows[0] += [f"p {simple} in {full}" for simple, full in tested]
        for name, one in self.groups.items():
            found = {(test.simple, test.full): _p(test.p_value) for test in one.tests}
            rows.append([shown(name), str(one.best_number)])
            rows[-1] += [f"{score.delta_aic:.2f}" for score in one.models]
            rows[-1] += [found.get(pair, "-") for pair in tested]
        yield Line("")
        yield from _table(rows)


def _table(rows: Sequence[Sequence[str]]) -> Iterator[Line]:
    yield from table_lines(rows, "<" + ">" * (len(rows[0]) - 1))
    yield Line("")


def _p(value: float) -> str:
    return f"{value:.2g}" if value > 1e-300 else "< 1e-300"


def _test_line(test: Test) -> Line:
    statistic = "F =" if test.kind == "F" else "chi-square"
    p = f"p = {_p(test.p_value)}".replace("= <", "<")
    return Line(
        f"model {test.simple} is nested in {test.full}: {statistic} "
        f"{test.statistic:.4g} for {test.dof:,} more parameter{'s' * (test.dof > 1)}, {p}"
    )


def compare_fits(fits: Sequence[Fit | Fits] | Mapping[str, Fit | Fits]) -> Comparison:
    """Compare fits of the same data by AIC and BIC, and test those that are nested.

    A mapping gives each a name. To fit several formulas first, use `fit(..., compare=True)`.
    """
    is_named = isinstance(fits, Mapping) and not isinstance(fits, Fits)
    given = list(fits.values()) if is_named else fits  # type: ignore[union-attr]
    if not isinstance(given, list | tuple) or not all(isinstance(f, Fit | Fits) for f in given):
        raise MerlinError("compare_fits takes a list of the results of merlin.fit")
    if len(given) < 2:
        raise MerlinError("a comparison needs at least two models")
    names = [str(name) for name in fits] if is_named else list(map(_name, given))
    apart = [fit for fit in given if isinstance(fit, Fits) and fit.joint is None]
    common = [name for name in apart[0] if all(name in fit for fit in apart)] if apart else []
    by_group = len(apart) == len(given) and bool(common)
    models = [_Model([fit[g] for g in common] if by_group else _parts(fit)) for fit in given]
    _require_same_data(models)
    nested = cache(lambda i, j: nesting(models[i].parts, models[j].parts))
    groups = {
        group: _compared(names, [fit[group] for fit in apart], None, nested, {})
        for group in (common if by_group else ())
    }
    return _compared(names, given, models, nested, groups)


def _parts(fit: Fit | Fits) -> list[Fit]:
    if isinstance(fit, Fit):
        return [fit]
    if not fit:
        raise MerlinError("one of the models could not be fitted to any group")
    return [fit.joint] if fit.joint else list(fit.values())


def _name(fit: Fit | Fits) -> str:
    """The formula, and what else may tell it from another fit of the same one."""
    first = _parts(fit)[0]
    misfit, formulas = misfit_of(first), estimates_of(first).formulas
    words = list(dict.fromkeys(one.title for one in misfit.terms))
    marked = list(first.flags.items())
    if held := [f"{n} = {first.values[n]:.6g}" for n, flags in marked if "fixed" in flags]:
        words.append(f"with {listing(held, 6)}")
    if tied := [f"{n} = {formulas[n]}" for n, flags in marked if "tied" in flags]:
        words.append(f"with {listing(tied, 6)}")
    if isinstance(fit, Fits):
        shared = np.array(misfit.names)[misfit.parameters.shared].tolist()
        words.append("by group" + f", sharing {listing(shared, 6)}" * bool(shared))
    return "; ".join(words)


class _Model:
    """The sums over a model's fits: one, or one for each group."""

    def __init__(self, parts: Sequence[Fit]) -> None:
        self.parts, misfits = parts, [misfit_of(fit) for fit in parts]
        self.terms = [one for misfit in misfits for one in misfit.terms]
        self.likelihood, self.scaled = misfits[0].likelihood, parts[0].scaled
        self.f = math.fsum(fit.chisq for fit in parts)
        self.size = sum(misfit.size for misfit in misfits)
        self.observations = sum(misfit.observations for misfit in misfits)
        self.count = self.observations if misfits[0].knows_errors else self.size
        self.priors = sorted(prior for misfit in misfits for prior in misfit.priors.values())
        self.free = sum(map(_free, parts))
        self.dof = self.observations - self.free
        units = np.array([estimates_of(fit).covariance.level.unit for fit in parts])
        weights = np.array([fit.dof for fit in parts]) * np.isfinite(units)
        self.unit = float(np.nan_to_num(units) @ weights / weights.sum()) if weights.any() else 1.0

    @property
    def has_free_sigma(self) -> bool:
        return self.scaled and self.likelihood.is_chi_square

    @property
    def weighing(self) -> object:
        """Equal if two values of f can be compared, as they can with different fitted errors."""
        options = {k: v for k, v in self.terms[0].scatter.items() if k != "sigma"}
        return self.likelihood.identity, self.scaled, self.size, options

    def column(self, name: str) -> Any:
        values = [getattr(one, name) for one in self.terms]
        return None if values[0] is None else np.sort(np.concatenate(values))


def _free(fit: Fit) -> int:
    """A parameter counts even if the fit has no use for it, but an equality takes one away."""
    minimum = Minimum(misfit_of(fit), estimates_of(fit).workspace)
    discrete = len(estimates_of(fit).discrete)
    return int(minimum.table.free.sum() - minimum.layout.equality.sum()) + discrete


def _require_same_data(models: Sequence[_Model]) -> None:
    first = models[0]
    for k, other in enumerate(models[1:], 2):
        rows = [sum(len(one.y) for one in model.terms) for model in (first, other)]
        same_sigma = np.array_equal(first.column("sigma"), other.column("sigma"))
        if rows[0] != rows[1]:
            fault = f"use {rows[0]:,} and {rows[1]:,} rows; choose the same ones, as with where"
        elif not np.array_equal(first.column("y"), other.column("y")):
            fault = "fit different values; give them the same data and the same left side"
        elif first.weighing != other.weighing or not same_sigma:
            fault = "weigh the rows differently; give them the same errors and the same loss"
        else:
            continue
        raise MerlinError(f"models 1 and {k} cannot be compared, since they {fault}")


def _compared(
    names: Sequence[str],
    fits: Sequence[Fit | Fits],
    models: Sequence[_Model] | None,
    nested: Callable[[int, int], Nesting | None],
    groups: Mapping[str, Comparison],
) -> Comparison:
    models = models or [_Model(_parts(fit)) for fit in fits]
    scores = _scores(names, models)
    tests, notes, warnings = list[Test](), list(_notes(models)), list(_doubts(models, scores))
    for i, j, standing in _nested_pairs(models, nested):
        if models[j].f > models[i].f + _SAME * (abs(models[i].f) + models[i].unit):
            warnings.append(
                f"model {j + 1} includes model {i + 1} but fits worse, so its fit missed the best "
                "minimum; give it starts"
            )
            continue
        tests.append(_test(i, j, models, standing))
        if standing != "regular":
            notes.append(_CAVEATS[standing].format(simple=i + 1, full=j + 1))
    if not tests:
        notes.append("no model was found to be nested in another, so there is no test")
    every = {name for fit in fits if isinstance(fit, Fits) for name in (*fit, *fit.failures)}
    if groups and (lost := sorted(every - groups.keys())):
        warnings.append(f"left out, as not every model could be fitted: {listing(lost, 8)}")
    found = scores, tuple(tests), tuple(fits), tuple(notes), tuple(warnings)
    return Comparison(*found, groups, models[0].likelihood.title)


def _scores(names: Sequence[str], models: Sequence[_Model]) -> tuple[Score, ...]:
    """With σ at its most likely, −2·ln L is N·ln(f/N) and a constant. Otherwise it is f."""
    unit = min(models, key=lambda model: model.f).unit or 1.0
    least = [1e-28 * float(np.sum(one.weighted(one.y) ** 2)) for one in models[0].terms
             if models[0].has_free_sigma]  # fmt: skip
    floor = max(sum(least), 1e-300)  # exact fits differ only by rounding
    deviances = np.array([
        m.count * math.log(max(m.f, floor) / m.count) if m.has_free_sigma else m.f / unit
        for m in models
    ])  # fmt: skip
    free = np.array([model.free for model in models])
    aic, bic = deviances + 2 * free, deviances + free * math.log(models[0].observations)
    weights = np.exp((aic.min() - aic) / 2)
    columns = np.array([aic, bic, aic - aic.min(), bic - bic.min(), weights / weights.sum()])
    return tuple(
        Score(name, all(fit.success for fit in m.parts), m.free, m.f, m.dof, *figures)
        for name, m, figures in zip(names, models, columns.T.tolist(), strict=True)
    )


def _nested_pairs(
    models: Sequence[_Model], nested: Callable[[int, int], Nesting | None]
) -> Iterator[tuple[int, int, Nesting]]:
    """Each model with the largest of those that it includes."""
    largest_first = sorted(range(len(models)), key=lambda i: -models[i].free)
    for j, full in enumerate(models):
        if full.scaled and full.dof <= 0:
            continue
        size = 0
        for i in largest_first:
            is_smaller = size <= models[i].free < full.free and models[i].priors == full.priors
            if is_smaller and (standing := nested(i, j)):
                size = models[i].free
                yield i, j, standing


def _test(i: int, j: int, models: Sequence[_Model], standing: Nesting) -> Test:
    from scipy.special import chdtrc, fdtrc

    simple, full = models[i], models[j]
    gain, extra = max(simple.f - full.f, 0.0), full.free - simple.free
    unit = max(full.f / full.dof if full.has_free_sigma else full.unit, 1e-300)
    statistic = min(gain / unit / (extra if full.scaled else 1), 1e300)
    p = fdtrc(extra, full.dof, statistic) if full.scaled else chdtrc(extra, statistic)
    kind = "F" if full.scaled else "likelihood ratio"
    return Test(i + 1, j + 1, kind, statistic, extra, float(p), standing == "regular")


def _notes(models: Sequence[_Model]) -> Iterator[str]:
    first = models[0]
    if first.likelihood.is_robust or (first.scaled and not first.has_free_sigma):
        title = first.likelihood.title
        yield f"the {title}, on the scale of the errors, stands in for a likelihood"
    if first.has_free_sigma and any(len(model.parts) > 1 for model in models):
        yield "for all the groups together, the scatter is taken to be the same in each"


def _doubts(models: Sequence[_Model], scores: Sequence[Score]) -> Iterator[str]:
    for k, model in enumerate(models, 1):
        if failed := [fit for fit in model.parts if not fit.success]:
            where = f" in {len(failed):,} of the groups" * (len(model.parts) > 1)
            yield f"model {k} did not converge{where}: {failed[0].message}"
    if any(model.priors != models[0].priors for model in models):
        yield "the models have different priors, whose terms count in their criteria as data do"
    best = int(np.argmin([score.aic for score in scores]))
    if (p := models[best].parts[0].p_value) is not None and p < _POOR and not models[0].scaled:
        yield (
            f"even model {best + 1} fits poorly (p = {_p(p)}); if sigma is too small, every "
            "difference is exaggerated, and scaled errors (--scale) allow for that"
        )
    # Hurvich and Tsai's AICc, where an estimated σ is one more parameter.
    sizes = [(m.free + m.has_free_sigma, m.dof - m.has_free_sigma - 1) for m in models]
    extra = [2 * k * (k + 1) / left if left > 0 else math.inf for k, left in sizes]
    corrected = int(np.argmin(np.add([score.aic for score in scores], extra)))
    if corrected != best and models[0].has_free_sigma:
        yield (
            "with so few rows AIC favours many parameters; corrected for that (AICc), it prefers "
            f"model {corrected + 1}"
        )
