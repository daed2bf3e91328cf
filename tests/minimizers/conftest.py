"""Fixtures that put a test to every minimizer in the registry."""

import numpy as np
import pytest

import merlin
from merlin.minimizers import MINIMIZERS

EVERY = [name for name in MINIMIZERS if not MINIMIZERS[name].is_search]
ON_VALUES = [name for name in EVERY if not MINIMIZERS[name].needs_residuals]


class Solver:
    """One method on a sum of squares, given as residuals or as f, with a record of its calls."""

    def __init__(self, method, by_residuals, **defaults):
        self.method, self.by_residuals, self.defaults = method, by_residuals, defaults
        self.points, self.values = [], []

    def __call__(self, residuals, x0, **options):
        self.points, self.values = [], []

        def recorded(x):
            self.points.append(x.copy())
            terms = np.atleast_1d(np.asarray(residuals(x), dtype=float))
            self.values.append(float(terms @ terms))
            return terms if self.by_residuals else self.values[-1]

        entry = merlin.least_squares if self.by_residuals else merlin.minimize
        defaults = {"bounds": [(-9, 9)] * len(x0), **self.defaults} if self.defaults else {}
        return entry(recorded, x0, method=self.method, **defaults | options)


_WAYS = [(name, name not in ON_VALUES) for name in EVERY] + [("auto", True), ("quadra", True)]
_SEARCHES = [(name, way) for name in MINIMIZERS if name not in EVERY for way in (False, True)]
_BUDGETS = {"global": {"noc": 400}, "multistart": {"noc": 600, "starts": 4}}


def _label(way):
    return way[0] + "-residuals" * way[1]


@pytest.fixture(params=_WAYS, ids=_label, scope="module")
def solve(request):
    return Solver(*request.param)


@pytest.fixture(params=_WAYS + _SEARCHES, ids=_label, scope="module")
def any_solve(request):
    """With the searches too, which need bounds and a budget, and keep to no start."""
    name, by_residuals = request.param
    return Solver(name, by_residuals, **({} if name in EVERY else _BUDGETS[name]))


@pytest.fixture(params=ON_VALUES)
def method(request):
    """Each method that minimizes a plain function."""
    return request.param
