"""Figures of a complex fit: Nyquist's plot of the plane, and Bode's of modulus and phase."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from merlin.errors import MerlinError
from merlin.fitting.results.complex_curves import Part, PartName, grid_of, real_curves
from merlin.fitting.results.curves import Curve
from merlin.fitting.results.drawing import figures
from merlin.fitting.results.drawing.figures import Panel, remarked
from merlin.fitting.results.drawing.plot_options import PlotOptions
from merlin.fitting.results.legends import distinct
from merlin.plots.figure import Axes, Figure, Line, Mark, Points

_FRAMES: dict[str, tuple[PartName, PartName]] = {
    "bode": ("modulus", "phase (degrees)"),
    "parts": ("real part", "imaginary part"),
}
_LOG_MODULUS = 5.0  # from smallest to largest, for a logarithmic axis
_SIDE_BY_SIDE = (10.0, 5.4)  # inches


def complex_figure(
    curves: Sequence[Curve], faults: Mapping[str, str], options: PlotOptions, in_text: bool
) -> Figure:
    """Without a `view`, Nyquist's plot stands beside Bode's, or alone in each group's panel."""
    title = figures.title_of(curves, options)
    if any(curve.axis is None and curve.term.predictors for curve in curves):
        if options.view not in (None, "nyquist"):
            raise MerlinError(f"the view {options.view} needs a model with one predictor")
        options = replace(options, view="nyquist")
    if figures.wants_panels(curves, options, in_text):
        title = figures.with_count(title, len(curves))
        frames, view = [], options.view or "nyquist"
        legends = distinct([curve.legend for curve in curves], 24)
        for curve, legend in zip(curves[: figures.MOST_PANELS], legends, strict=False):
            own = _frames([curve], {}, options, view)
            frames.append(replace(own[0], title=remarked(legend, faults.get(curve.name))))
            frames += [replace(phase, xlabel=own[-1].xlabel) for phase in own[1:2]]
        return Figure(frames, title, 1 if view == "nyquist" else 2, options.inches)
    if options.view:
        return Figure(_frames(curves, faults, options, options.view), title, size=options.inches)
    plane = _nyquist(curves, faults, replace(options, xlabel=None, ylabel=None))
    along = _frames(curves, faults, options, "bode")
    return Figure([plane, *along], title, (1, len(along)), options.inches or _SIDE_BY_SIDE)


def _frames(
    curves: Sequence[Curve], faults: Mapping[str, str], options: PlotOptions, view: str
) -> list[Axes]:
    if view == "nyquist":
        return [_nyquist(curves, faults, options)]
    first, second = ([Part(curve, name) for curve in curves] for name in _FRAMES[view])
    sizes = np.abs(np.concatenate([curve.term.y for curve in curves]))
    wide = view == "bode" and bool(0 < _LOG_MODULUS * sizes.min() < sizes.max())
    logy = wide if options.logy is None else options.logy
    upper = Panel(first, faults, replace(options, logy=logy)).frames()[0]
    options = replace(options, logx=upper.logx, logy=view != "bode" and logy, ylabel=None)
    middle = Panel(second, faults, options).frames()[0]
    lower = _residuals(curves, options)
    return [replace(upper, height=2), replace(middle, height=2), lower]


def _residuals(curves: Sequence[Curve], options: PlotOptions) -> Axes:
    """Those of both parts, which have a colour each unless the groups need the colours."""
    parts = zip(*map(real_curves, curves), strict=True)
    real, imaginary = (Panel(own, {}, options).frames()[1] for own in parts)
    marks = [*real.marks, *imaginary.marks]
    if len(curves) == 1:
        marks = [
            replace(mark, colour=k, label=f"residual of the {name}")
            for k, (mark, name) in enumerate(zip(marks, _FRAMES["parts"], strict=True), 2)
            if isinstance(mark, Points)
        ]
    return replace(real, marks=marks, height=1.5)


def _nyquist(curves: Sequence[Curve], faults: Mapping[str, str], options: PlotOptions) -> Axes:
    """Data that look like an impedance have minus the imaginary part upward, as is the custom."""
    every = np.concatenate([curve.term.y for curve in curves])
    sign = -1 if every.real.min() > -0.05 * every.real.max() and every.imag.sum() < 0 else 1
    several, legends = len(curves) > 1, distinct([curve.legend for curve in curves], 48)
    marks: list[Mark] = []
    for k, curve in enumerate(curves):
        one, grid, fault = curve.term, grid_of(curve), faults.get(curve.name)
        label, bars = remarked(legends[k], fault) if several else "data", curve.error_bars
        up, across = (None, None) if bars is None else (bars.imag, bars.real)
        marks.append(Points(one.y.real, sign * one.y.imag, label, k, up, across))
        z = curve.values(*curve.inputs_on(grid))
        label = "" if several else remarked("fit", fault)
        joined = curve.axis is not None or not one.predictors
        kind = Line if joined else Points
        marks.append(kind(z.real, sign * z.imag, label, k if several else 1))
    xlabel, ylabel = (part.term.labels[0] for part in real_curves(curves[0]))
    ylabel = ylabel if sign > 0 else ylabel[1:] if ylabel.startswith("-") else f"-{ylabel}"
    return Axes(marks, *options.labels(xlabel, ylabel), zero=True, equal=True)
