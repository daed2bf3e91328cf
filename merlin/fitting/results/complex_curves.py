"""The real curves that a complex one is shown as: its two parts, its modulus and its phase."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np

from merlin.fitting.models.formula import FormulaModel
from merlin.fitting.results.curves import Curve
from merlin.numerics.arrays import Matrix, Vector
from merlin.objectives.formula.graph import terms

PartName = Literal["real part", "imaginary part", "modulus", "phase (degrees)"]

_LABELS = {"real part": "Re {}", "imaginary part": "Im {}", "modulus": "|{}|",
           "phase (degrees)": "phase (degrees)"}  # fmt: skip
_UNIT_TIMES_NAME = [("imaginary", 1.0), ("name",)]


class Part(Curve):
    """One real function of a complex curve and of its data, with errors by linear propagation."""

    def __init__(self, whole: Curve, part: PartName) -> None:
        vars(self).update({k: v for k, v in vars(whole).items() if not hasattr(Curve, k)})
        self._whole, self._part, one = whole, part, whole.term
        with np.errstate(all="ignore"):
            y, sigma = self._of(one.y, one.predictors), whole.scatter.errors
            if sigma is not None:
                d = self._direction(one.y)
                sigma = np.hypot(d.real * sigma.real, d.imag * sigma.imag)
        self.term = one.plain(y, sigma, labels=(self._label(), *one.labels[1:]))

    @cached_property
    def scaled_residuals(self) -> Vector:
        sigma = self.term.sigma
        return (self.term.y - self.fitted) / (1.0 if sigma is None else sigma)

    def values(self, columns: Sequence[Vector], rows: int) -> Vector:
        return self._of(self._whole.values(columns, rows), columns)

    def _slopes(self, columns: Sequence[Vector], rows: int) -> Matrix:
        direction = self._direction(self._whole.values(columns, rows))
        return np.asarray((np.conj(direction) * self._whole._slopes(columns, rows)).real)

    def _of(self, z: Any, columns: Sequence[Vector]) -> Vector:
        if self._part != "phase (degrees)":
            parts: Any = {"real part": np.real, "imaginary part": np.imag, "modulus": np.abs}
            return np.asarray(parts[self._part](z))
        near = 0.0 if self._turns is None else np.interp(columns[self.axis or 0], *self._turns)
        return np.asarray(np.degrees(near + np.angle(z * np.exp(-1j * near))))

    def _direction(self, z: Any) -> Any:
        """d such that a small change δ of z changes the part by Re(conj(d)·δ)."""
        if self._part == "modulus":
            return z / np.abs(z)
        if self._part == "phase (degrees)":
            return 1j / np.conj(z) * math.degrees(1)
        return 1 + 0j if self._part == "real part" else 1j

    @cached_property
    def _turns(self) -> tuple[Vector, Vector] | None:
        """The model's phase along the predictor, without the jumps of a whole turn."""
        if (x := grid_of(self._whole)) is None:
            return None
        z = self._whole.values(*self.inputs_on(x))
        return x[np.isfinite(z)], np.unwrap(np.angle(z[np.isfinite(z)]))

    def _label(self) -> str:
        """A part goes by its column's name, if the left side is a column plus 1j times one."""
        one = self._whole.term
        left = one.model.formula.left if isinstance(one.model, FormulaModel) else None
        if left is None or not left.is_complex:
            return _LABELS[self._part].format(one.labels[0])
        headings = {role.name: role.heading or role.name for role in one.roles}
        for sign, term in terms(left) if len(terms(left)) == 2 else ():
            if self._part == "real part" and (sign, term.op) == ("+", "name"):
                return headings[term.label]
            factors = sorted((arg.op, *(a.value for a in arg.args)) for arg in term.args)
            if self._part == "imaginary part" and (term.op, factors) == ("*", _UNIT_TIMES_NAME):
                return sign.strip("+") + headings["".join(term.names)]
        return self._part


def real_curves(curve: Curve) -> list[Curve]:
    """The curve itself, or its real and imaginary parts."""
    if not curve.term.model.is_complex:
        return [curve]
    return [Part(curve, "real part"), Part(curve, "imaginary part")]


def grid_of(curve: Curve) -> Vector | None:
    """Values of the predictor that are close enough for each of the real curves."""
    grids = [grid for part in real_curves(curve) if (grid := part.grid(log=True)) is not None]
    return np.unique(np.concatenate(grids)) if grids else None
