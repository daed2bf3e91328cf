"""The words and tables in which a fit, its errors and its intervals are reported."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

from merlin.analysis.intervals import Region
from merlin.analysis.levels import ErrorLevel
from merlin.fitting.data.dataset import COMMENT, Omission, shown
from merlin.fitting.data.selection import Account
from merlin.fitting.likelihoods.likelihood import Likelihood
from merlin.fitting.results.by_group import ByGroup
from merlin.fitting.results.estimates import Estimates, Interval
from merlin.fitting.results.record import Record
from merlin.fitting.terms.misfit import Misfit
from merlin.fitting.terms.term import Term
from merlin.numerics.arrays import Matrix
from merlin.reports.lines import Line, aligned, table_lines, warning
from merlin.reports.report import Report
from merlin.reports.rounding import rounded

_MOST_COLUMNS = 30
_MOST_PRIORS = _MOST_CONSTRAINTS = 12
_SCATTER = {
    "sigma": "fitted errors: sigma = {}",
    "likelihood": "likelihood: {}",
    "sigma_x": "errors in x: {}, by orthogonal distance regression",
    "trials": "trials: {}",
    "weights": "errors in proportion to the {}",
    "covariance": "correlated errors: covariances from {}",
    "correlation": "correlated errors: sigma, with correlations from {}",
    "added_covariance": "correlated errors: sigma, plus covariances from {}",
}
_ENDINGS = {
    "margin": "stops at a bound",
    "constraint": "stops at a constraint",
    "extreme": "stops at its extreme value",
    "unbounded": "is unbounded",
    "undefined": "stops where f is undefined",
    "unsure": "is unsure, as a minimization failed",
}


def term_lines(misfit: Misfit, notes: bool = False) -> Iterator[Line]:
    """Of responses that share their model, columns and rows, only the first is described."""
    title = roles = account = None
    for one in misfit.terms:
        if one.title != title:
            title, account = one.title, None
            yield from title_lines(one)
        own_roles, own_account = (set(one.roles), one.parameters), [*account_lines(one.account)]
        if (own_roles, own_account) != (roles, account):
            yield from (account := own_account)
        if own_roles != roles:
            roles = own_roles
            yield Line(f"  data: {', '.join(map(str, one.roles))}")
            yield names_line(one)
        yield from scatter_lines([one])
        yield from (warning(note) for note in one.notes if notes)


def names_line(term: Term) -> Line:
    names = [name for name in term.parameters if name not in term.model.folded]
    return Line(f"  parameters: {shown(', '.join(names + _splines(term.model.folded)), 2000)}")


def _splines(folded: Collection[str]) -> list[str]:
    return [f"{len(folded):,} spline coefficients"] if folded else []


def title_lines(term: Term) -> Iterator[Line]:
    yield Line(term.title, "heading")
    yield from (Line(f"  where {definition}") for definition in term.definitions)


def scatter_lines(terms: Sequence[Term]) -> Iterator[Line]:
    """For one response, which has a term for each group."""
    for option, value in terms[0].scatter.items():
        yield Line("  " + _SCATTER[option].format(shown(value, 200)))
    if limits := [sides for one in terms if (sides := one.likelihood.sides()) is not None]:
        below, above = (sum(int((sides == side).sum()) for sides in limits) for side in (-1, 1))
        yield Line(f"  censored readings: {below:,} below a limit, {above:,} above")


def prior_lines(fit: Record) -> Iterator[Line]:
    for name, prior in list(fit.priors.items())[:_MOST_PRIORS]:
        known = f"{prior['value']:.10g} ± {prior['error']:.10g}"
        pull = round(prior["pull"], 2) + 0.0
        yield Line(f"prior {name} = {known}: the fit differs by {pull:+.2f} times that error")
    if len(fit.priors) > _MOST_PRIORS:
        yield Line(f"and {len(fit.priors) - _MOST_PRIORS:,} more priors")


def constraint_lines(fit: Record, title: str) -> Iterator[Line]:
    for row in fit.constraints[:_MOST_CONSTRAINTS]:
        text = f"constraint {row['number']}, {shown(row['text'], 200)}: {row['state']}"
        if row["state"] != "active":
            text += f", {'by' if row['slack'] < 0 else 'with a slack of'} {abs(row['slack']):.4g}"
        elif abs(row["multiplier"]) > 0:
            text += f"; {title} changes by {row['multiplier']:+.4g} for a unit rise of its limit"
        yield Line(text, "warning" if row["state"] == "broken" else "")
    if len(fit.constraints) > _MOST_CONSTRAINTS:
        yield Line(f"and {len(fit.constraints) - _MOST_CONSTRAINTS:,} more constraints")


def cautions(fit: Record) -> list[str]:
    """All that is wrong with a fit, for when its report is not shown."""
    suspect = [
        f"left out {where['count']} of the rows: {where['reason']}"
        for one in fit.data
        for where in one["left_out"]
        if where["suspect"]
    ]
    return [*suspect, *([] if fit.success else [f"not converged: {fit.message}"]), *fit.warnings]


def account_lines(account: Account, verb: str = "used") -> Iterator[Line]:
    rows = f"{account.count:,} row{'s' * (account.count > 1)}"
    where = f"{account.noun}{'s' * (account.count > 1)} {account.used}"
    source = shown(account.source, 200)
    yield Line(f"{source}: {rows} {verb} ({where})", gist=f"{source}: {rows} ({where})")
    yield from omission_lines(account, account.left_out)


def omission_lines(account: Account, omissions: Sequence[Omission]) -> Iterator[Line]:
    for places, reason, suspect in (one for one in omissions if one.reason != COMMENT):
        count = f" ({len(places):,})" if len(places) > 3 else ""
        text = f"left out {account.where(places)}{count}: {reason}"
        yield Line(f"  {text}", "warning" if suspect else "faint", gist=text)


def parameter_lines(
    estimates: Estimates, indices: Sequence[int] | None = None, folded: Collection[str] = ()
) -> list[Line]:
    rows, hidden = [], []
    for i in range(len(estimates.names)) if indices is None else indices:
        name, error = estimates.names[i], float(estimates.errors[i])
        flags = estimates.flags.get(name, ())
        if name in folded:
            hidden.append(name)
            continue
        value, spread = rounded(float(estimates.values[i]), error)
        spread = "" if "fixed" in flags or math.isnan(error) else f"± {spread}"
        if i < len(table := estimates.workspace.table):
            value = shown(table.word(i) or value)
        rows.append((name, value, spread, ", ".join(_remark(estimates, i, flag) for flag in flags)))
    troubled = {"margin", "undetermined", "correlated"}
    return [
        Line(text, "warning" if troubled & set(estimates.flags.get(row[0], ())) else "", True)
        for row, text in zip(rows, aligned(rows, "<><<"), strict=True)
    ] + [Line(f"and {text}, which --table lists", "faint") for text in _splines(hidden)]


def estimate_text(fit: Record, name: str) -> str:
    if name not in fit.values:
        return ""
    error, flags = fit.errors[name], fit.flags.get(name, ())
    value, spread = rounded(fit.values[name], math.nan if error is None else error)
    if error is None or "fixed" in flags:
        return f"{value} ({flags[-1]})" if flags else value
    return f"{value} ± {spread}"


def _remark(estimates: Estimates, i: int, flag: str) -> str:
    if flag in ("tied", "derived"):
        return f"{flag}: {shown(estimates.formulas[estimates.names[i]])}"
    if flag == "step":
        lower, upper = estimates.steps[i]
        digits = 3 + math.ceil(math.log10(max(-lower, upper) / (upper - lower)))
        return f"a step, between {lower:.{digits}g} and {upper:.{digits}g}"
    if flag == "margin":
        table, value = estimates.covariance.table, estimates.values[i]
        side = "lower" if value - table.lower[i] < table.upper[i] - value else "upper"
        return f"on its {side} bound"
    return flag


def matrix_lines(estimates: Estimates, indices: Sequence[int] | None, width: int) -> list[Line]:
    """The covariance and the correlations of those quantities that have errors."""
    chosen = range(len(estimates.names)) if indices is None else indices
    chosen = [i for i in chosen if estimates.errors[i] > 0]
    if len(chosen) > _MOST_COLUMNS:
        return [Line(f"name at most {_MOST_COLUMNS} parameters to see their matrices", "faint")]
    names = [estimates.names[i] for i in chosen]
    covariance, correlation = estimates.matrices(chosen)
    lines = _triangle("covariance", names, covariance, ".5g", width)
    if len(chosen) > 1:
        lines += _triangle("correlation", names, correlation, ".4f", width)
    return lines


def _triangle(title: str, names: list[str], matrix: Matrix, form: str, width: int) -> list[Line]:
    """The lower triangle, in as many strips as the width needs."""
    cells = [[format(x + 0.0, form) for x in row[: k + 1]] for k, row in enumerate(matrix)]
    widest = max((len(cell) for row in [names, *cells] for cell in row), default=1)
    across = max((width - max(map(len, [title, *names])) - 2) // (widest + 2), 1)
    lines = []
    for first in range(0, len(names), across):
        strip = slice(first, first + across)
        rows = [[title, *names[strip]]]
        rows += [[names[k], *cells[k][strip]] for k in range(first, len(names))]
        rows = [row + [""] * (len(rows[0]) - len(row)) for row in rows]
        lines += [Line(""), *table_lines(rows, "<" + ">" * (len(rows[0]) - 1))]
    return lines


def region_remarks(region: Region) -> list[str]:
    return [
        f"the outline {words} in {count} of its {len(region.endings)} directions"
        for ending, words in _ENDINGS.items()
        if (count := sum(one == ending for one in region.endings))
    ]


class Intervals(Report, dict[str, Interval]):
    """A dictionary of intervals by name, which prints as a table."""

    def __init__(self, intervals: Mapping[str, Interval], probability: float) -> None:
        super().__init__(intervals)
        self._probability = probability

    def _lines(self) -> list[Line]:
        return interval_lines(self, self._probability)


class GroupIntervals(ByGroup[Intervals]):
    def _lines(self) -> Iterator[Line]:
        for k, (group, intervals) in enumerate(self.items()):
            yield from [Line("")] * bool(k) + [Line(shown(group), "heading"), *intervals._lines()]
        for group, why in self.failures.items():
            yield warning(f"{shown(group)}: no intervals: {why}")


def interval_lines(intervals: Mapping[str, Interval], probability: float) -> list[Line]:
    rows = [("", "value", "parabolic", "profile", "")]
    for name, interval in intervals.items():
        ends = [*(interval.parabolic or ()), *(interval.profile or ())]
        gaps = [gap for end in ends if 0 < (gap := abs(end - interval.value)) < math.inf]
        value, *words, _ = rounded(interval.value, min(gaps, default=0.0) / 10, *ends)
        parabolic = "[{}, {}]".format(*words[:2]) if interval.parabolic else "-"
        profile = "[{}, {}]".format(*words[-2:]) if interval.profile else "-"
        rows.append((name, value, parabolic, profile, _endings(interval)))
    table = table_lines(rows, "<>>><")
    return [Line(f"{percent(probability)} confidence intervals", "heading"), *table]


def _endings(interval: Interval) -> str:
    lower, upper = (_ENDINGS.get(ending) for ending in interval.endings or ("", ""))
    if lower == upper:
        return f"{lower} on both sides".removeprefix("is ") if lower else ""
    sides = (("below", lower), ("above", upper))
    return "; ".join(f"{words} {side}".removeprefix("is ") for side, words in sides if words)


def percent(probability: float) -> str:
    return f"{100 * probability:.{max(4, 2 - math.floor(math.log10(1 - probability)))}g}%"


def level_basis(level: ErrorLevel) -> str:
    if level.dof is None:
        return f"a standard error is the distance over which f rises by {level.unit:g}"
    return f"errors are scaled by the scatter of the residuals (variance {level.unit:.4g})"


def error_basis(fit: Record, level: ErrorLevel, likelihood: Likelihood) -> str:
    if not fit.scaled and level.unit != 1:
        return "no errors were found" if math.isnan(level.unit) else level_basis(level)
    if fit.scaled:
        basis = "reduced chi-square" if likelihood.is_chi_square else "the scatter of the residuals"
        return f"errors are scaled by {basis}"
    if not likelihood.has_residuals:
        return "errors come from the curvature of the likelihood"
    if likelihood.family:
        return f"errors come from the {likelihood.family} likelihood, unscaled"
    basis = "use the given sigma" if fit.weighted else "take sigma as 1"
    if any(option in one for one in fit.data for option in ("covariance", "added_covariance")):
        basis = "use the given covariances"
    if any("weights" in one for one in fit.data):
        basis = "take sigma as the modulus"
    return f"errors {basis}, unscaled"


def component_lines(fit: Record) -> Iterator[Line]:
    """What each term of a distribution holds within the range, which its factor may not say."""
    for one in fit.distributions if len(fit.distributions) == 1 else ():
        rows = []
        for part in one["components"]:
            value, error = rounded(part["value"], part["error"] or math.nan)
            rows.append((shown(part["term"], 60), value, f"± {error}" if part["error"] else ""))
        if rows:
            yield Line(f"{'events' if one['extended'] else 'shares of the events'} in the range:")
            yield from (Line(text, verbatim=True) for text in aligned(rows, "<><"))


def _histogram_lines(fit: Record, title: str) -> Iterator[Line]:
    aic = "" if fit.aic is None else f", AIC {fit.aic:.8g}"
    yield Line(f"{title} {fit.chisq:.8g} for {fit.rows:,} event{'s' * (fit.rows > 1)}{aic}")
    if fit.goodness and fit.p_value is None:
        yield Line("goodness of fit: there are too few events or bins for a test")
    elif test := fit.goodness:
        freedom = f"{test['dof']:,} degree{'s' * (test['dof'] != 1)} of freedom"
        yield Line(
            f"goodness of fit: chi-square {test['chisq']:.5g} for {freedom} in "
            f"{test['bins']:,} bins, p {fit.p_value:.2g}"
        )


def _residual_deviation(fit: Record) -> float | None:
    """The scatter about the curve in the units of y, where the residuals are in those units."""
    has_error_model = fit.weighted or any(option in one for one in fit.data for option in _SCATTER)
    if fit.loss != "squares" or has_error_model or fit.priors or fit.reduced_chisq is None:
        return None
    return math.sqrt(fit.reduced_chisq)


def goodness_lines(fit: Record, title: str) -> Iterator[Line]:
    if fit.distributions:
        yield from _histogram_lines(fit, title)
        return
    yield Line(f"{title} {fit.chisq:.8g} for {fit.dof:,} degree{'s' * (fit.dof != 1)} of freedom")
    named = (
        (f"reduced {title}", fit.reduced_chisq, ".4g"),
        ("residual standard deviation", _residual_deviation(fit), ".4g"),
        ("p-value", fit.p_value, ".2g"),
        ("AIC", fit.aic, ".6g"),
    )
    figures = [f"{name} {value:{form}}" for name, value, form in named if value is not None]
    if figures:
        yield Line(", ".join(figures))
