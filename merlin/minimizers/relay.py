"""Two methods take turns at a long descent, and the one that gains more a call gets more calls.

Each starts from the other's point and curvature. Most descents end within the first turn.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass

from merlin.engine.result import Iterates, Point, Status, Stop
from merlin.minimizers.course import Course, Descent

_CRAWL = 1.9  # pace times turn: the later half of a turn left more than a twentieth of f


@dataclass
class Runner:
    name: str
    descend: Descent
    turn: int  # the calls that it is allowed before its pace is judged
    pace: float = math.inf  # the share of f that a call gained in its latest turn
    streak: int = 0  # its turns in a row
    patience: int = 2  # the streak after which even a slower rival has another try


class Relay:
    def __init__(self, runners: list[Runner]) -> None:
        self._runners = runners

    def descend(self, course: Course, point: Point) -> Iterates:
        """The leader runs; its rival has a turn if it was faster, and now and then if not."""
        evaluator = course.evaluator
        if course.doubt:
            evaluator.note(f"{self._runners[0].name} goes on: {course.doubt}")
        iterates = self._runners[0].descend(course, point)
        while True:
            leader, rival = self._runners[0], self._runners[-1]
            end = yield from _turn(course, leader, iterates, point)
            if isinstance(end, Stop):
                return end
            before, point = point, end
            if _crawls_at_floor(course, leader, before, point):
                return _at_floor(point.f, course.convergence.floor(point.f))
            leader.streak += 1
            if leader is rival or (leader.pace > rival.pace and leader.streak < leader.patience):
                continue
            if leader.pace < rival.pace < math.inf:
                rival.patience *= 2
            leader.streak = 0
            self._runners.reverse()
            evaluator.note(
                f"{rival.name} takes over at f = {point.f:.6g}: "
                f"{leader.name} gains {leader.pace:.1e} of f a call"
            )
            course.guide, course.slow = None, True
            iterates = rival.descend(course, point)


def _crawls_at_floor(course: Course, runner: Runner, before: Point, point: Point) -> bool:
    """Not so if a parameter runs away, as when f is 1/x: then there is no minimum to be near."""
    growth = (abs(point.x) - abs(before.x)) / course.evaluator.sizes(point.x)
    slow = runner.pace * runner.turn < _CRAWL
    return slow and course.convergence.at_floor(point.f) and bool(growth.max() < 0.01)


def _at_floor(f: float, floor: float) -> Stop:
    message = f"f = {f:.1e} is as good as zero (limit {floor:.1e}), but its valley is nearly flat"
    return Stop(Status.SINGULAR, message, success=True)


def _turn(
    course: Course, runner: Runner, iterates: Iterates, start: Point
) -> Generator[Point, None, Point | Stop]:
    """Where the runner got to with its calls, or its claim. Its pace is that of the later half."""
    began = halfway = course.evaluator.cost
    point = middle = start
    while (spent := course.evaluator.cost) < began + runner.turn:
        if spent <= began + runner.turn / 2:
            halfway, middle = spent, point
        try:
            point = next(iterates)
        except StopIteration as end:
            return Stop(*end.value)
        yield point
    share = (middle.f - point.f) / (max(abs(middle.f), abs(point.f)) or 1.0)
    runner.pace = share / (spent - halfway)
    return point
