"""A solver takes a counted function, the problem, a start, the budget and its restarts so far."""

import numpy as np
from scipy import optimize

import merlin


def ours(method):
    def solve(fun, problem, x0, budget, restart):
        options = {"jac": problem.gradient, "bounds": problem.bounds, "noc": budget}
        merlin.minimize(fun, x0, method=method, seed=problem.seed, **options)

    return solve


def pycma(fun, problem, x0, budget, restart):
    """In the unit cube, with twice the population at each restart."""
    import cma

    low, widths = problem.bounds[:, 0], np.ptp(problem.bounds, axis=1)
    population = (4 + int(3 * np.log(len(x0)))) << restart
    options = {
        "bounds": [0, 1],
        "seed": problem.seed + restart + 1,
        "verbose": -9,
        "popsize": population,
    }
    strategy = cma.CMAEvolutionStrategy((x0 - low) / widths, 0.2, options)
    strategy.optimize(lambda unit: fun(low + unit * widths))


def dual_annealing(fun, problem, x0, budget, restart):
    optimize.dual_annealing(fun, problem.bounds, x0=x0, rng=problem.seed + restart)


def differential_evolution(fun, problem, x0, budget, restart):
    optimize.differential_evolution(
        fun, problem.bounds, x0=x0, rng=problem.seed + restart, tol=1e-12
    )


def slsqp(fun, problem, x0, budget, restart):
    options = {"jac": problem.gradient, "bounds": problem.bounds, "tol": 1e-12}
    optimize.minimize(fun, x0, method="SLSQP", **options)


def basinhopping(fun, problem, x0, budget, restart):
    """For clusters, and without the bounds: with them, L-BFGS-B piles atoms into the corners."""
    local = {"method": "L-BFGS-B", "jac": problem.gradient}
    optimize.basinhopping(fun, x0, niter=budget, minimizer_kwargs=local, rng=problem.seed + restart)


OURS = {method: ours(method) for method in ("global", "cmaes", "multistart")}
PEERS = {
    solver.__name__: solver
    for solver in (pycma, dual_annealing, differential_evolution, slsqp, basinhopping)
}
