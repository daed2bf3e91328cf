"""Commands that read data, fit a model to them and report the fit.

The fitting code is imported when first used, so that other sessions start without it.
"""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from merlin import files
from merlin.analysis.levels import probability
from merlin.engine.result import Calls, Result, Status
from merlin.engine.table import listing
from merlin.errors import MerlinError
from merlin.fitting.spec import FitSpec, data_panel, options_of
from merlin.objectives.formula.quantities import written_out
from merlin.objectives.formula.syntax import renamed
from merlin.plots import export
from merlin.reports.lines import Line
from merlin.reports.report import lines_of
from merlin.shell.core.context import Context
from merlin.shell.core.problems import builder
from merlin.shell.language.call import Call, number
from merlin.shell.language.registry import command
from merlin.shell.language.selection import select_one
from merlin.shell.output.replies import Reply
from merlin.shell.session import Session

if TYPE_CHECKING:
    from merlin.fitting.progress import Progress
    from merlin.fitting.results.groups import Fits
    from merlin.fitting.results.outcome import Fit
    from merlin.shell.core.fit_setup import Setup

TOPIC = "Fitting"
_RESULTS = ("success", "status", "message", "chisq", "dof", "rows", "aic")


@builder("fit", runs_code=False)
def _read_again(session: Context, details: Mapping[str, Any]) -> None:
    from merlin.shell.core import fits

    fits.rebuild(session, details, runs_code=False)


@builder("python fit", runs_code=True)
def _load_again(session: Context, details: Mapping[str, Any]) -> None:
    from merlin.shell.core import fits

    fits.rebuild(session, details, runs_code=True)


@command(usage="[FILE ...]", panel=data_panel(), results=("rows",), topic=TOPIC)
def data(session: Session, call: Call) -> Reply:
    """Read the data to fit, or change how they are used."""
    from merlin.fitting.reading import column_names
    from merlin.fitting.results.description import Description
    from merlin.fitting.results.groups import data_lines
    from merlin.shell.core import fits

    old = fits.setup_of(session)
    setup = _changed(old, call)
    if old is None or old.misfit is None:
        names = column_names(setup.spec)
        lines = [line for one in setup.datasets for line in lines_of(Description(one, names))]
        session.change(
            fit=replace(setup, shown=frozenset(line.gist or line.text for line in lines))
        )
        return Reply(*lines, rows=sum(map(len, setup.datasets)))
    misfit = old.misfit
    if setup is not old:
        try:
            misfit = fits.build_misfit(
                replace(setup, models=old.models), misfit.parameters.stems.values()
            )
        except MerlinError as error:
            if not call.words:
                raise
            session.warn(f"the model is dropped, as it does not suit these data: {error}")
            session.change(workspace=None, origin=None, fit=setup)
            return data(session, replace(call, words=[], changes={}))
        fits.move(session, replace(setup, models=old.models), old.misfit, misfit)
    return Reply(*data_lines(misfit, notes=True), rows=misfit.rows)


def _changed(old: "Setup | None", call: Call) -> "Setup":
    """New files begin with the default options; without files, the options add to the old."""
    from merlin.fitting.terms.assembly import check_options
    from merlin.shell.core.fit_setup import Setup

    of_model = FitSpec(define=old.spec.define, priors=old.spec.priors) if old else FitSpec()
    spec = old.spec if old and not call.words else of_model
    if "loss" in call.changes:
        trials = spec.trials if call.changes["loss"] == "binomial" else None
        spec = replace(spec, threshold=None, trials=trials)
    spec = replace(spec, **call.changes)
    check_options(spec)
    if call.words:
        return Setup.read(call.words, spec)
    if old is None:
        raise MerlinError("there are no data yet; give `data FILE`")
    if any(keyword in call.changes for keyword in options_of("reading") if keyword != "columns"):
        return Setup.read(old.paths, spec)
    return replace(old, spec=spec) if call.changes else old


