"""The outcome of a fit by group: a fit for each, one table and one figure."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from merlin.analysis.levels import probability
from merlin.engine.problem import Runner
from merlin.engine.result import Status
from merlin.engine.table import listing
from merlin.errors import MerlinError, UserCodeError
from merlin.fitting.data.dataset import Omission, shown
from merlin.fitting.data.selection import Account
from merlin.fitting.progress import Progress
from merlin.fitting.results import report
from merlin.fitting.results.by_group import ByGroup, once_each
from merlin.fitting.results.curves import Curve
from merlin.fitting.results.estimates import Interval
from merlin.fitting.results.legends import distinct
from merlin.fitting.results.outcome import Fit, closing_lines, estimates_of
from merlin.fitting.results.output import Presentable, curves_of
from merlin.fitting.results.record import JSON_FORMAT
from merlin.fitting.results.sampled.request import Request, sample_groups
from merlin.fitting.results.sampled.samples import GroupSamples, Samples
from merlin.fitting.results.tables.contents import Outcome, Subject
from merlin.fitting.terms.misfit import Grouping, Misfit
from merlin.fitting.terms.term import Term
from merlin.numerics.arrays import Indices, Matrix, Vector
from merlin.reports.lines import Line, aligned, warning

_MOST_IN_JSON = 300  # parameters whose joint matrices are written; each group has its own anyway


class Fits(ByGroup[Fit], Presentable):
    """A `Fit` for each group, under the group's name. `print(fits)` gives the table.

    `failures` has the message for each group that could not be fitted at all. If the groups share
    parameters, `joint` is the one fit of them all; otherwise it is None.
    """

    def __init__(
        self, misfit: Misfit, outcomes: Mapping[str, Fit | str], joint: Fit | None = None
    ) -> None:
        assert misfit.grouping is not None
        self._misfit, self._grouping, self.joint = misfit, misfit.grouping, joint
        faults = {} if joint else {n: why for n, why in outcomes.items() if isinstance(why, str)}
        faults, names = {**faults, **misfit.grouping.refused}, misfit.grouping.names
        fits: Any = outcomes if joint else {n: outcomes[n] for n in names if n not in faults}
        super().__init__(fits, {name: faults[name] for name in names if name in faults})
        self.success = not faults and (
            bool(joint and joint.success) or all(fit.success for fit in self.values())
        )

    @cached_property
    def _all(self) -> dict[str, Fit | str]:
        return {name: self.failures.get(name) or self[name] for name in self._grouping.names}

    def _lines(self) -> Iterator[Line]:
        return group_report(self)

    def as_dict(self) -> dict[str, Any]:
        """What `merlin fit --by --json` prints: a list `fits`, each with its `group`."""
        fits = [
            {"group": name, "success": False, "error": fit}
            if isinstance(fit, str)
            else {"group": name} | fit.as_dict()
            for name, fit in self._all.items()
        ]
        joint = self.joint
        if joint and len(joint.values) > _MOST_IN_JSON:
            omitted: dict[str, Any] = {"covariance": None, "correlation": None}
            joint = replace(joint, **omitted)
        whole = joint.as_dict() if joint else {"format": JSON_FORMAT}
        return whole | {"success": self.success, "by": self._grouping.by, "fits": fits}

    def confidence(self, *names: str, level: float | str | None = None) -> report.GroupIntervals:
        """As `Fit.confidence`, for each group. One that did not converge has none."""
        own, failures = {}, dict(self.failures)
        for group, fit in self.items():
            try:
                if not (fit.success or self.joint):  # each point of a profile would fail likewise
                    raise MerlinError(f"the fit did not converge: {fit.message}")
                own[group] = cast(report.Intervals, fit.confidence(*names, level=level))
            except UserCodeError:
                raise
            except MerlinError as error:
                failures[group] = str(error)
        if not own:
            raise MerlinError(next(iter(failures.values())))
        return report.GroupIntervals(own, failures)

    def invert(self, y: Any, **options: Any) -> dict[str, Any]:
        """As `Fit.invert`, for each group."""
        return {group: fit.invert(y, **options) for group, fit in self.items()}

    def _intervals(self, level: float | str) -> tuple[list[Line], list[Mapping[str, Interval]]]:
        found = self.confidence(level=level)
        lines = self.joint._intervals(level)[0] if self.joint else list(found._lines())
        return lines, [found.get(group, {}) for group in self._all]

    def _sample(self, request: Request, runner: Runner | None, progress: Progress) -> GroupSamples:
        if self.joint is None:
            samplers = {name: fit._sample for name, fit in self.items()}
            return sample_groups(samplers, request, runner, progress)
        joint = self.joint._sample(request, runner, progress)
        own = {name: joint.renamed(cast(_Share, fit)._labels) for name, fit in self.items()}
        return GroupSamples(own, {}, joint, joint.interrupted)

    def _curves(self) -> list[Curve]:
        found = []
        for name, fit in self.items():
            for curve in (own := curves_of(fit)):
                response = f": {curve.name}" * (len(own) > 1)
                curve.name, curve.legend = name, self._grouping.legend(name) + response
                found.append(curve)
        return found

    def _outcomes(self) -> tuple[Subject, list[Outcome]]:
        return Subject("group", self._grouping.heading), list(self._all.items())


@dataclass(frozen=True, eq=False, repr=False)
class _Share(Fit):
    """One group's part in a joint fit. `_labels` has the joint fit's name for each of its own."""

    _joint: Fit = field(kw_only=True)
    _member: int = field(kw_only=True)
    _labels: Mapping[str, str] = field(kw_only=True)

    def _lines(self) -> Iterator[Line]:
        indices = [self._estimates.index(label) for label in self._labels.values()]
        yield from report.term_lines(
            self._misfit.member(self._member, self._misfit.parameters.stems)
        )
        yield from report.parameter_lines(self._estimates, indices, self._misfit.folded)
        yield from closing_lines(self)

    @property
    def residuals(self) -> Vector:
        spans = self._misfit.for_residuals().spans
        return self._joint.residuals[spans[self._terms[0]].start : spans[self._terms[-1]].stop]

    @property
    def _terms(self) -> Sequence[int]:
        return self._misfit.parameters.members[self._member]

    def confidence(self, *names: str, level: float | str | None = None) -> dict[str, Interval]:
        names = names or self._unfixed
        labels = [self._labels.get(name, name) for name in names]
        found = self._joint.confidence(*labels, level=level)
        own = {name: found[label] for name, label in zip(names, labels, strict=True)}
        return report.Intervals(own, probability(level))

    def contour(self, first: str, second: str, *, level: float | str | None = None) -> Matrix:
        return self._joint.contour(*(self._labels.get(n, n) for n in (first, second)), level=level)

    def _sample(self, request: Request, runner: Runner | None, progress: Progress) -> Samples:
        return self._joint._sample(request, runner, progress).renamed(self._labels)


def samples_of(fit: Fit | Fits, request: Request, runner: Runner | None, progress: Progress) -> Any:
    return fit._sample(request, runner, progress)


class _Shares(Mapping[str, Fit]):
    """Each group's part in a joint fit, put together when it is first asked for."""

    def __init__(self, misfit: Misfit, joint: Fit) -> None:
        assert misfit.grouping is not None
        self._misfit, self._joint = misfit, joint
        self._places = {name: k for k, name in enumerate(misfit.grouping.fitted)}
        self._made: dict[str, Fit] = {}
        with np.errstate(all="ignore"):  # now, since a Python model may answer otherwise later
            self._chisqs = misfit.shares(estimates_of(joint).values)

    @cached_property
    def _names(self) -> list[dict[str, str]]:
        estimates = estimates_of(self._joint)
        where = self._misfit.parameters.owners(estimates.formulas)
        return self._misfit.parameters.plain_names({name: where[name] for name in estimates.names})

    def __getitem__(self, name: str) -> Fit:
        if name not in self._made:
            k = self._places[name]
            chisq = sum(self._chisqs[j] for j in self._misfit.parameters.members[k])
            self._made[name] = _share(self._misfit, self._joint, k, self._names[k], chisq)
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def from_joint(misfit: Misfit, joint: Fit) -> Fits:
    return Fits(misfit, _Shares(misfit, joint), joint)


