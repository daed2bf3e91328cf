"""Makes a session's problem from its data and its model."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from merlin.engine.result import Result
from merlin.engine.table import Table, listing
from merlin.errors import MerlinError
from merlin.fitting import reading
from merlin.fitting.job import Job, misfit_for
from merlin.fitting.models.languages import python_model
from merlin.fitting.results.groups import Fits
from merlin.fitting.results.outcome import Fit
from merlin.fitting.spec import FitSpec, options_of
from merlin.fitting.terms.choices import (
    Choices,
    with_natural_bounds,
    without_natural_bounds,
    workspace_for,
)
from merlin.fitting.terms.misfit import Misfit
from merlin.fitting.terms.parameters import computable, constraint_under, names_in
from merlin.fitting.terms.priors import read_priors
from merlin.objectives.formula.syntax import all_renamed
from merlin.reports.lines import Line
from merlin.shell.core import annotations
from merlin.shell.core.context import Context
from merlin.shell.core.fit_setup import Setup, resolved
from merlin.shell.core.old_fits import as_it_was_read, is_format_1, with_its_columns
from merlin.shell.core.state import Annotations, Origin


def setup_of(session: Context) -> Setup | None:
    """The data outlast a change of problem, but the model does not."""
    setup, workspace = session.state.fit, session.state.workspace
    if setup is None or (workspace and annotations.base(session) is setup.problem):
        return setup
    return replace(setup, models=(), misfit=None, problem=None)


def misfit_of(session: Context) -> Misfit | None:
    setup = setup_of(session)
    return setup.misfit if setup else None


def require(session: Context) -> Misfit:
    misfit = misfit_of(session)
    if misfit is None:
        lacking = "`model FORMULA` gives one" if setup_of(session) else "give `data`, then `model`"
        raise MerlinError(f"there is no model to fit; {lacking}")
    return misfit


def build_misfit(setup: Setup, parameters: Iterable[str] = ()) -> Misfit:
    """The setup's models on its data, with its priors. The `parameters` are surely no columns."""
    misfit = misfit_for(setup.spec, setup.models, setup.datasets, list(parameters))
    return with_priors(misfit, setup.spec)


def with_priors(misfit: Misfit, spec: FitSpec) -> Misfit:
    given = Choices(priors=read_priors(spec.priors))
    return misfit.with_priors(given.under_labels(misfit.parameters).priors)


def install(session: Context, setup: Setup, misfit: Misfit, table: Table | None = None) -> None:
    """Make this fit the session's problem."""
    workspace, _ = workspace_for(misfit, Choices())
    kept = [*options_of("reading", "data"), "define", "priors"]  # the rest is in the table
    stored = {name: getattr(setup.spec, name) for name in kept}
    details = {
        "path": setup.paths[0],
        "paths": list(setup.paths),
        "digests": list(setup.digests),
        "options": {"block": None} | {name: one for name, one in stored.items() if one is not None},
        "matrices": list(resolved(reading.matrix_files(setup.spec))),
        "models": list(setup.models),
        "code": list(resolved(setup.code)),
        "parameters": sorted(set(misfit.parameters.stems.values())),
    }
    origin = Origin("python fit" if setup.code else "fit", "; ".join(setup.models), details)
    session.install(workspace.problem, table or workspace.table, origin)
    spec = FitSpec(**stored)
    session.change(fit=replace(setup, spec=spec, misfit=misfit, problem=workspace.problem))


def rebuild(session: Context, details: Mapping[str, Any], runs_code: bool) -> None:
    spec, parameters = FitSpec(**details["options"]), details["parameters"]
    for path in details.get("matrices", ()):  # a session has one at most
        spec = replace(spec, data_covariance=str(path))
    code = iter(details.get("code", ()))
    models = [
        f"{next(code)}:{own[1]}" if (own := python_model(m)) else m for m in details["models"]
    ]
    setup = replace(Setup.read(map(str, details["paths"]), spec), models=tuple(models))
    if setup.code and not runs_code:
        raise MerlinError("its model is a Python file, but it does not say so")
    saved = details.get("digests") or setup.digests
    for path, then, now in zip(setup.paths, saved, setup.digests, strict=True):
        if then != now:
            session.warn(f"{path} has changed since the fit was made; `fit` brings it up to date")
    if "digests" not in details:
        setup = with_its_columns(setup, parameters)
    if is_format_1(details):
        setup = as_it_was_read(setup, parameters, session.warn)
    install(session, setup, build_misfit(setup, parameters))


def quantities_of(session: Context) -> dict[str, str]:
    """The derived quantities, also under the one name that stands for a copy in each group."""
    derived, misfit = dict(annotations.of(session).derived), misfit_of(session)
    return misfit.parameters.ungrouped(derived) | derived if misfit else derived


