"""One fit from end to end, for Python, the command line and the shell alike."""

from collections.abc import Callable, Mapping, Sequence, Sized
from contextlib import closing, suppress
from dataclasses import fields
from functools import cached_property, partial
from typing import Any, NamedTuple

from merlin.engine.driver import run_named
from merlin.engine.problem import Problem
from merlin.engine.result import Calls, Result, Status, Stop
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.execution.parallel_runs import BranchRunner, as_they_come
from merlin.fitting import reading
from merlin.fitting.data.dataset import Dataset
from merlin.fitting.models.function import Convention
from merlin.fitting.models.languages import ModelLike, draft_of, separate
from merlin.fitting.progress import Progress
from merlin.fitting.resampling.tasks import on_worker
from merlin.fitting.results.estimates import quantities_of
from merlin.fitting.results.groups import Fits, from_joint
from merlin.fitting.results.outcome import Fit, conclude
from merlin.fitting.spec import FitSpec
from merlin.fitting.starts.strategy import Strategy
from merlin.fitting.terms.assembly import Assembly
from merlin.fitting.terms.choices import Choices, require_rows, workspace_for
from merlin.fitting.terms.misfit import Misfit
from merlin.fitting.terms.parameters import names_in
from merlin.minimizers import MINIMIZERS
from merlin.numerics.arrays import Mask, Vector
from merlin.objectives.formula.definitions import Definitions


def misfit_for(
    spec: FitSpec,
    models: Sequence[ModelLike],
    datasets: Sequence[Dataset],
    known: Sequence[str] = (),
    convention: Convention | None = None,
) -> Misfit:
    """That of the data alone, without priors. The `known` names are surely parameters."""
    said, definitions = Choices.of(spec), Definitions(spec.define)
    named = list(dict.fromkeys([*said.names, *known]))
    convention = (convention or Convention())._replace(named=named)
    is_column = partial(reading.has_column, spec, datasets)
    drafts = [draft_of(m, definitions, convention, is_column) for m in separate(models, is_column)]
    return Assembly(spec, named, said.start, said.bounds).misfit(drafts, datasets)


def job_for(
    spec: FitSpec,
    models: Sequence[ModelLike],
    datasets: Sequence[Dataset],
    convention: Convention | None = None,
) -> "Job":
    misfit = misfit_for(spec, models, datasets, (), convention)
    stems = list(dict.fromkeys(misfit.parameters.stems.values()))
    order = stems if misfit.grouping else misfit.names
    of_models = {name for one in misfit.terms for name in one.model.parameters}
    if isinstance(spec.start, Sized) and len(spec.start) == len(of_models) < len(order):
        order = [name for name in order if name in of_models]  # a list need not start the errors
    return Job(misfit, Choices.of(spec, order), error_level(spec))


def error_level(spec: FitSpec) -> float | str:
    return "auto" if spec.scale is None else "scaled" if spec.scale else 1.0


_SO_FAR = "this is the best fit found before the interrupt"


class Plan(NamedTuple):
    """How to minimize. A named method, or a panel setting, means one run and no second tries."""

    method: str = "auto"
    panel: Mapping[str, Any] = {}
    seed: int = 0

    @classmethod
    def of(cls, spec: FitSpec) -> "Plan":
        MINIMIZERS[spec.method].panel.check(spec.panel)
        if isinstance(spec.seed, bool) or not isinstance(spec.seed, int) or spec.seed < 0:
            raise MerlinError(f"the seed must be an integer from 0 up, not {spec.seed!r:.40}")
        return cls(spec.method, spec.panel, spec.seed)

    @property
    def is_automatic(self) -> bool:
        return self.method.lower() == "auto" and not self.panel

    @property
    def settings(self) -> Mapping[str, Any]:
        """The panel's changes. The fit's seed also serves a method that takes one."""
        seeded = "seed" in MINIMIZERS[self.method].panel
        return {"seed": self.seed, **self.panel} if seeded else self.panel


