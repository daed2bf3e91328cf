"""The draws of a bootstrap or a posterior, for one fit and for a fit by group."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from merlin import files
from merlin.analysis.levels import probability
from merlin.errors import MerlinError, require_among, suggestion
from merlin.files import PathLike
from merlin.fitting.data.dataset import shown
from merlin.fitting.results.by_group import ByGroup, once_each
from merlin.fitting.results.report import percent
from merlin.numerics.arrays import Vector
from merlin.plots import corner, inline
from merlin.reports.lines import Line, aligned, warning
from merlin.reports.report import Report, json_ready
from merlin.reports.rounding import rounded

Ends = tuple[float, float]

_FEWEST_BEYOND = 5  # draws beyond an end of an interval; with fewer, that end is mostly chance


@dataclass(frozen=True, eq=False, repr=False)
class Samples(Mapping[str, Ends], Report):
    """Maps each name to its interval (low, high) at the `level`. `print` gives the table.

    `draws` has the values drawn for each name, and `fitted` those of the fit. The ends are NaN for
    a quantity that has no interval. `details` says how the draws were made.
    """

    kind: str
    level: float
    fitted: Mapping[str, float]
    draws: Mapping[str, Vector]
    description: str
    details: Mapping[str, Any]
    notes: tuple[str, ...]
    _doubts: tuple[str, ...]
    _without: frozenset[str] = field(default=frozenset())
    interrupted: bool = False

    def __getitem__(self, name: str) -> Ends:
        if name not in self.draws:
            raise KeyError(f"nothing was drawn for {name}{suggestion(str(name), self.draws)}")
        defined = self.draws[name][np.isfinite(self.draws[name])]
        if name in self._without or not len(defined):
            return math.nan, math.nan
        # Weibull's positions k/(n + 1) give the stated coverage with few draws too.
        tails = (1 - self.level) / 2, (1 + self.level) / 2
        low, high = np.quantile(defined, tails, method="weibull").tolist()
        return low, high

    def __iter__(self) -> Iterator[str]:
        return iter(self.draws)

    def __len__(self) -> int:
        return len(self.draws)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to trust the intervals."""
        needed = math.ceil(2 * _FEWEST_BEYOND / (1 - self.level) - 1e-6)
        if (count := self.details["draws"]) >= needed:
            return self._doubts
        return (
            *self._doubts,
            f"{count:,} draws are too few for {percent(self.level)} intervals; "
            f"ask for at least {needed:,}",
        )

    @property
    def reliable(self) -> bool:
        return not self.warnings

    def intervals(self, level: float | str | None = None) -> dict[str, Ends]:
        """The intervals at another level, from the same draws."""
        return dict(self if level is None else replace(self, level=probability(level)))

    def plot(self, path: PathLike | None = None, *, names: Sequence[str] = ()) -> Any:
        """Draw a corner plot, into a file if one is named, and return the Matplotlib figure."""
        return plot_corner({self.kind: self}, path, names)

    def as_dict(self) -> dict[str, Any]:
        """What `merlin fit --json` adds for these draws."""
        remarks = {"reliable": self.reliable, "notes": [*self.notes], "warnings": [*self.warnings]}
        details = {"level": self.level, **self.details, **remarks}
        return {self.kind: json_ready(self), f"{self.kind}_details": details}

    def renamed(self, labels: Mapping[str, str]) -> "Samples":
        """Some of the quantities. `labels` has the present name for each new one."""
        own = {name: label for name, label in labels.items() if label in self.draws}
        return replace(
            self,
            fitted={name: self.fitted[label] for name, label in own.items()},
            draws={name: self.draws[label] for name, label in own.items()},
            _without=frozenset(name for name, label in own.items() if label in self._without),
        )

    def _lines(self) -> Iterator[Line]:
        yield self._heading()
        rows = [("", "fit", "median", "interval"), *((name, *self._cells(name)) for name in self)]
        yield from (Line(text, verbatim=True) for text in aligned(rows, "<>>>"))
        yield Line(self.description)
        yield from (Line(note, "faint") for note in self.notes)
        yield from map(warning, self.warnings)

    def _heading(self) -> Line:
        return Line(f"{percent(self.level)} {self.kind} intervals", "heading")

    def _cells(self, name: str) -> tuple[str, str, str]:
        """The fit's value, the median and the interval, to the digits that its width justifies."""
        low, high = self[name]
        if math.isnan(low):
            return f"{self.fitted[name]:.6g}", "-", "-"
        median = float(np.nanmedian(self.draws[name]))
        width = max(min(median - low, high - median), (high - low) / 10)
        value, middle, *ends, _ = rounded(self.fitted[name], width, median, low, high)
        return value, middle, "[{}, {}]".format(*ends)


