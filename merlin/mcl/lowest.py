"""The lowest point of a whole program, which may be far from where Ctrl-C finds it."""

import math
from typing import NamedTuple

from merlin.engine.gate import Sample
from merlin.engine.problem import Problem
from merlin.mcl.host import Host
from merlin.numerics.arrays import Vector


class _Seen(NamedTuple):
    problem: Problem
    values: Vector
    sample: Sample


class Lowest:
    """Watches the values that the session already has, and never calls the function."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._seen: _Seen | None = None

    def notice(self) -> None:
        if not self._host.has_problem:
            return
        workspace = self._host.workspace
        if self._seen and self._seen.problem is not workspace.problem:
            self._seen = None
        sample, seen = workspace.derived.sample, self._seen
        if sample and sample.f < math.inf and not (seen and seen.sample.rank <= sample.rank):
            self._seen = _Seen(workspace.problem, workspace.table.values, sample)

    def restore(self) -> float | None:
        """Move back to the lowest point and give f there, unless margins now shut it out."""
        self.notice()
        if self._seen is None or not self._host.has_problem:
            return None
        workspace, sample = self._host.workspace, self._seen.sample
        table = workspace.table.at(self._seen.values)
        if table.inside()[1]:
            return None
        workspace.table = table
        workspace.derived.sample = sample._replace(x=table.values[table.free])
        return sample.f
