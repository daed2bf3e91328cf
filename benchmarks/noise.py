"""CUTEst problems of up to 10 variables with 1% relative noise, in 100(n + 1) calls.

A problem is solved if the true f at the point returned has made all but a thousandth of the fall
that a solver with exact values and gradients makes.

python -m benchmarks.noise [SOLVER ...]
"""

import sys
import warnings
from functools import cache, partial

import numpy as np
from scipy import optimize

import merlin
from benchmarks.cutest.names import NAMES
from benchmarks.cutest.problems import Problem
from benchmarks.cutest.trial import run

NOISE, SHORTFALL, SEEDS = 0.01, 1e-3, 3


def by_merlin(method):
    def solve(fun, problem, budget):
        return merlin.minimize(fun, problem.x0, bounds=problem.bounds, method=method, noc=budget).x

    return solve


def by_cobyqa(fun, problem, budget):
    given = {"bounds": problem.bounds, "method": "COBYQA", "options": {"maxfev": budget}}
    return optimize.minimize(fun, problem.x0, **given).x


def by_pycma(answer, fun, problem, budget):
    import cma

    free = problem.lower < problem.upper

    def whole(z):
        x = problem.x0.copy()
        x[free] = z
        return x

    lower, upper, x0 = problem.lower[free], problem.upper[free], problem.x0[free]
    widths = np.minimum(np.maximum(np.abs(x0), 1), upper - lower)
    options = {"bounds": [lower, upper], "CMA_stds": widths, "maxfevals": budget}
    search = cma.CMAEvolutionStrategy(x0, 0.2, {**options, "seed": 1, "verbose": -9})
    found = search.optimize(lambda z: fun(whole(z))).result
    return whole(getattr(found, answer))


SOLVERS = {
    "auto": by_merlin("auto"),
    "simplex": by_merlin("simplex"),
    "pycma, lowest": partial(by_pycma, "xbest"),
    "pycma, mean": partial(by_pycma, "xfavorite"),
    "COBYQA": by_cobyqa,
}


@cache
def problems():
    return [problem for name in NAMES["values"] if (problem := Problem(name)).n <= 10]


@cache
def least(name):
    return min(run("gradient", solver, name).final for solver in ("auto", "scipy L-BFGS-B"))


def final_value(solver, problem, seed=0):
    rng = np.random.default_rng(seed)

    def noisy(x):
        return problem.fun(x) * (1 + NOISE * rng.standard_normal())

    with warnings.catch_warnings(action="ignore"):
        return problem.fun(SOLVERS[solver](noisy, problem, 100 * (problem.n + 1)))


def is_solved(problem, f):
    floor = least(problem.name)
    return f - floor <= SHORTFALL * (problem.fun(problem.x0) - floor)


def main():
    for solver in sys.argv[1:] or SOLVERS:
        solved = [
            sum(is_solved(problem, final_value(solver, problem, seed)) for problem in problems())
            for seed in range(SEEDS)
        ]
        print(f"{solver:<14}{np.mean(solved):>6.1f} of {len(problems())}", solved, flush=True)


if __name__ == "__main__":
    main()
