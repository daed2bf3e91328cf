"""For each row, the nearest point of the model's curve, with distances in units of the errors.

A row lies at the origin. The curve is at the height e(u) = (model(x + u·σx) − y)/σy above the
shifts u of the uncertain predictors, with the slopes g = ∇e. The foot point minimizes e² + |u|².
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from merlin.fitting.models.rows import Rows
from merlin.numerics.arrays import EPS, Indices, Mask, Matrix, Vector

_TOLERANCE = 1e-6  # of σx: the distance then has an error of about its square
_AT_A_CORNER = 1e-6  # of that, where the distance's error is in proportion to the step
_SMOOTH = 100.0  # of it: rounding may leave a step this long, and a corner leaves a longer one
_DIFFERENCE = 1e-4  # of σx
_MOST_STEPS = 120
_LONGEST = 10.0  # in Gauss-Newton steps
_BENT = 0.1  # how far the curve may leave its tangent, against the distance, without a scan
_CHORD_MARGIN = 1.2  # a chord only approaches its arc, so one a little further off is tried too
_MOST_SCANS = 4
_SCAN = np.linspace(-1, 1, 17)


class Feet(NamedTuple):
    """`distances` have the sign of model − y, and `weights` are their derivatives by e.

    That holds for the `smooth` rows. The others' foot points are at a corner or an end.
    """

    predictors: tuple[Vector, ...]
    distances: Vector
    weights: Vector
    smooth: Mask
    heights: Vector  # e at the foot points


class _Points(NamedTuple):
    """A point of the curve for each row. u and g have a row for each uncertain predictor."""

    u: Matrix
    e: Vector
    g: Matrix

    @property
    def squares(self) -> Vector:
        return self.e**2 + _dot(self.u, self.u)

    @property
    def step(self) -> Matrix:
        """Gauss-Newton's step, to the foot point on the tangent."""
        return -self.g * (self.e - _dot(self.g, self.u)) / (1 + _dot(self.g, self.g)) - self.u

    def take(self, which: Indices | Mask) -> "_Points":
        return _Points(*(array[..., which] for array in self))

    def put(self, which: Indices, new: "_Points") -> None:
        for array, values in zip(self, new, strict=True):
            array[..., which] = values


def nearest_points(
    rows: Rows, sigma_y: Vector | None, sigma_x: Mapping[int, Vector], x: Vector
) -> Feet:
    """A row at whose own x the model is undefined has no distance."""
    with np.errstate(all="ignore"):
        curve = _Curve(rows, np.ones(len(rows.y)) if sigma_y is None else sigma_y, sigma_x, x)
        points = _descend(curve, np.zeros(curve.sigma.shape))
        if len(sigma_x) == 1:
            _try_other_branches(curve, points)
        u, e, g = points
        above, slant = e - _dot(g, u), np.sqrt(1 + _dot(g, g))
        smooth = np.abs(points.step).max(axis=0) <= _SMOOTH * curve.tolerance
        distances = np.where(smooth, above / slant, np.copysign(np.sqrt(points.squares), e))
        return Feet(curve.predictors(u), distances, 1 / slant, smooth, e)


class _Curve:
    """The model with fixed parameters, as seen from each row of a term."""

    def __init__(
        self, rows: Rows, sigma_y: Vector, sigma_x: Mapping[int, Vector], x: Vector
    ) -> None:
        self._rows, self._sigma_y, self._x, self._places = rows, sigma_y, x, tuple(sigma_x)
        self.sigma = np.array(list(sigma_x.values()))
        sizes = np.abs([rows.predictors[j] for j in sigma_x])
        self._grain = np.where(self.sigma > 0, EPS * sizes / self.sigma, 0.0).max(axis=0)
        self.tolerance = _TOLERANCE + 4 * self._grain

    def of(self, which: Indices) -> "_Curve":
        sigma_x = dict(zip(self._places, self.sigma[:, which], strict=True))
        return _Curve(self._rows.rows(which), self._sigma_y[which], sigma_x, self._x)

    def predictors(self, u: Matrix) -> tuple[Vector, ...]:
        columns = list(self._rows.predictors)
        for j, shift in zip(self._places, u * self.sigma, strict=True):
            columns[j] = columns[j] + shift
        return tuple(columns)

    def heights(self, u: Matrix) -> Vector:
        return self._heights(self._rows.model.value(self._x, self.predictors(u)))

    def at(self, u: Matrix) -> _Points:
        if (with_slopes := self._rows.model.with_slopes_by_columns(self._places)) is None:
            e = self.heights(u)
            return _Points(u, e, self._differences(u, e))
        value, *slopes = with_slopes([*self._x, *self.predictors(u)])
        e = self._heights(value)
        g = np.array([a * b for a, b in zip(slopes, self.sigma, strict=True)]) / self._sigma_y
        if len(odd := np.flatnonzero(~np.isfinite(g).all(axis=0) & np.isfinite(e))):  # as √x at 0
            g[:, odd] = self.of(odd)._differences(u[:, odd], e[odd])
        return _Points(u, e, g)

    def further(self, new: _Points, old: _Points) -> Indices:
        """The rows whose new point is further off than the old, by more than rounding errors."""
        rises = new.squares - old.squares * (1 + 16 * EPS)
        if not len(rows := np.flatnonzero(~(rises <= 0))):
            return rows
        of_e = EPS * np.abs(self._rows.y[rows] / self._sigma_y[rows])
        of_e = of_e + self._grain[rows] * np.abs(old.g[:, rows]).sum(axis=0)
        return np.asarray(rows[~(rises[rows] <= 16 * of_e * (np.abs(old.e[rows]) + of_e))])

    def _heights(self, value: Any) -> Vector:
        return np.asarray((value - self._rows.y) / self._sigma_y)

    def _differences(self, u: Matrix, e: Vector) -> Matrix:
        """Central, or to the one side on which the model is defined."""
        g, step = np.empty(u.shape), np.maximum(_DIFFERENCE, np.sqrt(self._grain))
        for j, axis in enumerate(np.eye(len(u))):
            shift = axis[:, np.newaxis] * step
            ahead, behind = self.heights(u + shift), self.heights(u - shift)
            rise = (ahead - behind) / 2
            if not (defined := np.isfinite(rise)).all():
                rise = np.where(defined, rise, np.where(np.isfinite(ahead), ahead - e, e - behind))
            g[j] = rise / step
        return g


