"""A network with one input, six tanh units and one output, trained on made-up data.

    merlin examples/network.py -c "leve target 1e-6"

Training is a sum of squares with 19 weights, on which `leve` needs far fewer passes over the data
than gradient descent does.
"""

import numpy as np

UNITS = 6
inputs = np.linspace(-1, 1, 41)
targets = np.sin(np.pi * inputs) + inputs**2

names = [f"{kind}{unit + 1}" for kind in "wbv" for unit in range(UNITS)] + ["c"]
x0 = np.random.default_rng(1).normal(size=len(names))


def hidden(weights):
    """Each unit's activity for each input, and the weights of the output layer."""
    w, b, v = weights[:-1].reshape(3, UNITS)
    return np.tanh(np.outer(inputs, w) + b), v


def residuals(weights):
    activity, v = hidden(weights)
    return activity @ v + weights[-1] - targets


def jacobian(weights):
    activity, v = hidden(weights)
    slope = v * (1 - activity**2)
    return np.column_stack([slope * inputs[:, None], slope, activity, np.ones_like(inputs)])
