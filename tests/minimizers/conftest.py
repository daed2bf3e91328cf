"""Fixtures that put a test to every minimizer in the registry."""

import numpy as np
import pytest

import merlin
from merlin.minimizers import MINIMIZERS

EVERY = [name for name in MINIMIZERS if not MINIMIZERS[name].is_search]
ON_VALUES = [name for name in EVERY if not MINIMIZERS[name].needs_residuals]


class Solver:
    """One method on a sum of squares, given as residuals or as f, with a record of its calls."""

    def __init__(self, method, by_residuals):
        self.method, self.by_residuals = method, by_residuals
        self.points, self.values = [], []

    def __call__(self, residuals, x0, **options):
        self.points, self.values = [], []

        def recorded(x):
            self.points.append(x.copy())
            terms = np.atleast_1d(np.asarray(residuals(x), dtype=float))
            self.values.append(float(terms @ terms))
            return terms if self.by_residuals else self.values[-1]

        entry = merlin.least_squares if self.by_residuals else merlin.minimize
        return entry(recorded, x0, method=self.method, **options)


_WAYS = [(name, name not in ON_VALUES) for name in EVERY] + [("auto", True), ("quadra", True)]


@pytest.fixture(params=_WAYS, ids=lambda way: way[0] + "-residuals" * way[1], scope="module")
def solve(request):
    return Solver(*request.param)


@pytest.fixture(params=ON_VALUES)
def method(request):
    """Each method that minimizes a plain function."""
    return request.param
