"""What was measured around a point, and the one judgement of whether that shows a minimum."""

import math
from dataclasses import dataclass

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Status, Stop
from merlin.engine.table import listing
from merlin.numerics.arrays import Mask

# Newton's step to a minimum of x⁴ or flatter gains up to twice its prediction when it is extended.
# Twice that again means that the model does not describe f.
_MOST_UNFORESEEN = 4.0


@dataclass(frozen=True)
class Evidence:
    """All figures are changes of f."""

    fall: float
    """The decrease that a model of f, measured afresh, still predicts."""
    tolerance: Stop | None = None
    """The user's tolerance that the model's step meets, with its figures."""
    resolution: float = -math.inf
    """The least fall that this measurement can tell from its own errors."""
    gain: float = 0.0
    """The decrease that the measurement and the trials of its step came upon."""
    error: float = 0.0
    """Of that gain."""
    saddle: bool = False
    plateau: str = ""
    """How f fails to rise again, on one side or on all."""
    flat: str = ""
    """The directions in which the point is one of many that are equally low."""
    blurred: bool = False
    """Rounding hides whether f falls further along those."""
    figure: str = "predicted decrease of f"
    """What a message calls the fall."""
    remarks: tuple[str, ...] = ()


def judge(evidence: Evidence) -> Stop | None:
    """The verdict, or None if f may yet be lowered. Only here is a minimum a success."""
    if evidence.gain > _MOST_UNFORESEEN * evidence.fall + evidence.error:
        return None
    stationary = None if evidence.saddle else evidence.tolerance or _below_resolution(evidence)
    if evidence.plateau and (stationary or evidence.gain <= evidence.error):
        return Stop(Status.SINGULAR, evidence.plateau)
    if stationary is None:
        return None
    message = "; ".join([stationary.message, *filter(None, evidence.remarks)])
    if not evidence.flat:
        return Stop(stationary.status, message, success=True)
    message = f"{message}, but {evidence.flat}"
    if evidence.blurred:
        return Stop(Status.SINGULAR, f"{message}, which may lead on; try bounds or another start")
    return Stop(Status.SINGULAR, message, success=True)


def _below_resolution(evidence: Evidence) -> Stop | None:
    if not evidence.fall <= evidence.resolution:
        return None
    figures = f"{abs(evidence.fall):.1e}, below the limit of {evidence.resolution:.1e}"
    return Stop(Status.F, f"{evidence.figure} is {figures}")


def names(evaluator: Evaluator, which: Mask) -> str:
    return listing([evaluator.label(i) for i in np.flatnonzero(which).tolist()])
