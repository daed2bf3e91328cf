"""The tactic that leads a global search of few calls: it tries what the proposer suggests."""

import math
from collections.abc import Iterator

import numpy as np

from merlin.engine.evaluator import Derived, Evaluator
from merlin.engine.gate import Sample
from merlin.minimizers.strategies.global_search.budget import Budget
from merlin.minimizers.strategies.global_search.proposer import Proposer, is_few

_FEWEST_BATCHES = 8  # however many the workers, so that the model learns from some answers


def suits(evaluator: Evaluator) -> bool:
    """A gradient, residuals or constraints tell a local run more than values tell a surrogate."""
    informed = evaluator.exact_gradient or evaluator.has_residuals or evaluator.problem.constraints
    return not informed and is_few(evaluator.limits.calls, evaluator.n)


class Surrogate:
    def __init__(self, budget: Budget, seed: int) -> None:
        self._budget, evaluator = budget, budget.evaluator
        self._proposer = Proposer.of(evaluator.table, evaluator.problem.accuracy, seed)
        self._x, self._f = np.zeros((0, budget.n)), np.zeros(0)
        self.noise = self._proposer.noise

    @property
    def has_settled(self) -> bool:
        return self._proposer.has_settled(self._x, self._f)

    def turns(self) -> Iterator[None]:
        while True:
            self.advance(0)
            yield

    def advance(self, spare: float) -> bool:
        """One call for each worker, leaving `spare` calls. False if there was none to make."""
        budget = self._budget
        if budget.record < self._f.min(initial=math.inf):  # another tactic's, or known beforehand
            self._learn([budget.best])
        workers = getattr(budget.evaluator.runner, "width", 1)
        count = math.ceil(min(workers, budget.total / _FEWEST_BATCHES, budget.left - spare))
        points = self._proposer.propose(self._x, self._f, self._x[:0], count)
        self._learn(budget.samples(points))
        return bool(len(points))

    def conclude(self) -> None:
        """In noise the lowest value is mostly luck, so end at the best predicted point."""
        budget = self._budget
        if best := self._proposer.best(self._x, self._f):
            x, predicted = best
            (sample,) = budget.samples(x[None])
            if sample.f < math.inf:
                budget.evaluator.take_over(Derived(sample))
                budget.evaluator.note(f"ending where the surrogate is lowest, at {predicted:.6g}")

    def _learn(self, samples: list[Sample]) -> None:
        self._x = np.vstack([self._x, *(sample.x for sample in samples)])
        self._f = np.append(self._f, [sample.f for sample in samples])