class Solution(NamedTuple):
    """Where the work on a fit ended. It is small, so that a worker can send it back."""

    x: Vector
    verdict: Result | Stop | None
    calls: Calls
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


class Job:
    """Making one checks all that can be checked before any work is done.

    Groups that nothing links are solved apart, each as a job of its own. Either way `workspace`
    holds all the parameters, and ends at their fitted values. A session may lend its own, with the
    parameters that need a start; `choices` then have only its derived quantities.
    """

    def __init__(
        self,
        misfit: Misfit,
        choices: Choices,
        level: float | str,
        lent: tuple[Workspace, Mask] | None = None,
    ) -> None:
        self.choices = choices = choices if lent else choices.under_labels(misfit.parameters)
        self.misfit = misfit = misfit.with_priors(choices.priors) if choices.priors else misfit
        self.level, self.interrupted, self._is_lent = level, False, lent is not None
        self.results: list[Result] = []
        """Those of the runs that led to the fit."""
        self.workspace, self._unknown = lent or workspace_for(misfit, choices)
        self._is_split = misfit.grouping is not None and not self._is_linked()
        if not (self._is_split or lent):
            require_rows(misfit, self.workspace)
        quantities_of(self.workspace, choices.derived)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.misfit, self.choices, self.level)

    def run(self, plan: Plan, progress: Progress | None = None) -> Fit | Fits:
        """After an interrupt, the best fit so far, with the status `interrupted`."""
        if self._is_split:
            return self._run_apart(plan, progress or Progress())
        return self._by_group(self._kept(self.solve(plan, progress), progress))

    def conclude(self, verdict: Result | None = None) -> Fit | Fits:
        """The fit at the present point, as it stands."""
        if self._is_split:
            members = range(len(self.misfit.parameters.members))
            return self._collected({k: _caught(self._member_at_start, k) for k in members})
        solution = Solution(self.workspace.table.values, verdict, Calls())
        return self._by_group(self._concluded(solution))

    def solve(self, plan: Plan, progress: Progress | None = None) -> Solution:
        verdict: Result | Stop
        workspace = self.workspace
        strategy = Strategy(self.misfit, workspace, plan.seed, progress)
        try:
            strategy.find_starts(self._unknown)
            if plan.is_automatic:
                verdict = strategy.minimize()
            else:
                verdict = run_named(workspace, plan.method, **plan.settings)
        except KeyboardInterrupt:
            self.interrupted = True
            verdict = Stop(Status.INTERRUPTED, _SO_FAR)
        notes = strategy.notes, strategy.warnings
        return Solution(workspace.table.values, verdict, workspace.calls, *notes)

    def _kept(self, solution: Solution, progress: Progress | None) -> Fit:
        """The errors take some calls for each parameter, and an interrupt there costs only them."""
        self.results += [solution.verdict] if isinstance(solution.verdict, Result) else []
        if not (self.interrupted and self._is_lent):  # a session then keeps just the point
            if progress:
                progress.update("finding the errors")
            with suppress(KeyboardInterrupt):
                return self._concluded(solution)
        self.interrupted = True
        verdict = Stop(Status.INTERRUPTED, _SO_FAR)
        return self._concluded(solution._replace(verdict=verdict), finds_errors=False)

    def _concluded(self, solution: Solution, finds_errors: bool = True) -> Fit:
        workspace, (x, verdict, _, notes, warnings) = self.workspace, solution
        workspace.table = workspace.table.at(x)
        given = self.level, self.choices.derived, notes, warnings, finds_errors
        try:
            return conclude(self.misfit, workspace, verdict, *given)
        except MerlinError:
            if verdict and verdict.status == Status.INTERRUPTED:  # before there was any fit
                raise KeyboardInterrupt from None
            raise

    def _by_group(self, fit: Fit) -> Fit | Fits:
        return from_joint(self.misfit, fit) if self.misfit.grouping else fit

    @cached_property
    def _owners(self) -> dict[str, set[int]]:
        return self.misfit.parameters.owners({**self.choices.ties, **self.choices.derived})

    @cached_property
    def _names(self) -> list[dict[str, str]]:
        return self.misfit.parameters.plain_names(self._owners)

    def _is_linked(self) -> bool:
        """Whether anything involves several groups, as a constraint that is no formula may."""
        choices = self.choices
        if self.misfit.parameters.shared.any():
            return True
        if not all(isinstance(one, str) for one in choices.constraints):
            return True
        uses = list(map(names_in, choices.constraints))
        uses += [{name} for name in (*choices.ties, *choices.derived)]
        uses += [prior.inputs(name) for name, prior in choices.priors.items()]
        return any(len(set().union(*map(self._owners.__getitem__, names))) > 1 for names in uses)

    def _member(self, k: int) -> "Job":
        names = self._names[k]
        return Job(self.misfit.member(k, names), self.choices.of_member(names), self.level)

    def _member_at_start(self, k: int) -> Fit:
        job = self._member(k)
        return job._concluded(Solution(job.workspace.table.values, None, Calls()))

    def _run_apart(self, plan: Plan, progress: Progress) -> Fits:
        """An interrupt keeps the fits that are done, and the best so far of the one at hand."""
        outcomes: dict[int, Fit | MerlinError] = {}
        x, count = self.workspace.table.values.copy(), len(self.misfit.parameters.members)

        def task(k: int, branch: Workspace) -> bool:
            """Whether it was interrupted. It stores its own fit, as workers end in any order."""
            fit = outcomes[k] = _caught(partial(self._fit_member, plan, progress, branch), k)
            progress.prefix = f"{len(outcomes):,} of {count:,} groups done; "
            if isinstance(fit, Fit):
                places = self.misfit.parameters.places_of(k)
                x[places] = list(fit.values.values())[: len(places)]
            return isinstance(fit, Fit) and fit.status == Status.INTERRUPTED

        try:
            tasks = [partial(task, k) for k in range(count)]
            with closing(as_they_come(self.workspace, tasks)) as ends:
                for self.interrupted in ends:
                    if self.interrupted:
                        break
                    progress.update("fitting")
        except KeyboardInterrupt:
            self.interrupted = True
        self.workspace.table = self.workspace.table.at(x)
        return self._collected(outcomes)

    def _fit_member(self, plan: Plan, progress: Progress, branch: Workspace, k: int) -> Fit:
        job, runner = self._member(k), branch.runner
        if isinstance(runner, BranchRunner) and plan.is_automatic:
            routine: Any = partial(job.solve, plan)
            solution = on_worker(runner, Problem(objective=routine), "it could not be fitted")
        else:  # a plug-in's method is known only here
            job.workspace.runner = runner
            solution = job.solve(plan, progress)
        for counter in (field.name for field in fields(Calls)):
            made = getattr(solution.calls, counter)
            setattr(branch.calls, counter, getattr(branch.calls, counter) + made)
        fit = job._kept(solution, None)
        self.results += job.results
        return fit

    def _collected(self, outcomes: Mapping[int, Fit | MerlinError]) -> Fits:
        """A fault that every group has is a fault of the request."""
        assert self.misfit.grouping is not None
        groups = self.misfit.grouping.fitted
        errors = [one for one in outcomes.values() if isinstance(one, MerlinError)]
        if len(errors) == len(groups):
            raise errors[0]
        found = {
            groups[k]: one if isinstance(one, Fit) else str(one) for k, one in outcomes.items()
        }
        unreached = dict.fromkeys(groups, "it was not finished before the interrupt")
        return Fits(self.misfit, unreached | found)


def _caught(work: Callable[[int], Fit], k: int) -> Fit | MerlinError:
    try:
        return work(k)
    except MerlinError as error:
        return error
