"""How accurate f is. Differences, the methods, the check of a minimum and the covariance ask here.

At first f is taken to be as exact as its arithmetic, or as the user has stated. `noise.py` measures
it wherever there is cause for doubt. A rounded f is constant over short moves and then jumps;
each such interval is called a stair.
"""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from merlin.errors import MerlinError
from merlin.numerics.arrays import EPS, TINY, Vector, power_of_two

ACCURACY_KEYS = "noise", "digits", "step"
SINGLE = 2.0**-24  # the rounding error of single precision
_COARSE = 2.0**12 * EPS  # errors below this share of a value come from cancellation in any formula
_COARSEST = 2.0**-9  # its central step is an eighth of the size; a longer one is no difference
_STAIRS = 16.0  # an output that changes by so many times its error has crossed a few stairs
_MOST_PRINTED = 11  # digits; one double in a hundred thousand needs no more
_NOISY = 1e-9  # of the size of f: a noise above this decides how closely a minimum can be found
# A change is significant at ten times the noise, since an estimate from six values can be three
# times too low. One of a hundred times may still come from the errors of several values together.
_SIGNIFICANT, _UNMISTAKABLE = 10.0, 100.0


@dataclass(frozen=True)
class StatedAccuracy:
    """What the user knows beforehand.

    `noise` is the standard deviation of f, or of each residual. `digits` are the significant ones
    that the code prints. `step` is the shortest change of each parameter that it resolves.
    """

    noise: float = 0.0
    digits: int | None = None
    step: Vector | None = None

    @classmethod
    def read(cls, noise: Any = None, digits: Any = None, step: Any = None) -> Self:
        if not (
            noise is None or (isinstance(noise, numbers.Real) and 0 <= float(noise) < math.inf)
        ):
            raise MerlinError(f"noise must be a number ≥ 0, not {noise!r:.40}")
        if not (digits is None or (np.ndim(digits) == 0 and digits in range(1, 100))):
            raise MerlinError(f"digits must be a whole number from 1 to 99, not {digits!r:.40}")
        steps = np.asarray(0.0 if step is None else step)
        is_numbers = steps.dtype.kind in "fiu" and steps.ndim <= 1 and steps.size
        if not (is_numbers and np.isfinite(steps).all() and steps.min() >= 0):
            raise MerlinError(f"step must be a number ≥ 0, or one a parameter, not {step!r:.40}")
        return cls(
            float(noise or 0), digits and math.floor(digits), 1.0 * steps if steps.any() else None
        )


class Noise(NamedTuple):
    """Standard deviations near one point. `outputs` are those of what is differenced: f, or the
    residuals' norm, and then each constraint."""

    f: float
    outputs: Vector
    is_random: bool = False  # it shows at the least move, as rounding does not
    is_rounded: bool = False  # f did not change at all at the least move
    digits: int | None = None  # of the values that were seen; see `printed_digits`


