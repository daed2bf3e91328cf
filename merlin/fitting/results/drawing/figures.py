"""Figures of a fit and of a confidence region."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from merlin.analysis.intervals import Region
from merlin.analysis.levels import probability
from merlin.fitting.data.dataset import shown
from merlin.fitting.results.curves import Curve
from merlin.fitting.results.drawing.plot_options import PlotOptions
from merlin.fitting.results.estimates import Estimates
from merlin.fitting.results.legends import distinct
from merlin.fitting.results.report import percent
from merlin.numerics.arrays import Vector
from merlin.plots.figure import Axes, Band, Figure, Line, Mark, Points

_MOST_POINTS = 200_000
_MOST_COLOURS = 8  # groups in one frame, unless asked
_MOST_WITH_RESIDUALS = 12  # panels
MOST_PANELS = 120
_ALIKE = 10.0  # the largest panel's size over that of most, for them to share a y axis
_LOG_X, _LOG_Y = 99.0, 999.0  # from smallest to largest value, for a logarithmic axis


def fit_figure(
    curves: Sequence[Curve], faults: Mapping[str, str], options: PlotOptions, in_text: bool = False
) -> Figure:
    """Data, fit and confidence band above the residuals, with a colour or a panel for each curve.

    A curve with no axis has too many predictors, and its data stand against the fitted values.
    `faults` says what is wrong with each curve, if anything, and with each group that has none.
    """
    title = title_of(curves, options)
    if not wants_panels(curves, options, in_text):
        return Figure(Panel(curves, faults, options).frames(), title, size=options.inches)
    drawn = defaultdict[str, list[Curve]](list)
    for curve in curves:
        drawn[curve.name].append(curve)
    names = list(drawn if in_text else faults)  # a gap keeps a plate's wells in their places
    frames, stack = [], 2 if len(names) <= _MOST_WITH_RESIDUALS else 1
    alike = Panel(curves, faults, options)
    options = replace(options, logx=alike.logx, logy=alike.logy)
    legends = [drawn[name][0].legend if len(drawn.get(name, ())) == 1 else name for name in names]
    legends, span = distinct(legends, 24), alike.common_span()
    for name, legend in zip(names[:MOST_PANELS], legends, strict=False):
        upper = lower = Axes([])
        if name in drawn:
            upper, lower = Panel(drawn[name], {}, options).frames()
            upper = replace(upper, span=span or upper.span)
        upper = replace(upper, title=remarked(legend, faults[name]))
        frames += [upper, lower] if stack == 2 else [replace(upper, xlabel=lower.xlabel)]
    return Figure(frames, with_count(title, len(names)), stack, options.inches)


def with_count(title: str, groups: int) -> str:
    is_cut = groups > MOST_PANELS
    return f"{title} (the first {MOST_PANELS} of {groups} groups)".strip() if is_cut else title


def title_of(curves: Sequence[Curve], options: PlotOptions) -> str:
    formulas = "; ".join(dict.fromkeys(curve.term.title for curve in curves))
    return shown(formulas, 150) if options.title is None else options.title


def wants_panels(curves: Sequence[Curve], options: PlotOptions, in_text: bool) -> bool:
    many = len(curves) > _MOST_COLOURS and not in_text
    wanted = many if options.panels is None else options.panels
    return bool(wanted) and len({curve.name for curve in curves}) > 1


def remarked(label: str, fault: str | None) -> str:
    return f"{label} ({fault})" if fault else label


class Panel:
    """Some curves over the same axes."""

    def __init__(
        self, curves: Sequence[Curve], faults: Mapping[str, str], options: PlotOptions
    ) -> None:
        self._curves, self._faults, self._options = curves, faults, options
        self._legends = distinct([curve.legend for curve in curves], 48)
        self._along_x = all(c.axis is not None or not c.term.predictors for c in curves)
        self._xs = np.concatenate([self._abscissa(curve) for curve in curves])
        self._ys = np.concatenate([curve.term.y for curve in curves])
        positive = self._ys.min() > 0 and all(curve.fitted.min() > 0 for curve in curves)
        wanted = positive and _spans_decades(self._ys, _LOG_Y)
        self.logy = wanted if options.logy is None else options.logy
        wanted = _spans_decades(self._xs, _LOG_X) if self._along_x else self.logy
        self.logx = wanted if options.logx is None else options.logx

    def frames(self) -> list[Axes]:
        first, options = self._curves[0], self._options
        marks = [mark for k, curve in enumerate(self._curves) for mark in self._marks(curve, k)]
        residuals = [self._points(c, c.scaled_residuals, k) for k, c in enumerate(self._curves)]
        ylabel = ", ".join(list(dict.fromkeys(c.term.labels[0] for c in self._curves))[:4])
        xlabel = (*first.term.labels, "row")[1 + (first.axis or 0)]
        xlabel, ylabel = options.labels(xlabel if self._along_x else f"fitted {ylabel}", ylabel)
        lower = Axes(
            residuals,
            xlabel,
            first.pull_label or "residual",
            logx=self.logx,
            linear_x=_linear_part(self._xs),
            zero=True,
        )
        upper = Axes(
            marks,
            ylabel=ylabel,
            logx=self.logx,
            logy=self.logy,
            height=3,
            linear_x=lower.linear_x,
            linear_y=_linear_part(self._ys),
            span=self._span(marks),
        )
        return [upper, lower]

    def common_span(self) -> tuple[float, float] | None:
        """One range of y for a panel of each curve, unless their sizes differ greatly."""
        sizes = [np.abs(curve.term.y).max() for curve in self._curves]
        if np.quantile(sizes, 0.75) * _ALIKE < max(sizes) or (self.logy and self._ys.min() <= 0):
            return None
        values = np.concatenate([self._ys, *(curve.fitted for curve in self._curves)])
        return self._span([Points(values, values)])

    def _abscissa(self, curve: Curve) -> Vector:
        if not self._along_x:
            return curve.fitted
        if curve.axis is None:
            return np.arange(1.0, len(curve.term.y) + 1)
        return curve.term.predictors[curve.axis]

    def _points(self, curve: Curve, y: Vector, colour: int, bars: bool = False) -> Points:
        """Of very many rows, evenly spread ones and those that stand out."""
        rows: slice | np.ndarray = slice(None)
        if len(y) > _MOST_POINTS:
            extreme = np.argpartition(-np.abs(y - np.median(y)), _MOST_POINTS // 20)
            even = np.random.default_rng(0).integers(len(y), size=_MOST_POINTS)
            rows = np.union1d(even, extreme[: _MOST_POINTS // 20])
        x = self._abscissa(curve)[rows]
        both = (curve.error_bars, curve.x_errors) if bars else (None, None)
        up, across = (None if lengths is None else lengths[..., rows] for lengths in both)
        sides = curve.term.likelihood.sides() if bars else None
        return Points(x, y[rows], "", colour, up, across, None if sides is None else sides[rows])

    def _marks(self, curve: Curve, k: int) -> list[Mark]:
        one, several = curve.term, len(self._curves) > 1
        colour, level = k if several else 1, probability(self._options.level)
        points = self._points(curve, one.y, k, bars=True)
        fault = self._faults.get(curve.name)
        label = remarked(self._legends[k], fault) if several else "data"
        marks: list[Mark] = [replace(points, label=label)]
        grid = curve.grid(self.logx) if self._along_x else None
        x, columns = self._abscissa(curve) if grid is None else grid, curve.inputs_on(grid)[0]
        order = np.argsort(x)[:: len(x) // _MOST_POINTS + 1]
        y = curve.values(columns, len(x))[order]
        if self._along_x and {*curve.varying} - {curve.axis}:  # no one line goes through these
            return [*marks, Points(x[order], y, "" if several else remarked("fit", fault), colour)]
        half = curve.level.errors_within(level) * curve.errors(columns, len(x))[order]
        if np.isfinite(half).any():
            label = f"{percent(level)} confidence band" if curve is self._curves[-1] else ""
            marks.append(Band(x[order], *curve.band(y, half), label, colour))
        label = "" if several else remarked("fit", fault)
        marks.append(Line(*self._cut_at_poles(x[order], y), label, colour))
        if self._along_x and self._shows_components(curve):
            parts = _on_background(curve, curve.component_values(columns, len(x))[:, order])
            for j, (label, values) in enumerate(parts, 2):
                line = Line(x[order], values, label, j, dashed=True)
                marks.append(replace(line, label="", colour=k) if several else line)
        return marks

    def _cut_at_poles(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """No line joins a point far above the data to one far below them."""
        low, high = self._ys.min(), self._ys.max()
        sides = (y > 2 * high - low) * 1 - (y < 2 * low - high)
        poles = np.flatnonzero(sides[:-1] * sides[1:] < 0) + 1
        return np.insert(x, poles, x[poles]), np.insert(y, poles, np.nan)

    def _shows_components(self, curve: Curve) -> bool:
        if self._options.components is not None:
            return self._options.components
        return len(self._curves) == 1 and curve.is_composite

    def _span(self, marks: Sequence[Mark]) -> tuple[float, float] | None:
        """The marks' range, but within half the data's own: a pole must not flatten the data."""
        ends = [end for mark in marks for end in _ends(mark)]
        values, low, high = np.concatenate(ends), float(self._ys.min()), float(self._ys.max())
        if self.logy and low > 0:
            low, high, values = low / 2, high * 2, values[values > 0]
        elif self.logy:
            high *= 2
        else:
            low, high = low - (high - low) / 2, high + (high - low) / 2
        values = values[np.isfinite(values)]
        return (max(low, values.min()), min(high, values.max())) if low < high else None


def _ends(mark: Mark) -> list[Vector]:
    if isinstance(mark, Points) and mark.errors is not None:
        down, up = np.broadcast_to(mark.errors, (2, len(mark.y)))
        return [mark.y - down, mark.y + up]
    return [mark.lower, mark.upper] if isinstance(mark, Band) else [mark.y]


def _on_background(curve: Curve, values: np.ndarray) -> list[tuple[str, Vector]]:
    """The polynomial terms together, and each other term on top of them, where the data are."""
    labels = distinct([part.label for part in curve.components], 36)
    flat = np.array([part.is_polynomial for part in curve.components], bool)
    if flat.all() or not flat.any():
        return list(zip(labels, values, strict=True))
    base = values[flat].sum(axis=0)
    name = " + ".join(np.array(labels)[flat]).replace("+ -", "-")
    others = [(f"{labels[j]} + background", base + values[j]) for j in np.flatnonzero(~flat)]
    return [(f"background: {shown(name, 36)}", base), *others]


def _spans_decades(values: Vector, ratio: float) -> bool:
    """Whether they are crowded at the low end of a linear axis. A zero, as of a blank, may join."""
    sizes = np.unique(values[values > 0])
    if values.min() < 0 or len(sizes) < 3 or not ratio * sizes[0] <= sizes[-1] < 1e30 * sizes[0]:
        return False
    return bool(np.median(sizes) < 0.15 * sizes[-1])


def _linear_part(values: Vector) -> float | None:
    """The power of ten within which a logarithmic axis must be linear to show every value."""
    if values.min() > 0:
        return None
    sizes = np.abs(values[values != 0])
    least = max(sizes.min(), 1e-15 * sizes.max()) if len(sizes) else 1.0
    return 10.0 ** math.floor(math.log10(least))


def region_figure(
    estimates: Estimates, pair: Sequence[int], region: Region, probability: float
) -> Figure:
    x, y = (estimates.values[[i]] for i in pair)
    marks: list[Mark] = [Line(region.outline[:, 0], region.outline[:, 1], "profile", 0)]
    if len(region.ellipse):
        marks.append(Line(region.ellipse[:, 0], region.ellipse[:, 1], "parabolic", 1))
    marks.append(Points(x, y, "minimum", 3))
    axes = Axes(marks, estimates.names[pair[0]], estimates.names[pair[1]])
    return Figure([axes], f"{percent(probability)} joint confidence region")
