"""A method's point under constraints, and the least change of f that counts there."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator

import numpy as np

from merlin.engine.gate import Sample
from merlin.engine.result import Point
from merlin.minimizers.constrained.linearization import Linearization, Linearizer
from merlin.minimizers.convergence import MOST_CONSTANT, NEARLY_DONE, NEGLIGIBLE_FALL
from merlin.numerics.arrays import EPS, TINY, Vector
from merlin.numerics.linear.forms import (
    largest_in_columns,
    largest_in_rows,
    magnitudes,
    on_top,
    scaled_rows,
    with_column_factors,
)

_MATTERS = 1 / 4  # of the largest change that any parameter makes over its size


class Iterate(ABC):
    def __init__(self, linearizer: Linearizer, start: Sample, ftol: float) -> None:
        self.linearizer, self.evaluator = linearizer, (evaluator := linearizer.evaluator)
        self.layout, self.ftol = linearizer.layout, ftol
        self.origin, self.highest = start.x, start.f
        evaluator.scales.widen_to(start.x - evaluator.table.values[evaluator.free])
        self.point, self.multipliers = linearizer.at(start), np.zeros(len(start.constraints))

    @abstractmethod
    def run(self, most: float = math.inf) -> Generator[Point, None, bool]:
        """Iterate. True if the model sees nothing more to gain, and False after a stall."""

    @abstractmethod
    def restart(self, sample: Sample) -> None:
        """Begin again from a sample, with nothing kept of the models."""

    def sizes_that_matter(self) -> Vector:
        """How far each parameter must move to matter to f or to any row; 0 if it has no slope."""
        point, sizes, box = self.point, self.linearizer.sizes, self.evaluator.box
        slopes = with_column_factors(on_top(point.jacobian, point.gradient[None]), sizes)
        misses = np.abs(np.r_[self.layout.excess(point.sample.constraints), point.sample.f])
        scales = np.maximum(largest_in_rows(slopes), misses)
        effects = largest_in_columns(scaled_rows(slopes, 1 / (scales + TINY)))
        wanted = np.minimum(_MATTERS * sizes / effects, box.upper - box.lower)
        return np.where(effects > 0, wanted, 0.0)

    def stand_at(self, point: Linearization) -> None:
        sample = self.evaluator.calibrate(point.sample, point.jacobian)
        self.point, self.highest = point._replace(sample=sample), max(self.highest, sample.f)

    @property
    def span(self) -> float:
        """How much f is known to vary: the scale of f where its value says nothing."""
        slope = float(np.abs(self.point.gradient * self.linearizer.sizes).max())
        return max(self.highest - self.point.sample.f, slope)

    def negligible(self, noise: bool = True) -> float:
        """The decrease of f that is not worth having. A large constant must not loosen this, and
        a minimum of zero must not make it unattainable."""
        f, span = abs(self.point.sample.f), self.span
        allowed = min(self.evaluator.options.fatol or 0.0, NEARLY_DONE * span)
        relative = self.ftol * min(f, MOST_CONSTANT * span)
        return max(relative, NEGLIGIBLE_FALL * min(span, 1.0), allowed, self.rounding(noise))

    def rounding(self, noise: bool = True) -> float:
        """The error of the Lagrangian's value: its noise, or its own rounding and that of x."""
        point, weights, x = self.point, np.abs(self.multipliers), np.abs(self.point.x)
        rows = np.abs(point.sample.constraints) + magnitudes(point.jacobian) @ x
        terms = abs(point.sample.f) + np.abs(point.gradient) @ x + weights @ rows
        accuracy = self.evaluator.accuracy
        scatter = accuracy.noise_at(point.sample.f) + np.sum(weights * accuracy.row_noise)
        return 4 * float(max(EPS * terms, scatter * noise))

    def slack(self) -> float:
        """What f can gain by using the rows' tolerances."""
        return float(np.abs(self.multipliers) @ self.linearizer.feasibility.tolerances)
