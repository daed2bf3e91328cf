"""What the equations and the data say of the parameters before anything is integrated."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from merlin.fitting.models.dynamics.equations import Equations
from merlin.fitting.models.dynamics.experiments import Experiments
from merlin.fitting.models.formula import FormulaModel
from merlin.fitting.models.model import Data, Surrogate
from merlin.numerics.arrays import Vector
from merlin.objectives.formula.graph import Node, in_order, name, names_of, number
from merlin.objectives.formula.program import Program
from merlin.objectives.formula.syntax import Formula

Observed = Sequence[tuple[Formula, Formula, Node]]

_ALIKE = ("+", "-", "min", "max", "mod", "<", "<=", ">", ">=")
_AS_FIRST = ("negate", "abs", "floor", "ceil", "round", "root")
_LOGARITHMS = ("log", "log10", "log2")
_CHANGES = 3.0  # times that a state changes by its own size in the course of a typical experiment
_SURE = 10.0  # the weight of what was measured, against 1 for a balance of terms
_MOST_SLOPES = 300  # of an experiment; closer rows are averaged, or noise would swamp their slopes


def typical_values(
    equations: Equations,
    observed: Observed,
    experiments: Experiments,
    data: Data,
    known: Mapping[str, float],
) -> dict[str, float]:
    """Sizes at which the terms of each sum are comparable, and the states change within the data.

    It is dimensional analysis with numbers, and so follows the units of the data.
    """
    times = data.columns[equations.time][data.scored]
    span = float(times.max()) - experiments.start or 1.0
    sizes = {label: _size(column) for label, column in data.columns.items()}
    sizes = {label: size for label, size in sizes.items() if label not in equations.states}
    rates, seen = [one.root for one in equations.rates], [root for *_, root in observed]
    roots = [*rates, *equations.firsts, *(one.root for one in equations.doses), *seen]
    labels = sorted(names_of(roots) | {*equations.states})
    balance = _Balance(labels, {**known, **sizes, equations.time: span / _CHANGES})
    for state, rate, first in zip(equations.states, rates, equations.firsts, strict=True):
        balance.match(rate, name(state) / (span / _CHANGES))
        balance.match(first, name(state))
    for one in equations.doses:
        balance.match(one.root, name(one.statement.name))
    for left, _, root in observed:
        measured = left.right
        if root.op == measured.op and root.op in _LOGARITHMS:
            root, measured = root.args[0], measured.args[0]
        balance.match(root, number(_size(_computed(measured, data))), _SURE)
    found = balance.solved()
    for state, column in _measured_states(equations, observed, data).items():
        first, rows = equations.firsts[equations.states.index(state)], np.isfinite(column)
        if first.op == "name" and rows.any():
            earliest = column[rows][np.nanargmin(data.columns[equations.time][rows])]
            found[first.label] = float(earliest) or found[first.label] / 100
    return found


def _size(values: Vector) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(sizes, 0.75)) if len(sizes) else 0.0


def _computed(node: Node, data: Data) -> Vector:
    return np.asarray(Program([node], list(data.columns))(list(data.columns.values()))[0])


def _measured_states(equations: Equations, observed: Observed, data: Data) -> dict[str, Vector]:
    """Those that are compared with the data as they are, or in their logarithms."""
    found = {}
    for left, _, root in observed:
        measured = left.right
        if root.op == measured.op and root.op in _LOGARITHMS:
            root, measured = root.args[0], measured.args[0]
        if root.label in equations.states:
            found[root.label] = _computed(measured, data)
    return found


class _Balance:
    """Linear equations for the logarithms of the sizes of some names.

    The size of an expression is a row of their factors, with a constant last. A zero has none.
    """

    def __init__(self, labels: Sequence[str], known: Mapping[str, float]) -> None:
        self._labels, self._known, self._axes = labels, known, np.eye(len(labels) + 1)
        self._forms: dict[Node, Vector | None] = {}
        self._rows: list[Vector] = []

    def match(self, one: Node, other: Node, weight: float = 1.0) -> None:
        for node in in_order([one, other]):
            if node not in self._forms:
                self._forms[node] = self._form(node, [self._forms[arg] for arg in node.args])
        self._alike([self._forms[one], self._forms[other]], weight)

    def solved(self) -> dict[str, float]:
        rows = np.array([*self._rows, *(1e-3 * self._axes[:-1])])
        logs = np.linalg.lstsq(rows[:, :-1], -rows[:, -1])[0]
        return dict(zip(self._labels, np.exp(logs.clip(-300, 300)).tolist(), strict=True))

    def _alike(self, forms: Sequence[Vector | None], weight: float = 1.0) -> Vector | None:
        sized = [form for form in forms if form is not None]
        self._rows += [weight * (sized[0] - form) for form in sized[1:]]
        return np.asarray(np.mean(sized, axis=0)) if sized else None

    def _form(self, node: Node, args: list[Vector | None]) -> Vector | None:
        op, one = node.op, np.zeros(len(self._axes))
        if op == "number" or node.label in self._known:
            size = abs(self._known.get(node.label, node.value))
            return np.asarray(self._axes[-1] * math.log(size)) if 0 < size < math.inf else None
        if op == "name":
            return np.asarray(self._axes[self._labels.index(node.label)])
        if op in _ALIKE or op == "if":
            form = self._alike(args[op == "if" :])
            return one if op[0] in "<>" else form
        if op in ("*", "/", "^", "square", "sqrt"):
            return self._product(node, args)
        if op in _AS_FIRST or op == "interp":
            return args[0]
        if len(args) == 1 and op not in _LOGARITHMS:  # the argument of exp or sin is about 1
            self._alike([args[0], one])
        return one

    def _product(self, node: Node, args: list[Vector | None]) -> Vector | None:
        base, other = args[0], args[-1]
        if base is None or other is None:
            return None
        if node.op in "*/":
            return base + other if node.op == "*" else base - other
        if node.op == "^" and node.args[1].op != "number":
            self._alike([other, 0 * other], _SURE)
            return base
        return base * float({"square": 2, "sqrt": 0.5}.get(node.op) or node.args[1].value)


def matched_slopes(
    equations: Equations,
    observed: Observed,
    experiments: Experiments,
    data: Data,
    k: int,
    parameters: Sequence[str],
) -> Surrogate | None:
    """The rate of the k-th response, at the measured states, against the slopes of its data.

    That has none of the false minima of an oscillation that falls out of step (Varah 1982).
    """
    states = _measured_states(equations, observed, data)
    own = list(_measured_states(equations, observed[k : k + 1], data))
    rate = equations.rates[equations.states.index(own[0])].root if own else None
    columns = {n: data.columns[n] for n in (equations.time, *equations.conditions)} | states
    if rate is None or equations.doses or not rate.names <= {*columns, *parameters}:
        return None
    names = list(dict.fromkeys([equations.time, *own, *(n for n in columns if n in rate.names)]))
    table, middles, slopes = np.array([columns[label] for label in names]), [], []
    for rows in experiments.rows.values():
        known = table[:, rows[np.isfinite(table[:, rows]).all(axis=0)]]
        levels, places = np.unique(known[0], return_inverse=True)
        bins = places * min(len(levels), _MOST_SLOPES) // max(len(levels), 1)
        means = np.array([np.bincount(bins, row) for row in known]) / np.bincount(bins)
        middles.append((means[:, 1:] + means[:, :-1]) / 2)
        slopes.append(np.diff(means[1]) / np.diff(means[0]))
    if len(y := np.concatenate(slopes)) < len(rate.names.intersection(parameters)) + 2:
        return None
    model = FormulaModel(replace(observed[k][1], right=rate), parameters, names)
    return Surrogate(model, tuple(np.hstack(middles)), y)
