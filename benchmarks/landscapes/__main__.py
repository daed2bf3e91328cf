"""python -m benchmarks.landscapes [FAMILY ...] [--solvers NAME,...]

The score is the share of 51 targets, from 100 down to 1e-8 above the lowest value, that a solver
reaches within each of a family's two budgets. A problem is solved at 1e-6.
"""

import argparse
import time
import warnings
from contextlib import suppress
from functools import partial

import numpy as np

from benchmarks.landscapes import problems
from benchmarks.landscapes.solvers import OURS, PEERS

TARGETS = np.logspace(2, -8, 51)
SOLVED = 1e-6

# The problems, the two budgets in calls for each parameter, and the solvers.
_ON_BBOB = "global,pycma,dual_annealing,differential_evolution,slsqp"
FAMILIES = {
    "bbob": (problems.bbob, (100, 1000), _ON_BBOB),
    "few-calls": (partial(problems.bbob, [5]), (10, 40), _ON_BBOB),
    "cluster": (partial(problems.cluster, 13), (100, 1000), "global,basinhopping"),
}


class Finished(BaseException):
    """The calls are spent, or the last target is reached."""


def errors_by_call(solve, problem, budget, restarts):
    """How far the lowest value so far is above the problem's, after 0, 1, 2, ... calls."""
    errors, (low, high) = [np.inf], problem.bounds.T

    def counted(x):
        if len(errors) > budget or errors[-1] <= TARGETS[-1]:
            raise Finished
        f = float(problem.fun(x))
        errors.append(min(errors[-1], f - problem.lowest))
        return f

    rng, x0 = np.random.default_rng(1), problem.start
    with suppress(Finished):
        for restart in range(1 + restarts):
            solve(counted, problem, x0, budget, restart)
            x0 = rng.uniform(low, high)
    return errors


def errors_at_budgets(solver, problem, per_parameter):
    """MERLIN is told each budget. A peer that stops early starts again from a random point."""
    budgets = [calls * len(problem.bounds) for calls in per_parameter]
    if solver in OURS:
        return [errors_by_call(OURS[solver], problem, budget, 0)[-1] for budget in budgets]
    errors = errors_by_call(PEERS[solver], problem, budgets[-1], restarts=budgets[-1])
    return [errors[: budget + 1][-1] for budget in budgets]


def report(family, solvers):
    make, budgets, _ = FAMILIES[family]
    members = list(make())
    title, (few, many) = f"{family}: {len(members)} problems", (f"{k}n" for k in budgets)
    print(f"\n{title:26}{'score ' + few:>11}{many:>7}{'solved ' + few:>13}{many:>7}{'CPU s':>7}")
    for solver in solvers:
        began = time.process_time()
        errors = np.array([errors_at_budgets(solver, problem, budgets) for problem in members])
        scores, solved = (errors[..., None] <= TARGETS).mean(axis=(0, 2)), (errors <= SOLVED).sum(0)
        figures = f"{scores[0]:11.3f}{scores[1]:7.3f}{solved[0]:13}{solved[1]:7}"
        print(f"{solver:26}{figures}{time.process_time() - began:7.0f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--solvers", help=", ".join([*OURS, *PEERS]))
    options = parser.parse_args()
    asked = options.solvers.split(",") if options.solvers else []
    if unknown := [*{*options.families} - {*FAMILIES}, *{*asked} - {*OURS, *PEERS}]:
        parser.error(f"unknown: {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    for family in options.families or FAMILIES:
        report(family, asked or FAMILIES[family][2].split(","))


if __name__ == "__main__":
    main()
