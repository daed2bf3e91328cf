"""A density as a mixture with a free amplitude for each term, which is easier to search.

Fractions and yields then drop out of the search. They are solved for at its end.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from merlin.engine.table import Table
from merlin.engine.workspace import Workspace
from merlin.fitting.models.formula import FormulaModel, is_polynomial
from merlin.fitting.models.model import Columns, Model
from merlin.fitting.starts.distributions.draws import Draws
from merlin.fitting.starts.search import Search
from merlin.fitting.starts.symmetry import ordered
from merlin.fitting.terms.distributions.density import FormulaDensity, LogProgram
from merlin.fitting.terms.distributions.events import Events, events_in
from merlin.fitting.terms.distributions.rewriting import expanded
from merlin.fitting.terms.misfit import Misfit
from merlin.fitting.terms.parameters import Parameters
from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.objectives.formula.derivatives import derivative
from merlin.objectives.formula.graph import ONE, Node, name, number, substitute
from merlin.objectives.formula.program import Program
from merlin.objectives.formula.syntax import parse
from merlin.objectives.formula.ties import ties_of

_EVENTS_PER_BIN = 5
_FEWEST_BINS, _MOST_BINS = 12, 240
_BEYOND = 3.0 ** np.arange(-3, 9)  # the edges of further bins, in spans of the events
_TRIALS = 400
_OPAQUE_TRIALS = 3000
_EM_STEPS = 6
_LEAST_SHARE = 0.005  # of the events, for a term to start with: one with none could not move
_NEWTON_STEPS = 12


class Mixture:
    """Of one term. A point of the mixture has the unknowns of the shapes, then the amplitudes."""

    def __init__(self, misfit: Misfit, workspace: Workspace, unknown: Mask, seed: int) -> None:
        (self._events,) = events_in(misfit)
        model, self._table = self._events.model, workspace.table
        root = _of_unknowns(misfit, workspace, unknown)
        weights = root.names.difference(*(s.names for _, s in expanded(root, model.variable)))
        coefficients, self._shapes = zip(*expanded(root, model.variable, weights), strict=True)
        in_shapes = np.array([any(n in s.names for s in self._shapes) for n in model.parameters])
        self._sought = np.flatnonzero(in_shapes)
        self._weights = np.flatnonzero(unknown & ~in_shapes)
        self._names = [model.parameters[i] for i in self._sought]
        slopes = [derivative(c, model.parameters[i]) for i in self._weights for c in coefficients]
        self._coefficients = Program([*coefficients, *slopes], model.parameters)
        self._logs = [LogProgram(shape, [*self._names, model.variable]) for shape in self._shapes]
        self._seed, tally = seed, self._events.condensed.tally
        random = np.random.default_rng(seed)
        self._draws = Draws(self._shapes, model.variable, self._names, tally, random)
        self._centres, self._widths, self._counts = _bins(self._events)
        self._least_squares = self._histogram_misfit()

    def __len__(self) -> int:
        return len(self._shapes)

    @property
    def has_shapes_to_find(self) -> bool:
        return bool(len(self._sought))

    def drawn(self) -> Iterator[Vector]:
        """Starts from random shapes, with shares by the EM algorithm; the likeliest first."""
        points = self.draw(_TRIALS if len(self._sought) else 1)
        logs, signs = self._log_masses(points)
        is_wrong = ~((signs >= 0) & (logs < np.inf))
        logs[is_wrong | is_wrong[:, :, self._counts > 0].any(axis=2, keepdims=True)] = -np.inf
        areas = np.logaddexp.reduce(logs, axis=2)
        logs = np.nan_to_num(logs - areas[:, :, None], nan=-1e300, neginf=-1e300)
        logs, counts = logs[:, :, self._counts > 0], self._counts[self._counts > 0]
        top = logs.max(axis=0)
        chances, shares = np.exp(logs - top), np.full(areas.shape, 1 / len(self))
        for _ in range(_EM_STEPS):
            mixed = np.einsum("jt,jtb->tb", shares, chances)
            shares = shares * ((chances / mixed) @ counts) / counts.sum()
        scores = np.nan_to_num((np.log(mixed) + top) @ counts, nan=-np.inf)
        amplitudes = np.where(areas > -np.inf, self._amplitudes(shares, areas), 0.0)
        for t in np.argsort(-scores):
            yield self.parameters(np.append(points[t], amplitudes[:, t]))

    def searched(self, positive: bool) -> Iterator[Vector]:
        """Starts from least squares on a histogram, the best first."""
        misfit, columns = self._least_squares, self._events.model.columns
        any_sign = [not positive or is_polynomial(shape, columns) for shape in self._shapes]
        lower = np.append(self._table.lower[self._sought], np.where(any_sign, -np.inf, 0.0))
        upper = np.append(self._table.upper[self._sought], np.full(len(self), np.inf))
        table = Table.create(np.clip(1.0, lower, upper), misfit.names, np.c_[lower, upper])
        search = _Search(misfit, Workspace(misfit.problem(), table), table.free, self._seed)
        search.mixture = self
        for point in search.ranked():
            shapes, amplitudes = np.split(point, [len(self._sought)])
            logs = self._log_masses(shapes[np.newaxis])[0][:, 0, self._counts > 0]
            areas = np.logaddexp.reduce(logs, axis=1)
            least = self._amplitudes(np.zeros(len(self)), areas)
            yield self.parameters(np.append(shapes, np.where(amplitudes == 0, least, amplitudes)))

    def draw(self, count: int) -> Matrix:
        points, table = np.empty((count, len(self._sought))), self._table
        for j, (label, i) in enumerate(zip(self._names, self._sought, strict=True)):
            points[:, j] = self._draws.draw(label, count, table.lower[i], table.upper[i])
        return points

    def subtracts(self, x: Vector) -> bool:
        """Whether fractions or yields have both signs, as those of a true mixture do not."""
        pairs = zip(self._linearized(x)[0], self._shapes, strict=True)
        columns = self._events.model.columns
        return len({c > 0 for c, s in pairs if s is ONE or not is_polynomial(s, columns)}) > 1

    def in_order(self, x: Vector) -> Vector:
        """Like terms by their first parameter, if the fractions or yields can follow."""
        point = np.append(x[self._sought], self._linearized(x)[0])
        free = (np.isinf(self._table.lower) & np.isinf(self._table.upper))[self._sought]
        linear = np.arange(len(point)) >= len(self._sought)
        moved = ordered(self._least_squares, point, np.append(free, [True] * len(self)), linear)
        return x if np.array_equal(moved, point) else self.parameters(moved)

    def parameters(self, point: Vector) -> Vector:
        """The fit's own, for a point of the mixture."""
        table, weights = self._table, self._weights
        x = table.values.copy()
        x[self._sought], wanted = np.split(point, [len(self._sought)])
        if not len(weights):
            return x
        x[weights] = 1 / (len(self) + 1)
        x = self._solved(self._inside(x), wanted)
        mirrored = x.copy()
        mirrored[weights] *= -1
        own, theirs = (self._linearized(one)[0] for one in (x, self._inside(mirrored)))
        if own @ wanted < 0 and np.array_equal(theirs, -own):
            x = mirrored
        if not own.all():  # a term that is switched off could hide an infinite integral
            x[weights] = x[weights] * (1 - 1e-9) + 1e-100
        return self._inside(x)

    def _solved(self, x: Vector, wanted: Vector) -> Vector:
        """scale·coefficients = amplitudes, where the scale is 1 in an extended fit.

        The equations are linear in each fraction or yield, so Newton's method needs about a step
        for each level of brackets.
        """
        best, least, is_scaled = x.copy(), np.inf, not self._events.extended
        scale = np.abs(wanted).max() / np.abs(self._linearized(x)[0]).max() if is_scaled else 1.0
        for _ in range(_NEWTON_STEPS):
            own, *slopes = self._linearized(x)
            sizes = np.abs(wanted) + np.abs(scale * own) + 1e-300
            gaps = (wanted - scale * own) / sizes
            matrix = np.array([own * is_scaled, *(scale * slope for slope in slopes)]) / sizes
            if not (np.isfinite(matrix).all() and np.isfinite(gaps).all()):
                break
            if gaps @ gaps < least:
                best, least = x.copy(), gaps @ gaps
            units = np.abs(matrix).max(axis=1) + 1e-300
            step = np.linalg.lstsq(matrix.T / units, gaps)[0] / units
            scale += step[0]
            x[self._weights] += step[1:]
            x = self._inside(x)
        return best

    def _linearized(self, x: Vector) -> Matrix:
        """The coefficients, then their derivatives by each fraction or yield."""
        return np.reshape(self._coefficients(list(x)), (-1, len(self)))

    def _inside(self, x: Vector) -> Vector:
        return np.clip(x, self._table.lower, self._table.upper)

    def _amplitudes(self, shares: Matrix, log_areas: Matrix) -> Matrix:
        """Those that give the terms these shares of the events."""
        if not self._events.extended and len(self) == 1:
            return np.ones_like(shares)
        events = np.maximum(shares, _LEAST_SHARE) * self._counts.sum()
        return np.asarray(events * np.exp(np.minimum(-log_areas, 600.0)))

    def _log_masses(self, points: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """The size and the sign of each shape, for each point, in each bin."""
        inputs, shape = [*points.T[:, :, None], self._centres], (len(points), len(self._centres))
        logs, signs, _ = zip(*(program(inputs, shape) for program in self._logs), strict=True)
        return np.array(logs) + np.log(self._widths), np.array(signs)

    def _histogram_misfit(self) -> Misfit:
        events, amplitudes = self._events, [f"`{j}`" for j in range(len(self))]
        first, *others = (name(a) * s for a, s in zip(amplitudes, self._shapes, strict=True))
        formula = replace(cast(FormulaDensity, events.model).formula, right=sum(others, first))
        model = FormulaModel(formula, self._names + amplitudes, events.model.columns)
        return _on_histogram(events, model)


class Opaque:
    """In place of a mixture, for a density whose terms are not known, such as a Python function."""

    has_shapes_to_find = True

    def __init__(self, misfit: Misfit, workspace: Workspace, unknown: Mask, seed: int) -> None:
        (self._events,) = events_in(misfit)
        self._table, self._unknown, self._seed = workspace.table, unknown, seed
        tally, random = self._events.condensed.tally, np.random.default_rng(seed)
        self._draws = Draws([], self._events.model.variable, [], tally, random)

    def __len__(self) -> int:
        return 0

    def drawn(self) -> Iterator[Vector]:
        """Random starts, those first under which the histogram is likeliest."""
        table, (centres, widths, counts) = self._table, _bins(self._events)
        points = np.tile(table.values, (_OPAQUE_TRIALS, 1))
        for i in np.flatnonzero(self._unknown):
            points[:, i] = self._draws.draw("", len(points), table.lower[i], table.upper[i])
        masses = self._events.model.values(points, [centres], len(centres)) * widths
        logs = np.log(masses[:, counts > 0] / np.abs(masses).sum(axis=1, keepdims=True))
        scores = np.nan_to_num(logs @ counts[counts > 0], nan=-np.inf)
        yield from points[np.argsort(-scores)]

    def searched(self, positive: bool) -> Iterator[Vector]:
        """Starts from least squares on a histogram, the best first."""
        events, table, scaled = self._events, self._table, not self._events.extended
        misfit = _on_histogram(events, _Scaled(events.model) if scaled else events.model)
        bounds = [*zip(table.lower, table.upper, strict=True), *[(0.0, np.inf)] * scaled]
        own = Table.create(np.r_[table.values, [1.0] * scaled], misfit.names, bounds)
        own = own.with_fixed(np.flatnonzero(~self._unknown).tolist())
        search = _Search(misfit, Workspace(misfit.problem(), own), own.free, self._seed + positive)
        yield from (point[: len(table)] for point in search.ranked())

    def subtracts(self, x: Vector) -> bool:
        return False

    def in_order(self, x: Vector) -> Vector:
        return x


class _Scaled(Model):
    """A density times a last parameter, which stands in for its normalization."""

    pointwise = True

    def __init__(self, density: Model) -> None:
        self._density, self.columns = density, density.columns
        self.parameters = (*density.parameters, "`scale`")

    def value(self, x: Vector, columns: Columns) -> Any:
        return x[-1] * self._density.value(x[:-1], columns)


def _on_histogram(events: Events, model: Model) -> Misfit:
    """Least squares of the events per unit, from the first bin that has any to the last."""
    centres, widths, counts = _bins(events)
    first, last = np.flatnonzero(counts)[[0, -1]]
    y, sigma = counts / widths, np.sqrt(counts + 1) / widths
    term = events.plain(y, sigma, model=model, predictors=(centres,))
    return Misfit([term.rows(slice(first, last + 1))], Parameters([model.parameters]))


def _bins(events: Events) -> tuple[Vector, Vector, Vector]:
    """Centres, widths and counts. Empty bins beyond the events show how much a tail holds."""
    tally, low, high = events.tally, events.support[0][0], events.support[-1][1]
    count = int(np.clip(tally.total / _EVENTS_PER_BIN, _FEWEST_BINS, _MOST_BINS))
    edges = tally.uneven_edges(count)
    counts, beyond = tally.counts_in(edges), events.domain.span * _BEYOND
    edges = np.clip(np.concatenate([edges[0] - beyond[::-1], edges, edges[-1] + beyond]), low, high)
    centres, widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges)
    kept = (events.domain.owners_of(centres) >= 0) & (widths > 0)
    return centres[kept], widths[kept], np.pad(counts, len(beyond))[kept]


