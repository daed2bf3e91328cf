"""How far f must rise to mark an error or a confidence level."""

import math
import re
from dataclasses import dataclass
from statistics import NormalDist

from merlin.errors import MerlinError

ONE_SIGMA = math.erf(math.sqrt(0.5))

NO_LEVEL = "this fit has no errors: there are no degrees of freedom left, or it was interrupted"


@dataclass(frozen=True)
class ErrorLevel:
    """The rise of f that marks one standard error: 1 for χ², and 0.5 for a log-likelihood.

    If it was estimated from the scatter of the data, `dof` has the degrees of freedom.
    """

    unit: float = 1.0
    dof: int | None = None

    def errors_within(self, probability: float) -> float:
        """The half-width of an interval in standard errors: normal, or Student's if estimated."""
        if self.dof is None:
            return -NormalDist().inv_cdf((1 - probability) / 2)
        from scipy.special import stdtrit

        return -float(stdtrit(self.dof, (1 - probability) / 2))

    def rise(self, probability: float) -> float:
        """The rise of f at the ends of a profile interval."""
        return self.unit * self.errors_within(probability) ** 2

    def joint_rise(self, probability: float) -> float:
        """The rise of f around a region of two parameters: from χ² or F with 2 degrees."""
        exponent = -2 * math.log1p(-probability)
        return self.unit * (self.dof * math.expm1(exponent / self.dof) if self.dof else exponent)


def probability(level: float | str | None) -> float:
    """A confidence level written as 0.95, 95, 95% or 2sigma. None is one sigma."""
    if level is None:
        return ONE_SIGMA
    match = re.fullmatch(r"([0-9]*\.?[0-9]+) ?(%|sigmas?|σ|)", str(level).strip().lower())
    value, unit = (float(match[1]), match[2]) if match else (math.nan, "")
    if unit == "%" or (not unit and value >= 10):
        value /= 100
    elif unit:
        value = math.erf(value * math.sqrt(0.5))
    if not 0 < value < 1:
        raise MerlinError(f"write a level as 0.95, 95% or 2sigma, not as {level!s:.40}")
    return value
