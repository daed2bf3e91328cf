"""The automatic strategy: descend, check, and try something else where that falls short.

1. Methods chosen from what the problem offers descend until the check of a minimum ends it.
2. Where f is noisy at the first differences, or ends in its noise, fits to many values go on.
3. After a stall or a plateau, a careful descent sets out from the start again.
4. With `explore`, it does so after a flat direction too, and seeks a deeper minimum along the axes.

Unless steps 3 and 4 find a lower point, the earlier verdict stands. With `explore`, a first
descent that takes very long is put aside for them too.
"""

from collections.abc import Callable

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import MINIMIZERS, registered
from merlin.engine.result import OUT_OF_BUDGET, Halt, Iterates, Point, Status, Stop
from merlin.errors import UserCodeError
from merlin.minimizers.constrained.automatic import by_auto
from merlin.minimizers.context import Context, lowest
from merlin.minimizers.convergence import Convergence
from merlin.minimizers.costs import MOST_FOR_PAIRS
from merlin.minimizers.strategies.alternation import Alternation, Candidate
from merlin.minimizers.strategies.axis_search import other_basins
from merlin.minimizers.strategies.discrete import DiscreteDescent
from merlin.minimizers.strategies.method_choice import careful_candidate, choose_methods
from merlin.minimizers.strategies.noisy import descent as noisy_descent
from merlin.minimizers.verification.checked_run import descend_and_check
from merlin.numerics.arrays import EPS, TINY

_ROUGH = {"ftol": 1e-5, "xtol": 1e-4}
_CAREFUL = {"radius": 0.1, "scaling": "sizes"}
_HIDING, _ROUNDING = 1e-3, 1e-12  # a noise matters above these shares of f and of its whole fall
_LARGE_NOISE = 2.0**-14  # of f: with more random noise, differences take more calls than averages
_MOST_BASINS = 2
_LONG = 3  # turns
_HOME = 0.05  # a rough descent this near the known minimum, against the sizes, has come back to it


