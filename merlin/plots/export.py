"""Draws a figure with Matplotlib: on a new page, on the caller's axes, or into a file."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from merlin import files
from merlin.errors import MerlinError
from merlin.numerics.arrays import Mask, Vector
from merlin.plots.figure import Axes, Band, Figure, Line, Map, Mark, Points

FORMATS = ("png", "svg", "pdf", "ps", "eps")
_CROWD = 2000  # more points than this are drawn small, as pixels and without error bars
_MANY = 100  # points, which would hide a curve that lies under them
_MARKERS = "osD^vPX"  # seven of them and ten colours tell 70 groups apart, and serve in grey print
_DENSE = 40  # heights of the frame that a curve may travel before it would hide the points
_DPI, _MOST_PIXELS = 300, 4000
_COLUMN = 4.5  # inches; a narrower figure is for one column of a journal, and has smaller type
_STYLE: Any = {
    "text.parse_math": True,  # for powers of ten; `plain` keeps the labels out of it
    "text.usetex": False,
    "axes.formatter.useoffset": False,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
}


def check_format(path: Path) -> str:
    """The format that the file's ending asks for."""
    ending = path.suffix.lower().lstrip(".")
    if ending not in FORMATS:
        raise MerlinError(f"a plot's file must end in .{', .'.join(FORMATS)}; {path} does not")
    return ending


def save(figure: Figure, path: Path, ax: Any = None) -> Any:
    """Write the picture, and return it as `render` does."""
    check_format(path)
    page = render(figure, ax)
    write(page, path)
    return page


def write(page: Any, path: Path) -> None:
    dpi = min(_DPI, _MOST_PIXELS / max(page.get_size_inches()))
    files.write_atomically(path, picture(page, check_format(path), dpi))


def picture(page: Any, ending: str, dpi: float = _DPI) -> bytes:
    """The content of a file in one of FORMATS, from what `render` gave."""
    content = io.BytesIO()
    with styled():
        page.savefig(content, format=ending, dpi=dpi)
    return content.getvalue()


def render(figure: Figure, ax: Any = None) -> Any:
    """The Matplotlib figure that holds the picture: a new one, or that of `ax`.

    `ax` is one Axes for each panel, which then shows no residuals, or one for each frame.
    """
    with styled():
        return _on_new_page(figure) if ax is None else _on_axes(figure, list(np.ravel(ax)))


@contextmanager
def styled() -> Iterator[None]:
    import matplotlib

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a missing glyph or an empty range still gives a picture
        yield


def _on_axes(figure: Figure, frames: Sequence[Any]) -> Any:
    from matplotlib.axes import Axes as Frame

    panels = figure.panels
    whole = len(figure.axes)
    counts = dict.fromkeys(range(1, whole + 1) if len(panels) == 1 else [len(panels), whole])
    if len(frames) not in counts or not all(isinstance(frame, Frame) for frame in frames):
        raise MerlinError(f"ax must be {' or '.join(map(str, counts))} of Matplotlib's Axes")
    shown = figure.axes
    if len(frames) < len(shown):
        each = len(frames) // len(panels)
        shown = [
            axes
            for panel in panels
            for axes in (*panel[: each - 1], replace(panel[each - 1], xlabel=panel[-1].xlabel))
        ]
    for frame, axes in zip(frames, shown, strict=True):
        # The caller may have drawn here already, so the limits may only grow.
        named = _fill(frame, replace(axes, span=None) if frame.has_data() else axes)
        if named and frame is frames[0]:
            frame.legend(fontsize="small", loc="upper right" if _is_crowded(axes) else "best")
    if len(panels) == 1 and not frames[0].get_title():
        frames[0].set_title(folded(figure.title, frames[0].bbox.width / frames[0].figure.dpi))
    return frames[0].figure


