"""Made-up data for the tests of fitting."""

import json
import shutil

import numpy as np
import pytest

from merlin.cli import fit as command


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


@pytest.fixture
def fit_command(folder, examples, capsys):
    """`merlin fit ... --json` in this process, beside a copy of the example data."""
    shutil.copytree(examples / "fits", folder, dirs_exist_ok=True)

    def run(*words):
        command.main([*words, "--json"])
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def agrees():
    """Asserts that a fit has a peer's values to 5 digits, and its errors to 1%."""

    def check(fit, values, errors):
        fit = fit if isinstance(fit, dict) else fit.as_dict()
        assert fit["success"]
        assert list(fit["values"].values()) == pytest.approx(np.array(values), rel=1e-5)
        assert list(fit["errors"].values()) == pytest.approx(np.array(errors), rel=0.01)

    return check


@pytest.fixture
def minuit():
    """iminuit's minimum of a χ² or of −2·ln L, to many more digits than by default."""
    Minuit = pytest.importorskip("iminuit").Minuit

    def run(cost, start):
        peer = Minuit(cost, start)
        peer.strategy, peer.tol = 2, 1e-7
        return peer.migrad().hesse()

    return run


@pytest.fixture
def restored(new_shell):
    """The fit of a session that was saved after some commands, and restored by another."""

    def run(commands):
        new_shell()(f"{commands}; save kept.session")
        shell = new_shell()
        shell("restore kept.session")
        return shell.session.run("fit")

    return run