class GroupSamples(ByGroup[Samples]):
    """`Samples` for each group. If they were fitted together, `joint` has that one fit's draws."""

    def __init__(
        self,
        own: Mapping[str, Samples],
        failures: Mapping[str, str],
        joint: Samples | None = None,
        interrupted: bool = False,
    ) -> None:
        super().__init__(own, failures)
        self.joint, self.interrupted = joint, interrupted
        self.reliable = not failures and all(one.reliable for one in own.values())

    def plot(self, path: PathLike | None = None, *, names: Sequence[str] = ()) -> Any:
        """One corner plot, with a colour for each group."""
        return plot_corner(self, path, names)

    def _lines(self) -> Iterator[Line]:
        if self.joint is not None:
            yield from self.joint._lines()
            return
        names = list(dict.fromkeys(name for one in self.values() for name in one))
        rows = [["", *names]] + [
            [shown(group), *(one._cells(name)[2] if name in one else "" for name in names)]
            for group, one in self.items()
        ]
        yield next(iter(self.values()))._heading()
        yield from (Line(text, verbatim=True) for text in aligned(rows, "<" + ">" * len(names)))
        notes = {shown(group): [one.description, *one.notes] for group, one in self.items()}
        doubts = {shown(group): one.warnings for group, one in self.items()}
        doubts |= {shown(group): (why,) for group, why in self.failures.items()}
        yield from map(Line, once_each(notes))
        yield from map(warning, once_each(doubts))


def plot_corner(sets: Mapping[str, Samples], path: PathLike | None, names: Sequence[str]) -> Any:
    """Several sets of draws, by their legends, in one corner plot."""
    known = list(dict.fromkeys(name for one in sets.values() for name in one))
    names = [names] if isinstance(names, str) else list(names)
    require_among(names, known, "nothing was drawn for")
    names = names or [n for n in known if any(_varies(one, n) for one in sets.values())]
    if not names:
        raise MerlinError("no quantity has an interval, so there is nothing to draw")
    kinds = " and ".join(dict.fromkeys(one.kind for one in sets.values()))
    title = [f"{kinds}, with {percent(next(iter(sets.values())).level)} intervals"]
    if len(names) > corner.MOST:
        title.append(f"{corner.MOST} of {len(names):,} quantities")
    if len(sets) > corner.MOST:
        title.append(f"{corner.MOST} of {len(sets):,} groups")
    if not all(one.reliable for one in sets.values()):
        title.append("unreliable: see the warnings")
    clouds = [
        corner.Cloud(shown(legend), one.draws, one.fitted, dict(one))
        for legend, one in list(sets.items())[: corner.MOST]
    ]
    target = None if path is None else files.user_path(path)
    page = corner.draw(clouds, names[: corner.MOST], "; ".join(title), target)
    return inline.presented(page, saved=path is not None)


def _varies(samples: Samples, name: str) -> bool:
    """A quantity that a constraint fixes differs only by rounding."""
    low, high = samples.get(name, (0.0, 0.0))
    return high - low > 1e-13 * abs(high)
