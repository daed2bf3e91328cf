"""Reverse communication: the caller asks for a point and tells the answer."""

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from queue import SimpleQueue
from typing import Any, Self, overload

import numpy as np

from merlin.api.batches import SETTINGS, Batches
from merlin.api.scipy_arguments import minimizer_named
from merlin.api.solve import least_squares, minimize
from merlin.engine.problem import as_numbers
from merlin.engine.result import Result, Status, Stop
from merlin.engine.sparse.answers import is_structured
from merlin.errors import MerlinError, Undefined
from merlin.minimizers.strategies.global_search.proposer import MOST_IN_A_BATCH, is_few
from merlin.numerics.arrays import Vector

_STOP = object()
_MOST_KEPT = 1 << 26  # bytes of points and answers, from which an unpickled run is repeated
_BYTES_AN_ENTRY = 300  # besides its numbers


@dataclass
class _Channel:
    """Joins the caller to the minimizer's thread. Only one of the two ever runs at a time."""

    questions: SimpleQueue[tuple[str, Vector] | Result | BaseException] = field(
        default_factory=SimpleQueue
    )
    answers: SimpleQueue[Any] = field(default_factory=SimpleQueue)

    def routine(self, wanted: str, x: Vector) -> Any:
        self.questions.put((wanted, x))
        answer = self.answers.get()
        if answer is _STOP:
            raise KeyboardInterrupt  # which a run survives with its lowest point
        if answer is None:
            raise Undefined
        return answer

    def serve(self, solve: Callable[[], Result]) -> None:
        try:
            self.questions.put(solve())
        except BaseException as error:
            self.questions.put(error)