def _descend(curve: _Curve, start: Matrix) -> _Points:
    """Gauss-Newton steps, whose length a secant corrects for the bend of the curve.

    A step that comes no nearer shrinks that row's trust radius. Rows that are done are set aside.
    """
    found = curve.at(start)
    here, rows, step = found, np.arange(len(found.e)), found.step
    length, radius = np.ones(len(rows)), np.full(len(rows), np.inf)
    for _ in range(_MOST_STEPS):
        size = np.abs(step).max(axis=0)
        moving = (size > curve.tolerance) & (radius > _AT_A_CORNER * curve.tolerance)
        if not moving.any():
            break
        if np.count_nonzero(moving) < len(rows) / 2:
            found.put(rows, here)
            curve, here = curve.of(np.flatnonzero(moving)), here.take(moving)
            rows, step, size, length, radius, moving = (
                cast(Any, one[..., moving]) for one in (rows, step, size, length, radius, moving)
            )
        length = np.where(moving, np.minimum(length, radius / size), 0.0)
        trial = curve.at(here.u + length * step)
        following = trial.step
        secant = length * _dot(step, step) / _dot(step, step - following)
        secant = np.where(secant > 0, np.clip(secant, 1 / _LONGEST**2, _LONGEST), _LONGEST)
        np.multiply(radius, 1.5, out=radius, where=moving)
        if len(refused := curve.further(trial, here)):
            trial.put(refused, here.take(refused))
            following[:, refused], secant[refused] = step[:, refused], length[refused]
            radius[refused] = (length * size)[refused] / 4
        here, step, length = trial, following, secant
    found.put(rows, here)
    return found


def _try_other_branches(curve: _Curve, points: _Points) -> None:
    """A curve that bends within a row's reach, as round a peak, may pass nearer on its other side.

    Were the row left on whichever side its descent began, the misfit would jump.
    """
    reach, bend = np.sqrt(points.squares), np.zeros(len(points.e))
    (u,), e, (g,) = points
    for probe in (-reach, reach):
        bend += np.abs(curve.heights(probe[np.newaxis]) - e - g * (probe - u))
    straight = bend <= _BENT * reach * np.sqrt(1 + g**2)
    rows = np.flatnonzero(~straight & (reach > curve.tolerance) & np.isfinite(reach))
    for _ in range(_MOST_SCANS):  # a nearer point narrows the scan, which then sees finer detail
        if not len(rows):
            break
        starts = _scan(curve.of(rows), u[rows], np.sqrt(points.squares[rows]))
        rows, starts = rows[np.isfinite(starts)], starts[np.isfinite(starts)]
        other = _descend(curve.of(rows), starts[np.newaxis])
        nearer = other.squares < points.squares[rows] * (1 - 1e-9)
        points.put(rows := rows[nearer], other.take(nearer))


def _scan(curve: _Curve, known: Vector, reach: Vector) -> Vector:
    """For each row, where the curve passes nearest away from the `known` shift; NaN if not near."""

    def heights(shifts: Matrix) -> Matrix:
        return np.array([curve.heights(one[np.newaxis]) for one in shifts])

    levels = heights(grid := np.outer(_SCAN, reach))
    # The nearest point of each chord between neighbours on the grid.
    across, up = np.diff(grid, axis=0), np.diff(levels, axis=0)
    share = np.clip(-(grid[:-1] * across + levels[:-1] * up) / (across**2 + up**2), 0, 1)
    shifts = grid[:-1] + share * across
    squares = shifts**2 + (levels[:-1] + share * up) ** 2
    same = (np.abs(shifts - known) <= across) & (squares > reach**2 / _CHORD_MARGIN)
    squares[same | np.isnan(squares)] = np.inf
    best = squares.argmin(axis=0), np.arange(len(reach))
    # Across a jump of the curve, an end of the chord is the better start.
    starts = np.array([shifts[best], grid[best], grid[1:][best]])
    nearest = np.nan_to_num(starts**2 + heights(starts) ** 2, nan=np.inf).argmin(axis=0)
    return np.where(squares[best] < _CHORD_MARGIN * reach**2, np.choose(nearest, starts), np.nan)


def _dot(a: Matrix, b: Matrix) -> Vector:
    return np.asarray(a[0] * b[0] if len(a) == 1 else np.einsum("jm,jm->m", a, b))
