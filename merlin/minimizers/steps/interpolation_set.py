"""The points through which quadra interpolates, and the model that they give."""

import math

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.gate import Sample
from merlin.engine.result import Point
from merlin.minimizers.steps.radius import exact_step
from merlin.numerics.arrays import Matrix, Vector
from merlin.numerics.interpolant import Interpolant

_ROUNDING = 1e-13  # of a model's largest coefficient


def most_points(n: int) -> int:
    """Enough for a full quadratic in few dimensions; in many, that would cost O(n⁶) a step."""
    return min((n + 1) * (n + 2) // 2, 6 * n + 1 if n <= 30 else 2 * n + 1)


class InterpolationSet:
    """Distances are measured in units of 1/scale, which start as the first steps.

    With residuals, each has its own model, and n + 1 points are enough to begin with.
    """

    def __init__(self, evaluator: Evaluator, start: Point, steps: Vector) -> None:
        self._evaluator, n = evaluator, evaluator.n
        self.scale: Vector = 1 / np.abs(steps)
        centre = evaluator.recall(start.x)
        self._by_residuals = evaluator.has_residuals and centre.residuals is not None
        self._most = most_points(n) if not self._by_residuals else min(most_points(n), 2 * n + 1)
        self._samples = [centre, *self._along_axes(start.x, steps)]
        if not self._by_residuals:
            self._samples += self._along_axes(start.x, self._second_steps(start))
        self.gradient, self.hessian = np.zeros(n), np.zeros((n, n))
        self._fitted = False

    @property
    def best(self) -> Point:
        lowest = min(self._samples, key=lambda sample: sample.f)
        return Point(lowest.x, lowest.f)

    def _along_axes(self, x: Vector, steps: Vector) -> list[Sample]:
        """A sample along each axis; where f is undefined, one on the other side or nearer."""
        box = self._evaluator.box
        found = self._evaluator.samples([box.move(x, edge) for edge in np.diag(steps)])
        for k, edge in enumerate(np.diag(steps)):
            for share in (-0.3, 0.03, -0.003, 3e-5, -3e-7):
                if found[k].f == math.inf and box.contains(x + share * edge):
                    found[k] = self._evaluator.sample(x + share * edge)
        return found

    def _second_steps(self, start: Point) -> Vector:
        """Twice as far where the first step gained, else the other way, as the bounds allow."""
        first = np.diag([sample.x - start.x for sample in self._samples[1:]])
        gained = np.array([sample.f < start.f for sample in self._samples[1:]])
        box, second = self._evaluator.box, np.where(gained, 2 * first, -first)
        inside = (box.lower <= start.x + second) & (start.x + second <= box.upper)
        return np.where(inside, second, first / 2)

    def refit(self) -> bool:
        """Bring the model up to date, with the least change of its Hessian; false if it fails."""
        if self._fitted:
            return True
        x, f = self.best
        offsets = np.array([sample.x for sample in self._samples]) - x
        values = np.array([sample.f for sample in self._samples]) - f
        if not np.isfinite(values).all() or not offsets.any():
            return False
        self._system = Interpolant(offsets * self.scale)
        if not self._system.sound:
            return False
        if self._by_residuals:
            gradient, hessian = self._fit_residuals(int(values.argmin()))
        else:
            gradient, hessian = self._fit_values(offsets * self.scale, values)
        self._fitted = bool(np.isfinite(hessian).all() and np.isfinite(gradient).all())
        if self._fitted:
            # Else a step would spend its whole radius on a parameter that f does not depend on.
            effects = np.abs(gradient) + np.abs(hessian).max(axis=0)
            ignored = effects < _ROUNDING * effects.max()
            gradient[ignored], hessian[ignored], hessian[:, ignored] = 0.0, 0.0, 0.0
            self.gradient = gradient * self.scale
            self.hessian = hessian * self.scale * self.scale[:, None]
        return self._fitted

    def _fit_values(self, offsets: Matrix, values: Vector) -> tuple[Vector, Matrix]:
        prior = self.hessian / self.scale / self.scale[:, None]
        known = np.einsum("ij,ij->i", offsets @ prior, offsets) / 2
        gradient, change = self._system.fit(values - known)
        # The old Hessian counts only as far as the values bear it out.
        plain_gradient, plain = self._system.fit(values)
        explained = plain - change
        weight = float(np.vdot(plain, explained) / (np.vdot(explained, explained) or 1.0))
        weight = min(max(weight, 0.0), 1.0)
        gradient = weight * gradient + (1 - weight) * plain_gradient
        return gradient, plain + weight * (prior - explained)

    def _fit_residuals(self, lowest: int) -> tuple[Vector, Matrix]:
        """∇f = 2Jᵀr, and Gauss and Newton's ∇²f ≈ 2JᵀJ."""
        residuals = np.array([sample.residuals for sample in self._samples])
        centre = residuals[lowest]
        jacobian = self._system.gradients(residuals - centre)
        half_gradient, _ = self._system.fit((residuals - centre) @ centre)
        return 2 * half_gradient, 2 * jacobian.T @ jacobian

    def include(self, sample: Sample, radius: float) -> None:
        """Add a point, or let it replace the one whose loss best keeps the set near and spread."""
        if sample.f == math.inf:
            return
        x, f = self.best
        keeps, novelty = self._system.exchange((sample.x - x) * self.scale)
        self._fitted = False
        if len(self._samples) < self._most and novelty > 1e-4:
            self._samples.append(sample)
            return
        centre = sample.x if sample.f < f else x
        offsets = (np.array([old.x for old in self._samples]) - centre) * self.scale
        scores = keeps * np.maximum((offsets**2).sum(axis=1) / radius**2, 1.0) ** 3
        if sample.f >= f:
            scores[self._system.distances == 0] = -1.0
        self._samples[int(scores.argmax())] = sample

    def farthest(self) -> float:
        return float(self._system.distances.max())

    def reach(self) -> float:
        """How far the points spread, relative to the parameters' sizes."""
        x = self.best.x
        spread = np.abs(np.array([sample.x for sample in self._samples]) - x)
        return float((np.median(spread, axis=0) / self._evaluator.sizes(x)).max())

    def replace_farthest(self, radius: float) -> bool:
        """Move the farthest point to where its Lagrange function is largest within the radius."""
        place, x, box = int(self._system.distances.argmax()), self.best.x, self._evaluator.box
        slopes, bends = self._system.fit(np.eye(len(self._samples))[place])
        slopes, bends = slopes * self.scale, bends * self.scale * self.scale[:, None]
        steps = [exact_step(box, x, s * slopes, s * bends, self.scale, radius) for s in (1, -1)]
        step, size = max(steps, key=lambda candidate: candidate[1])
        if not size > 0 or (sample := self._evaluator.sample(box.move(x, step))).f == math.inf:
            return False
        self._samples[place], self._fitted = sample, False
        return True

    def rescale(self) -> None:
        """Move the units some way towards those in which f curves alike along every axis."""
        bends = np.sqrt(np.abs(np.diag(self.hessian))) / self.scale
        if (bends > 0).all():
            change = np.clip(bends / np.exp(np.log(bends).mean()), 1 / 4, 4)
            self.scale, self._fitted = self.scale * change, False
