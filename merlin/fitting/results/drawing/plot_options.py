"""How a fit is drawn: the options that Python, the shell and the command line share."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from merlin.analysis.levels import probability
from merlin.errors import MerlinError, require_among

VIEWS = ("nyquist", "bode", "parts")
_INCHES = {None: 1.0, "in": 1.0, "cm": 1 / 2.54, "mm": 1 / 25.4}
_SIZE = re.compile(r"([0-9]*\.?[0-9]+) *[x×,] *([0-9]*\.?[0-9]+) *(in|cm|mm)?")
_SMALLEST, _LARGEST = 1.0, 40.0  # inches


@dataclass(frozen=True)
class PlotOptions:
    """None leaves a choice to the data. `size` is a pair of inches, or text such as 12x9cm."""

    level: float | str = 0.95
    logx: bool | None = None
    logy: bool | None = None
    components: bool | None = None
    panels: bool | None = None
    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    size: Any = None
    view: str | None = None
    x: str | None = None

    def __post_init__(self) -> None:
        probability(self.level)
        _ = self.inches
        if self.view not in (None, *VIEWS):
            raise MerlinError(f"the view must be one of {', '.join(VIEWS)}, not {self.view!r:.40}")

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        require_among(given, [field.name for field in fields(cls)], "a plot has no option")
        return cls(**given)

    def labels(self, x: str, y: str) -> tuple[str, str]:
        """Those of the axes, which are x and y unless others were given."""
        return x if self.xlabel is None else self.xlabel, y if self.ylabel is None else self.ylabel

    @property
    def inches(self) -> tuple[float, float] | None:
        if self.size is None:
            return None
        text = "x".join(map(str, self.size)) if isinstance(self.size, tuple | list) else self.size
        if match := _SIZE.fullmatch(str(text).strip().lower()):
            width, height = (float(match[k]) * _INCHES[match[3]] for k in (1, 2))
            if min(width, height) >= _SMALLEST and max(width, height) <= _LARGEST:
                return width, height
        raise MerlinError(
            f"a plot's size is WIDTHxHEIGHT, such as 6x4 or 12x9cm, with each from {_SMALLEST:g} "
            f"to {_LARGEST:g} inches, not {self.size!r:.40}"
        )