@command(usage="FORMULA", topic=TOPIC)
def model(session: Session, call: Call) -> Reply:
    """Give the formula, or FILE.py:FUNCTION, to fit to the data, and find starts for it."""
    from merlin.fitting.models.languages import models_in
    from merlin.fitting.results.groups import data_lines
    from merlin.fitting.starts.strategy import Strategy
    from merlin.shell.core import fits

    setup = fits.setup_of(session)
    if setup is None:
        raise MerlinError("a model needs data: give `data FILE` first, or use `function`")
    dropped = fits.settings_of(session)
    spec = replace(setup.spec, define=session.state.definitions or None, priors=None)
    setup = replace(setup, spec=spec, models=tuple(models_in(call.text)))
    misfit = fits.build_misfit(setup)
    fits.install(session, setup, misfit)
    if dropped:
        session.warn(f"a new model begins afresh, so this is dropped: {'; '.join(dropped)}")
    own = misfit.parameters.by_label(
        {n: x for one in misfit.terms for n, x in one.model.starts.items()}
    )
    unknown = session.table.free & [name not in own for name in misfit.names]
    with _working(session) as progress:
        Strategy(misfit, session.workspace, progress=progress).find_starts(unknown)
    starts = [f"{name}={x:.6g}" for name, x in zip(misfit.names, session.x, strict=True)]
    lines = fits.unseen(session, data_lines(misfit, notes=True))
    return Reply(*lines, f"starts: {listing(starts, 30)}")


@command(usage="[FORMULA]", topic=TOPIC)
def prior(session: Session, call: Call) -> str | None:
    """Add what is known of a parameter from elsewhere, as a value and its error, or list that."""
    from merlin.fitting.terms.priors import read_priors
    from merlin.shell.core import fits

    misfit, setup = fits.require(session), fits.setup_of(session)
    assert setup is not None
    labels = dict(zip(misfit.names, session.table.labels, strict=True))
    if not call.words:
        lines = (
            f"{labels.get(n, n)} = {p.value:.10g} ± {p.error:.10g}"
            for n, p in misfit.priors.items()
        )
        return "\n".join(lines) or "There are no priors."
    head, sign, known = (part.strip() for part in call.text.rpartition("="))
    given = read_priors(call.text) if known or not (head and sign) else {}
    name, priors = head.strip("`"), read_priors(setup.spec.priors)
    quantities = fits.quantities_of(session)
    if name in quantities:
        formula = renamed(
            written_out(quantities[name], quantities), {v: k for k, v in labels.items()}
        )
        given = {key: one._replace(formula=formula) for key, one in given.items()}
    elif name in session.table.labels or name not in misfit.parameters.stems.values():
        name = misfit.names[select_one(session.table, name)]
    if not (priors.pop(name, None) or given):
        raise MerlinError(f"{head} has no prior of its own to remove")
    priors |= zip([name], given.values(), strict=False)
    setup = replace(
        setup, spec=replace(setup.spec, priors={n: p.stored for n, p in priors.items()})
    )
    fits.move(session, setup, misfit, fits.with_priors(misfit, setup.spec))
    return None


@command(panel="fit", results=_RESULTS, topic=TOPIC)
def fit(session: Session, call: Call) -> Reply:
    """Fit the model from the current point, and report."""
    from merlin.fitting.job import Plan
    from merlin.fitting.terms.choices import require_rows
    from merlin.shell.core import fits

    job, before = fits.job_of(session, bool(call["search"])), replace(session.calls)
    if not job.misfit.grouping:
        require_rows(job.misfit, job.workspace)
    with _working(session) as progress:
        outcome = job.run(Plan(seed=call["seed"]), progress)
        session.workspace.table = session.table.at(job.workspace.table.values)
    if job.interrupted:
        raise KeyboardInterrupt
    session.add_result(_as_run(job.results, _totals(outcome), session, session.calls - before))
    return _reported(outcome, briefly=not session.display.is_diverted)


def _as_run(
    runs: Sequence[Result], total: Mapping[str, Any], session: Session, calls: Calls
) -> Result:
    """The run that led to the fit, or those of all the groups as one, with the fit's verdict."""
    verdict: dict[str, Any] = {
        "success": total["success"],
        "status": Status(total["status"]),
        "message": total["message"],
    }
    if len(runs) == 1:
        return replace(runs[0], x=session.table.values, **verdict)
    counts: dict[str, Any] = {
        "nfev": calls.function,
        "njev": calls.jacobian,
        "nhev": 0,
        "nit": sum(run.nit for run in runs),
    }
    method = statistics.mode(run.method for run in runs)
    return Result(session.table.values, total["chisq"], **verdict, **counts, method=method)


