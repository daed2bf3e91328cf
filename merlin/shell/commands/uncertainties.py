"""Commands for the errors of any minimum, and for tied and derived parameters.

The code behind them is imported when first used, so that other sessions start without it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from merlin.analysis.levels import probability
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.numerics.arrays import Mask
from merlin.numerics.linear.forms import MOST_FOR_SMALL
from merlin.objectives.formula.quantities import definition
from merlin.plots import export
from merlin.reports.lines import Line, warning
from merlin.shell.core import annotations
from merlin.shell.language.call import Call, choice, number
from merlin.shell.language.registry import command
from merlin.shell.language.selection import check_name, select, select_one
from merlin.shell.output.replies import Reply
from merlin.shell.session import Session

if TYPE_CHECKING:
    from merlin.analysis.covariance import Covariance
    from merlin.fitting.results.estimates import Estimates

TOPIC = "Uncertainties"

_MOST_RETURNED = 3000  # parameters whose matrices a script gets from `covariance`


@command(
    usage="[PARAMETER ...]",
    panel="covariance",
    results=("errors", "covariance", "correlation"),
    topic=TOPIC,
)
def covariance(session: Session, call: Call) -> Reply:
    """Show the parameters' errors, covariance and correlations."""
    from merlin.fitting.results import report

    estimates = _estimates(session, call.words)
    chosen = _chosen(session, estimates, call.words)
    if call["others"] == "held":
        estimates = _others_held(session, estimates, chosen)
    given = chosen if call.words else list(range(len(session.table)))
    matrix, correlation = (
        estimates.matrices(given) if len(given) <= _MOST_RETURNED else (None, None)
    )
    lines = [
        *report.parameter_lines(estimates, chosen),
        Line(report.level_basis(estimates.covariance.level)),
        *report.matrix_lines(estimates, chosen, session.display.width),
        *map(warning, estimates.warnings()),
    ]
    return Reply(
        *lines,
        errors=estimates.errors[given],
        covariance=matrix,
        correlation=correlation,
    )


@command(usage="[PARAMETER ...]", panel="confidence", results=("lower", "upper"), topic=TOPIC)
def confidence(session: Session, call: Call) -> Reply:
    """Show parabolic and profile confidence intervals."""
    from merlin.fitting.results import report

    level = probability(call["level"])
    estimates = _estimates(session, call.words)
    chosen = _chosen(session, estimates, call.words)
    intervals = estimates.intervals(chosen, level, profile=bool(call["profile"]))
    ends = [one.profile or one.parabolic or (math.nan, math.nan) for one in intervals.values()]
    lower, upper = np.array(ends).T
    basis = report.level_basis(estimates.covariance.level)
    return Reply(*report.interval_lines(intervals, level), basis, lower=lower, upper=upper)


@command(usage="PARAMETER PARAMETER [FILE]", panel="contour", results=("x", "y"), topic=TOPIC)
def contour(session: Session, call: Call) -> Reply:
    """Draw the joint confidence region of two parameters."""
    from merlin.fitting.results import report
    from merlin.fitting.results.drawing import figures

    level = probability(call["level"])
    pair = [select_one(session.table, word) for word in call.words[:2]]
    if path := call.path(2) if call.words[2:] else None:
        export.check_format(path)
    estimates = _estimates(session, call.words[:2])
    region = estimates.region(pair, level, call["points"])
    figure = figures.region_figure(estimates, pair, region, level)
    if path:
        export.save(figure, path)
    remarks = [Line(remark, "warning") for remark in report.region_remarks(region)]
    x, y = region.outline.T
    return Reply(f"Wrote {path}." if path else figure, *remarks, x=x, y=y)


@command(usage="[LEVEL]", topic=TOPIC)
def errorlevel(session: Session, call: Call) -> str | None:
    """Set the rise of f that marks one standard error, or show it."""
    own = annotations.of(session)
    if not call.words:
        return f"The error level is {own.level}."
    word = call.words[0]
    level = choice(word, ("auto", "scaled")) if word.isalpha() else number(word)
    if not isinstance(level, str) and level <= 0:
        raise MerlinError("the error level must be positive")
    if level == "scaled" and session.workspace.problem.residuals is None:
        raise MerlinError("only a sum of squares has a reduced chi-square to scale by")
    annotations.apply(session, replace(own, level=level))
    return None


@command(usage="[FORMULA]", topic=TOPIC)
def tie(session: Session, call: Call) -> str | None:
    """Make a parameter follow a formula of the others, or list the ties."""
    own = annotations.of(session)
    if not call.words:
        return _listed(own.ties) or "There are no ties."
    table, given = session.table, _formulas(session, call)
    new = {table.label(select_one(table, name)): formula for name, formula in given.items()}
    annotations.apply(session, replace(own, ties={**own.ties, **new}))
    return None