def _on_new_page(figure: Figure) -> Any:
    import matplotlib.figure

    panels, stack = figure.panels, max(map(len, figure.panels))
    across = _panels_across(len(panels))
    down, wide = math.ceil(len(panels) / across), 3.0 if stack > 1 else 2.0
    usual = (7, 3.7 + stack) if len(panels) == 1 else (wide * across + 1, 0.85 * wide * down + 1)
    width, height = figure.size or usual
    if width < _COLUMN:
        matplotlib.rcParams.update({"font.size": 7.5, "lines.markersize": 4})  # within `styled`
    page = matplotlib.figure.Figure(figsize=(width, height), layout="constrained")
    heights = [axes.height for axes in max(panels, key=lambda one: (len(one), one[0].height))]
    grid = page.add_gridspec(down * stack, across, height_ratios=heights * down)
    named: dict[str, Any] = {}
    for k, panel in enumerate(panels):
        above = None
        for j, axes in enumerate(panel):
            top, last = k // across * stack, j == len(panel) - 1
            cell = grid[top + j : top + (stack if last else j + 1), k % across]
            above, leftmost = page.add_subplot(cell, sharex=above), panels[k - k % across]
            alike = len(panel) == len(leftmost) and axes.ylabel == leftmost[j].ylabel
            ylabel = "" if k % across and alike else axes.ylabel
            xlabel = axes.xlabel if k + across >= len(panels) or not alike else ""
            named |= _fill(above, replace(axes, xlabel=xlabel, ylabel=ylabel))
            size = "small" if len(panels) > 1 else "medium"
            above.tick_params(which="both", labelsize=_points(size), labelbottom=last)
    page.align_ylabels()
    if figure.title:
        page.suptitle(folded(figure.title, width))
    if named:
        page.set_figheight(height + add_legend(page, named) * (figure.size is None))
    return page


def _panels_across(count: int) -> int:
    """Many panels are most likely the wells of a plate, which has twelve in a row."""
    return count if count <= 3 else 12 if count > 64 else math.ceil(math.sqrt(1.5 * count - 2))


def _points(size: str) -> float:
    from matplotlib.font_manager import FontProperties

    return float(FontProperties(size=size).get_size_in_points())


def add_legend(page: Any, named: dict[str, Any]) -> float:
    """Put it under the frames, where it hides no data, and return its height in inches."""
    em = _points("small") / 72
    widths = [em * (4 + 0.56 * len(label)) for label in named]

    def fits(columns: int) -> bool:
        parts = np.array_split(widths, columns)
        return bool(sum(part.max() for part in parts) <= page.get_figwidth())

    columns = next(filter(fits, range(min(len(named), 12), 0, -1)), 1)
    page.legend(
        named.values(), named, loc="outside lower center", ncols=columns, frameon=False,
        fontsize="small", handlelength=1.6, columnspacing=1.4,
    )  # fmt: skip
    return 1.5 * em * math.ceil(len(named) / columns)


def plain(text: str) -> str:
    """Matplotlib would read $...$ as mathematics."""
    return text.replace("$", r"\$")


def folded(title: str, inches: float) -> str:
    letters = int(inches * 72 / (0.63 * _points("large")))
    return plain(textwrap.fill(title, max(letters, 20), max_lines=3))


def _is_crowded(axes: Axes, count: int = _CROWD) -> bool:
    return any(isinstance(mark, Points) and len(mark.x) > count for mark in axes.marks)


def _fill(frame: Any, axes: Axes) -> dict[str, Any]:
    """Draw one frame, and return what belongs in a legend."""
    if not axes.marks:
        frame.set_axis_off()
    if axes.zero:
        frame.axhline(0, color="0.5", linewidth=0.8)
    _set_scale(frame, "x", axes.logx, axes.linear_x)
    _set_scale(frame, "y", axes.logy, axes.linear_y)
    drawn = [(_draw(frame, mark, colour, axes), mark.label) for mark, colour in axes.coloured()]
    frame.set(xlabel=plain(axes.xlabel), ylabel=plain(axes.ylabel))
    if axes.equal:
        frame.set_aspect("equal", adjustable="datalim")
    if axes.title:
        frame.set_title(plain(axes.title), fontsize="medium")
    if axes.span:
        scale = frame.yaxis.get_transform()
        low, high = scale.transform(np.array(axes.span))
        frame.set_ylim(
            scale.inverted().transform([low, high] + np.array([-0.05, 0.05]) * (high - low))
        )
    named = {plain(label): artist for artist, label in drawn if artist is not None and label}
    for label, artist in named.items():
        artist.set_label(label.replace("_", " _", label.startswith("_")))  # "_a" would be hidden
    return named


