"""A trust-region descent on a noisy f.

Each iteration calls f on an ellipsoid around the centre, fits a quadratic to those values and to
earlier ones, and steps on the fit. The ellipsoid follows the fitted curvature, so that f rises by
some multiple of its noise in every direction.
"""

import math

import numpy as np

from merlin.engine.result import Iterates, Point, Stop
from merlin.minimizers.context import Context, lowest
from merlin.minimizers.convergence import stalled
from merlin.minimizers.step_limit import FIRST_SHARE, USUAL_GROWTH
from merlin.minimizers.strategies.noisy.regression import Quadratic, fit_quadratic, term_count
from merlin.minimizers.strategies.noisy.scatter import Scatter
from merlin.minimizers.verification.evidence import Evidence, judge, names
from merlin.numerics.arrays import Mask, Matrix, Vector, norm
from merlin.numerics.bent import bent_step
from merlin.numerics.linalg import eigen, solve_upper, triangular_factor
from merlin.numerics.sphere import trust_step

# Changes of f are in units of its noise, and distances in units of the ellipsoid.
_DETECTABLE = 5.0  # the change that sets the first ellipsoid
_RISES = (4.0, 8.0, 40.0)  # the least, first and most rise of f on the ellipsoid
_CUBIC = (0.5, 1.5)  # where the terms beyond the quadratic should lie
_SIGNAL = 0.1  # of the slope: what those terms may be while the slope is far above the noise
_RESHAPING = 1.6  # the most by which the fit changes an axis in one iteration
_STEEP, _CUT = 4.0, 0.125  # a rise this many times the wanted one cuts an axis, down to this share
_HIGH, _ABOVE = 0.1, 2.0  # a value this many rises up errs by this share: it may be past a wall
_RADIUS = 4.0  # of the first trust region
_CLEAR = 8.0  # a trial for so large a fall teaches enough for another, with no new samples
_LEVEL = 0.5  # a direction in which f changes less over the ellipsoid is flat
_PAIR_DISTANCE = 2.0**-12  # the distance between two values that measure the noise
_SAME = 1e-6  # two values so close lie on one stair of a rounded f
_SETTLED, _SETTLED_TIMES = 0.01, 5  # a predicted decrease this small, so often in a row, is the end
_PATIENCE = 40  # iterations in which f has not fallen by its noise


