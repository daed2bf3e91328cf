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
        workspace = self._host.workspace
        if workspace is None:
            return
        if self._seen and self._seen.problem is not workspace.problem:
            self._seen = None
        sample = workspace.derived.sample
        if sample and sample.f <= (self._seen.sample.f if self._seen else math.inf):
            self._seen = _Seen(workspace.problem, workspace.table.values, sample)

    def restore(self) -> None:
        """Move back to the lowest point, unless the margins have since shut it out."""
        self.notice()
        workspace, seen = self._host.workspace, self._seen
        if workspace is None or seen is None or seen.sample.f == math.inf:
            return
        table = workspace.table.at(seen.values)
        if not table.inside()[1]:
            workspace.table = table
            workspace.derived.sample = seen.sample._replace(x=table.values[table.free])