def _set_scale(frame: Any, axis: str, logarithmic: bool, linear: float | None) -> None:
    if not logarithmic:
        return
    options = {"linthresh": linear, "linscale": 0.7, "subs": range(2, 10)} if linear else {}
    getattr(frame, f"set_{axis}scale")("symlog" if linear else "log", **options)
    ruler = getattr(frame, f"{axis}axis")

    def label(value: float, major: bool) -> str:
        low, high = sorted(ruler.get_view_interval())
        if not (major or _is_labelled(value, low, high)):
            return ""
        if not value or ((linear or low) > 1e-4 and max(high, -low) < 1e5):
            return f"{value:g}".replace("-", "−")
        digits, power = f"{value:e}".split("e")
        factor = {1.0: "", -1.0: "-"}.get(float(digits), rf"{float(digits):g}\times")
        return rf"$\mathdefault{{{factor}10^{{{int(power)}}}}}$"

    ruler.set_major_formatter(lambda value, _: label(value, True))
    ruler.set_minor_formatter(lambda value, _: label(value, False))


def _is_labelled(minor: float, low: float, high: float) -> bool:
    """An axis of less than two decades has too few powers of ten to be read by."""
    return 0 < low < high < 100 * low and (high < 4 * low or f"{minor:e}"[0] in "25")


def _draw(frame: Any, mark: Mark, place: int, axes: Axes) -> Any:
    """A few points lie over the curves. Many would hide them, and so lie beneath."""
    colour, marker = f"C{place % 10}", _MARKERS[place % len(_MARKERS)]
    match mark:
        case Line(x, y, dashed=True):
            return frame.plot(x, y, "--", color=colour, linewidth=1, zorder=1.8)[0]
        case Line(x, y) if np.nansum(np.abs(np.diff(y))) > _DENSE * (np.nanmax(y) - np.nanmin(y)):
            return frame.plot(x, y, color=colour, linewidth=0.4, alpha=0.5, zorder=2)[0]
        case Line(x, y):
            return frame.plot(x, y, color=colour, **_stroke(axes))[0]
        case Band(x, lower, upper):
            return frame.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0)
        case Points(x, y, sides=sides) if sides is not None and sides.any():
            for side, arrow in (-1, "v"), (1, "^"):
                frame.plot(
                    x[sides == side], y[sides == side], arrow, color=colour, mfc="none", ms=5
                )
            bars = None if mark.errors is None else mark.errors[sides == 0]
            return _draw(frame, Points(x[sides == 0], y[sides == 0], errors=bars), place, axes)
        case Points(x, y) if len(x) > _CROWD:
            size = 1.0 if len(x) > 10 * _CROWD else 3.0
            lone = _isolated(frame, x, y)
            frame.plot(x[lone], y[lone], ".", color=colour, ms=3.5, mew=0, zorder=5)
            return frame.plot(x, y, ".", color=colour, ms=size, mew=0, zorder=3, rasterized=True)[0]
        case Points(x, y, errors=errors, x_errors=across):
            size = _points("medium") * (0.35 if len(x) < 200 else 0.2)
            looks = {"fmt": marker, "color": colour, "ms": size, "elinewidth": size / 4}
            return frame.errorbar(x, y, errors, across, zorder=3, **looks)
        case Map():
            _draw_map(frame, mark)
            return None


def _stroke(axes: Axes) -> dict[str, Any]:
    if not _is_crowded(axes, _MANY):
        return {"linewidth": 1.5, "zorder": 2}
    from matplotlib.patheffects import withStroke

    rim = withStroke(linewidth=2.6, foreground="white")  # for points of its own colour
    return {"linewidth": 1.3, "zorder": 4, "path_effects": [rim]}


def _isolated(frame: Any, x: Vector, y: Vector) -> Mask:
    """The points of a crowd with few neighbours, as on a narrow line. No curve may cover them."""
    cells = np.zeros(len(x), int)
    for values, ruler in (x, frame.xaxis), (y, frame.yaxis):
        places = np.nan_to_num(ruler.get_transform().transform(values), posinf=0, neginf=0)
        cells = 41 * cells + (40 * (places - places.min()) / (np.ptp(places) or 1)).astype(int)
    return np.asarray(np.bincount(cells)[cells] <= 3)


def _draw_map(frame: Any, mark: Map) -> None:
    """Levels of equal area show a narrow valley as clearly as the walls around it."""
    from matplotlib.colors import BoundaryNorm

    z = np.ma.masked_invalid(mark.z)
    levels: Any = np.unique(np.quantile(z.compressed(), np.linspace(0, 1, 15))) if z.count() else []
    if len(levels) < 2:
        filled = frame.pcolormesh(mark.x, mark.y, z)
    else:
        filled = frame.contourf(mark.x, mark.y, z, levels, norm=BoundaryNorm(levels, 256))
    frame.figure.colorbar(filled, ax=frame, label=plain(mark.label), format="{x:.4g}")
