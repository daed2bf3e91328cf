"""Markov chains: advancing an ensemble of emcee's walkers, and measuring how well they mix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from merlin.fitting.resampling.density import Posterior
from merlin.numerics.arrays import Matrix, Vector

_TAILS = 5  # degrees of freedom of the proposal
_WEIGHTS = 0.5, 0.4, 0.1  # of the proposal, of differential evolution, and of the stretch move
LEAST_TIMES = 50
"""A chain shorter than this many autocorrelation times cannot show that time reliably."""


@dataclass(frozen=True)
class Proposal:
    """Student's distribution in the shape of earlier draws, to propose points from afresh.

    Where the posterior is nearly normal, one such move does the work of dozens of local ones.
    """

    centre: Vector
    root: Matrix

    @classmethod
    def like(cls, draws: Matrix) -> "Proposal":
        centre = draws.mean(axis=0)
        root: Any = np.linalg.qr((draws - centre) / np.sqrt(len(draws)), mode="r")
        return cls(centre, root)

    def __call__(self, old: Matrix, random: Any) -> tuple[Matrix, Vector]:
        """The new points, and the log of Hastings's ratio for each."""
        count, n = old.shape
        widths = np.sqrt(_TAILS / random.chisquare(_TAILS, (count, 1)))
        new = widths * random.standard_normal((count, n))
        before = np.linalg.solve(self.root.T, (old - self.centre).T).T
        ratios = (_TAILS + np.sum(new**2, axis=1)) / (_TAILS + np.sum(before**2, axis=1))
        return self.centre + new @ self.root, (_TAILS + n) / 2 * np.log(ratios)


class Stage(NamedTuple):
    """Work for `advance`. `walkers` has the sampled parameters of each in a row."""

    walkers: Matrix
    proposal: Proposal
    steps: int
    seed: Sequence[int]


class Trace(NamedTuple):
    """All N parameters over steps and walkers, and the log of the density at each point."""

    points: Matrix
    logs: Matrix


def advance(density: Posterior, stage: Stage) -> Trace:
    import emcee

    whole: dict[bytes, Vector] = {}

    def logs(coordinates: Matrix) -> Vector:
        points = density.points(coordinates)
        whole.update(zip(map(bytes, coordinates), points, strict=True))
        return density.logs(points)

    kinds = emcee.moves.MHMove(stage.proposal), emcee.moves.DEMove(), emcee.moves.StretchMove()
    moves = list(zip(kinds, _WEIGHTS, strict=True))
    sampler = emcee.EnsembleSampler(*stage.walkers.shape, logs, moves=moves, vectorize=True)
    state = emcee.State(stage.walkers, random_state=np.random.RandomState(stage.seed).get_state())
    with np.errstate(all="ignore"):
        sampler.run_mcmc(state, stage.steps, skip_initial_state_check=True)
    points = [[whole[bytes(walker)] for walker in step] for step in sampler.get_chain()]
    return Trace(np.array(points), sampler.get_log_prob())


class Mixing(NamedTuple):
    """For each parameter, the autocorrelation time in steps, and Gelman and Rubin's split R̂."""

    times: Vector
    r_hat: Vector


def mixing(chain: Matrix) -> Mixing:
    """`chain` runs over steps, walkers and parameters.

    Each walker's own autocorrelation misses one that is stuck, or an ensemble in another mode. The
    scatter of the walkers' means shows both and gives a second time, and the longer one counts.
    """
    from emcee.autocorr import integrated_time

    scores = _normal_scores(chain)
    half = len(chain) // 2
    times, r_hat = integrated_time(scores, tol=0), np.ones(chain.shape[2])
    for values in (scores, np.abs(scores)):  # the second compares the walkers' spreads
        halves = np.concatenate([values[:half], values[-half:]], axis=1)
        between, within = halves.mean(axis=0).var(axis=0, ddof=1), halves.var(axis=0).mean(axis=0)
        times = np.fmax(times, half * between / (within + between))
        r_hat = np.maximum(r_hat, np.sqrt(1 + between / within))
    return Mixing(np.maximum(times, 1.0), r_hat)


def _normal_scores(chain: Matrix) -> Matrix:
    """The ranks as normal deviates, which have a variance however long the tails are."""
    from scipy.special import ndtri

    flat = chain.reshape(-1, chain.shape[2])
    scores, ladder = np.empty_like(flat), ndtri((np.arange(len(flat)) + 0.5) / len(flat))
    np.put_along_axis(scores, flat.argsort(axis=0, kind="stable"), ladder[:, np.newaxis], axis=0)
    return scores.reshape(chain.shape)
