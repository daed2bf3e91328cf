"""The generated test problems of Finschi (1996, section 4.1), each with its known minimizer."""

from itertools import product
from typing import NamedTuple

import numpy as np

SHIFTS = (0.0, 0.00001, 0.00101, 0.10101, 10.10101)


class Known(NamedTuple):
    case: str
    G: np.ndarray
    g: np.ndarray
    radius: float
    x: np.ndarray

    def error(self, x):
        """The relative error in q of a solution."""
        least, found = (s @ (self.g + self.G @ s / 2) for s in (self.x, x))
        return abs(found - least) / abs(least)


def family(n, rng, on_surface):
    """32 problems for the ball, or 14 for the sphere."""
    upper, g, unit = np.triu(rng.random((n, n))), rng.random(n), np.eye(n)
    values, vectors = np.linalg.eigh(G := upper + np.triu(upper, 1).T)
    singular = G - values[0] * unit
    for mu, nu in product((0.01, 1.00001) if on_surface else SHIFTS, SHIFTS):
        if mu or nu:
            x = np.linalg.solve(singular + (mu + nu) * unit, -g)
            yield Known("normal", singular + mu * unit, g, np.linalg.norm(x), x)
            if not (nu or on_surface):
                yield Known("interior", singular + mu * unit, g, 2 * np.linalg.norm(x), x)
    x = g + vectors[:, 0]
    for nu in SHIFTS[1:] if x.any() else ():
        yield Known("hard", singular - nu * unit, -singular @ x, np.linalg.norm(x), x)
