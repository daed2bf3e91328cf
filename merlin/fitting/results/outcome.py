"""The outcome of a fit: its figures, its report, and what can still be asked of it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from warnings import warn

import numpy as np

from merlin.analysis.active_set import workspace_standings
from merlin.analysis.covariance import Covariance
from merlin.analysis.levels import probability
from merlin.analysis.runaway import with_runaways
from merlin.engine.constraints import Standing
from merlin.engine.problem import Runner
from merlin.engine.result import Result, Status, Stop, verdict_line
from merlin.engine.table import listing
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.fitting.data.dataset import shown
from merlin.fitting.data.new_rows import predictor_values
from merlin.fitting.models.model import at_row
from merlin.fitting.progress import Progress
from merlin.fitting.results import report
from merlin.fitting.results.curves import Curve
from merlin.fitting.results.diagnosis import doubts
from merlin.fitting.results.distributions import findings
from merlin.fitting.results.distributions.curves import curve_for
from merlin.fitting.results.estimates import Estimates, Interval
from merlin.fitting.results.inversion import Calibration, Inversion, InversionInterval
from merlin.fitting.results.output import Presentable
from merlin.fitting.results.record import Record
from merlin.fitting.results.sampled.request import Request, sample
from merlin.fitting.results.sampled.samples import Samples
from merlin.fitting.results.tables.contents import Outcome, Subject
from merlin.fitting.terms import goodness
from merlin.fitting.terms.misfit import Misfit
from merlin.fitting.terms.term import Term
from merlin.numerics.arrays import Matrix, Vector
from merlin.reports.lines import Line, warning

_ENDED = Status.STALLED, Status.SINGULAR


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Record, Presentable):
    """A fitted model. `print(fit)` gives the report, and docs/fitting.md lists the fields."""

    _misfit: Misfit = field(kw_only=True)
    _estimates: Estimates = field(kw_only=True)

    def _lines(self) -> Iterator[Line]:
        yield from report.term_lines(self._misfit)
        yield Line("")
        yield from report.parameter_lines(self._estimates, folded=self._misfit.folded)
        yield Line("")
        yield from closing_lines(self)

    @property
    def words(self) -> dict[str, str]:
        """The word of each parameter that is a choice among words; `values` has its index."""
        return self._estimates.workspace.table.words

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | ({"words": self.words} if self.words else {})

    @property
    def residuals(self) -> Vector:
        """(data − model)/σ at each row that was used; for complex data, two to a row."""
        x = self._estimates.workspace.table.values
        return -np.concatenate([z for z, _ in self._misfit.for_residuals().deviations(x)])

    def predict(self, *columns: Any, errors: bool = False, dataset: int = 0) -> Any:
        """The model at these values of its predictors; with `errors`, its standard error too.

        Give them in the order of the report's `data:` line, or as one data frame or dictionary.
        """
        curve = self._curve(dataset)
        model = curve.term.model
        arrays = predictor_values(model.split(columns), model.columns, model.optional)
        shape, flat = arrays[0].shape if arrays else (), [array.ravel() for array in arrays]
        rows = math.prod(shape)
        values = curve.values(flat, rows).reshape(shape)[()]
        return (values, curve.errors(flat, rows).reshape(shape)[()]) if errors else values

    def invert(
        self,
        y: Any,
        *,
        sigma: Any = None,
        confidence: float | str | None = None,
        dataset: int = 0,
        **others: float,
    ) -> Inversion | InversionInterval:
        """The x at which the model gives the reading y, and its standard error: (x, error).

        The error includes the reading's own scatter, which is that of one row unless `sigma`
        gives it. With the level `confidence`, the result is (x, error, low, high). If the model
        has other predictors, give their values by name.
        """
        calibration = Calibration(self._curve(dataset), y, sigma, others)
        for text in calibration.warnings:
            warn(text, stacklevel=2)
        if confidence is None:
            return calibration.found
        return calibration.within(probability(confidence))

    @property
    def _terms(self) -> Sequence[int]:
        return range(len(self._misfit.terms))

    @property
    def _unfixed(self) -> tuple[str, ...]:
        return tuple(name for name in self.values if "fixed" not in self.flags.get(name, ()))

    def _curve(self, dataset: int) -> Curve:
        if dataset not in range(len(self._terms)):
            raise MerlinError(f"dataset must be from 0 to {len(self._terms) - 1}")
        return curve_for(self._misfit, self._estimates, self._terms[dataset], per_bin=False)

    def _intervals(self, level: float | str) -> tuple[list[Line], list[Mapping[str, Interval]]]:
        found = self.confidence(level=level)
        return report.interval_lines(found, probability(level)), [found]

    def confidence(self, *names: str, level: float | str | None = None) -> dict[str, Interval]:
        """Parabolic and profile intervals of these parameters, or of all. The default is 1σ."""
        estimates, names = self._estimates, names or self._unfixed
        places, chance = [estimates.index(name) for name in names], probability(level)
        return report.Intervals(estimates.intervals(places, chance), chance)

    def contour(self, first: str, second: str, *, level: float | str | None = None) -> Matrix:
        """The closed outline of two parameters' joint confidence region, a point in each row."""
        pair = [self._estimates.index(first), self._estimates.index(second)]
        return self._estimates.region(pair, probability(level), 48).outline

    def _sample(self, request: Request, runner: Runner | None, progress: Progress) -> Samples:
        return sample(self._misfit, self._estimates, request, runner, progress)

    def _curves(self) -> list[Curve]:
        names = _distinct_names([self._misfit.terms[k] for k in self._terms])
        own = zip(self._terms, names, strict=True)
        return [curve_for(self._misfit, self._estimates, k, name) for k, name in own]

    def _outcomes(self) -> tuple[Subject, list[Outcome]]:
        sources = dict.fromkeys(one["source"] for one in self.data)
        return Subject(), [(" + ".join(sources), self)]