@command(usage="[PAGE]", panel="report", results=_RESULTS, topic=TOPIC)
def report(session: Session, call: Call) -> Reply:
    """Report the fit at the current point, whatever led there, and write its tables or page."""
    from merlin.fitting.results.tables.formats import check_outputs
    from merlin.shell.core import fits

    run = session.current_result
    outcome = fits.outcome_of(session, run if run and not run.success else None)
    tables = {kind: path for kind, path in call.settings.items() if path is not None}
    level, pages = tables.pop("confidence", None), list(call.words)
    if level is not None and not (pages or "table" in tables):
        raise MerlinError("`confidence` adds intervals to a table or a page; name one")
    check_outputs([*map(files.user_path, [*pages, *tables.values()])], session.files_in_use)
    for page in pages:
        outcome.report(page, confidence=level)
    if tables:
        outcome.export(**tables, confidence=level)
    return _reported(outcome, *(f"Wrote {path}." for path in (*pages, *tables.values())))


@command(usage="READING ...", panel="invert", results=("x", "error"), topic=TOPIC)
def invert(session: Session, call: Call) -> Reply:
    """Find the x at which the fitted model gives each reading, with its error."""
    from merlin.fitting.results.outcome import calibration_of
    from merlin.shell.core import fits

    readings = [number(part) for word in call.words for part in word.split(",") if part]
    outcome, lines, found = fits.outcome_of(session), list[Line](), []
    level = call["confidence"] and probability(call["confidence"])
    for group, one in outcome.items() if isinstance(outcome, Mapping) else [("", outcome)]:
        calibration = calibration_of(one, readings)
        lines += [Line(group, "heading")] * bool(group) + list(calibration.lines(level))
        found.append(calibration.found)
    x, error = np.hstack(found)
    return Reply(*lines, x=x, error=error)


@command(usage="[FILE]", panel="plot", topic=TOPIC)
def plot(session: Session, call: Call) -> Reply:
    """Draw the data, the model with its confidence band, and the residuals."""
    from merlin.fitting.results.drawing.plot_options import PlotOptions
    from merlin.fitting.results.output import figure_of
    from merlin.shell.core import fits

    in_text = not (call.words or session.display.graphics)
    outcome, looks = fits.outcome_of(session), dict(call.settings)
    predictors = {name for one in fits.require(session).terms for name in one.model.columns}
    if looks["x"] is not None and looks["x"] not in predictors:  # x is short for xlabel too
        looks["xlabel"], looks["x"] = looks["x"], None
    figure = figure_of(outcome, PlotOptions.of(looks), in_text)
    if not call.words:
        return Reply(figure)
    export.save(figure, call.path())
    return Reply(f"Wrote {call.path()}.")


@contextmanager
def _working(session: Session) -> Iterator["Progress"]:
    """Show progress, and keep the point that the work has reached, however it ends."""
    from merlin.fitting.progress import Progress

    progress = Progress()
    try:
        with session.display.activity(progress.describe):
            yield progress
    finally:
        session.commit()


def _totals(outcome: "Fit | Fits") -> dict[str, Any]:
    """The figures of separate groups are added up, and the first that failed gives the verdict."""
    if not isinstance(outcome, Mapping):
        found = {name: getattr(outcome, name) for name in _RESULTS}
        return found | {
            "status": str(outcome.status),
            "aic": np.nan if outcome.aic is None else outcome.aic,
        }
    parts = [_totals(fit) for fit in ([outcome.joint] if outcome.joint else outcome.values())]
    found = min(parts, key=lambda part: part["success"])
    found |= {name: sum(part[name] for part in parts) for name in ("chisq", "dof", "rows", "aic")}
    if outcome.failures and found["success"]:
        message = f"not fitted: {listing(list(outcome.failures), 8)}"
        found |= {"success": False, "status": str(Status.UNDEFINED), "message": message}
    return found


def _reported(outcome: "Fit | Fits", *more: str, briefly: bool = False) -> Reply:
    """`briefly` leaves out what `data` and `model` have said of the file, but for the warnings."""
    lines = lines_of(outcome)
    if briefly:
        end = next((k for k, line in enumerate(lines) if not line.text), 0)
        lines[:end] = [line for line in lines[:end] if line.style in ("heading", "warning")]
    return Reply(*lines, *more, **_totals(outcome))