def _share(misfit: Misfit, joint: Fit, k: int, names: Mapping[str, str], chisq: float) -> Fit:
    """Its degrees of freedom are its rows less the free parameters that it has to itself."""
    estimates = estimates_of(joint)
    parameters = misfit.parameters
    span = slice(parameters.members[k].start, parameters.members[k].stop)
    order = dict.fromkeys([*parameters.of_members[k], *names])
    labels = {names.get(label, label): label for label in order}
    places = [estimates.index(label) for label in order]
    own = (estimates.covariance.table.free & ~parameters.shared)[parameters.places_of(k)]
    dof = sum(one.size for one in misfit.terms[span]) - int(own.sum())
    flags = {name: joint.flags[label] for name, label in labels.items() if label in joint.flags}
    changes: dict[str, Any] = {
        "values": {name: joint.values[label] for name, label in labels.items()},
        "errors": {name: joint.errors[label] for name, label in labels.items()},
        "flags": flags,
        "chisq": chisq,
        "dof": dof,
        "rows": sum(len(one.y) for one in misfit.terms[span]),
        "reduced_chisq": misfit.likelihood.reduced(chisq, dof),
        "p_value": None,
        "aic": None,
        **estimates.deferred(places),
        "data": joint.data[span],
        "distributions": joint.distributions[span],
        "goodness": None,
        "columns": joint.columns[span],
        "priors": {name: joint.priors[n] for name, n in labels.items() if n in joint.priors},
        "steps": {name: joint.steps[n] for name, n in labels.items() if n in joint.steps},
    }
    determined = not any("undetermined" in marks for marks in flags.values())
    if joint.status == Status.SINGULAR and determined and estimates.covariance.is_at_minimum:
        message = "the joint fit is at a minimum, and only other groups are undetermined"
        changes |= {"success": True, "status": Status.F, "message": message}
    return _Share(**vars(joint) | changes, _joint=joint, _member=k, _labels=labels)


