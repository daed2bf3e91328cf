"""Two methods take turns at a long descent, and the one that gains more a call gets more calls.

Each starts from the other's point and curvature. Most descents end within the first turn.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass

from merlin.engine.result import Iterates, Point, Status, Stop
from merlin.minimizers.context import Context, Descent
from merlin.minimizers.verification.evidence import Evidence

_SLOW = 1.9  # pace times turn: the later half of a turn left more than a twentieth of f


@dataclass
class Candidate:
    name: str
    descend: Descent
    turn: int  # the calls that it is allowed before its pace is judged
    pace: float = math.inf  # the share of f that a call gained in its latest turn
    streak: int = 0  # its turns in a row
    patience: int = 2  # the streak after which even a slower rival has another try


class Alternation:
    def __init__(self, candidates: list[Candidate]) -> None:
        self._candidates = candidates

    def descend(self, context: Context, point: Point) -> Iterates:
        """The leader runs; its rival has a turn if it was faster, and now and then if not."""
        evaluator = context.evaluator
        if context.doubt:
            evaluator.note(f"{self._candidates[0].name} goes on: {context.doubt}")
        iterates = self._candidates[0].descend(context, point)
        while True:
            leader, rival = self._candidates[0], self._candidates[-1]
            end = yield from _turn(context, leader, iterates, point)
            if isinstance(end, Stop):
                return end
            before, point = point, end
            if _is_slow_near_zero(context, leader, before, point):
                return _at_floor(context, point.f)
            leader.streak += 1
            if leader is rival or (leader.pace > rival.pace and leader.streak < leader.patience):
                continue
            if leader.pace < rival.pace < math.inf:
                rival.patience *= 2
            leader.streak = 0
            self._candidates.reverse()
            evaluator.note(
                f"switching from {leader.name} to {rival.name} at f = {point.f:.6g}, "
                "since progress is slow"
            )
            context.measured, context.slow = None, True
            iterates = rival.descend(context, point)


def _is_slow_near_zero(context: Context, candidate: Candidate, before: Point, point: Point) -> bool:
    """Not so if a parameter runs away, as when f is 1/x: then there is no minimum to be near."""
    growth = (abs(point.x) - abs(before.x)) / context.evaluator.sizes(point.x)
    slow = candidate.pace * candidate.turn < _SLOW
    return slow and context.convergence.at_floor(point.f) and bool(growth.max() < 0.01)


def _at_floor(context: Context, f: float) -> Stop:
    """What is left to gain is f itself, which is as good as zero."""
    floor, figure = context.convergence.floor(f), "f is as good as zero: it"
    context.evidence = Evidence(
        abs(f), None, floor, flat="its valley is nearly flat", figure=figure
    )
    return Stop(Status.SINGULAR, "")


def _turn(
    context: Context, candidate: Candidate, iterates: Iterates, start: Point
) -> Generator[Point, None, Point | Stop]:
    """Where the method got to with its calls, or its claim. Its pace is that of the later half."""
    began = halfway = context.evaluator.cost
    point = middle = start
    while (spent := context.evaluator.cost) < began + candidate.turn:
        if spent <= began + candidate.turn / 2:
            halfway, middle = spent, point
        try:
            point = next(iterates)
        except StopIteration as end:
            return Stop(*end.value)
        yield point
    share = (middle.f - point.f) / (max(abs(middle.f), abs(point.f)) or 1.0)
    candidate.pace = share / (spent - halfway)
    return point
