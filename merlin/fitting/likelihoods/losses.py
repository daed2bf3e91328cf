"""How much a deviation z counts under normal errors: as its square, or less if it is far out."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from merlin.fitting.likelihoods.likelihood import Factor
from merlin.numerics.arrays import Vector


@dataclass(frozen=True)
class Loss:
    """Least squares. For a loss ρ(z) the three methods give ±√ρ with its derivative, ρ″/2, ρ′/2."""

    threshold: float = 1.0
    name: ClassVar[str] = "squares"
    title: ClassVar[str] = "chi-square"

    @property
    def is_robust(self) -> bool:
        return self.name != Loss.name

    def residuals(self, z: Vector) -> tuple[Vector, Factor]:
        return z, 1.0

    def information(self, z: Vector) -> Factor:
        return 1.0

    def scatter(self, z: Vector) -> Vector:
        return z


class Huber(Loss):
    """z² up to the threshold k, and 2k|z| − k² beyond it."""

    name, title = "huber", "Huber loss"

    def residuals(self, z: Vector) -> tuple[Vector, Factor]:
        k, far = self.threshold, np.abs(z) > self.threshold
        size = np.sqrt(2 * k * np.abs(z) - k * k)
        return np.where(far, np.copysign(size, z), z), np.where(far, k / size, 1.0)

    def information(self, z: Vector) -> Factor:
        return np.where(np.abs(z) <= self.threshold, 1.0, 0.0)

    def scatter(self, z: Vector) -> Vector:
        return np.clip(z, -self.threshold, self.threshold)


class Cauchy(Loss):
    """k²·ln(1 + z²/k²)."""

    name, title = "cauchy", "Cauchy loss"

    def residuals(self, z: Vector) -> tuple[Vector, Factor]:
        u = (z / self.threshold) ** 2
        shrink = np.sqrt(np.where(u == 0, 1.0, np.log1p(u) / u))
        return z * shrink, 1 / ((1 + u) * shrink)

    def information(self, z: Vector) -> Factor:
        u = (z / self.threshold) ** 2
        return (1 - u) / (1 + u) ** 2

    def scatter(self, z: Vector) -> Vector:
        return z / (1 + (z / self.threshold) ** 2)


LOSSES = {loss.name: loss for loss in (Loss, Huber, Cauchy)}
