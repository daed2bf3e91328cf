"""What a plot holds. Labels are plain text, and points that are not finite are left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from merlin.numerics.arrays import Matrix, Vector


@dataclass(frozen=True, eq=False)
class Line:
    """A curve. `colour` is a place in the palette; marks without one take them in turn."""

    x: Vector
    y: Vector
    label: str = ""
    colour: int | None = None
    dashed: bool = False


@dataclass(frozen=True, eq=False)
class Points:
    """`errors` may have two rows: the lengths of the bars down and up.

    `sides` is −1 at a point that is an upper limit, 1 at a lower limit, and otherwise 0.
    """

    x: Vector
    y: Vector
    label: str = ""
    colour: int | None = None
    errors: Vector | None = None
    x_errors: Vector | None = None
    sides: Vector | None = None


@dataclass(frozen=True, eq=False)
class Band:
    x: Vector
    lower: Vector
    upper: Vector
    label: str = ""
    colour: int | None = None


@dataclass(frozen=True, eq=False)
class Map:
    """Values over a grid: z[j, i] belongs to (x[i], y[j])."""

    x: Vector
    y: Vector
    z: Matrix
    label: str = ""


Mark = Line | Points | Band | Map


@dataclass(frozen=True, eq=False)
class Axes:
    """One frame. `height` is relative to the figure's other frames; `zero` rules y = 0.

    A logarithmic axis shows zero and negative values if it is linear within `linear_x` or
    `linear_y` of zero. `span` is the range of y to show, if not that of all the marks.
    With `equal`, a unit of x is as long as one of y.
    """

    marks: Sequence[Mark]
    xlabel: str = ""
    ylabel: str = ""
    logx: bool = False
    logy: bool = False
    height: float = 1.0
    zero: bool = False
    linear_x: float | None = None
    linear_y: float | None = None
    span: tuple[float, float] | None = None
    title: str = ""
    equal: bool = False

    def coloured(self) -> list[tuple[Mark, int]]:
        """Each mark with its place in the palette."""
        chosen = [getattr(mark, "colour", None) for mark in self.marks]
        return [
            (mark, turn if colour is None else colour)
            for turn, (mark, colour) in enumerate(zip(self.marks, chosen, strict=True))
        ]


@dataclass(frozen=True, eq=False)
class Figure:
    """Frames one above another, over the same range of x.

    With `stack`, each run of that many frames is a panel of a grid. Several numbers are the frames
    of panels side by side, of which a lone frame is as tall as the others. `size` is in inches.
    """

    axes: Sequence[Axes]
    title: str = ""
    stack: int | tuple[int, ...] | None = None
    size: tuple[float, float] | None = None

    @property
    def panels(self) -> list[Sequence[Axes]]:
        if isinstance(self.stack, tuple):
            return [self.axes[a:b] for a, b in pairwise(accumulate(self.stack, initial=0))]
        stack = self.stack or len(self.axes)
        return [self.axes[first : first + stack] for first in range(0, len(self.axes), stack)]
