"""Plausible values for the parameters of a density, from their units and the sample's scales."""

from collections.abc import Iterator, Sequence

import numpy as np

from merlin.fitting.starts.guesses import within
from merlin.fitting.terms.distributions.tally import Tally
from merlin.numerics.arrays import Vector
from merlin.objectives.formula.graph import Node, in_order
from merlin.objectives.formula.program import Program

_SAME_UNITS = ("+", "-", "<", "<=", ">", ">=", "min", "max", "mod")
_WEAK = 1e-4  # the weight of a hint, such as that a logarithm's argument has no units
_UNTYPED = 0.15  # the share of draws that take no notice of what a parameter seems to be


class Draws:
    """A parameter is a place on the axis, or else has some power of the variable's units."""

    def __init__(
        self,
        shapes: Sequence[Node],
        variable: str,
        names: Sequence[str],
        tally: Tally,
        random: np.random.Generator,
    ) -> None:
        self._tally, self._random = tally, random
        self._places = {name: Program([at], [variable]) for name, at in _places(shapes, variable)}
        self._powers = _powers_of_units(shapes, variable, names)

    def draw(self, name: str, count: int, lower: float, upper: float) -> Vector:
        random = self._random
        pools = [self._events(count), *(self._sizes(count, power) for power in (-1, 0, 0, 1))]
        values = untyped = np.choose(random.integers(len(pools), size=count), pools)
        if name in self._places:
            values = self._places[name]([self._events(count)])[0]
        elif name in self._powers:
            values = self._sizes(count, self._powers[name])
        values = np.where((random.random(count) < _UNTYPED) | ~np.isfinite(values), untyped, values)
        return within(np.nan_to_num(values, posinf=1.0, neginf=-1.0), lower, upper, random)

    def _events(self, count: int) -> Vector:
        """Most are events, and some lie beyond them all, as a threshold must."""
        random, tally = self._random, self._tally
        events, beyond = tally.quantiles(random.random(count)), np.abs(self._sizes(count, 1))
        pools = [events, tally.values[0] - beyond, tally.values[-1] + beyond]
        return np.asarray(np.choose(random.choice(3, count, p=(0.88, 0.08, 0.04)), pools))

    def _sizes(self, count: int, power: float) -> Vector:
        def decades(low: float, high: float) -> Vector:
            return np.asarray(10 ** random.uniform(low, high, count))

        random = self._random
        if power:
            one, other = (self._tally.quantiles(random.random(count)) for _ in range(2))
            gaps = np.maximum(np.abs(one - other), self._tally.step)
            pools = [gaps * decades(-0.8, 0.4), np.abs(one), np.abs(one) * decades(-3, 0)]
        else:
            pools = [decades(-0.6, 1), random.random(count), decades(-3, 3)]
        sizes = np.choose(random.choice(3, count, p=(0.75, 0.15, 0.1)), pools) ** (power or 1)
        return np.asarray(np.where((random.random(count) < 0.1) & (power <= 0), -sizes, sizes))


def _places(shapes: Sequence[Node], variable: str) -> Iterator[tuple[str, Node]]:
    """Each parameter that is set against a function of the variable alone, as in log(x) − mu."""
    for node in in_order(shapes, having=variable):
        if node.op in _SAME_UNITS:
            for own, other in (node.args, node.args[::-1]):
                is_width = node.op == "+" and other.op == "square"  # as in x^2 + w
                if own.label not in ("", variable) and other.names == {variable} and not is_width:
                    yield own.label, -other if node.op == "+" else other


def _powers_of_units(
    shapes: Sequence[Node], variable: str, names: Sequence[str]
) -> dict[str, float]:
    """Dimensional analysis: the terms of a sum have the same units, and an exponent has none.

    A node's units are a row of powers of each parameter's, and last of the variable's.
    """
    rows = dict(zip([*names, variable], np.eye(len(names) + 1), strict=True))
    none = np.zeros(len(names) + 1)
    units, equations = dict[Node, Vector](), [none]
    for node in in_order(shapes):
        args = [units[arg] for arg in node.args[node.op == "if" :]]
        own = rows.get(node.label, none)
        if node.op in (*_SAME_UNITS, "if"):
            has_number = not all(arg.names for arg in node.args[-2:])
            equations.append((args[0] - args[1]) * (_WEAK if has_number else 1.0))
            own = none if node.op[0] in "<>" else args[not node.args[-2].names]
        elif node.op in ("*", "/"):
            own = args[0] + args[1] * (1 if node.op == "*" else -1)
        elif node.op in ("negate", "abs", "square", "sqrt"):
            own = args[0] * {"square": 2, "sqrt": 0.5}.get(node.op, 1)
        elif node.op == "^" and node.args[1].op == "number":
            own = args[0] * node.args[1].value
        elif node.op == "^":
            equations += [args[0] * _WEAK, args[1]]
        elif node.op != "sign":
            equations += [arg * (_WEAK if node.op.startswith("log") else 1.0) for arg in args]
        units[node] = own
    matrix = np.array(equations)
    inverse = np.linalg.pinv(matrix[:, :-1], 1e-9)
    powers, known = -inverse @ matrix[:, -1], np.diag(inverse @ matrix[:, :-1]) > 0.99
    whole = np.abs(2 * powers - np.rint(2 * powers)) < 0.01
    return {names[i]: round(2 * powers[i]) / 2 for i in range(len(names)) if known[i] & whole[i]}
