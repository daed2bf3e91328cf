"""The simplex method of Nelder and Mead (MERLIN-3.0, section 3.1.2)."""

import math
from bisect import bisect_right

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import registered
from merlin.engine.result import Iterates, Point, Stop
from merlin.minimizers.context import Context
from merlin.minimizers.convergence import stalled
from merlin.minimizers.costs import require_matrices
from merlin.minimizers.steps.brent import search_line
from merlin.minimizers.steps.search_steps import first_steps
from merlin.minimizers.verification.checked_run import checked_run
from merlin.numerics.arrays import Vector


class _Simplex:
    """The vertices, kept in ascending order of f."""

    def __init__(self, evaluator: Evaluator, vertices: list[Point], settings: Settings) -> None:
        self._evaluator = evaluator
        self._arrange(vertices)
        self.refusals = 0  # moves that a bound did not allow
        # The paper's 2 and ½ in two dimensions; gentler in more, where those collapse the simplex
        # (Gao and Han 2012).
        n = max(len(vertices) - 1, 2)
        self._reflection: float = settings["alpha"]
        self._contraction: float = settings["beta"] or 0.75 - 0.5 / n
        self._expansion: float = settings["gamma"] or 1 + 2 / n

    def _arrange(self, vertices: list[Point]) -> None:
        vertices = sorted(vertices, key=lambda vertex: vertex.f)
        self.points = [vertex.x for vertex in vertices]
        self.values = [vertex.f for vertex in vertices]
        self.refresh()

    def refresh(self) -> None:
        """Add up the vertices anew; the running sum gathers rounding errors."""
        self._sum: Vector = np.sum(self.points, axis=0)

    def advance(self) -> None:
        """Steps 3 to 7."""
        values, worst = self.values, self.points[-1]
        centroid = (self._sum - worst) / (len(values) - 1)
        away = centroid - worst
        length, new, f = self._along(centroid, away, self._reflection)
        if f < values[0]:
            if length == self._reflection:
                _, farther, lower = self._along(centroid, away, length * self._expansion)
                new, f = (farther, lower) if lower < f else (new, f)
        elif f >= values[-2]:
            bar = min(f, values[-1])
            length = self._contraction * (length if f < values[-1] else -1.0)
            _, new, f = self._along(centroid, away, length)
            if not f < bar:
                self._shrink()
                return
        self._sum += new - worst
        del self.points[-1], values[-1]
        place = bisect_right(values, f)
        self.points.insert(place, new)
        values.insert(place, f)

    def _along(self, centroid: Vector, away: Vector, length: float) -> tuple[float, Vector, float]:
        """A point on the feasible segment (section 3.7).

        One that a bound holds close to the centroid would flatten the simplex, so it is refused.
        """
        box = self._evaluator.box
        x = centroid + length * away
        if box.bounded and not box.contains(x):
            centroid = box.clip(centroid)
            reach = box.reach(centroid, away) if length > 0 else math.inf
            if reach < length / 4:
                self.refusals += 1
                return length, x, math.inf
            length = min(length, reach)
            x = box.move(centroid, length * away)
        return length, x, self._evaluator.value(x)

    def _shrink(self) -> None:
        best = self.points[0]
        points = [self._evaluator.box.clip(best + (x - best) / 2) for x in self.points[1:]]
        self._arrange([Point(best, self.values[0]), *_evaluated(self._evaluator, points)])


def _evaluated(evaluator: Evaluator, points: list[Vector]) -> list[Point]:
    return [Point(sample.x, sample.f) for sample in evaluator.samples(points)]


def _first_vertices(context: Context, start: Point) -> list[Point]:
    """A vertex along each axis, but for those that f is known to press against a bound."""
    evaluator, settings, measurements = context.evaluator, context.settings, context.measured
    edges = np.diag(first_steps(context, start.x, share=0.25))
    if measurements is not None and not measurements.held.all():
        edges = edges[~measurements.held]
    if settings["init"] == "step":
        return [start, *_evaluated(evaluator, [evaluator.box.move(start.x, e) for e in edges])]
    vertices = [start]
    for edge in edges:
        found = search_line(evaluator, start, edge, settings["itol"], settings["icalls"])
        if np.abs(found.x - start.x).max() < np.abs(edge).max() / 100:  # too near for a vertex
            (found,) = _evaluated(evaluator, [evaluator.box.move(start.x, edge)])
        vertices.append(found)
    return vertices


def _claim(context: Context, simplex: _Simplex) -> Stop | None:
    """The paper's measure (section 3.6) is the mean deviation of the vertices' values."""
    values, points = np.array(simplex.values), np.array(simplex.points)
    extent = np.abs(points - points[0]).max(axis=0)
    deviation = float(np.abs(values - values.mean()).mean())
    best = Point(points[0], simplex.values[0])
    if (
        extent <= 2.0**-50 * np.maximum(np.abs(best.x), 2.0**-100 * context.evaluator.typical)
    ).all():
        return stalled("the simplex has shrunk to a point")
    if simplex.refusals > 2 * len(values) + 4:
        return stalled("the simplex is pressed against the bounds")
    return context.convergence.claim(best, extent, deviation if deviation >= 0 else math.inf)


def descend(context: Context, start: Point) -> Iterates:
    simplex = _Simplex(context.evaluator, _first_vertices(context, start), context.settings)
    while not (claim := _claim(context, simplex)):
        for _ in range(len(simplex.values) + 4):
            simplex.advance()
            yield Point(simplex.points[0], simplex.values[0])
        simplex.refresh()
    return claim


@registered()
def simplex(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """The simplex of Nelder and Mead, without derivatives"""
    require_matrices(4, evaluator.n)
    return checked_run(descend, evaluator, start, settings, derivatives=False)
