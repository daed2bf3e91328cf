"""Draws a figure into a file, with Matplotlib."""

import io
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from merlin import files
from merlin.errors import MerlinError
from merlin.plots.figure import Axes, Band, Figure, Line, Map, Mark, Points

FORMATS = ("png", "svg", "pdf", "ps", "eps")
_CROWD = 2000  # more points than this are drawn small, as pixels and without error bars
_STYLE: Any = {"text.parse_math": False, "text.usetex": False, "axes.formatter.useoffset": False}


def check_format(path: Path) -> str:
    """The format that the file's ending asks for."""
    ending = path.suffix.lower().lstrip(".")
    if ending not in FORMATS:
        raise MerlinError(f"a plot's file must end in .{', .'.join(FORMATS)}; {path} does not")
    return ending


def save(figure: Figure, path: Path) -> None:
    ending = check_format(path)
    import matplotlib
    import matplotlib.figure

    picture = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a missing glyph or an empty range still gives a picture
        size = (7, 3.6 + len(figure.axes))
        page = matplotlib.figure.Figure(figsize=size, dpi=150, layout="constrained")
        heights = [axes.height for axes in figure.axes]
        frames = page.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
        for frame, axes in zip(frames[:, 0], figure.axes, strict=True):
            _fill(frame, axes)
        # Matplotlib's own wrapping would read $...$ as mathematics.
        frames[0, 0].set_title(textwrap.fill(figure.title, 64, max_lines=3))
        page.savefig(picture, format=ending)
    files.write_atomically(path, picture.getvalue())


def _fill(frame: Any, axes: Axes) -> None:
    if axes.zero:
        frame.axhline(0, color="0.5", linewidth=0.8)
    drawn = [(_draw(frame, mark, f"C{colour}"), mark) for mark, colour in axes.coloured()]
    frame.set(xlabel=axes.xlabel, ylabel=axes.ylabel)
    for axis, logarithmic in (("x", axes.logx), ("y", axes.logy)):
        if logarithmic:
            frame.set(**{f"{axis}scale": "log"})
            # The usual labels are written in Matplotlib's mathematics, which is switched off.
            getattr(frame, f"{axis}axis").set_major_formatter("{x:g}")
            getattr(frame, f"{axis}axis").set_minor_formatter("")
    named = [(artist, mark.label) for artist, mark in drawn if artist is not None and mark.label]
    if named:
        crowded = any(len(mark.x) > _CROWD for mark in axes.marks)
        frame.legend(*zip(*named, strict=True), loc="upper right" if crowded else "best")


def _draw(frame: Any, mark: Mark, colour: str) -> Any:
    match mark:
        case Line(x, y):
            return frame.plot(x, y, color=colour, zorder=3)[0]
        case Band(x, lower, upper):
            return frame.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0)
        case Points(x, y) if len(x) > _CROWD:
            return frame.plot(x, y, ".", color=colour, markersize=1, rasterized=True)[0]
        case Points(x, y, errors=errors):
            return frame.errorbar(x, y, errors, fmt="o", color=colour, ms=3.5, elinewidth=0.8)
        case Map():
            _draw_map(frame, mark)
            return None


def _draw_map(frame: Any, mark: Map) -> None:
    """Levels of equal area show a narrow valley as clearly as the walls around it."""
    from matplotlib.colors import BoundaryNorm

    z = np.ma.masked_invalid(mark.z)
    levels: Any = np.unique(np.quantile(z.compressed(), np.linspace(0, 1, 15))) if z.count() else []
    if len(levels) < 2:
        filled = frame.pcolormesh(mark.x, mark.y, z)
    else:
        filled = frame.contourf(mark.x, mark.y, z, levels, norm=BoundaryNorm(levels, 256))
    frame.figure.colorbar(filled, ax=frame, label=mark.label, format="{x:.4g}")
