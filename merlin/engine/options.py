"""What a run may be given beside its panel."""

import math
from dataclasses import dataclass
from typing import Any

from merlin.engine.panel import Settings
from merlin.engine.result import Point, Stop

_AS_TIGHT_AS_ROUNDING = {"ftol": 1e-16, "xtol": 1e-15}


@dataclass(frozen=True)
class Options:
    """A run hands these on to the runs that it starts."""

    # SciPy's tolerances. The first three are in the units of the problem.
    xatol: float | None = None
    fatol: float | None = None
    gatol: float | None = None
    gtol: float = 0.0
    difference_steps: Any = None
    """A number, or one for each parameter."""
    steps_are_relative: bool = False
    trials: float = math.inf
    """The most calls of f that are not made for differences."""
    local_panel: Settings | None = None
    """The settings of a search's local method."""
    origin: Point | None = None
    """The start of the whole search, if this run only finishes it."""
    memory: Any = None
    """The `Memory` of the run that starts this one."""
    claim: Stop | None = None
    """That the start is a minimum. It is checked before any descent."""
    projects: bool = True
    """A start that breaks linear constraints is moved onto them."""

    @property
    def has_absolute_tolerances(self) -> bool:
        return not (self.xatol is None and self.fatol is None and self.gatol is None)

    def tightened(self, defaults: Settings) -> dict[str, Any]:
        """A panel's defaults must not end a run before the absolute tolerances do."""
        tight = _AS_TIGHT_AS_ROUNDING if self.has_absolute_tolerances else {}
        return {key: tight.get(key, value) for key, value in defaults.items()}