def choices_of(session: Context, search: bool = False) -> Choices:
    """The session's table, ties and constraints. With `search`, free parameters have no start."""
    misfit, table, own = require(session), session.table, annotations.of(session)
    names, original = misfit.names, dict(zip(table.labels, misfit.names, strict=True))
    ties = all_renamed(own.ties, original)
    rows = list(zip(names, table.values.tolist(), table.free, strict=True))
    return Choices(
        {name: value for name, value, free in rows if not (search and free)},
        dict(zip(names, zip(table.lower, table.upper, strict=True), strict=True)),
        [name for name, _, free in rows if not free and name not in ties],
        ties,
        [constraint_under(text, original) for text in own.constraints],
        all_renamed(own.derived, original),
        domains={name: one for name, one in zip(names, table.domains, strict=True) if one},
    )


def job_of(session: Context, search: bool = False) -> Job:
    """The session's fit, from its point or, with `search`, from new starts."""
    misfit, own, workspace = require(session), annotations.of(session), session.workspace
    if not misfit.grouping:
        return Job(
            misfit,
            Choices(derived=own.derived),
            own.level,
            (workspace, workspace.table.free & search),
        )
    job = Job(misfit, choices_of(session, search), own.level)
    job.workspace.runner, job.workspace.calls = workspace.runner, workspace.calls
    return job


def settings_of(session: Context) -> list[str]:
    """In words, what the user has said of the present model's parameters."""
    if (misfit := misfit_of(session)) is None:
        return []
    own, table = annotations.of(session), without_natural_bounds(session.table, misfit)
    labels, is_bounded = np.array(table.labels), np.isfinite([table.lower, table.upper]).any(axis=0)
    found = {
        "the prior of": list(misfit.priors),
        "the bounds of": labels[is_bounded].tolist(),
        "the fixing of": [name for name in labels[table.fixed].tolist() if name not in own.ties],
        "the tie of": list(own.ties),
        "the derived": list(own.derived),
        "the constraint": list(own.constraints),
    }
    return [f"{words} {listing(names, 8)}" for words, names in found.items() if names]


def move(session: Context, setup: Setup, before: Misfit, after: Misfit) -> None:
    """Put the same model on other data or groups, with its table, ties and derived quantities."""
    own = annotations.of(session)
    if before.names != after.names and (before.grouping or after.grouping):
        annotations.apply(session, replace(own, ties={}))  # a tie that is lost leaves none fixed
        own = _regrouped(session, own, before, after)
    table = _carried_over(without_natural_bounds(session.table, before), before, after)
    install(session, setup, after, with_natural_bounds(table, after))
    annotations.apply(
        session, replace(own, constraints=_valid_constraints(session, own.constraints, after))
    )


def _valid_constraints(
    session: Context, constraints: Iterable[str], misfit: Misfit
) -> tuple[str, ...]:
    """The constraints for other data or groups, less those that name a parameter which is gone."""
    texts = misfit.parameters.constraints_for_each_group(constraints)
    if lost := [text for text in texts if not names_in(text) <= {*session.table.labels}]:
        session.warn(f"a constraint is dropped, as its parameters are gone: {listing(lost, 8)}")
    return tuple(text for text in texts if text not in lost)


def _regrouped(session: Context, own: Annotations, before: Misfit, after: Misfit) -> Annotations:
    original = dict(zip(session.table.labels, before.names, strict=True))
    ties, derived = (all_renamed(formulas, original) for formulas in (own.ties, own.derived))
    formulas = _for_groups(before, after, ties | derived)
    tied = _for_groups(before, after, ties)
    new_ties = {name: text for name, text in formulas.items() if name in after.parameters.stems}
    new_derived = {n: text for n, text in formulas.items() if n not in new_ties and n not in tied}
    kept = _for_groups(after, before, new_ties | new_derived)
    if lost := [name for name in ties | derived if name not in kept]:
        session.warn(f"the formula of {listing(lost, 8)} is dropped, as the groups have changed")
    return replace(own, ties=new_ties, derived=new_derived)


def _for_groups(before: Misfit, after: Misfit, formulas: Mapping[str, str]) -> dict[str, str]:
    """The formulas for other groups, less those that name a parameter which is gone."""
    copies = after.parameters.for_each_group(before.parameters.ungrouped(formulas))
    return computable(copies, after.names)


def _carried_over(old: Table, before: Misfit, after: Misfit) -> Table:
    """The table for the same model on other data: a_2 copies the row of a, or a that of a_1."""
    if before.names == after.names:
        return old
    stems = {
        stem: before.names.index(label) for label, stem in reversed(before.parameters.stems.items())
    }
    rows = np.array([
        before.names.index(name) if name in before.names else stems[after.parameters.stems[name]]
        for name in after.names
    ])  # fmt: skip
    columns = (old.fixed[rows], old.lower[rows], old.upper[rows], old.steps[rows])
    return Table(
        old.values[rows], after.names, *columns, domains=tuple(old.domains[i] for i in rows)
    )


def unseen(session: Context, lines: Iterable[Line]) -> list[Line]:
    """Those that `data` has not shown already. A file that takes the output gets them all."""
    setup = None if session.display.is_diverted else setup_of(session)
    return [line for line in lines if not (setup and (line.gist or line.text) in setup.shown)]


def outcome_of(session: Context, result: Result | None = None) -> Fit | Fits:
    """The fit at the session's point, with the verdict of the run that led there if given."""
    job = job_of(session)
    return job.conclude(None if job.misfit.grouping else result)
