"""The predictor along which a fit is drawn, with a curve for each setting of the others."""

from collections.abc import Sequence

import numpy as np

from merlin.errors import require_among
from merlin.fitting.results.curves import Curve

_MOST_SETTINGS = 12
_FEWEST_ROWS = 3  # for each setting, on average, unless the axis was asked for


def sliced(curves: Sequence[Curve], name: str | None) -> list[Curve]:
    """Along the predictor with this name, or else along the one that has the most values."""
    known = list(dict.fromkeys(one for curve in curves for one in curve.term.model.columns))
    if name is not None:
        require_among([name := name.strip("`")], known, "the model has no predictor")
    return [part for curve in curves for part in _slices(curve, name, len(curves) > 1)]


def _slices(curve: Curve, name: str | None, is_named: bool) -> list[Curve]:
    term, names = curve.term, curve.term.model.columns
    if len(names) < 2 or not (curve.varying or name in names):
        return [curve]
    counts = {j: len(np.unique(term.predictors[j])) for j in curve.varying}
    axis = names.index(name) if name in names else max(counts, key=counts.__getitem__)
    if not (others := [j for j in curve.varying if j != axis]):
        return [curve.along(axis)]
    table = np.column_stack([term.predictors[j] for j in others])
    settings, which = np.unique(table, axis=0, return_inverse=True)
    is_few = name or _FEWEST_ROWS * len(settings) <= len(term.y)
    if len(settings) > _MOST_SETTINGS or not (is_few and term.is_divisible):
        return [curve.along(axis) if name in names else curve]
    parts = [curve.along(axis, np.flatnonzero(which == k)) for k in range(len(settings))]
    for part, setting in zip(parts, settings, strict=True):
        words = ", ".join(f"{names[j]} = {x:.6g}" for j, x in zip(others, setting, strict=True))
        part.legend = f"{curve.legend}, {words}" if is_named else words
    return parts
