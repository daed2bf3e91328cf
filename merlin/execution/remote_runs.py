"""Moving a parallel run onto a worker, when its calls take less time than sending them.

Steered from this process, runs with quick calls would queue for its one interpreter, and workers
would slow them down. A run is a function of its calls' answers, so it can move: it begins again
on the worker, is given the answers that it already had, and ends just as it would have here.
"""

import copy
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from merlin.engine import driver
from merlin.engine.evaluator import Derived, Modes
from merlin.engine.gate import Sample
from merlin.engine.options import Options
from merlin.engine.panel import Settings
from merlin.engine.problem import Answer, Kind, Problem, Runner
from merlin.engine.registry import Minimizer
from merlin.engine.result import Calls, Halt, Result
from merlin.engine.table import Table
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.execution.failures import Failure, Outcome, attempt
from merlin.execution.parallel_runs import BranchRunner
from merlin.execution.pools.base import WorkerLost
from merlin.numerics.arrays import Vector

_QUICK = 0.005  # seconds
_EVIDENCE = 3  # quick calls in a row
_MOST_BATCHES = 10  # before which a run moves, if it ever does


def run(branch: Workspace, minimizer: Minimizer, settings: Settings, options: Options) -> Result:
    """`driver.run` for a job of `parallel_runs`, on a branch that has made no call yet."""
    runner = branch.runner
    built_in = not minimizer.is_plugin  # workers lack the plug-ins
    if not isinstance(runner, BranchRunner) or not runner.router.allows_tasks or not built_in:
        return driver.run(branch, minimizer, settings, options=options)
    start, known = branch.table, branch.derived.sample
    branch.runner = _TimingRunner(runner)
    try:
        return driver.run(branch, minimizer, settings, options=options)
    except _MoveToWorker as quick:
        remote = _RemoteRun(start, known, branch.modes, minimizer, settings, options, quick.answers)
    try:
        report = runner.router.execute(branch.problem, remote, runner.scope)
    except (WorkerLost, MerlinError, Halt):  # Call by call, only one point will fail.
        return remote.replay(branch, runner)
    for x, failure in report.failures:
        runner.router.on_failure(x, failure)
    branch.table = start.at(report.result.x)
    branch.derived.sample, branch.calls = report.sample, report.calls
    return report.result


class _MoveToWorker(BaseException):
    """Ends the run here. Not an Exception, so that no minimizer swallows it."""

    def __init__(self, answers: list[Answer]) -> None:
        super().__init__()
        self.answers = answers


class _TimingRunner:
    """Keeps a run's first answers, and breaks it off if they came quickly."""

    def __init__(self, runner: BranchRunner) -> None:
        self._runner = runner
        self._seen: list[Outcome] = []
        self._batches = 0

    def answers(self, problem: Problem, kind: Kind, points: Sequence[Vector]) -> Iterator[Answer]:
        self._batches += 1
        if self._batches > _MOST_BATCHES:
            self._seen.clear()
            yield from self._runner.answers(problem, kind, points)
            return
        if sum(outcome.seconds < _QUICK for outcome in self._seen[-_EVIDENCE:]) == _EVIDENCE:
            raise _MoveToWorker([outcome.answer for outcome in self._seen])
        for outcome in self._runner.outcomes(problem, kind, points):
            self._seen.append(copy.deepcopy(outcome))  # a minimizer may alter an array
            yield outcome.answer


@dataclass
class _Replay:
    """Gives the answers to a run's first batches, and passes on the later ones."""

    known: deque[Answer]
    runner: Runner

    def answers(self, problem: Problem, kind: Kind, points: Sequence[Vector]) -> Iterator[Answer]:
        if self.known:
            return (copy.copy(self.known.popleft()) for _ in points)
        return self.runner.answers(problem, kind, points)


@dataclass
class _DirectRunner:
    failures: list[tuple[Vector, Failure]] = field(default_factory=list)

    def answers(self, problem: Problem, kind: Kind, points: Sequence[Vector]) -> Iterator[Answer]:
        for x in points:
            outcome = attempt(problem, kind, x)
            if outcome.failure:
                self.failures.append((x, outcome.failure))
            yield outcome.answer


class _Report(NamedTuple):
    result: Result
    sample: Sample | None
    calls: Calls
    failures: list[tuple[Vector, Failure]]


@dataclass(frozen=True)
class _RemoteRun:
    start: Table
    sample: Sample | None
    modes: Modes
    minimizer: Minimizer
    settings: Settings
    options: Options
    answers: list[Answer]

    def __call__(self, problem: Problem) -> _Report:
        workspace, runner = Workspace(problem, self.start), _DirectRunner()
        workspace.modes = self.modes
        result = self.replay(workspace, runner)
        return _Report(result, workspace.derived.sample, workspace.calls, runner.failures)

    def replay(self, workspace: Workspace, runner: Runner) -> Result:
        workspace.table = self.start
        workspace.derived, workspace.calls = Derived(self.sample), Calls()
        workspace.runner = _Replay(deque(self.answers), runner)
        return driver.run(workspace, self.minimizer, self.settings, options=self.options)
