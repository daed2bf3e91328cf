"""How f fell with the calls in some runs."""

import math
from collections.abc import Sequence

import numpy as np

from merlin.engine.result import Result
from merlin.plots.figure import Axes, Figure, Line


def convergence(results: Sequence[Result], in_turn: bool = False) -> Figure:
    """A curve for each run. With `in_turn`, each begins at the call where the last one ended.

    The scale is logarithmic, so where f reaches zero or less the lowest value is subtracted.
    """
    runs = [result for result in results if math.isfinite(result.fun)]
    values = np.array([f for run in runs for _, f in _history(run)])
    base = min(0.0, values.min(initial=0.0))
    heights = (values - base)[values > base]
    floor = heights.min() / 10 if len(heights) else 1.0
    lines, spent = [], 0
    for run in runs:
        calls, f = np.array(_history(run)).T
        lines.append(Line(calls + spent, np.maximum(f - base, floor), run.method))
        spent += run.nfev * in_turn
    label = f"f above {base:.10g}" if base else "f"
    return Figure([Axes(lines, "function calls", label, logy=True)])


def _history(run: Result) -> list[tuple[int, float]]:
    """The lowest value stays level from its call to the end of the run."""
    return [*(run.history or [(0, run.fun)]), (run.nfev, run.fun)]