def _distinct_names(terms: Sequence[Term]) -> list[str]:
    """The shortest description that tells the terms apart."""
    paths = [Path(one.account.source) for one in terms]
    for names in (
        [path.name for path in paths],
        [str(Path(*path.parts[-2:])) for path in paths],
        [one.labels[0] for one in terms],
        [one.title for one in terms],
    ):
        if len({shown(name, 60) for name in names}) == len(terms):
            return names
    return [f"{k}: {path.name}" for k, path in enumerate(paths, 1)]


def estimates_of(fit: Fit) -> Estimates:
    return fit._estimates


def calibration_of(fit: Fit, readings: Sequence[float]) -> Calibration:
    if len(fit._terms) > 1:
        raise MerlinError("to invert, the fit must have one curve, or one for each group")
    return Calibration(fit._curve(0), readings, None, {})


def misfit_of(fit: Fit) -> Misfit:
    return fit._misfit


def closing_lines(fit: Fit) -> Iterator[Line]:
    yield from report.component_lines(fit)
    yield from report.prior_lines(fit)
    yield from report.constraint_lines(fit, fit._misfit.likelihood.title)
    yield from report.goodness_lines(fit, fit._misfit.likelihood.title)
    yield Line(report.error_basis(fit, fit._estimates.covariance.level, fit._misfit.likelihood))
    yield from (Line(note, "faint") for note in fit.notes)
    is_plain = fit.success and fit.status in (Status.F, Status.X, Status.GRADIENT)
    verdict = Stop(fit.status, fit.message, fit.success)
    yield Line("converged", "good") if is_plain else verdict_line(verdict)
    yield from map(warning, fit.warnings)


def conclude(
    misfit: Misfit,
    workspace: Workspace,
    verdict: Result | Stop | None,
    level: float | str,
    derived: Mapping[str, str],
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    finds_errors: bool = True,
) -> Fit:
    """The fit at the workspace's point, with the verdict of the run that led there if known."""
    require_defined(misfit, workspace)
    if finds_errors:
        covariance, figures = goodness.assess(misfit, workspace, level)
    else:
        covariance, figures = goodness.without_errors(misfit, workspace)
    constraints = workspace_standings(workspace.smooth())
    if misfit.costly and verdict and verdict.status == Status.STALLED and covariance.is_at_minimum:
        verdict = None  # the last digits were not pursued, and make no difference
    is_falling = bool(verdict and verdict.status == Status.UNBOUNDED and not misfit.has_events)
    if finds_errors and (is_falling or _has_settled(verdict, covariance)):
        covariance, away = with_runaways(workspace.smooth(), covariance, is_falling)
        if away:
            names = listing([workspace.table.label(i) for i in away], 12)
            verdict = Stop(Status.SINGULAR, "") if is_falling else verdict
            advice = f"the fit is best with no finite value of {names}; fix or bound one"
            warnings = [*warnings, advice]
    workspace = workspace.branch()
    workspace.runner = None  # the fit outlives the workers
    estimates = Estimates(workspace, covariance, derived)
    verdict = _checked(verdict or _broken(constraints), estimates)
    if misfit.has_events:
        verdict = findings.checked(misfit, estimates, verdict)
    cautions = [*(note for one in misfit.terms for note in one.notes), *warnings]
    if finds_errors:
        cautions += [*estimates.warnings(), *doubts(misfit, estimates, figures)]
    errors = [error if math.isfinite(error) else None for error in estimates.errors.tolist()]
    return Fit(
        success=verdict.success,
        status=verdict.status,
        message=verdict.message,
        values=dict(zip(estimates.names, estimates.values.tolist(), strict=True)),
        errors=dict(zip(estimates.names, errors, strict=True)),
        flags=estimates.flags,
        chisq=figures.chisq,
        dof=figures.dof,
        rows=misfit.rows,
        reduced_chisq=misfit.likelihood.reduced(figures.chisq, figures.dof),
        p_value=figures.p_value,
        aic=figures.aic,
        loss=misfit.likelihood.name,
        weighted=misfit.likelihood.is_weighted,
        scaled=figures.scaled,
        **estimates.deferred(),
        data=tuple(_described(one) for one in misfit.terms),
        columns=tuple({r.name: r.as_dict() for r in one.roles} for one in misfit.terms),
        steps={estimates.names[i]: (gap.lower, gap.upper) for i, gap in estimates.steps.items()},
        priors=dict(_priors(misfit, estimates)),
        constraints=tuple(row._asdict() for row in constraints),
        distributions=tuple(findings.described(misfit, estimates)),
        goodness=figures.histogram._asdict() if figures.histogram else None,
        notes=tuple(notes),
        warnings=tuple(dict.fromkeys(cautions)),
        _misfit=misfit,
        _estimates=estimates,
    )


