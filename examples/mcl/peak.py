"""A small peak on a steep background, with made-up data.

From this rough start, `leve` on all six parameters at once ends in a false minimum.
"""

import numpy as np

names = ["floor", "amplitude", "decay", "height", "centre", "width"]
x0 = [0.0, 1.0, 10.0, 1.0, 7.0, 2.0]


def model(p, t):
    floor, amplitude, decay, height, centre, width = p
    peak = height * np.exp(-0.5 * ((t - centre) / width) ** 2)
    return floor + amplitude * np.exp(-t / decay) + peak


t = np.linspace(0, 10, 101)
y = model([5, 100, 2, 4, 6, 0.4], t) + np.random.default_rng(1).normal(0, 0.2, len(t))


def residuals(p):
    return (model(p, t) - y) / 0.2