def group_report(fits: Fits) -> Iterator[Line]:
    misfit, joint = fits._misfit, fits.joint
    yield from data_lines(misfit)
    yield Line("")
    if joint:
        estimates = estimates_of(joint)
        where = misfit.parameters.owners(estimates.formulas)
        common = [i for i, name in enumerate(estimates.names) if len(where[name]) != 1]
        yield from report.parameter_lines(estimates, common, misfit.folded) if common else ()
        yield from [Line("")] * bool(common)
    shared = [name for name in misfit.names if misfit.parameters.stems[name] == name]
    yield from _table(fits, [*shared, *(misfit.parameters.stems[name] for name in misfit.folded)])
    yield Line("")
    if joint:
        yield from closing_lines(joint)
    elif fits:
        first = next(iter(fits.values()))
        basis = report.error_basis(first, estimates_of(first).covariance.level, misfit.likelihood)
        yield Line(f"each group is fitted on its own; {basis}")
        if misfit.priors:
            yield Line(f"with priors of {listing(list(misfit.priors), 12)}")
        good = sum(fit.success for fit in fits.values())
        count = f"{good:,} of {len(fits._all):,} groups converged"
        yield Line(count, "good" if fits.success else "warning")
    yield from _warnings(fits)


def data_lines(misfit: Misfit, notes: bool = False) -> Iterator[Line]:
    """The model, and what became of the rows, for all the groups at once."""
    if (grouping := misfit.grouping) is None:
        yield from report.term_lines(misfit, notes)
        return
    members = [[misfit.terms[j] for j in span] for span in misfit.parameters.members]
    for k, terms in enumerate(zip(*members, strict=True)):
        if not k or terms[0].title != members[0][k - 1].title:
            yield from report.title_lines(terms[0])
        yield from _response_lines(grouping, terms)
    if notes:
        yield from map(warning, dict.fromkeys(note for one in misfit.terms for note in one.notes))
        for name, why in grouping.refused.items():
            yield warning(f"{shown(name)} is left out: {why}")