def _priors(misfit: Misfit, estimates: Estimates) -> Iterator[tuple[str, dict[str, float]]]:
    """Under the table's names, since a session may have renamed a parameter."""
    pulls = misfit.prior_terms.pulls(estimates.workspace.table.values).tolist()
    for (name, prior), pull in zip(misfit.priors.items(), pulls, strict=True):
        label = name if (i := misfit.parameters.index.get(name)) is None else estimates.names[i]
        yield label, {"value": prior.value, "error": prior.error, "pull": pull}


def _has_settled(verdict: Result | Stop | None, covariance: Covariance) -> bool:
    """Whether f has all but stopped falling."""
    has_ended = bool(verdict and (verdict.success or verdict.status in _ENDED))
    return covariance.is_at_minimum or has_ended


def _described(one: Term) -> dict[str, Any]:
    definitions = {"definitions": one.definitions} if one.definitions else {}
    censored = {} if one.likelihood.sides() is None else {"censored": one.censored}
    return {"model": one.title} | definitions | censored | one.scatter | one.account.as_dict()


def require_defined(misfit: Misfit, workspace: Workspace) -> None:
    """Refuse a point at which the model has no value, and say at which row."""
    if not math.isnan(workspace.value()):
        return
    x = workspace.table.values
    point = ", ".join(f"{name}={x[i]:.6g}" for i, name in enumerate(misfit.names[:12]))
    if misfit.has_events:
        raise MerlinError(findings.why_undefined(misfit, x, point))
    for one, own in misfit.each(x):
        with np.errstate(all="ignore"):
            values = one.trials(own[np.newaxis])[0]
            if one.likelihood.is_rowwise and one.likelihood.family:
                z = one.residuals(one.weighted(values - one.y))[0]
            elif one.likelihood.has_residuals or not np.isfinite(values).all():
                z = np.abs(values - one.y)
            else:
                z = one.sizes(one.deviations(own))
            wrong = np.flatnonzero(~np.isfinite(z))
        if len(wrong):
            row = at_row(one.model, one.predictors, wrong[0]) or "the top"
            cause = one.model.why_undefined(one.own(own), one.predictors)
            fault = one.likelihood.fault if np.isfinite(values[wrong[0]]) else "has no value"
            raise MerlinError(
                f"with {point}, the model {fault} at {len(wrong):,} of the rows of "
                f"{one.account.source}, first at {row}{f': {cause}' * bool(cause)}; "
                "give other starts, or leave those rows out"
            )
    raise MerlinError(f"with {point}, the misfit is too large for a number; rescale the data")


def _checked(run: Result | Stop | None, estimates: Estimates) -> Stop:
    """A claim of success stands only if the fit has one answer."""
    verdict = Stop(run.status, run.message, run.success) if run else _judged(estimates.covariance)
    flat = [name for name in estimates.flagged("undetermined") if name not in estimates.formulas]
    if flat and (verdict.success or (run and run.status in _ENDED)):
        return Stop(Status.SINGULAR, f"the data do not determine {listing(flat, 12)}")
    return verdict


def _broken(constraints: Sequence[Standing]) -> Stop | None:
    if broken := [row.text for row in constraints if row.state == "broken"]:
        return Stop(Status.INFEASIBLE, f"this point breaks {listing(broken, 4)}; run `fit`")
    return None


def _judged(covariance: Covariance) -> Stop:
    message = f"a further (Gauss-Newton) step would lower the misfit by {covariance.fall:.2g}"
    if covariance.is_at_minimum:
        return Stop(Status.F, message, success=True)
    return Stop(Status.STALLED, f"{message}; run `fit` or a minimizer")
