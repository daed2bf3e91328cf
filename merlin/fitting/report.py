"""The words and tables in which a fit, its errors and its intervals are reported."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

from merlin.fitting.data.dataset import shown
from merlin.fitting.data.selection import Account
from merlin.fitting.estimates import Estimates, Interval
from merlin.fitting.rounding import rounded

if TYPE_CHECKING:
    from merlin.fitting.outcome import Fit

_ENDINGS = {
    "margin": "stops at a margin",
    "unbounded": "is unbounded",
    "undefined": "stops where f is undefined",
    "unsure": "is unsure, as a minimization failed",
}


class Line(NamedTuple):
    """A line of a report. One that is `tabular` must not be folded."""

    text: str
    style: Literal["", "good", "warning", "heading", "faint"] = ""
    tabular: bool = False


def account_lines(account: Account) -> Iterator[Line]:
    rows = f"{account.count:,} row{'s' * (account.count > 1)}"
    where = f"{account.noun}{'s' * (account.count > 1)} {account.used}"
    yield Line(f"{shown(account.source, 200)}: {rows} used ({where})")
    for places, reason, suspect in account.left_out:
        count = f" ({len(places):,})" if len(places) > 3 else ""
        yield Line(
            f"  left out {account.where(places)}{count}: {reason}",
            "warning" if suspect else "faint",
        )


def parameter_lines(estimates: Estimates, indices: Sequence[int] | None = None) -> list[Line]:
    rows = []
    for i in range(len(estimates.names)) if indices is None else indices:
        name, error = estimates.names[i], float(estimates.errors[i])
        flags = estimates.flags.get(name, ())
        value, spread = rounded(float(estimates.values[i]), error)
        spread = "" if "fixed" in flags or math.isnan(error) else f"± {spread}"
        rows.append((name, value, spread, ", ".join(_remark(estimates, i, flag) for flag in flags)))
    troubled = {"margin", "undetermined", "correlated"}
    return [
        Line(text, "warning" if troubled & set(estimates.flags.get(row[0], ())) else "", True)
        for row, text in zip(rows, _aligned(rows, "<><<"), strict=True)
    ]


def _remark(estimates: Estimates, i: int, flag: str) -> str:
    if flag in ("tied", "derived"):
        return f"{flag}: {shown(estimates.formulas[estimates.names[i]])}"
    if flag == "margin":
        table, value = estimates.covariance.table, estimates.values[i]
        side = "lower" if value - table.lower[i] < table.upper[i] - value else "upper"
        return f"on its {side} margin"
    return flag


def interval_lines(intervals: Mapping[str, Interval], probability: float) -> list[Line]:
    rows = [("", "value", "parabolic", "profile", "")]
    for name, interval in intervals.items():
        ends = [*(interval.parabolic or ()), *(interval.profile or ())]
        gaps = [
            abs(end - interval.value) for end in ends if 0 < abs(end - interval.value) < math.inf
        ]
        value, *words, _ = rounded(interval.value, min(gaps, default=0.0) / 10, *ends)
        parabolic = "[{}, {}]".format(*words[:2]) if interval.parabolic else "-"
        profile = "[{}, {}]".format(*words[-2:]) if interval.profile else "-"
        rows.append((name, value, parabolic, profile, _endings(interval)))
    table = [Line(text, tabular=True) for text in _aligned(rows, "<>>><")]
    return [Line(f"{percent(probability)} confidence intervals", "heading"), *table]


def _endings(interval: Interval) -> str:
    lower, upper = (_ENDINGS.get(ending) for ending in interval.endings or ("", ""))
    if lower == upper:
        return f"{lower} on both sides".removeprefix("is ") if lower else ""
    sides = (("below", lower), ("above", upper))
    return "; ".join(f"{words} {side}".removeprefix("is ") for side, words in sides if words)


def percent(probability: float) -> str:
    return f"{100 * probability:.{max(4, 2 - math.floor(math.log10(1 - probability)))}g}%"


def error_basis(fit: "Fit") -> str:
    if fit.scaled:
        basis = "reduced chi-square" if fit.loss == "squares" else "the scatter of the residuals"
        return f"errors are scaled by {basis}"
    if fit.loss == "poisson":
        return "errors come from the Poisson likelihood, unscaled"
    return (
        "errors use the given sigma, unscaled"
        if fit.weighted
        else "errors take sigma as 1, unscaled"
    )


def goodness_line(fit: "Fit", title: str) -> Line:
    figures = [f"{title} {fit.chisq:.8g} for {fit.dof:,} degree{'s' * (fit.dof != 1)} of freedom"]
    named = (
        ("reduced", fit.reduced_chisq, ".4g"),
        ("p", fit.p_value, ".2g"),
        ("AIC", fit.aic, ".6g"),
    )
    figures += [f"{name} {value:{form}}" for name, value, form in named if value is not None]
    return Line(", ".join(figures))


def _aligned(rows: Sequence[Sequence[str]], sides: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = (
        [f"{c:{s}{w}}" for c, s, w in zip(row, sides, widths, strict=True) if w] for row in rows
    )
    return [("  " + "  ".join(row)).replace("  ±", " ±").rstrip() for row in cells]
