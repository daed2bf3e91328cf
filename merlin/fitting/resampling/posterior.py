"""Sampling the posterior of a fit, for as long as the chains need to converge."""

import math
from contextlib import closing
from functools import partial

import numpy as np

from merlin.analysis.covariance import Covariance
from merlin.analysis.intervals import profile_intervals
from merlin.analysis.levels import ErrorLevel, probability
from merlin.analysis.profile import LowerPoint
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.fitting.progress import Progress
from merlin.fitting.resampling.chains import LEAST_TIMES, Mixing, Proposal, Stage, advance, mixing
from merlin.fitting.resampling.density import Posterior
from merlin.fitting.resampling.minimum import Draws, Minimum, SamplingJob
from merlin.fitting.resampling.relabelling import Relabelling
from merlin.fitting.resampling.tasks import Tasks
from merlin.fitting.terms.steps import StepCovariance
from merlin.numerics.arrays import Matrix, column_norms
from merlin.numerics.linear.forms import dense

MOST_PARAMETERS = 50
_ENSEMBLES = 4  # which never meet, so that their agreement is evidence
_FEWEST_WALKERS = 12
_STAGE = 50  # steps between two fits of the proposal
_WARM_UP = 0.25  # the share of the steps that is discarded
_FIRST_CHECK, _IF_IMPROPER, _USUAL_LIMIT = 200, 600, 3000  # steps
_MOST_NUMBERS = 30_000_000  # in the stored chains
_DRIFTED = 100.0  # errors from the fit
_HIGHER = 0.5  # in the log density, for a better fit than the one at hand


