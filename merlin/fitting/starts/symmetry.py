"""Putting the like terms of a model in order, such as its peaks by their places.

Nothing in the data says which of two like terms is the first. Left to chance, the names would
swap from one file to the next.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from itertools import islice, permutations, product

from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Mask, Vector
from merlin.objectives.formula.graph import Node, in_order, terms

MOST_ORDERS = 120  # of like terms: all those of five


def ordered(
    misfit: Misfit, x: Vector, movable: Mask, linear: Mask, start: Vector | None = None
) -> Vector:
    """The same fit, with like terms ascending in their first parameter that is not `linear`.

    With a `start`, they take the order that they have there.
    """
    x = x.copy()
    for places in _places_of_like_terms(misfit, movable):
        keys = [places[0].index(place) for place in sorted(places[0]) if not linear[place]]
        if keys:
            ascending = sorted(x[places].tolist(), key=lambda values: values[keys[0]])
            if start is not None:
                places.sort(key=lambda own: start[own[keys[0]]])
            x[places] = ascending
    return x


def exchanged(misfit: Misfit, x: Vector, movable: Mask) -> Iterator[Vector]:
    """x, and then the same fit with like terms in their other orders."""
    places = _places_of_like_terms(misfit, movable)
    for orders in product(*(islice(permutations(group), MOST_ORDERS) for group in places)):
        other = x.copy()
        for group, order in zip(places, orders, strict=True):
            other[group] = x[list(order)]
        yield other


def _places_of_like_terms(misfit: Misfit, movable: Mask) -> list[list[list[int]]]:
    model = misfit.terms[0].model
    if len(misfit.terms) > 1 or model.graph is None:
        return []
    index = {name: i for i, name in enumerate(model.parameters) if movable[i]}
    groups = like_terms(model.graph, index)
    return [[[index[name] for name in own] for own in group] for group in groups]


def like_terms(root: Node, movable: Collection[str]) -> list[list[list[str]]]:
    """Groups of terms that differ only in parameters of their own, and those parameters."""
    parts = []
    for sign, term in terms(root):
        if term.op == "causal":  # a convolution is linear, so the terms inside it are terms too
            parts += [(f"kernel {id(term)}", term.args[0])]
            parts += [(f"{own} {id(term)}", part) for own, part in terms(term.args[1])]
        else:
            parts.append((sign, term))
    uses = Counter(name for _, term in parts for name in term.names)
    groups: dict[object, list[list[str]]] = defaultdict(list)
    for sign, term in parts:
        nodes = in_order([term])
        labels = dict.fromkeys(node.label for node in nodes)
        own = [label for label in labels if uses[label] == 1 and label in movable]
        places = {node: k for k, node in enumerate(nodes)}
        shape = tuple(
            own.index(n.label)
            if n.label in own
            else (n.op, n.label, n.value, *map(places.get, n.args))
            for n in nodes
        )
        groups[sign, shape].append(own)
    return [group for group in groups.values() if len(group) > 1]
