"""The search for a difference step, when the usual share of a parameter's size will not do.

All columns search together, so that a round costs one call for each group of them. Steps change by
powers of two, so that rescaled problems end on corresponding steps.
"""

import math
from typing import NamedTuple

import numpy as np

from merlin.engine.differencing.stencils import Stencils
from merlin.numerics.arrays import EPS, Mask, Matrix, Vector, powers_of_two

_SMALLEST_SCALE = 2.0**-66  # of a step worth trying at zero: the usual 2⁻²⁶ of a unit of 2⁻⁴⁰
_SHRINKING, _MOST_SHRINKINGS = 2.0**6, 6
_LEAP, _MOST_TRIES = 2.0**20, 12
_LINEAR = 0.1  # two quotients that agree to this share come from where f is nearly straight
_SLIGHT = 2.0**-20  # a change of this share of f cannot span a feature of it


class Shortened(NamedTuple):
    """`widths` are the distances over which the outputs change shape, where one showed."""

    entries: Matrix
    widths: Vector
    scatters: bool  # some change remained however short the step, which is then noise


class StepSearch:
    """`entries` are the quotients for `steps`, at first the usual ones."""

    def __init__(
        self,
        stencils: Stencils,
        x: Vector,
        centre: Vector,
        steps: Vector,
        points: int,
        wanted: Mask,
    ) -> None:
        self.stencils, self._x, self._centre, self._points = stencils, x, centre, points
        self.steps, self.entries = steps, stencils.quotients(x, centre, steps, points, wanted)

    @property
    def changes(self) -> Vector:
        """Of the outputs, over each column's step."""
        return self.stencils.norms(self.entries) * self.steps

    def take(self, columns: Mask, entries: Matrix) -> None:
        self.entries = self.stencils.merged(columns, entries, self.entries)

    def shorten(self, active: Mask, size: float) -> Shortened:
        """For steps that changed the outputs, whose norm is `size`, by suspiciously much."""
        stencils, x, before, steps = self.stencils, self._x, self.entries, self.steps
        first = changes = self.changes
        widths, unsettled = np.full(len(x), math.inf), active
        for _ in range(_MOST_SHRINKINGS):
            shorter = np.maximum(steps / _SHRINKING, 4 * EPS * np.abs(x))
            if not (active := active & unsettled & (shorter <= steps / 2)).any():
                break
            now = stencils.quotients(x, self._centre, shorter, self._points, active)
            now = stencils.merged(active, now, before)
            miss = stencils.norms(now - before) / stencils.norms(now)
            changes = np.where(active, stencils.norms(now) * shorter, changes)
            straight = active & (miss <= _LINEAR)
            slight = active & ~straight & (changes <= _SLIGHT * size)
            widths = np.where(straight, steps / miss, widths)
            widths = np.where(slight, shorter * np.sqrt(size / changes), widths)
            unsettled = unsettled & ~straight & ~slight
            before, steps = now, np.where(active, shorter, steps)
        shrank = unsettled & (changes < first / _SHRINKING**2)
        widths = np.where(shrank, steps * np.sqrt(size / changes), widths)
        return Shortened(before, widths, bool((unsettled & ~shrank).any()))

    def lengthen(self, active: Mask, wanted: float, blind: Vector, farthest: Vector) -> None:
        """Go on to the steps that change the outputs by about `wanted`.

        While nothing changes at all they go no farther than `blind`, and never past `farthest`.
        """
        short, long = np.zeros(len(active)), np.full(len(active), math.inf)
        for _ in range(_MOST_TRIES if active.any() else 0):
            steps, changes = self.steps, self.changes
            too_short = changes < wanted / 2
            short, long = np.where(too_short, steps, short), np.where(too_short, long, steps)
            leaps = np.minimum(np.maximum(steps * _LEAP, _SMALLEST_SCALE), blind)
            aimed = np.minimum(steps * powers_of_two(wanted / changes), farthest)
            proposals = np.where(changes > 0, aimed, leaps)
            done = (proposals == steps) | (long <= 2 * short) | (too_short & (proposals <= short))
            if not (active := active & ~done).any():
                break
            between = steps * powers_of_two(np.sqrt(short / steps * long / steps))
            proposals = np.where((short < proposals) & (proposals < long), proposals, between)
            self.steps, lenient = np.where(active, proposals, steps), self.stencils.lenient()
            found = lenient.quotients(self._x, self._centre, self.steps, self._points, active)
            self.take(active, found)
