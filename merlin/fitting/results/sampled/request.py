"""From a request for a bootstrap or a posterior to the draws of every quantity of a fit."""

import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from merlin.analysis.levels import NO_LEVEL, probability
from merlin.engine.problem import Runner
from merlin.engine.table import listing
from merlin.errors import MerlinError, UserCodeError, require_among
from merlin.fitting.progress import Progress
from merlin.fitting.resampling.bootstrap import SCHEMES, bootstrap
from merlin.fitting.resampling.minimum import FEWEST_DRAWS, MOST_DRAWS, Draws, Minimum, SamplingJob
from merlin.fitting.resampling.posterior import posterior
from merlin.fitting.resampling.relabelling import Relabelling, clustered
from merlin.fitting.results.estimates import Estimates
from merlin.fitting.results.sampled.samples import GroupSamples, Samples
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Matrix
from merlin.objectives.formula.quantities import Quantities

_LOPSIDED = 0.25  # fewer of the refits on one side of the fit mean a bias of 0.7 errors


@dataclass(frozen=True)
class Request:
    """`kind` is bootstrap or posterior. Each `group` has random numbers of its own."""

    kind: str
    count: int
    level: float | str | None = None
    seed: int = 0
    resample: str = "auto"
    group: str = ""

    def __post_init__(self) -> None:
        probability(self.level)
        require_among([self.resample], ("auto", *SCHEMES), "there is no way to resample named")
        for noun, number, low, high in (
            (f"number of draws for the {self.kind}", self.count, FEWEST_DRAWS, MOST_DRAWS),
            ("seed", self.seed, 0, 2**64),
        ):
            is_whole = isinstance(number, Integral) and not isinstance(number, bool)
            if not (is_whole and low <= number <= high):
                extent = f"to {high:,}" if low else "up"
                raise MerlinError(
                    f"the {noun} must be an integer from {low} {extent}, not {number!r:.40}"
                )

    @property
    def entropy(self) -> list[int]:
        return [*divmod(int(self.seed), 2**32), zlib.crc32(self.group.encode(errors="replace"))]


Sampler = Callable[[Request, Runner | None, Progress], Samples]


def sample(
    misfit: Misfit,
    estimates: Estimates,
    request: Request,
    runner: Runner | None,
    progress: Progress,
) -> Samples:
    workspace, covariance = estimates.workspace.branch(), estimates.covariance
    if not workspace.table.free.any():
        raise MerlinError(f"no parameter is free, so there is no {request.kind}")
    if math.isnan(covariance.level.unit):
        raise MerlinError(NO_LEVEL)
    workspace.runner, minimum = runner, Minimum(misfit, workspace)
    progress.kept = "the draws so far"
    errors = estimates.errors[: len(minimum.table)]
    relabelling = Relabelling(minimum, errors, covariance.level.unit)
    job = SamplingJob(minimum, workspace, covariance, int(request.count), request.entropy, progress)
    if request.kind == "posterior":
        draws = posterior(job, relabelling)
    else:
        draws = bootstrap(job, request.resample)
        with np.errstate(all="ignore"):
            draws.warnings += relabelling.warnings(float(relabelling.apply(draws.points).mean()))
        draws.warnings += _doubts_of_bootstrap(minimum, estimates, draws.points)
    return _samples(minimum, estimates, request, draws)


def sample_groups(
    samplers: Mapping[str, Sampler], request: Request, runner: Runner | None, progress: Progress
) -> GroupSamples:
    """Groups that were fitted apart. An interrupt keeps those that are done."""
    found: dict[str, Samples] = {}
    failures: dict[str, str] = {}
    interrupted = False
    for k, (group, sampler) in enumerate(samplers.items(), 1):
        progress.prefix = f"group {k:,} of {len(samplers):,}; "
        try:
            if interrupted:
                raise KeyboardInterrupt
            found[group] = sampler(replace(request, group=group), runner, progress)
            interrupted = found[group].interrupted
        except KeyboardInterrupt:
            if not found:
                raise
            failures[group], interrupted = "it was not reached before the interrupt", True
        except UserCodeError:
            raise
        except MerlinError as error:
            failures[group] = str(error)
    if not found:
        raise MerlinError(next(iter(failures.values()), "no group was fitted"))
    return GroupSamples(found, failures, interrupted=interrupted)


def _samples(minimum: Minimum, estimates: Estimates, request: Request, draws: Draws) -> Samples:
    quantities = Quantities(minimum.table.labels, estimates.formulas)
    every = dict(zip(quantities.names, quantities.values(draws.points.T), strict=True))
    held = {*estimates.flagged("fixed"), *estimates.flagged("discrete")}
    names = [name for name in estimates.names if name not in held]
    flat = estimates.flagged("undetermined")
    # A refit leaves these where they began, whereas bounds do give them a posterior.
    without = flat if request.kind == "bootstrap" or not draws.details["converged"] else []
    doubts = [*_doubts(minimum, estimates, draws), *draws.warnings]
    if without:
        doubts.append(f"the data do not determine {listing(without, 8)}, so there is no interval")
    for name in names:
        if undefined := np.mean(~np.isfinite(every[name])):
            doubts.append(f"{name} has no value in {undefined:.1%} of the draws, which it omits")
    return Samples(
        request.kind,
        probability(request.level),
        {name: float(estimates.values[estimates.index(name)]) for name in names},
        {name: every[name] for name in names},
        draws.description,
        {"draws": len(draws.points), "seed": int(request.seed), **draws.details},
        tuple(draws.notes),
        tuple(doubts),
        frozenset(names if draws.meaningless else without),
        draws.interrupted,
    )


def _doubts(minimum: Minimum, estimates: Estimates, draws: Draws) -> Iterator[str]:
    if draws.interrupted:
        yield "the sampling was interrupted, and these are the draws made until then"
    if not estimates.covariance.is_at_minimum:
        yield "the fit from which the sampling began is not at a minimum"
    apart = clustered(draws.points) & minimum.table.free
    apart[list(estimates.steps)] = False
    if apart.any():
        yield (
            f"the draws of {minimum.named(apart)} fall into separate clusters, which one interval "
            "does not describe; look at the corner plot"
        )


def _doubts_of_bootstrap(minimum: Minimum, estimates: Estimates, points: Matrix) -> Iterator[str]:
    if estimates.steps:
        yield (
            f"the bootstrap misses its stated coverage for the position of a step "
            f"({minimum.named(list(estimates.steps))}); use `confidence` or `posterior`"
        )
    x, errors = minimum.table.values, estimates.errors[: len(minimum.table)]
    below = np.mean(points < x, axis=0) + np.mean(points == x, axis=0) / 2
    biased = np.minimum(below, 1 - below) < _LOPSIDED - 1 / math.sqrt(len(points))
    biased &= errors > 1e-12 * np.abs(x)
    biased[list(estimates.steps)] = False
    if biased.any():
        yield (
            f"most refits lie to one side of the fit in {minimum.named(biased)}, so the estimate "
            "is biased, and the interval more so"
        )
