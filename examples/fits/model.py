"""A model as a Python function: merlin fit examples/fits/decay.csv examples/fits/model.py:decay"""

import numpy as np


def decay(t, a, tau, c):
    return a * np.exp(-t / tau) + c