class _Descent:
    def __init__(self, context: Context, start: Point) -> None:
        self._context, self._evaluator = context, context.evaluator
        self._accuracy = context.evaluator.accuracy
        self._rng = np.random.default_rng(0)
        self._scatter = Scatter(start.f, self._accuracy.noise)
        self._points, self._values = [start.x], [start.f]
        self._x, self._f = start
        self._axes: Matrix = np.diag(self._first_axes())
        self._bends: Matrix = np.zeros_like(self._axes)  # in units of the axes, and of f
        self._rise, self._cubic, self._radius = _RISES[1], 1.0, _RADIUS

    def _call(self, moves: Matrix) -> Vector:
        points = [self._evaluator.box.move(self._x, move) for move in moves]
        values = self._evaluator.values(points)
        self._points += [x for x, f in zip(points, values, strict=True) if f < math.inf]
        self._values += values[values < math.inf].tolist()
        return values

    def _first_axes(self) -> Vector:
        """Lengthen a short step along each axis until f responds above its noise."""
        evaluator, box, x = self._evaluator, self._evaluator.box, self._x
        if (measured := self._context.measured) is not None:
            return measured.lengths * math.sqrt(2 * _RISES[1] * self._accuracy.noise)
        sizes = self._widest()
        steps = np.where(evaluator.steps != 0, np.abs(evaluator.steps), 4 * FIRST_SHARE * sizes)
        silent = np.ones(len(x), bool)
        while silent.any():
            moves = np.diag(np.where(x + steps <= box.upper, steps, -steps))[silent]
            silent[silent] = (
                np.abs(self._call(moves) - self._f) < _DETECTABLE * self._accuracy.noise
            )
            silent &= USUAL_GROWTH * steps < sizes / 2
            steps[silent] *= USUAL_GROWTH
        return steps

    def run(self) -> Iterates:
        settled, idle, record, onward = 0, 0, self._f, False
        convergence, fall = self._context.convergence, math.inf
        while idle < _PATIENCE:
            if not onward:
                self._sample()
            noise = self._accuracy.noise = float(self._scatter.at(self._f))
            if (model := self._fit(noise)) is None:
                break
            z = self._step(model)
            fall = model.fall(z) + _expected_loss(model)
            settled = settled + 1 if fall <= _SETTLED else 0
            onward = self._try(model, z, noise) and not onward and model.fall(z) > _CLEAR
            yield lowest(self._evaluator)
            if settled == _SETTLED_TIMES and (verdict := self._verdict(model, fall, _SETTLED)):
                return verdict
            vanished = Evidence(fall * noise, None, convergence.floor(0.0), remarks=self._remarks)
            if convergence.at_floor(self._f) and (verdict := judge(vanished)):
                return verdict
            idle, record = (0, self._f) if self._f < record - noise else (idle + 1, record)
            if not onward:
                self._reshape(model, noise)
        return (model and fall <= 1 and self._verdict(model, fall, 1.0)) or stalled(
            f"f has a noise of {noise:.1e}, and no quadratic fits it above that; "
            "make f more precise, or try cmaes"
        )

    @property
    def _remarks(self) -> tuple[str]:
        return (self._accuracy.cause,)

    def _verdict(self, model: Quadratic, fall: float, limit: float) -> Stop | None:
        """A minimum needs a rise above the noise in every direction that no bound closes."""
        noise, plateau = self._accuracy.noise, ""
        bends, vectors = eigen(model.bends)
        if (level := np.maximum(bends / 2, np.abs(model.slopes @ vectors)) < _LEVEL).any():
            shares = np.abs(self._axes @ vectors[:, level]).max(axis=1) / self._widest()
            plateau = (
                f"f changes by less than its noise of {noise:.1e} with "
                f"{names(self._evaluator, shares > shares.max() / 3)}, so this may be a plateau; "
                "make f more precise, or try another start"
            )
        return judge(
            Evidence(fall * noise, None, limit * noise, plateau=plateau, remarks=self._remarks)
        )

    def _sample(self) -> None:
        n = len(self._x)
        directions = np.linalg.qr(self._rng.standard_normal((n, n)))[0]
        values = self._call(np.r_[directions, -directions] @ self._axes.T).reshape(2, n)
        bends = np.abs(values.sum(axis=0) - 2 * self._f) / (
            2 * self._rise * self._scatter.at(self._f)
        )
        steep = bends > _STEEP
        cuts = 1 - np.maximum(np.sqrt(_STEEP / bends[steep]), _CUT)
        self._transform(np.eye(n) - directions[steep].T * cuts @ directions[steep])

    def _transform(self, change: Matrix) -> None:
        self._axes, self._bends = self._axes @ change, change.T @ self._bends @ change

    def _inverse(self) -> Matrix:
        """From moves of the parameters to units of the axes."""
        return np.asarray(np.linalg.inv(self._axes), float)

    def _fit(self, noise: float) -> Quadratic | None:
        points = (np.array(self._points) - self._x) @ self._inverse().T
        most = 400 + 10 * term_count(len(self._x))
        near = np.argsort(np.sum(points**2, axis=1), kind="stable")[:most]
        self._points = [self._points[k] for k in near]
        self._values = [self._values[k] for k in near]
        values = np.array(self._values)
        errors = np.maximum(self._scatter.at(values), noise / 2) / noise
        errors += _HIGH * np.maximum((values - self._f) / noise - _ABOVE * self._rise, 0.0)
        model = fit_quadratic(
            points[near], (values - self._f) / noise, errors, self._bends / noise, self._cubic
        )
        if model is not None:
            self._f += model.value * noise
            self._bends, self._cubic = model.bends * noise, max(model.cubic, 0.01)
        return model

    def _step(self, model: Quadratic) -> Vector:
        """The fit's lowest point within the radius and the bounds, in units of the axes."""
        inverse = self._inverse()
        g, hessian = model.slopes @ inverse, inverse.T @ model.bends @ inverse

        def solve(free: Mask, taken: Vector) -> Vector:
            axes = solve_upper(triangular_factor(inverse[:, free]), np.eye(int(free.sum())))
            bends = axes.T @ hessian[np.ix_(free, free)] @ axes
            return axes @ trust_step(bends, (g + hessian @ taken)[free] @ axes, self._radius)[0]

        step = bent_step(self._evaluator.box, self._x, g, hessian.dot, solve)
        return inverse @ step / max(float(np.abs(step / self._widest()).max()), 1.0)

    def _widest(self) -> Vector:
        box = self._evaluator.box
        return np.minimum(self._evaluator.sizes(self._x), box.upper - box.lower)

    def _try(self, model: Quadratic, z: Vector, noise: float) -> bool:
        """Call f twice at the step's end, and move there unless f clearly contradicts the fit.

        Returns whether the trial was decisive, either way.
        """
        beside = z + _PAIR_DISTANCE * self._rng.standard_normal(len(z)) / math.sqrt(len(z))
        step, box = self._axes @ z, self._evaluator.box
        beside = self._inverse() @ (box.move(self._x, self._axes @ beside) - self._x)
        first, second = self._call(np.array([step, self._axes @ beside]))
        predicted, f = model.fall(z), (first + second) / 2
        if abs(first - second) > _SAME * noise:  # else f is rounded, and the first estimate stands
            self._scatter.add(f, first - second + (predicted - model.fall(beside)) * noise)
        agreement = ((self._f - f) / noise + 2) / (predicted + 2)
        if agreement > 0:
            self._x = box.move(self._x, step)
            self._f = f if predicted > 1 else self._f - predicted * noise
        if agreement < 0.25:
            self._radius = max(norm(z) / 2, _RADIUS / 4)
        elif agreement > 0.6:
            self._radius = min(max(self._radius, 2 * norm(z)), 8 * _RADIUS)
        return bool(agreement > 0.6 or agreement < 0)

    def _reshape(self, model: Quadratic, noise: float) -> None:
        box, x, now = self._evaluator.box, self._x, float(self._scatter.at(self._f))
        excess = model.cubic / max(1.0, _SIGNAL * norm(model.slopes))
        if not _CUBIC[0] <= excess <= _CUBIC[1]:
            change = 1.5 if excess < _CUBIC[0] else 0.5
            self._rise = min(max(change * self._rise, _RISES[0]), _RISES[2])
        bends, vectors = eigen(model.bends * noise / (2 * self._rise * now))
        # A parameter that a bound holds need only leave it far enough for its slope to show.
        g = model.slopes @ self._inverse() * noise / (self._rise * now)
        held = self._axes * (g * box.blocked(x, -g))[:, None]
        widest = self._widest()
        rows = np.r_[
            np.sqrt(np.abs(bends))[:, None] * vectors.T, held, self._axes / widest[:, None]
        ]
        squares, vectors = eigen(rows.T @ rows)
        factors = np.clip(squares, _RESHAPING**-2, _RESHAPING**2) ** -0.5
        factors = np.minimum(factors, max(np.cbrt(_CUBIC[1] / excess), 1 / _RESHAPING))
        self._transform(vectors * factors @ vectors.T)
        self._cubic *= noise / now * float(np.mean(factors**3))


def _expected_loss(model: Quadratic) -> float:
    """How far above the minimum the errors of the slopes would leave a step."""
    bends, vectors = eigen(model.bends)
    variances = np.sum((vectors.T @ model.slope_errors) ** 2, axis=1)
    return float(np.sum(variances / np.maximum(bends, 1.0)) / 2)


def descend(context: Context, start: Point) -> Iterates:
    return _Descent(context, start).run()
