"""What the dispatcher asks of any set of workers."""

from typing import Protocol

from merlin.engine.problem import Kind, Problem
from merlin.execution.failures import Outcome
from merlin.execution.scope import Scope
from merlin.numerics.arrays import Vector

MOST_WORKERS = 1024


class Crew(Protocol):
    """Workers. `str` describes them to the user."""

    @property
    def width(self) -> int:
        """How many calls the workers can make at once, as of now."""
        ...

    @property
    def slots(self) -> int:
        """How many calls may be handed over at once: more, if the workers keep a queue."""
        ...

    def call(self, problem: Problem, kind: Kind, x: Vector, scope: Scope) -> Outcome:
        """Make one call and wait for it. Up to `slots` threads do so at once."""
        ...

    def close(self) -> None: ...