def posterior(job: SamplingJob, relabelling: Relabelling) -> Draws:
    """Nearly independent draws. An interrupt keeps the steps that are done."""
    minimum, workspace, covariance, count, _, progress = job
    _require_posterior(minimum, covariance)
    progress.update("posterior: looking at its tails")
    with np.errstate(all="ignore"):
        density = Posterior(minimum, covariance)
        if not len(density.sampled):
            raise MerlinError("the constraints leave no parameter free, so there is no posterior")
        chains = _Chains(density, job, relabelling)
    improper = _open_ended(density, workspace, covariance)
    limit = _IF_IMPROPER if improper else max(_USUAL_LIMIT, 3 * count)
    limit = min(limit, max(_MOST_NUMBERS // chains.latest.size, _FIRST_CHECK))
    interrupted = False
    try:
        chains.run(count, limit, progress)
    except KeyboardInterrupt:
        if not chains.steps:
            raise
        interrupted = True
    draws = chains.draws(count, may_converge=not improper)
    draws.interrupted = interrupted
    if improper:
        _mark_improper(draws, minimum, covariance, improper)
    if len(density.dependent):
        draws.notes.append(
            f"the equality constraints give {minimum.named(density.dependent)}, and the prior is "
            "flat in the other parameters"
        )
    if minimum.misfit.likelihood.is_robust:
        draws.notes.append("the loss stands in for a likelihood, on the scale of the fit's errors")
    return draws


def _mark_improper(draws: Draws, minimum: Minimum, covariance: Covariance, own: list[int]) -> None:
    """Chains that stay by the fit still describe its peak, unlike those that have drifted off."""
    errors = column_norms(covariance.spread(np.eye(len(minimum.table))[own]).T)
    distances = np.quantile(np.abs(draws.points - minimum.table.values)[:, own], 0.9, axis=0)
    draws.meaningless = bool((distances > _DRIFTED * errors).any())
    result = "there are no intervals" if draws.meaningless else "longer chains may drift away"
    draws.warnings.insert(
        0,
        f"the posterior is probably improper: the data allow {minimum.named(own)} to be infinite, "
        f"so {result}; give bounds or a prior",
    )


def _require_posterior(minimum: Minimum, covariance: Covariance) -> None:
    if (free := int(minimum.table.free.sum())) > MOST_PARAMETERS:
        raise MerlinError(
            f"the sampler takes at most {MOST_PARAMETERS} free parameters, not {free:,}; "
            "use the bootstrap, or fix some"
        )
    if not covariance.level.unit > 1000 * covariance.noise:
        raise MerlinError("the data do not scatter about the model, so a posterior needs a sigma")


def _open_ended(density: Posterior, workspace: Workspace, covariance: Covariance) -> list[int]:
    """The parameters whose profile never falls to e⁻⁸ of the peak, as a normal one does at 4σ."""
    table = workspace.table
    steps = covariance.steps if isinstance(covariance, StepCovariance) else {}
    open_sides = table.free & np.isinf(table.upper - table.lower)
    indices = [i for i in np.flatnonzero(open_sides).tolist() if i not in steps]
    level = covariance.at_level(ErrorLevel(density.rise(8.0) / 16))
    smooth, found = workspace.branch(table.with_fixed(steps)), []
    smooth.runner = None
    for i in indices:
        try:
            (limits,) = profile_intervals(smooth, level, [i], probability("4sigma"))
        except LowerPoint:  # the chains show that too, if it matters
            continue
        found += [i] * ("unbounded" in limits.endings)
    return found


class _Chains:
    """`latest` has all N parameters of each walker of each ensemble."""

    def __init__(self, density: Posterior, job: SamplingJob, relabelling: Relabelling) -> None:
        self._density, self._seed, self._relabelling = density, job.seed, relabelling
        self._tasks = Tasks(job.workspace, partial(advance, density))
        self._walkers = _ENSEMBLES * max(_FEWEST_WALKERS, 2 * len(density.sampled) + 4)
        random = np.random.default_rng(job.seed)
        self.latest = _starts(density, job.covariance, self._walkers, random)
        self._stages: list[tuple[Matrix, float]] = []  # and the share of exchanged components
        self._highest = 0.0, density.minimum.table.values

    @property
    def steps(self) -> int:
        return _STAGE * len(self._stages)

    def run(self, count: int, limit: int, progress: Progress) -> None:
        planned = _FIRST_CHECK
        while self.steps < limit:
            progress.update(f"posterior: step {self.steps:,} of about {planned:,}")
            self._advance()
            if self.steps >= planned:
                time = self._mixing().times.max()
                needed = time * max(LEAST_TIMES, count / self._walkers) / (1 - _WARM_UP)
                if self.steps >= needed:
                    return
                planned = min(math.ceil(1.05 * needed), 3 * self.steps, limit)

    def draws(self, count: int, may_converge: bool) -> Draws:
        kept, (times, r_hat) = self._kept(), self._mixing()
        time, every = float(times.max()), kept.reshape(-1, kept.shape[2])
        effective, mixed = int(len(every) / time), len(kept) >= LEAST_TIMES * time
        converged = mixed and may_converge
        draws = Draws(
            _thinned(kept, count),
            f"{min(count, len(every)):,} draws from {self._walkers} walkers over {self.steps:,} "
            f"steps; {'' if converged else 'not '}converged (autocorrelation time {time:.1f} "
            f"steps, R-hat {r_hat.max():.3f})",
            {"converged": converged, "walkers": self._walkers, "steps": self.steps,
             "autocorrelation_time": time, "r_hat": float(r_hat.max()), "effective": effective},
        )  # fmt: skip
        minimum = self._density.minimum
        if may_converge and not mixed:
            slow = self._density.sampled[LEAST_TIMES * times > len(kept)]
            draws.warnings.append(
                f"the chains have not converged in {minimum.named(slow)}: they span "
                f"{int(len(kept) / time)} autocorrelation times, of the {LEAST_TIMES} needed. Give "
                "bounds or priors, or ask for more draws, which lets them run longer"
            )
        elif converged and effective < count:
            draws.notes.append(f"the draws are worth about {effective:,} independent ones")
        if self._highest[0] > _HIGHER:
            own = zip(minimum.table.labels[:12], self._highest[1], strict=False)
            point = " ".join(f"{name}={value:.6g}" for name, value in own)
            draws.warnings.append(f"the chains found a better fit; start again from {point}")
        draws.warnings += self._relabelling.warnings(float(np.mean([s for _, s in self._stages])))
        return draws

    def _advance(self) -> None:
        sampled, number = self._density.sampled, len(self._stages)
        earlier = [points[::5] for points, _ in self._stages[number // 2 :]] or [self.latest[None]]
        proposal = Proposal.like(np.concatenate(earlier)[..., sampled].reshape(-1, len(sampled)))
        stages = [
            Stage(np.ascontiguousarray(own[:, sampled]), proposal, _STAGE, [*self._seed, number, k])
            for k, own in enumerate(np.split(self.latest, _ENSEMBLES))
        ]
        with closing(self._tasks.results(stages)) as results:
            points, logs = (np.concatenate(parts, axis=1) for parts in zip(*results, strict=True))
        every = points.reshape(-1, points.shape[2])
        with np.errstate(all="ignore"):
            exchanged = self._relabelling.apply(every)
        if logs.max() > self._highest[0]:
            self._highest = logs.max(), every[logs.argmax()]
        self._stages.append((points, float(exchanged.mean())))
        self.latest = points[-1]

    def _kept(self) -> Matrix:
        return np.concatenate([points for points, _ in self._stages])[int(_WARM_UP * self.steps) :]

    def _mixing(self) -> Mixing:
        with np.errstate(all="ignore"):
            return mixing(self._kept()[..., self._density.sampled])


def _thinned(chain: Matrix, count: int) -> Matrix:
    """Evenly spaced draws along each walker in turn."""
    every = chain.transpose(1, 0, 2).reshape(-1, chain.shape[2])
    places = np.linspace(0, len(every) - 1, min(count, len(every))).round().astype(int)
    return np.asarray(every[places])


def _starts(
    density: Posterior, covariance: Covariance, count: int, random: np.random.Generator
) -> Matrix:
    """Points scattered about the fit by its errors, and nearer to it where those are impossible."""
    table, sampled = density.minimum.table, density.sampled
    root = math.sqrt(covariance.level.unit) * dense(covariance.root)[sampled]
    lower, upper, found = table.lower[sampled], table.upper[sampled], list[Matrix]()
    lowest = -10.0 - 2 * len(sampled)  # a walker from further out may never come back
    for attempt in range(200):
        alone = density.scales[sampled] * random.standard_normal((count, len(sampled)))
        together = random.standard_normal((count, root.shape[1])) @ root.T
        trials = table.values[sampled] + 0.9**attempt * (together + alone / 2)
        trials = np.where(trials < lower, 2 * lower - trials, trials)
        points = density.points(np.where(trials > upper, 2 * upper - trials, trials))
        found += list(points[density.logs(points) > lowest])
        if len(found) >= count:
            return np.asarray(random.permutation(found[:count]))
    raise MerlinError(
        "the sampler found no room around the fit: nearly every point nearby breaks a constraint "
        "or has no likelihood. Write opposite inequalities as one equality"
    )
