"""Draws a figure in characters, with plotext."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from merlin.numerics.arrays import Vector
from merlin.plots.figure import Axes, Band, Figure, Line, Map, Mark, Points
from merlin.reports.lines import printable

_COLOURS = {"blue+": 94, "orange": 33, "green": 32, "red": 31, "magenta": 35, "cyan": 36}
_SYMBOLS = "*+x#%&=~"  # tell curves apart where there is no colour
_DOTS = "o@vs^dpn"
_SHADES = " .:-=+#%@"
_MOST_POINTS = 3000
_LABEL_WIDTH = 10
_FRAME_ROWS, _FEWEST_ROWS = 20, 6  # of a frame, with its borders and the numbers below it
_PLOTEXT = threading.Lock()  # it has one canvas for the whole process


@dataclass(frozen=True)
class _Scale:
    """Maps data onto [0, 1], so that plotext never meets a huge, tiny or empty range."""

    low: float
    high: float
    log: bool
    linear: float | None = None

    @classmethod
    def spanning(cls, columns: list[Vector], log: bool, linear: float | None) -> "_Scale":
        values = cls(0.0, 1.0, log, linear)(np.concatenate([np.zeros(0), *columns]))
        values = values[np.abs(values) < 1e307]
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
        pad = 0.0 if high > low else abs(low) / 2 or 1.0
        return cls(low - pad, high + pad, log, linear)

    def __call__(self, values: Vector) -> Vector:
        if self.log and self.linear:
            sizes = np.abs(values) / self.linear
            values = np.sign(values) * np.where(sizes > 1, 1 + np.log10(sizes), sizes)
        elif self.log:
            values = np.log10(values)
        return (values - self.low) / (self.high - self.low)

    def ticks(self, most: int) -> tuple[list[float], list[str]]:
        """Round values in the range, as places in [0, 1] and labels."""
        stride = math.ceil(min(self.high - self.low, 1e3) / most)
        if self.log and self.linear:
            steps = np.arange(math.ceil(self.low), math.floor(self.high) + 1)
            steps = steps[steps % stride == 0]
            values: Any = np.sign(steps) * self.linear * 10.0 ** (np.abs(steps) - 1)
        elif self.log and self.high - self.low >= 2:
            values = 10.0 ** np.arange(math.ceil(self.low), math.floor(self.high) + 1, stride)
        else:
            low, high = (10**self.low, 10**self.high) if self.log else (self.low, self.high)
            unit = 10.0 ** math.floor(math.log10(max((high - low) / most, 1e-307)))
            step = next((k * unit for k in (1, 2, 5) if high - low <= most * k * unit), 10 * unit)
            values = step * (np.ceil(low / step) + np.arange(most + 1)) + 0.0
            values = np.unique(values[values <= high])
        for digits in range(4, 18):
            labels = [f"{value:.{digits}g}" for value in values]
            if len(set(labels)) == len(labels):
                break
        return self(values).tolist(), labels


def draw(figure: Figure, width: int = 80, room: int | None = None, colour: bool = False) -> str:
    """The figure as text, with ANSI colours if `colour`. Each panel shrinks to `room` lines."""
    title = [printable(figure.title)[:width].center(width)] if figure.title else []
    lines = list(title)
    for panel in figure.panels:
        rows = _FRAME_ROWS + 4 * (len(panel) - 1)
        with _PLOTEXT, np.errstate(all="ignore"):
            drawn = _panel(panel, width, rows, colour)
            if room and (excess := len(title) + len(drawn) - room) > 0:
                drawn = _panel(panel, width, rows - excess, colour)
        lines += drawn
    return "\n".join(line.rstrip() for line in lines)


def _panel(panel: Sequence[Axes], width: int, rows: int, colour: bool) -> list[str]:
    """Frames that share `rows` lines; their labels and legends come on top of that."""
    total, first = sum(axes.height for axes in panel), panel[0]
    lower = [max(_FEWEST_ROWS, round(rows * axes.height / total)) for axes in panel[1:]]
    every_x = [np.asarray(mark.x, float) for axes in panel for mark in axes.marks]
    x = _Scale.spanning(every_x, first.logx, first.linear_x)
    lines = ["", printable(first.title)[:width].center(width)] if first.title else []
    for axes, share in zip(panel, [max(_FEWEST_ROWS, rows - sum(lower)), *lower], strict=True):
        lines += _Frame(axes, x, width, share, colour).lines()
    return lines


class _Frame:
    def __init__(self, axes: Axes, x: _Scale, width: int, rows: int, colour: bool) -> None:
        import plotext

        self.plotext, self.canvas = plotext, plotext.figure
        self.axes, self.width, self.rows, self.colour = axes, width, rows, colour
        heights = [np.asarray(y, float) for mark in axes.marks for y in _heights(mark)]
        heights = [np.array(axes.span)] if axes.span else heights + [np.zeros(1)] * axes.zero
        self.x, self.y = x, _Scale.spanning(heights, axes.logy, axes.linear_y)
        self.key: list[tuple[str, int | None, str]] = []

    def lines(self) -> list[str]:
        self._prepare()
        if self.axes.zero:
            self._plot(np.array([0.0, 1.0]), self.y(np.zeros(2)), "─", None, joined=True)
        layers = {Map: 0, Band: 1, Points: 2, Line: 3}
        crowded = any(isinstance(m, Points) and len(m.x) > self.width for m in self.axes.marks)
        if not crowded:  # a few points stay visible on top of their curve
            layers[Points] = 4

        def layer(pair: tuple[Mark, int]) -> float:
            """Dashed lines are components, which must not hide their sum."""
            return 1.5 if getattr(pair[0], "dashed", False) else layers[type(pair[0])]

        for mark, colour in sorted(self.axes.coloured(), key=layer):
            self._draw(mark, colour)
        picture: list[str] = (
            self.canvas.build().string(colorless=not self.colour).rstrip("\n").split("\n")
        )
        above = [printable(self.axes.ylabel)[: self.width]] if self.axes.ylabel else []
        below = [printable(self.axes.xlabel)[: self.width].center(self.width)]
        return above + picture + below * bool(self.axes.xlabel) + self._legend()

    def _prepare(self) -> None:
        self.plotext.terminal.limit(False, False)
        self.canvas.clear()
        self.canvas.theme("colorless")
        self.canvas.plot_size(self.width, self.rows)
        places, labels = self.y.ticks(max(3, self.rows // 3))
        self.canvas.ruler("y").lim(0, 1).ticks(places, [s.rjust(_LABEL_WIDTH) for s in labels])
        self.canvas.ruler("x").lim(0, 1).ticks(*self.x.ticks(max(3, self.width // 11)))

    def _draw(self, mark: Mark, colour: int) -> None:
        if isinstance(mark, Map):
            self._shade(mark)
            return
        if isinstance(mark, Line):
            curves = [other for other in self.axes.marks if isinstance(other, Line)]
            plain = not self.colour and len(curves) > 1
            symbol = _SYMBOLS[curves.index(mark) % len(_SYMBOLS)] if plain else "braille"
        else:
            symbol = "·" if isinstance(mark, Band) else self._dot(mark)
        for y in _heights(mark):
            places = self.x(np.asarray(mark.x, float)), self.y(np.asarray(y, float))
            self._plot(*places, symbol, colour, joined=not isinstance(mark, Points))
        if mark.label:
            self.key.append(("⠒⠒" if symbol == "braille" else symbol, colour, mark.label))

    def _dot(self, mark: Points) -> str:
        several = not self.colour and sum(isinstance(m, Points) for m in self.axes.marks) > 1
        return _DOTS[(mark.colour or 0) % len(_DOTS)] if several else "o"

    def _plot(self, x: Vector, y: Vector, symbol: str, colour: int | None, joined: bool) -> None:
        if len(x) > _MOST_POINTS:  # one point a dot keeps outliers, which a stride would miss
            dots = np.round(x * 2 * self.width) * 1000 + np.round(y * 4 * self.rows)
            keep = np.sort(np.unique(dots, return_index=True)[1])
            x, y = x[keep], y[keep]
        name = None if colour is None else list(_COLOURS)[colour % len(_COLOURS)]
        marker = self.plotext.marker(symbol, name)
        defined = np.flatnonzero(np.isfinite(x) & (np.abs(y - 0.5) < 0.501))
        gaps: Any = np.flatnonzero(np.diff(defined) > 1) + 1 if joined else []
        for piece in np.split(defined, gaps) if len(defined) else []:
            signal: Any = self.canvas.signal(x[piece].tolist(), y[piece].tolist(), marker=marker)
            self.canvas.draw(signal.lines(joined))

    def _shade(self, mark: Map) -> None:
        """Shades of equal area, from blank where z is lowest."""
        across, up = (
            np.linspace(0, 1, self.width - _LABEL_WIDTH - 2),
            np.linspace(0, 1, self.rows - 3),
        )
        columns = np.abs(self.x(mark.x) - across[:, None]).argmin(axis=1)
        rows = np.abs(self.y(mark.y) - up[:, None]).argmin(axis=1)
        z = mark.z[np.ix_(rows, columns)]
        defined = np.isfinite(z)
        x, y = np.meshgrid(across, up)
        if not defined.all():
            self._plot(x[~defined], y[~defined], "?", None, joined=False)
            self.key.append(("?", None, "undefined"))
        if not defined.any():
            return
        edges = np.quantile(z[defined], np.linspace(0, 1, len(_SHADES) + 1))
        level = np.searchsorted(edges[1:-1], z)
        for k, shade in enumerate(_SHADES[1:], 1):
            here = defined & (level == k)
            self._plot(x[here], y[here], shade, None, joined=False)
        every = mark.z[np.isfinite(mark.z)]  # the screen may have fewer rows than the grid
        low, high = every.min(), every.max()
        scale = f"{mark.label} from {low:.10g} (blank) through {_SHADES[1:]} to {high:.6g}"
        self.key.append(("", None, scale.strip()))

    def _legend(self) -> list[str]:
        lines, used = [], self.width
        for symbol, colour, label in self.key:
            text = printable(label)[: self.width - 6]
            size = len(symbol) + len(text) + 3
            if used + size > self.width:
                lines.append("")
                used = 0
            if self.colour and colour is not None:
                symbol = f"\x1b[{list(_COLOURS.values())[colour % len(_COLOURS)]}m{symbol}\x1b[0m"
            lines[-1] += f"  {symbol} {text}"
            used += size
        return lines


def _heights(mark: Mark) -> list[Vector]:
    return [mark.lower, mark.upper] if isinstance(mark, Band) else [mark.y]