class Accuracy:
    """`precision` is the error of the outputs against their size, and so stands in for EPS.

    `noise` is that of f where it was last measured, and `row_noise` that of each constraint.
    """

    def __init__(self, stated: StatedAccuracy, is_sum_of_squares: bool) -> None:
        self.stated, self._of_residuals = stated, is_sum_of_squares
        self.digits = stated.digits
        self._rounding = max(EPS, 0.5 * 10.0 ** (1 - stated.digits) if stated.digits else 0.0)
        self.precision = min(self._rounding, _COARSEST)
        self.noise = self._measured_at = 0.0
        self.row_noise: Vector | float = 0.0
        self.stairs = _STAIRS * self.precision if stated.digits else 0.0
        """The share of the parameters over which rounded outputs cross some of their stairs."""
        self.is_random = stated.noise > 0
        self.is_kinked = False  # no quadratic describes f, however accurate its values
        self.is_known = False  # it has been measured, or the stated noise has been applied
        self._errors = self.sizes = np.zeros(1)

    @property
    def is_coarse(self) -> bool:
        return self.precision > EPS

    def relative_step(self, points: int) -> float:
        """The share of a parameter's size that balances truncation against the outputs' error."""
        if points > 2:
            return max(2.0**-10, self.relative_step(2))
        return power_of_two(self.precision ** (1 / (points + 1)) * (1 + 8 * EPS))

    def significant(self, change: float) -> bool:
        return change > self.least_significant

    @property
    def least_significant(self) -> float:
        return _SIGNIFICANT * self.noise

    def assume_rounding(self, f: float) -> float:
        """The noise, where nothing casts doubt on f."""
        self.noise = EPS * abs(f)
        return self.noise

    @property
    def uncertainty(self) -> float:
        """The most by which noise may falsify a figure that rests on several values of f."""
        return _UNMISTAKABLE * self.noise

    def is_noisy(self, size: float) -> bool:
        return self.noise > max(_NOISY * size, TINY)

    def error_of_squares(self, f: float, terms: float, count: int) -> float:
        """Of a sum of `count` squares, in whose residuals terms with this norm cancel.

        Rounding errors may all have one sign. Noise is independent from residual to residual.
        """
        rounding, noise = EPS * terms, self.precision * max(terms, math.sqrt(f)) * self.is_coarse
        by_rounding = 4 * (EPS * f + math.sqrt(f) * rounding + rounding * rounding)
        return by_rounding + 2 * noise * (math.sqrt(f) + noise) / math.sqrt(count)

    def noise_at(self, f: float) -> float:
        """Noise may shrink with f, as rounding does. If it does not, a stall will show that."""
        share = min(abs(f) / (self._measured_at + TINY), 1.0)
        return max(self.noise * share, self.stated_noise(f))

    def inherit(self, other: "Accuracy") -> None:
        """From a run on a related problem."""
        self.precision = max(self.precision, other.precision)
        self.digits = self.digits or other.digits
        self.is_random = self.is_random or other.is_random
        self.stairs = self.stairs or other.stairs
        self.is_kinked |= other.is_kinked
        if other.is_known and not self.is_known:
            self.noise, self._measured_at = other.noise, other._measured_at

    def stated_noise(self, f: float) -> float:
        noise = self.stated.noise
        return noise * (2 * math.sqrt(abs(f)) + noise) if self._of_residuals else noise

    def learn(self, noise: Noise, sizes: Vector, f: float) -> None:
        """Take a measurement from where the value is f. `sizes` are those of the outputs."""
        self.noise, self._measured_at, self.is_known = noise.f, abs(f), True
        self.is_random = self.is_random or noise.is_random
        self.row_noise = noise.outputs[1:] if len(noise.outputs) > 1 else 0.0
        if noise.digits and f and noise.outputs[0] > _COARSE * sizes[0]:
            self.digits = noise.digits
            self._rounding = SINGLE if noise.digits < 0 else 10.0**-noise.digits
        before, self._errors, self.sizes = self.precision, noise.outputs, np.zeros(len(sizes))
        self.enlarge(sizes)
        self.precision = max(self.precision, before)
        if noise.is_rounded and self.is_coarse:
            self.stairs = self.stairs or _STAIRS * self.precision

    def enlarge(self, sizes: Vector) -> None:
        """Take the outputs' changes over the parameters' sizes, which may exceed their values."""
        self.sizes = np.maximum(self.sizes, sizes)
        share = float((self._errors / (self.sizes + TINY)).max())
        self.precision = min(max(self._rounding, share * (share > _COARSE)), _COARSEST)

    def remark(self, limits_result: bool) -> str:
        """For a verdict, if it rests on the noise or f is short of digits."""
        return self.cause if limits_result or self.digits else ""

    @property
    def cause(self) -> str:
        """What limits f, in words."""
        if self.digits is None:
            return f"f has a noise of {self.noise:.0e}"
        return "f is in single precision" if self.digits < 0 else f"f has {self.digits} digits"


def printed_digits(values: Sequence[float]) -> int | None:
    """How many decimal digits all the values have at most, or −1 if they are single precision.

    None if they need all of double precision, or are so round that it may be by chance.
    """
    if all(float(f"{value:.{_MOST_PRINTED}g}") == value for value in values):
        digits = next(k for k in range(1, 17) if all(float(f"{v:.{k}g}") == v for v in values))
        return digits if digits > 2 else None
    return -1 if np.array_equal(np.array(values, np.float32), values) else None
