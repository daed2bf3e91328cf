"""Made-up data for the tests of fitting."""

import numpy as np
import pytest


@pytest.fixture
def decay():
    """120·exp(−t/2.2) + 8, with normal noise of the size in `err`."""
    t = np.linspace(0, 10, 40)
    truth = 120 * np.exp(-t / 2.2) + 8
    err = np.sqrt(truth) / 2
    return {"t": t, "counts": np.random.default_rng(1).normal(truth, err), "err": err}


@pytest.fixture
def saved(folder):
    """Writes text or bytes to a file in the working folder, and gives its name."""

    def save(content, name="data.txt"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return save
