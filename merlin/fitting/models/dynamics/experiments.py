"""The rows of a data set as experiments: those that agree in the conditions are one."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from merlin.errors import MerlinError
from merlin.fitting.models.dynamics.equations import Equations
from merlin.fitting.models.dynamics.integration import Experiment
from merlin.fitting.models.measured import Summaries
from merlin.fitting.models.model import Data
from merlin.numerics.arrays import Indices, Mask, Vector

_FAR = 3.0  # times their own span: if the times begin farther from 0, they are dates or the like

Key = tuple[float, ...]


class Share(NamedTuple):
    """The `rows` of one experiment, and the place of each among its ascending `times`."""

    experiment: Experiment
    rows: Indices
    times: Vector
    places: Indices


class Experiments:
    def __init__(self, equations: Equations, summaries: Summaries, data: Data) -> None:
        self._equations, self._data = equations, data
        self._times = data.columns[equations.time]
        self.start, self.notes = self._start()
        self.rows = self._grouped(data.columns)
        self._all = {
            key: Experiment(
                self.start,
                [*key, *map(own.get, equations.summaries)],
                self._doses(data.columns, rows),
            )
            for key, rows in self.rows.items()
            if np.isin(rows, data.scored).any()
            for own in [summaries.values(equations.summaries, data, rows)]
        }
        self.notes += self._doubts()
        ends = [x for one in self._all.values() for x in one.given if isinstance(x, float)]
        self.identity = self.start, len(self._all), *ends
        """All that the choice of scored rows has decided."""

    def shares(self, columns: Mapping[str, Vector], takes_doses: bool) -> list[Share]:
        """With `takes_doses`, any doses in these columns replace those of the data."""
        found, all_times = [], columns[self._equations.time]
        for key, rows in self._grouped(columns).items():
            rows = rows[all_times[rows] >= self.start]
            doses = self._doses(columns, rows) if takes_doses else {}
            if len(rows) and (key in self._all or key not in self.rows or takes_doses):
                experiment = self._all.get(key) or self._like_the_others(key, bool(doses))
                experiment = experiment._replace(doses=doses or experiment.doses)
                times, places = np.unique(self._sampled(columns, rows), return_inverse=True)
                found.append(Share(experiment, rows, times, places))
        return found

    def _sampled(self, columns: Mapping[str, Vector], rows: Indices) -> Vector:
        """The times, but a moment earlier for a row that stands above a dose at its own time."""
        times = columns[self._equations.time][rows]
        dosed = np.flatnonzero(np.any([*self._dosing(columns, rows), times != times], axis=0))
        firsts = dict(zip(times[dosed[::-1]].tolist(), dosed[::-1].tolist(), strict=True))
        for k in np.flatnonzero(np.isin(times, list(firsts))):
            times[k] = np.nextafter(times[k], -np.inf) if k < firsts[times[k]] else times[k]
        return times

    def _like_the_others(self, key: Key, has_doses: bool) -> Experiment:
        """For a prediction under new conditions."""
        first, *others = self._all.values()
        same_doses = has_doses or all(one.doses == first.doses for one in others)
        if others and (self._equations.summaries or not same_doses):
            own = zip(self._equations.conditions, key, strict=True)
            setting = ", ".join(f"{label} = {value:g}" for label, value in own)
            raise MerlinError(f"the data have no experiment with {setting} to give its inputs")
        return first._replace(given=[*key, *first.given[len(key) :]])

    def _grouped(self, columns: Mapping[str, Vector]) -> dict[Key, Indices]:
        count, names = len(columns[self._equations.time]), self._equations.conditions
        table = np.reshape([columns[label] for label in names], (len(names), count))
        known = np.flatnonzero(np.isfinite(table).all(axis=0))
        if not names or not len(known):
            return {(): known} if len(known) else {}
        order = known[np.lexsort(table[:, known])]
        cuts = np.flatnonzero(np.diff(table[:, order]).any(axis=0)) + 1
        return {tuple(table[:, rows[0]]): rows for rows in np.split(order, cuts)}

    def _dosing(self, columns: Mapping[str, Vector], rows: Indices) -> Iterator[Mask]:
        """For each statement, the rows with a number in all its columns, and not just zeros."""
        for one in self._equations.doses:
            own = [columns[n][rows] for n in self._equations.amounts if n in one.root.names]
            yield np.isfinite(own).all(axis=0) & np.any(own, axis=0)

    def _doses(
        self, columns: Mapping[str, Vector], rows: Indices
    ) -> dict[float, list[tuple[int, list[float]]]]:
        equations, found = self._equations, defaultdict(list)
        for k, is_dosed in enumerate(self._dosing(columns, rows)):
            for row in rows[is_dosed]:
                if not (time := float(columns[equations.time][row])) >= self.start:
                    when = f"at {equations.time} = {time:g}, before the start at {self.start:g}"
                    when = when if time == time else "in a row with no time"
                    raise equations.doses[k].statement.error(f"there is a dose {when}")
                amounts = np.nan_to_num([columns[label][row] for label in equations.amounts])
                found[time].append((k, amounts.tolist()))
        return dict(sorted(found.items()))

    def _start(self) -> tuple[float, list[str]]:
        equations, times = self._equations, self._times[self._data.scored]
        state, time, first = equations.states[0], equations.time, float(np.nanmin(self._times))
        if not equations.start and first > _FAR * np.ptp(times) > 0:
            return first, [
                f"the first values are taken at the first {time}, {first:.10g}, since 0 is far "
                f"from the data; {state}({first:.10g}) = {state}_0 would state that"
            ]
        start = float(equations.start.time) if equations.start else 0.0
        if (least := float(times.min())) < start:
            raise (equations.start or equations.rates[0].statement).error(
                f"the data have {time} = {least:g}, before the start at {start:g}; leave those "
                f"rows out with --range, or start earlier, as in {state}({least:g}) = {state}_0"
            )
        return start, []

    def _doubts(self) -> Iterator[str]:
        equations, times = self._equations, self._times[np.isfinite(self._times)]
        if len(self.rows) > 1 and (np.diff(times) > 0).all():
            columns, time = self._data.columns, equations.time
            label = max(equations.conditions, key=lambda n: len(np.unique(columns[n])))
            yield (
                f"{label} changes while {time} goes on, but each of its values is taken as an "
                "experiment of its own; for an input that varies, write "
                f"interp({time}, {time}, {label})"
            )
        for one in self._all.values():
            if twice := [t for t, own in one.doses.items() if len(dict(own)) < len(own)]:
                yield (
                    f"several doses at {equations.time} = {twice[0]:g} are added together; if they "
                    "are of different subjects, fit with --by and --shared"
                )
