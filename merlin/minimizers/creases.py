"""A test for a crease, which a survey can take for the bottom of a very steep bowl."""

from dataclasses import replace

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.minimizers.noise import uneven_shares
from merlin.minimizers.survey import Survey

_SHORT = 2.0**-21  # of a parameter's size: smooth functions seldom need so short a probe


def mark_creases(evaluator: Evaluator, found: Survey, noise: float) -> None:
    """Mark very short probes as kinked if, well beyond them, f bends as |t| does and not as t²."""
    (x, f), box = found.centre, evaluator.box
    lengths = np.abs(found.steps)
    roomy = np.minimum(box.upper - x, x - box.lower) > 128 * lengths
    suspects = found.live & roomy & (lengths < _SHORT * evaluator.sizes(x))
    if not suspects.any():
        return
    line = np.where(suspects, lengths * uneven_shares(len(x)), 0.0)
    rises = evaluator.values([box.move(x, t * line) for t in (16, -16, 128, -128)]) - f
    near, far = rises[0] + rises[1], rises[2] + rises[3]
    if near > 100 * noise and far < 24 * near:  # a crease gives 8 times, a parabola 64
        for i in np.flatnonzero(suspects):
            found.axes[i] = replace(found.axes[i], kinked=True)
