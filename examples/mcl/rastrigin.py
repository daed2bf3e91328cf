"""Rastrigin's function: 11⁴ local minima in this box, and the lowest, 0, at the origin."""

import numpy as np

x0 = [3.1, -2.9, 4.1, -2.1]
bounds = [(-5.12, 5.12)] * 4


def objective(x):
    return np.sum(x**2 + 20 * np.sin(np.pi * x) ** 2)


def gradient(x):
    return 2 * x + 20 * np.pi * np.sin(2 * np.pi * x)
