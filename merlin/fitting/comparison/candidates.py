"""Fitting several models to one data set, each with those options that concern it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from merlin.engine.table import listing
from merlin.errors import MerlinError, UserCodeError
from merlin.fitting.comparison.ranking import Comparison, compare_fits
from merlin.fitting.data.dataset import Dataset
from merlin.fitting.job import Job, Plan, misfit_for
from merlin.fitting.models.function import Convention
from merlin.fitting.models.languages import ModelLike, separate
from merlin.fitting.progress import Progress
from merlin.fitting.reading import has_column, listed_names
from merlin.fitting.spec import FitSpec
from merlin.fitting.terms.choices import Choices


def jobs_for(
    spec: FitSpec,
    models: Sequence[ModelLike],
    datasets: Sequence[Dataset],
    choices: Choices,
    level: float | str,
    convention: Convention | None = None,
) -> list[tuple[FitSpec, Job]]:
    """A start, bound, tie, prior or the like applies to each model that has all its names."""
    models = separate(models, partial(has_column, spec, datasets))
    if len(models) < 2:
        raise MerlinError("a comparison needs at least two models")
    if not all(isinstance(one, str) for one in choices.constraints):
        raise MerlinError("to compare models, write the constraints as formulas")
    shared = listed_names(spec.shared)
    named, jobs = [*choices.names, *(shared or ())], []
    unused, untied = {*named, *choices.derived, *choices.constraints}, set(choices.ties)
    for k, model in enumerate(models, 1):
        try:
            plain = replace(spec, shared=None if shared is None else ())
            stems = misfit_for(plain, [model], datasets, named, convention).parameters.stems
            chosen = choices.among(names := {*stems, *stems.values()})
            priors = {name: prior.stored for name, prior in chosen.priors.items()} or None
            own = replace(spec, shared=shared and [n for n in shared if n in names], priors=priors)
            misfit = misfit_for(own, [model], datasets, named, convention)
            jobs.append((own, Job(misfit, chosen, level)))
        except MerlinError as error:
            raise _of_model(k, error) from None
        unused -= {*names, *chosen.derived, *chosen.constraints}
        untied -= chosen.ties.keys()
    if lacking := sorted(unused | untied):
        raise MerlinError(f"none of the models has the parameters for {listing(lacking, 8)}")
    return jobs


def compared(jobs: Sequence[Job], plan: Plan, progress: Progress) -> Comparison:
    """All use the workers of the first job's workspace."""
    fits = []
    for k, job in enumerate(jobs, 1):
        job.workspace.runner, progress.prefix = jobs[0].workspace.runner, f"model {k}; "
        try:
            fits.append(job.run(plan, progress))
        except MerlinError as error:
            raise _of_model(k, error) from None
        if job.interrupted:
            raise KeyboardInterrupt
    return compare_fits(fits)


def _of_model(number: int, error: MerlinError) -> MerlinError:
    return error if isinstance(error, UserCodeError) else MerlinError(f"model {number}: {error}")