def _response_lines(grouping: Grouping, terms: Sequence[Term]) -> Iterator[Line]:
    """`terms` has that of each group."""
    first, accounts = terms[0], defaultdict[str, dict[str, Account]](dict)
    for name, one in zip(grouping.fitted, terms, strict=True):
        accounts[one.account.source][grouping.legend(name)] = one.account
    for source, own in accounts.items():
        rows = sum(one.count for one in own.values())
        groups = f"{len(own):,} group{'s' * (len(own) > 1)}"
        yield Line(f"{shown(source, 200)}: {rows:,} rows used, in {groups} by {shown(grouping.by)}")
        yield from report.omission_lines(next(iter(own.values())), list(_merged(own)))
    roles = [role for role in first.roles if all(role in one.roles for one in terms)]
    varying = [f"{role.name} (each group's column)" for role in first.roles if role not in roles]
    yield Line(f"  data: {', '.join([*varying, *map(str, roles)])}")
    yield report.names_line(first)
    yield from report.scatter_lines(terms)


def _merged(accounts: Mapping[str, Account]) -> Iterator[Omission]:
    """Each reason once, with the groups that have it unless all do."""
    found = defaultdict[tuple[str, bool], dict[str, Indices]](dict)
    for name, account in accounts.items():
        for places, reason, suspect in account.left_out:
            before = found[reason, suspect].get(name)
            found[reason, suspect][name] = places if before is None else np.r_[before, places]
    for (reason, suspect), own in found.items():
        arrays = {id(places): places for places in own.values()}  # most are one for all groups
        which = f" ({listing(list(map(shown, own)), 6)})" * (len(own) < len(accounts))
        yield Omission(np.unique(np.concatenate([*arrays.values()])), reason + which, suspect)


def _table(fits: Fits, shared: list[str]) -> Iterator[Line]:
    every = (name for fit in fits.values() for name in fit.values if name not in shared)
    names = list(dict.fromkeys(every))
    heading = shown(fits._grouping.heading)
    rows = [[heading, *names, fits._misfit.likelihood.title, "rows", ""]]
    for group, fit in zip(distinct(list(fits._all), 40), fits._all.values(), strict=True):
        if isinstance(fit, str):
            rows.append([group, *[""] * (len(names) + 2), "not fitted"])
            continue
        cells = [report.estimate_text(fit, name) for name in names]
        verdict = "" if fit.success else "not converged"
        rows.append([group, *cells, f"{fit.chisq:.5g}", f"{fit.rows:,}", verdict])
    texts = aligned(rows, "<" + ">" * (len(names) + 2) + "<")
    yield Line(texts[0], "heading", True)
    for row, text in zip(rows[1:], texts[1:], strict=True):
        yield Line(text, "warning" if row[-1] else "", True)


def _warnings(fits: Fits) -> Iterator[Line]:
    def texts(fit: Fit | str) -> list[str]:
        if isinstance(fit, str):
            return [fit]
        verdict = [] if fit.success else [f"not converged: {fit.message}"]
        return [] if fits.joint else [*verdict, *fit.warnings]

    legends = distinct([fits._grouping.legend(name) for name in fits._all], 40)
    return map(warning, once_each(dict(zip(legends, map(texts, fits._all.values()), strict=True))))
