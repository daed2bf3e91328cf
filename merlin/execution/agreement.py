"""Whether an answer from a worker or a journal is the one that a call gives now."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from merlin.engine.problem import Answer, Evaluation

MOST_CALLS = 6
HOW_TO_SKIP = "If f depends on its earlier calls, set MERLIN_RECHECK=0 to skip this check"

_ROUNDING = 1e-10  # relative: above another processor's rounding, well below single precision's
_REPEATS = 3  # equal answers, to show that f has no noise
_SPREADS = 5  # With six calls, Gaussian noise passes this many ranges about once in 5,000 times.


def is_wanted() -> bool:
    return os.environ.get("MERLIN_RECHECK") != "0"


def is_value(kind: str) -> bool:
    """Whether a call of this kind gives f, and so counts against noc."""
    return kind.removeprefix("constrained_") in ("objective", "residuals", "pair")


def numbers(answer: Any) -> Any:
    """The finite entries of any answer, flat, with zeros for the others."""
    if isinstance(answer, Evaluation):
        parts = answer.rows if answer.of_f is None else (answer.of_f, *answer.rows)
        return np.concatenate([[], *map(numbers, parts)])
    dense = answer.toarray() if hasattr(answer, "toarray") else np.ma.filled(answer, 0.0)
    return np.nan_to_num(np.ravel(dense), posinf=0.0, neginf=0.0)


def size(answer: Answer) -> float:
    return 0.0 if answer is None else float(np.abs(numbers(answer)).max(initial=0.0))


def disagreement(claimed: Answer, call: Callable[[], Answer], most: int = MOST_CALLS) -> str | None:
    """How new calls differ from the claimed answer, as "NEW, not OLD". None if they agree.

    One call settles it if it agrees. Otherwise more are made, to measure any noise in f.
    """
    old, fresh = numbers(claimed), []
    for count in range(1, most + 1):
        answer = call()
        if answer is None:
            return "no value"
        fresh.append(new := numbers(answer))
        if new.shape != old.shape:
            return f"{new.size} numbers, not {old.size}"
        spread = max(size(new - other) for other in fresh)
        if size(new - old) <= _ROUNDING * size(old) + _SPREADS * spread:
            return None
        if count >= _REPEATS and not spread:
            break
    worst = np.abs(new - old).argmax()
    return f"{new[worst]:.12g}, not {old[worst]:.12g}"