class AskTell:
    """Any minimizer, driven by the caller's own loop.

        run = merlin.AskTell([1.0, 2.0], method="bfgs")
        for x in run:
            run.tell(f(x))
        print(run.result.x)

    With `residuals=True` the answers are residuals. With `jac=True` the run also asks for the
    gradient or the Jacobian, and `wants` says which answer is due. The rest is as for `minimize`.

    For experiments, `ask(4)` gives four points, and `tell(answer, at=x)` takes answers in any
    order and for any point. The surrogate of `global` then proposes the points, as it does from
    the start if `noise` is stated and `noc` is small. A run can be pickled.
    """

    def __init__(
        self,
        x0: Any,
        *,
        method: str = "auto",
        residuals: bool = False,
        jac: bool = False,
        bounds: Any = None,
        fixed: Iterable[int | str] = (),
        names: Sequence[str] | None = None,
        **panel: Any,
    ) -> None:
        if "workers" in panel:
            raise MerlinError("AskTell takes no workers; ask(4) gives four points to share out")
        if given := next(
            (key for key in ("args", "kwargs", "hess", "hessp") if key in panel), None
        ):
            raise MerlinError(f"AskTell takes no {given}, since your own loop computes each answer")
        minimizer, self._settings = minimizer_named(method), dict(panel)
        if "seed" in panel and "seed" not in minimizer.panel:  # then it is for the surrogate alone
            minimizer_named("global").panel.check({"seed": panel.pop("seed")})
        fixed = list(fixed) if isinstance(fixed, Iterator) else fixed
        self._arguments = dict(panel, x0=x0, method=method, bounds=bounds, fixed=fixed, names=names)
        self._residuals, self._jac = residuals, jac
        self._may_batch = minimizer.name in ("auto", "global") and not (residuals or jac)
        self._may_batch &= panel.keys() <= SETTINGS
        self._batches: Batches | None = None
        self._told: list[tuple[Vector, Any]] = []
        self._kept, self._shown = 0, False
        self.result: Result | None = None
        """The outcome, once the run has ended."""
        self._start()
        for key in ("x0", "bounds"):  # the caller may go on to change these arrays
            if not isinstance(self._arguments[key], Iterator):
                self._arguments[key] = deepcopy(self._arguments[key])
        is_noisy = self._question and panel.get("noise") and panel.get("noc")
        if is_noisy and is_few(float(panel["noc"]), np.size(x0)):
            self._begin_batches()

    @property
    def wants(self) -> str | None:
        """The answer that is due: "value", "residuals", "gradient" or "jacobian"."""
        if self._batches:
            return None if self.result is not None else "value"
        return self._question[0] if self._question else None

    @property
    def pending(self) -> list[Vector]:
        """The points that wait for an answer, oldest first."""
        if self._batches:
            return [] if self.result is not None else self._batches.pending
        return [self._question[1].copy()] if self._question else []

    @overload
    def ask(self) -> Vector | None: ...
    @overload
    def ask(self, count: int) -> list[Vector]: ...
    def ask(self, count: int | None = None) -> Vector | list[Vector] | None:
        """The point that waits for an answer, or None when the run has ended.

        With `count`, a list of so many new points, or fewer as the calls run out. A run that the
        surrogate cannot take over, such as one of `bfgs`, has only one point at a time.
        """
        if count is None:
            self._shown = True
            return next(iter(self.pending or self.ask(1)), None)
        if not (isinstance(count, Integral) and 0 < count <= MOST_IN_A_BATCH):
            raise MerlinError(f"ask for 1 to {MOST_IN_A_BATCH} points, not {count!r:.40}")
        self._begin_batches()
        if self._batches is None or self.result is not None:
            return self.pending
        points = self._batches.ask(count)
        self._end_batches(self._batches.ending())
        return points

    def tell(self, answer: Any, at: Any = None) -> None:
        """Give the answer for the point that waits, or for `at`. None or NaN means undefined."""
        if self.wants is None:
            raise MerlinError("the run has ended, so no answer is due")
        answer = None if answer is None else self._checked(answer)
        x = self.ask() if at is None else self._checked_point(at)
        if x is None:
            raise MerlinError("the run has ended, so no answer is due")
        if self._question and np.array_equal(x, self._question[1]):
            self._answer(answer)
            return
        self._begin_batches()
        if self._batches is None:
            raise MerlinError(
                "this run needs the answer for the point that it asked for; other points suit only "
                "auto and global, on values of f, with no settings but "
                f"{', '.join(sorted(SETTINGS))}"
            )
        self._batches.tell(x, answer)
        self._end_batches(self._batches.ending())

    def stop(self) -> Result | None:
        """End the run early. The result holds the best point so far."""
        if self._question is not None:
            self._channel.answers.put(_STOP)
            self._listen()
        elif self.result is None:
            self._end_batches(Stop(Status.INTERRUPTED, "stopped, and no minimum was checked"))
        return self.result

    def __iter__(self) -> Iterator[Vector]:
        while (x := self.ask()) is not None:
            question, asked = self._question, x.copy()
            yield x
            if self._question is question and np.array_equal(self.pending[:1], [asked]):
                raise MerlinError("call tell with each point's answer before taking the next")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    def __getstate__(self) -> dict[str, Any]:
        if self._question and self._kept > _MOST_KEPT:
            raise MerlinError(f"a run with over {_MOST_KEPT >> 20} MB of answers cannot be pickled")
        return {key: value for key, value in vars(self).items() if key != "_channel"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A thread cannot be stored, so a new one is told the same answers."""
        vars(self).update(state)
        if self._question is None:
            return
        self._told, self._kept = [], 0
        self._start()
        for x, answer in state["_told"]:
            if not (self._question and np.array_equal(self._question[1], x)):
                raise MerlinError("the stored run cannot be repeated: its method asks differently")
            self._answer(answer)
        self._shown = state["_shown"]

    def _start(self) -> None:
        self._channel = channel = _Channel()
        first, second = ("residuals", "jacobian") if self._residuals else ("value", "gradient")
        solve: Callable[..., Result] = least_squares if self._residuals else minimize
        derivative = partial(channel.routine, second) if self._jac else None
        solve = partial(solve, partial(channel.routine, first), jac=derivative, **self._arguments)
        threading.Thread(target=channel.serve, args=(solve,), daemon=True).start()
        weakref.finalize(self, channel.answers.put, _STOP).atexit = False
        self._listen()
        self._first = self._question[1].copy() if self._question else np.zeros(0)

    def _begin_batches(self) -> None:
        """Hand the run over to the surrogate, with all that is known, if it can take it."""
        if not (self._may_batch and self._question) or self._kept > _MOST_KEPT:
            return
        waiting, stopped = self._question[1], self.stop()
        assert stopped is not None
        assert stopped._table is not None
        if not stopped._table.free.any():
            raise MerlinError("every parameter is fixed, so there are no points to propose")
        self._batches = Batches(stopped._table.at(self._first), self._settings, len(self._told))
        for x, answer in self._told:
            self._batches.tell(x, answer)
        if self._shown:
            self._batches.await_answer(waiting)
        self._told, self.result = [], None

    def _end_batches(self, stop: Stop | None) -> None:
        if stop and self._batches:
            self.result = self._batches.result(stop)

    def _answer(self, answer: Any) -> None:
        assert self._question is not None
        x, numbers = self._question[1], getattr(answer, "size", None)
        size = _MOST_KEPT if is_structured(answer) and numbers is None else 8 * (numbers or 0)
        self._kept += _BYTES_AN_ENTRY + x.nbytes + size
        if self._kept <= _MOST_KEPT:
            self._told.append((x.copy(), deepcopy(answer)))
        self._shown = False
        self._channel.answers.put(answer)
        self._listen()

    def _checked(self, answer: Any) -> Any:
        """A slip is refused here, where it does not end the run."""
        wanted = str(self.wants)
        if wanted == "jacobian" and is_structured(answer):
            return answer
        try:
            numbers = as_numbers(answer, wanted)
        except MerlinError:
            raise MerlinError(f"the {wanted} must be numbers, not {answer!r:.40}") from None
        size = {"value": 1, "gradient": len(self._first)}.get(wanted, numbers.size)
        if numbers.size != size:
            raise MerlinError(f"the {wanted} is due: {size} number(s), not {numbers.size}")
        return numbers

    def _checked_point(self, at: Any) -> Vector:
        with suppress(TypeError, ValueError):
            x = np.array(at, float, ndmin=1)
            if x.shape == self._first.shape and np.isfinite(x).all():
                return x
        raise MerlinError(f"at must be {len(self._first)} finite number(s), not {at!r:.60}")

    def _listen(self) -> None:
        self._question: tuple[str, Vector] | None = None
        heard = self._channel.questions.get()
        if isinstance(heard, BaseException):
            raise heard
        if isinstance(heard, Result):
            self.result = heard
        else:
            self._question = heard
