"""A fit by group from end to end: each group on its own, or all at once if they are linked."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import Any

from merlin.engine.problem import Problem
from merlin.engine.result import Calls, Status
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.execution.parallel_runs import BranchRunner, as_they_come
from merlin.execution.pools.base import WorkerLost
from merlin.fitting.job import Job, Plan, Solution
from merlin.fitting.models.group_formulas import (
    constraint_under,
    constraints_for_each_group,
    for_each_group,
    homes,
    names_in,
    plain_names,
    within,
)
from merlin.fitting.models.misfit import Misfit
from merlin.fitting.models.setup import Choices, workspace_for
from merlin.fitting.results.estimates import quantities_of
from merlin.fitting.results.groups import Fits, from_joint
from merlin.fitting.results.outcome import Fit
from merlin.fitting.starts.progress import Progress


class GroupJob:
    """`workspace` holds the parameters of all the groups, and ends at their fitted values."""

    def __init__(
        self, misfit: Misfit, choices: Choices, derived: Mapping[str, str], level: float | str
    ) -> None:
        assert misfit.grouping is not None
        self.misfit, self.level, self._groups = misfit, level, misfit.grouping.fitted
        both = for_each_group(misfit, {**choices.ties, **derived})
        ties = for_each_group(misfit, choices.ties)
        constraints = constraints_for_each_group(misfit, choices.constraints)
        self.choices = replace(choices, ties=ties, constraints=constraints).under_labels(misfit)
        self.derived = {name: text for name, text in both.items() if name not in ties}
        self.interrupted, self._formulas = False, both
        across = bool(both) and any(len(groups) > 1 for groups in self._homes.values())
        is_joint = misfit.shared.any() or across or any(map(self._links, constraints))
        self._joint = Job(misfit, self.choices, self.derived, level) if is_joint else None
        if self._joint:
            self.workspace = self._joint.workspace
        else:
            self.workspace = workspace_for(misfit, self.choices)[0]
            quantities_of(self.workspace, self.derived)

    @cached_property
    def _homes(self) -> dict[str, set[int]]:
        return homes(self.misfit, self._formulas)

    @cached_property
    def _names(self) -> list[dict[str, str]]:
        return plain_names(self.misfit, self._homes)

    def _links(self, constraint: Any) -> bool:
        """Whether it involves the parameters of several groups, as any but a formula may."""
        if not isinstance(constraint, str):
            return True
        return len(set().union(*(self._homes[name] for name in names_in(constraint)))) > 1

    def run(self, plan: Plan, progress: Progress | None = None) -> Fits:
        """An interrupt keeps the fits that are done, and the best so far of the one at hand."""
        plan.check()
        if self._joint:
            joint = self._joint.run(plan, progress)
            self.interrupted = self._joint.interrupted
            return from_joint(self.misfit, joint)
        outcomes: dict[str, Fit | MerlinError] = {}
        x, count = self.workspace.table.values.copy(), len(self._groups)
        progress = progress or Progress()

        def task(k: int, branch: Workspace) -> bool:
            """Whether it was interrupted. It stores its own fit, as workers end in any order."""
            fit = outcomes[self._groups[k]] = self._fit(k, plan, progress, branch)
            progress.prefix = f"{len(outcomes):,} of {count:,} groups done; "
            if isinstance(fit, Fit):
                places = self.misfit.places[k]
                x[places] = list(fit.values.values())[: len(places)]
            return isinstance(fit, Fit) and fit.status == Status.INTERRUPTED

        tasks = [partial(task, k) for k in range(count)]
        try:
            with closing(as_they_come(self.workspace, tasks)) as ends:
                for interrupted in ends:
                    self.interrupted = interrupted
                    if interrupted:
                        break
                    progress.update("fitting")
        except KeyboardInterrupt:
            self.interrupted = True
        self.workspace.table = self.workspace.table.at(x)
        return self._collected(outcomes)

    def conclude(self) -> Fits:
        """The fits at the start, as they stand."""
        if self._joint:
            return from_joint(self.misfit, self._joint.conclude())
        fits = (_caught(lambda k: self._member(k).conclude(), k) for k in range(len(self._groups)))
        return self._collected(dict(zip(self._groups, fits, strict=True)))

    def _member(self, k: int) -> Job:
        names, choices = self._names[k], self.choices
        own = Choices(
            {names[n]: value for n, value in choices.start.items() if n in names},
            {names[n]: ends for n, ends in choices.bounds.items() if n in names},
            [names[n] for n in choices.fixed if n in names],
            within(choices.ties, names),
            [constraint_under(c, names) for c in choices.constraints if names_in(c) <= {*names}],
        )
        return Job(self.misfit.member(k), own, within(self.derived, names), self.level)

    def _fit(self, k: int, plan: Plan, progress: Progress, branch: Workspace) -> Fit | MerlinError:
        def work(k: int) -> Fit:
            job, runner = self._member(k), branch.runner
            if isinstance(runner, BranchRunner) and plan.is_automatic:
                solution = _on_worker(job, plan, runner)
            else:  # a plug-in's method is known only here
                job.workspace.runner = runner
                solution = job.solve(plan, progress)
            for counter in (field.name for field in fields(Calls)):
                made = getattr(solution.calls, counter)
                setattr(branch.calls, counter, getattr(branch.calls, counter) + made)
            return job.conclude(solution)

        return _caught(work, k)

    def _collected(self, outcomes: Mapping[str, Fit | MerlinError]) -> Fits:
        """A fault that every group has is a fault of the request."""
        errors = [one for one in outcomes.values() if isinstance(one, MerlinError)]
        if len(errors) == len(self._groups):
            raise errors[0]
        found = {name: one if isinstance(one, Fit) else str(one) for name, one in outcomes.items()}
        unreached = dict.fromkeys(self._groups, "it was not finished before the interrupt")
        return Fits(self.misfit, unreached | found)


def _caught(work: Callable[[int], Fit], k: int) -> Fit | MerlinError:
    try:
        return work(k)
    except MerlinError as error:
        return error


def _on_worker(job: Job, plan: Plan, runner: BranchRunner) -> Solution:
    """Workers take problems, with the user's modules, so the job goes as a problem's routine."""
    routine: Any = partial(job.solve, plan)
    try:
        return runner.router.execute(Problem(objective=routine), _solved, runner.scope)
    except WorkerLost as lost:
        raise MerlinError(f"it could not be fitted, since {lost.failure.reason}") from None


def _solved(problem: Any) -> Solution:
    solution: Solution = problem.objective()
    return solution


def job_for(
    misfit: Misfit, choices: Choices, derived: Mapping[str, str], level: float | str
) -> Job | GroupJob:
    return (GroupJob if misfit.grouping else Job)(misfit, choices, derived, level)
