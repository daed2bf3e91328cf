"""Reverse communication: the caller asks for a point and tells the answer."""

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from queue import SimpleQueue
from typing import Any, Self

from merlin.api.solve import least_squares, minimize
from merlin.engine.problem import as_numbers
from merlin.engine.result import Result
from merlin.engine.sparse.answers import is_structured
from merlin.errors import MerlinError, Undefined
from merlin.numerics.arrays import Vector

_STOP = object()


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
            raise MerlinError("AskTell asks for one point at a time, so it takes no workers")
        if given := next(
            (key for key in ("args", "kwargs", "hess", "hessp") if key in panel), None
        ):
            raise MerlinError(f"AskTell takes no {given}, since your own loop computes each answer")
        self._channel = channel = _Channel()
        self._question: tuple[str, Vector] | None = None
        self.result: Result | None = None
        """The outcome, once the run has ended."""
        first, second = ("residuals", "jacobian") if residuals else ("value", "gradient")
        solve: Callable[..., Result] = least_squares if residuals else minimize
        solve = partial(solve, partial(channel.routine, first), x0, method=method, **panel)
        derivative = partial(channel.routine, second) if jac else None
        solve = partial(solve, jac=derivative, bounds=bounds, fixed=fixed, names=names)
        threading.Thread(target=channel.serve, args=(solve,), daemon=True).start()
        weakref.finalize(self, channel.answers.put, _STOP).atexit = False
        self._listen()

    @property
    def wants(self) -> str | None:
        """The answer that is due: "value", "residuals", "gradient" or "jacobian"."""
        return self._question[0] if self._question else None

    def ask(self) -> Vector | None:
        """The point that waits for an answer, or None when the run has ended."""
        return self._question[1].copy() if self._question else None

    def tell(self, answer: Any) -> None:
        """Give the answer for that point. None or NaN says that it is undefined there."""
        if self._question is None:
            raise MerlinError("the run has ended, so no answer is due")
        self._channel.answers.put(None if answer is None else self._checked(answer))
        self._listen()

    def stop(self) -> Result | None:
        """End the run early. The result holds the lowest point so far."""
        if self._question is not None:
            self._channel.answers.put(_STOP)
            self._listen()
        return self.result

    def __iter__(self) -> Iterator[Vector]:
        while (question := self._question) is not None:
            yield question[1].copy()
            if self._question is question:
                raise MerlinError("call tell with each point's answer before taking the next")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    def _checked(self, answer: Any) -> Any:
        """A slip is refused here, where it does not end the run."""
        assert self._question is not None
        wanted, x = self._question
        if wanted == "jacobian" and is_structured(answer):
            return answer
        try:
            numbers = as_numbers(answer, wanted)
        except MerlinError:
            raise MerlinError(f"the {wanted} must be numbers, not {answer!r:.40}") from None
        size = {"value": 1, "gradient": len(x)}.get(wanted, numbers.size)
        if numbers.size != size:
            raise MerlinError(f"the {wanted} is due: {size} number(s), not {numbers.size}")
        return numbers

    def _listen(self) -> None:
        self._question = None
        heard = self._channel.questions.get()
        if isinstance(heard, BaseException):
            raise heard
        if isinstance(heard, Result):
            self.result = heard
        else:
            self._question = heard
