"""Rosenbrock's curved valley, chained through ten variables. The minimum is 0 at (1, ..., 1)."""

import numpy as np

x0 = np.zeros(10)


def objective(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
