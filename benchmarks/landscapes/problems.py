"""Two families of problems, each with bounds and a known lowest value."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

SIZES = (2, 5, 10)


class Landscape(NamedTuple):
    name: str
    fun: Callable
    bounds: np.ndarray  # a row for each parameter
    lowest: float
    gradient: Callable | None = None
    seed: int = 0  # for the solver: problems that differ only in their starts each have their own

    @property
    def start(self):
        return generator(self.name).uniform(*self.bounds.T)


def generator(name):
    return np.random.default_rng(list(name.encode()))


def bbob(sizes=SIZES):
    """The first instance of the 24 noiseless functions of the COCO platform."""
    from cocoex import BareProblem

    for function in range(1, 25):
        for n in sizes:
            fun, name = BareProblem("bbob", function, n, 1), f"{function}-{n}-1"
            yield Landscape(name, fun, np.tile([-5.0, 5.0], (n, 1)), fun.best_value())


def _pairs(x):
    places = x.reshape(-1, 3)
    offsets = places[:, None] - places
    squares = np.einsum("ijk,ijk->ij", offsets, offsets)
    np.fill_diagonal(squares, np.inf)
    return offsets, 1 / squares


def energy(x):
    sixth = _pairs(x)[1] ** 3
    return 2 * (sixth * sixth - sixth).sum()


def energy_gradient(x):
    offsets, inverse = _pairs(x)
    sixth = inverse**3
    return np.einsum("ij,ijk->ik", 24 * inverse * sixth * (1 - 2 * sixth), offsets).ravel()


# Wales and Doye (1997) give six decimals; the rest come from minimizing that structure.
CLUSTERS = {13: -44.32680141953}


def cluster(atoms, instances=range(1, 11)):
    """Lennard-Jones atoms in a cube, from random places."""
    for instance in instances:
        bounds = np.tile([-2.0, 2.0], (3 * atoms, 1))
        name, seed = f"LJ{atoms}-{instance}", 1000 * instance
        yield Landscape(name, energy, bounds, CLUSTERS[atoms], energy_gradient, seed)