@command(usage="[FORMULA]", topic=TOPIC)
def derive(session: Session, call: Call) -> str | None:
    """Define a quantity to report with its propagated error, or list them."""
    own = annotations.of(session)
    if not call.words:
        return _listed(own.derived) or "There are no derived quantities."
    new = {check_name(name): formula for name, formula in _formulas(session, call).items()}
    annotations.apply(session, replace(own, derived={**own.derived, **new}))
    return None


@command(usage="PARAMETER ...", topic=TOPIC)
def untie(session: Session, call: Call) -> None:
    """Free tied parameters, or forget derived quantities."""
    own, table = annotations.of(session), session.table
    parameters = select(table, [word for word in call.words if word not in own.derived])
    names = {*call.words, *map(table.label, parameters)}
    if names.isdisjoint([*own.ties, *own.derived]):
        raise MerlinError(f"nothing is tied or derived among {call.text:.60}")
    ties, derived = (
        {name: text for name, text in formulas.items() if name not in names}
        for formulas in (own.ties, own.derived)
    )
    annotations.apply(session, replace(own, ties=ties, derived=derived))


def _formulas(session: Session, call: Call) -> dict[str, str]:
    """The formula by name; in a fit by group, one for each group that it concerns."""
    from merlin.shell.core import fits

    given = dict([definition(call.text, session.expand)])
    misfit = fits.misfit_of(session)
    return misfit.parameters.for_each_group(given) if misfit else given


def _listed(formulas: Mapping[str, str]) -> str:
    return "\n".join(f"{name} = {text}" for name, text in formulas.items())


def _estimates(session: Session, words: Sequence[str]) -> "Estimates":
    from merlin.fitting.results.estimates import Estimates

    workspace = session.workspace
    found = _covariance(session, workspace, _wanted(session, words))
    if not found.is_at_minimum:
        session.warn(
            "this point is not a minimum, so its errors are unreliable: a further step would "
            f"lower f by about {found.fall:.3g}. Minimize first"
        )
    return Estimates(workspace, found, annotations.of(session).derived)


def _others_held(session: Session, whole: "Estimates", chosen: Sequence[int]) -> "Estimates":
    from merlin.fitting.results.estimates import Estimates

    others = set(range(len(session.table))) - set(chosen)
    side = session.workspace.branch(session.table.with_fixed(others))
    found = _covariance(session, side).at_level(whole.covariance.level)
    return Estimates(side, found, annotations.of(session).derived)


def _wanted(session: Session, words: Sequence[str]) -> Mask | None:
    """The parameters on which the named quantities depend, if they are a few of very many."""
    from merlin.fitting.results.estimates import quantities_of

    if not words or len(session.table) <= MOST_FOR_SMALL:
        return None
    quantities = quantities_of(session.workspace, annotations.of(session).derived)
    wanted = np.zeros(len(session.table), bool)
    named = _named(session, quantities.names, words)
    wanted[quantities.sparse_jacobian(None)[named].indices] = True
    return wanted


def _covariance(session: Session, workspace: Workspace, wanted: Mask | None = None) -> "Covariance":
    """It may cost n² calls, so it is kept until something changes."""
    from merlin.analysis.covariance import covariance_at_level
    from merlin.fitting.terms.goodness import assess
    from merlin.shell.core import fits

    if not workspace.table.free.any():
        raise MerlinError("no parameter is free, so there are no errors")
    smooth = workspace.smooth()
    level, misfit = annotations.of(session).level, fits.misfit_of(session)
    known, key = workspace.derived.other, f"covariance {level} {workspace.modes}"
    if key not in known or known[key].known is not None:
        known[key] = (
            assess(misfit, workspace, level)[0]
            if misfit
            else covariance_at_level(smooth, level, wanted)
        )
    found: Covariance = known[key]
    return replace(found, table=smooth.table)


def _chosen(session: Session, estimates: "Estimates", words: Sequence[str]) -> list[int]:
    """By default, all but the fixed parameters."""
    names = estimates.names
    if not words:
        return [i for i, name in enumerate(names) if "fixed" not in estimates.flags.get(name, ())]
    return _named(session, names, words)


def _named(session: Session, names: Sequence[str], words: Sequence[str]) -> list[int]:
    extra = names[len(session.table) :]
    found = ([names.index(w)] if w in extra else select(session.table, [w]) for w in words)
    chosen = list(dict.fromkeys(index for indices in found for index in indices))
    if not chosen:
        raise MerlinError(f"{' '.join(words):.40} means no parameter")
    return chosen