class _Strategy:
    def __init__(self, evaluator: Evaluator, start: Point, settings: Settings) -> None:
        self._evaluator, self._start = evaluator, start
        self._settings = {
            keyword: default
            for name in ("simplex", "lbfgs", "leve", "bfgs")
            for keyword, default in MINIMIZERS[name].panel.defaults().items()
        } | dict(settings)
        self._at_floor = Convergence(evaluator, start, self._settings).at_floor
        self._accuracy, self._claim = evaluator.accuracy, evaluator.options.claim
        self._started_again = self._failed = False
        self._before_search = evaluator.best

    def run(self) -> Iterates:
        choice = choose_methods(self._evaluator)
        if self._claim is None:
            self._evaluator.note(
                f"starting with {choice.candidates[0].name}, since {choice.reason}"
            )
        stop = yield from self._first_descent(_LONG * choice.candidates[0].turn)
        flat = stop.status == Status.SINGULAR and self._settings["explore"]
        if (flat or not stop.success) and self._finds_lower(self._start_again):
            stop = yield from self._move_on_from(stop)
        while stop.success and self._settings["explore"] and self._finds_lower(self._explore):
            stop = yield from self._move_on_from(stop)
        return stop

    def _move_on_from(self, stop: Stop) -> Iterates:
        """An exception on the way to another minimum must not cost the one that was found."""
        try:
            return (yield from self._move_on())
        except UserCodeError as failure:
            if not stop.success:
                raise
            self._give_up_search(failure)
            return stop

    def _give_up_search(self, failure: UserCodeError) -> None:
        evaluator, self._failed = self._evaluator, True
        evaluator.note(f"the search for a lower minimum ends, since f raised {failure.error!r:.80}")
        evaluator.adopt(self._before_search)
        evaluator.history[:] = [
            (calls, f) for calls, f in evaluator.history if f >= self._before_search.f
        ]

    def _first_descent(self, long: int) -> Iterates:
        """A descent that takes very long may be following a valley that leads nowhere."""
        iterates = self._settle(self._start)
        while self._evaluator.cost < long:
            try:
                yield next(iterates)
            except StopIteration as end:
                return Stop(*end.value)
        searches = (self._start_again, self._explore) if self._settings["explore"] else ()
        if any(map(self._finds_lower, searches)):
            iterates = self._move_on()
        return (yield from iterates)

    def _move_on(self) -> Iterates:
        yield (point := lowest(self._evaluator))
        return (yield from self._settle(point))

    def _context(self, point: Point, changes: Settings) -> Context:
        settings = {**self._settings, **changes}
        convergence = Convergence(self._evaluator, self._start, settings)
        return Context(self._evaluator, settings, convergence, point.f)

    def _settle(self, point: Point) -> Iterates:
        """Steps 1 and 2."""
        evaluator, context = self._evaluator, self._context(point, {})
        claim, self._claim, accuracy = self._claim, None, self._accuracy
        if claim is None and self._is_noisy_at_once(point):
            return (yield from self._average(context, point))
        descend = Alternation(choose_methods(evaluator).candidates).descend
        stop = yield from descend_and_check(descend, context, point, claim, falls_back=True)
        f, span = evaluator.best.f, context.convergence.span(evaluator.best.f)
        hides_f = accuracy.noise > max(_HIDING * abs(f), _ROUNDING * span, TINY)
        if not (accuracy.is_noisy(span) or hides_f) or evaluator.n > MOST_FOR_PAIRS:
            return stop
        if stop.status == Status.STALLED:
            return (yield from self._average(context, lowest(evaluator)))
        by_differences = not (evaluator.exact_gradient or evaluator.has_residuals)
        if stop.success and by_differences and f:
            stop = yield from self._polish(context, stop)
        return stop

    def _polish(self, context: Context, stop: Stop) -> Iterates:
        """In a curved valley, a success by single values can lie many noises above the minimum."""
        try:
            polished = yield from self._average(context, lowest(self._evaluator))
        except Halt as halt:
            if halt.stop.status not in OUT_OF_BUDGET:
                raise
            return stop
        return polished if polished.success and stop.status != Status.SINGULAR else stop

    def _is_noisy_at_once(self, point: Point) -> bool:
        """The user has stated a large noise, or the first differences, needed anyway, show it."""
        evaluator, accuracy = self._evaluator, self._accuracy
        if evaluator.exact_gradient or evaluator.has_residuals or evaluator.n > MOST_FOR_PAIRS:
            return False
        if accuracy.stated.noise:
            evaluator.differences.finds_errors(point.x)
        if not (accuracy.is_random and accuracy.precision > _LARGE_NOISE):
            evaluator.gradient(*point)
        return accuracy.is_random and accuracy.precision > _LARGE_NOISE

    def _average(self, context: Context, point: Point) -> Iterates:
        evaluator = self._evaluator
        evaluator.note(f"fitting quadratics to many values, since {self._accuracy.cause}")
        evaluator.curvature = evaluator.known_gradient = None
        return noisy_descent.descend(context, point)

    def _worth_searching(self) -> bool:
        evaluator = self._evaluator
        return evaluator.n <= MOST_FOR_PAIRS and not self._at_floor(evaluator.best.f)

    def _finds_lower(self, search: Callable[[float], None]) -> bool:
        """Whether `search(bar)` calls f below the bar. If not, all is left as it was."""
        if self._failed or not self._worth_searching():
            return False
        evaluator = self._evaluator
        best, curvature, central = evaluator.best, evaluator.curvature, evaluator.central
        bar = best.f - max(1e-8 * abs(best.f), self._accuracy.least_significant)
        self._before_search = best
        try:
            search(bar)
        except UserCodeError as failure:
            self._give_up_search(failure)
        except Halt as halt:
            if evaluator.best.f < bar or halt.stop.status not in OUT_OF_BUDGET:
                raise
        if evaluator.best.f >= bar:
            if evaluator.best.f >= best.f - 16 * EPS * abs(best.f):
                evaluator.adopt(best)
            evaluator.curvature, evaluator.central = curvature, central
            return False
        evaluator.note(f"leaving f = {best.f:.6g} for a lower point, f = {evaluator.best.f:.6g}")
        return True

    def _start_again(self, bar: float) -> None:
        if self._started_again:
            return
        evaluator, candidate = self._evaluator, careful_candidate(self._evaluator)
        self._started_again = True
        evaluator.note(
            f"{candidate.name} tries short steps from the start: "
            f"f = {evaluator.best.f:.6g} is no clear minimum"
        )
        self._rough_descent(candidate, self._start, bar, _CAREFUL)

    def _explore(self, bar: float) -> None:
        evaluator, home = self._evaluator, lowest(self._evaluator)
        found = other_basins(evaluator, home, home.f - bar)[:_MOST_BASINS]
        for point in found:
            if evaluator.best.f < bar:
                return
            candidate = choose_methods(evaluator).candidates[0]
            axis = evaluator.label(int(np.argmax(point.x != home.x)))
            evaluator.note(
                f"{candidate.name} looks for a deeper minimum: f falls again along {axis}"
            )
            self._rough_descent(candidate, point, bar, {}, home)

    def _rough_descent(
        self,
        candidate: Candidate,
        point: Point,
        bar: float,
        changes: Settings,
        home: Point | None = None,
    ) -> None:
        """A rough descent of two turns at most, which ends as soon as it passes the bar."""
        evaluator = self._evaluator
        evaluator.curvature, evaluator.central = None, False
        most, near = evaluator.cost + 2 * candidate.turn, _HOME * evaluator.sizes(point.x)
        for x, f in candidate.descend(self._context(point, {**_ROUGH, **changes}), point):
            if f < bar or evaluator.cost > most or (home and (abs(x - home.x) < near).all()):
                return


@registered(keeps_constraints=True, keeps_domains=True)
def auto(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Choose and change methods as the problem demands"""
    if evaluator.domains:
        evaluator.note("starting with a search of neighbouring values, since some are discrete")
        return DiscreteDescent(evaluator, MINIMIZERS["auto"], settings).checked()
    if evaluator.feasibility:
        return by_auto(evaluator, start, settings)
    return _Strategy(evaluator, start, settings).run()
