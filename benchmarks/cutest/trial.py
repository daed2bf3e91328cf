"""One solver's run on one problem, counted from outside. docs/benchmarks.md defines the terms."""

import warnings
from dataclasses import dataclass, field

import numpy as np

import merlin
from benchmarks.cutest.peers import PEERS
from benchmarks.cutest.problems import Problem


class OverBudget(BaseException):
    """Not an Exception, so that no solver swallows it."""


@dataclass
class Trial:
    """`trail` has (calls so far, f) for each new lowest value."""

    n: int
    first: float
    final: float = np.inf
    claims: bool = False
    slope: float = np.inf
    spent: int = 0
    outside: bool = False
    fault: str = ""
    trail: list = field(default_factory=list)

    def cost(self, least):
        """The calls up to the first solving point, or None if the final point does not solve."""
        bar = least + 1e-6 * min(self.first - least, max(abs(least), 1))
        if not self.final <= bar:
            return None
        return next((calls for calls, f in self.trail if f <= bar), self.spent)

    def is_false(self, least):
        near = self.final <= least + 1e-3 * max(abs(least), 1)
        return self.claims and not near and not self.slope <= 1e-3


class Counted:
    """The problem's routines as a solver is given them."""

    def __init__(self, problem, mode):
        self.problem, self.by_residuals = problem, mode == "residuals"
        self.left = 3000 if mode == "gradient" else 500 * (problem.n + 1)
        self.trial = Trial(problem.n, problem.fun(problem.x0))
        self.lowest, self.best = np.inf, problem.x0

    def fun(self, x):
        if not self.left:
            raise OverBudget
        self.left -= 1
        x, inside = self._enter(x)
        answer = self.problem.terms(x) if self.by_residuals else self.problem.fun(x)
        f = float(answer @ answer) if self.by_residuals else answer
        if inside and f < self.lowest:
            self.lowest, self.best = f, x
            self.trial.trail.append((self.trial.spent, f))
        return answer

    def jac(self, x):
        return self.problem.grad(self._enter(x)[0])

    def _enter(self, x):
        x = np.array(x, dtype=float)
        inside = bool(((self.problem.lower <= x) & (x <= self.problem.upper)).all())
        self.trial.spent += 1
        self.trial.outside |= not inside
        return x, inside


def run(mode, solver, name):
    """`solver` names a peer, which runs with tight tolerances, or a method of ours."""
    warnings.simplefilter("ignore")
    problem = Problem(name, residuals=mode == "residuals")
    counted = Counted(problem, mode)
    trial, x = counted.trial, None
    try:
        x, trial.claims = _solve(mode, solver, counted)
    except (OverBudget, Exception) as error:
        trial.fault = repr(error)
    x = np.clip(counted.best if x is None else x, problem.lower, problem.upper)
    trial.final, trial.slope = problem.fun(x), _relative_slope(problem, x)
    return trial


def _solve(mode, solver, counted):
    problem, jac = counted.problem, counted.jac if mode == "gradient" else None
    if solver in PEERS[mode]:
        return PEERS[mode][solver](problem, counted.fun, jac)
    entry = merlin.least_squares if counted.by_residuals else merlin.minimize
    options = {"jac": jac, "bounds": problem.bounds, "method": solver, "noc": counted.left}
    found = entry(counted.fun, problem.x0, **options)
    return found.x, found.success


def _relative_slope(problem, x):
    g = problem.grad(x)
    room = np.where(g > 0, x - problem.lower, problem.upper - x)
    change = np.abs(g) * np.minimum(room, np.maximum(np.abs(x), 1))
    return float(change.max() / max(abs(problem.fun(x)), 1))
