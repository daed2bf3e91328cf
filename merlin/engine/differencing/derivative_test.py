"""The test of derivatives against values along one line."""

from collections.abc import Sequence

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.gate import Sample
from merlin.numerics.arrays import Mask, Vector
from merlin.numerics.linear.forms import AnyMatrix, magnitudes, on_top

_MOVE = 2.0**-17  # of the sizes: the step of a central difference, whose error is its square
_ROUNDINGS = 1000  # of an output, since its terms may cancel
_NOISES = 10  # standard deviations, for a figure that rests on three values


def drop_wrong_derivatives(evaluator: Evaluator, start: Sample) -> None:
    """Test derivatives that may be wrong (a `doubt`). If they are, warn and use differences."""
    problem, warn = evaluator.problem, evaluator.warn
    of_f = problem.doubt if evaluator.exact_gradient else ""
    of_rows = next(filter(None, (constraint.doubt for constraint in problem.constraints)), "")
    if not (of_f or of_rows) or evaluator.domains:
        return
    x = start.x
    g = evaluator.supplied_gradients([x])[0] if of_f else None
    slopes = np.full((1, len(x)), np.nan) if g is None else g[None, :]
    if (rows := evaluator.supplied_rows(x) if of_rows else None) is not None:
        slopes = on_top(slopes, rows[:, evaluator.free])
    wrong = _contradicted_at(evaluator, start, slopes)
    if of_f and (g is None or wrong[0]):
        evaluator.use_differences()
        warn(f"{of_f}; using differences")
    elif wrong[1:].any():
        evaluator.trusts_constraints = False
        warn(f"in a constraint, {of_rows}; using differences")


def contradicted(
    values: Sequence[Vector], slopes: AnyMatrix, move: Vector, share: float, errors: Vector
) -> Mask:
    """Which outputs, with these values after 0, 1 and 2 moves, change otherwise than their slopes
    say. They differ by more than a `share` of the change, plus its bend and the `errors`."""
    here, near, far = values
    bend = far - 2 * near + here
    slack = np.abs(bend) + share * (magnitudes(slopes) @ np.abs(move)) + errors
    return np.asarray(np.abs(near - here - bend / 2 - slopes @ move) > slack)


def _contradicted_at(evaluator: Evaluator, start: Sample, slopes: AnyMatrix) -> Mask:
    """Which of f and the constraints change along one line otherwise than their slopes say."""
    x, box, accuracy = start.x, evaluator.box, evaluator.accuracy
    move = _MOVE * evaluator.sizes(x) * np.random.default_rng(0).uniform(0.5, 1, len(x))
    move *= np.where(box.upper - x >= x - box.lower, 1, -1)
    move = (box.move(x, 2 * move) - x) / 2
    with evaluator.differencing():
        samples = evaluator.samples([box.move(x, move), box.move(x, 2 * move)])
    if any(sample.f == np.inf for sample in samples):
        return np.zeros(slopes.shape[0], bool)
    given = (
        evaluator.feasibility.layout.has_jacobian if evaluator.feasibility else np.zeros(0, bool)
    )
    values = [_outputs(sample, given)[: slopes.shape[0]] for sample in (start, *samples)]
    errors = _ROUNDINGS * accuracy.precision * np.abs(values[0])
    errors[0] += _NOISES * accuracy.stated_noise(start.f)
    return contradicted(values, slopes, move, _MOVE, errors)


def _outputs(sample: Sample, rows: Mask) -> Vector:
    return np.append(sample.f, sample.rows.values[rows] if sample.rows else [])