def _of_unknowns(misfit: Misfit, workspace: Workspace, unknown: Mask) -> Node:
    """The density, with its ties written out and a number for each parameter that is known."""
    model, ties = cast(FormulaDensity, misfit.terms[0].model), ties_of(workspace.problem)
    root = model.formula.right
    if ties:
        own = dict(zip(ties.quantities.names, model.parameters, strict=True))
        names = {label: name(stem) for label, stem in own.items()}
        formulas = ties.quantities.formulas.items()
        tied = {own[label]: substitute(parse(text).right, names) for label, text in formulas}
        for _ in tied:
            root = substitute(root, tied)
    values, known = workspace.table.values, np.flatnonzero(~unknown)
    return substitute(root, {model.parameters[i]: number(values[i]) for i in known})


class _Search(Search):
    """It draws shapes as the mixture does, and remembers where each short run ended."""

    mixture: Mixture | None = None
    _ends: tuple[tuple[float, Vector], ...] = ()

    def ranked(self) -> list[Vector]:
        """The best point, and then the other minima that the search passed."""
        best = self.best()
        if not self._ends:
            return [best]
        scores, points = map(np.array, zip(*self._ends, strict=True))
        return [best, *self._distinct(points, scores, len(points))[1:]]

    def _drawn(self, x: Vector, count: int, which: np.ndarray) -> Matrix:
        points = super()._drawn(x, count, which)
        if self.mixture is not None:
            typed = self.mixture.draw(count)
            rows, which = np.arange(count) % 4 > 0, which[which < typed.shape[1]]
            points[np.ix_(rows, which)] = typed[np.ix_(rows, which)]
        return points

    def _refined(self, x: Vector) -> tuple[Vector, float]:
        x, f = super()._refined(x)
        self._ends += ((f, x),)
        return x, f
