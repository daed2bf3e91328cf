"""The strategies in examples/mcl/ and the reference, judged by what they achieve."""

import re

import numpy as np
import pytest
from scipy.optimize import rosen

from merlin.mcl.operations import CONSTANTS, FUNCTIONS
from merlin.mcl.parser import KEYWORDS
from merlin.mcl.readings import READINGS


@pytest.fixture
def run(examples):
    return lambda shell, name, rest="": shell(f"runmcl '{examples / 'mcl' / name}' {rest}")


def shares(output):
    return {method: int(calls) for method, calls in re.findall(r"(\w+) had (\d+) calls", output)}


def test_cycle(shell, run):
    last = run(shell, "cycle.mcl").splitlines()[-1]
    assert re.fullmatch(rf"f = \S+ after {shell.session.calls.function} calls", last)
    np.testing.assert_allclose(shell.session.x, [1, 1], atol=1e-6)


def test_share_does_what_none_of_its_methods_does_alone(new_shell, examples, folder):
    """One method may cross one set of terraces by luck, so there are three sets."""
    text = (examples / "mcl/terraces.py").read_text("utf-8")
    for k, counts in enumerate(["3, -7, 12, 5", "13, -27, 42, 35", "30, -70, 120, 50"]):
        (folder / f"terraces{k}.py").write_text(
            re.sub(r"counts - \[.*?]", f"counts - [{counts}]", text)
        )

    def final_values(line):
        for k in range(3):
            shell = new_shell(folder / f"terraces{k}.py")
            shell(line)
            yield shell.session.value

    for method in ("bfgs", "simplex", "roll"):
        assert any(f > 1e-3 for f in final_values(f"{method} noc 7000"))
    assert max(final_values(f"runmcl '{examples / 'mcl/share.mcl'}' 7000")) < 1e-10


def test_share_favours_bfgs_in_a_smooth_valley(new_shell, run):
    shell = new_shell(rosen, x0=np.zeros(10))
    spent = shares(run(shell, "share.mcl", 2500))
    assert max(spent, key=spent.get) == "bfgs"
    assert min(spent.values()) > 0


def test_share_turns_from_bfgs_when_the_gradient_misleads(new_shell, folder, run):
    (folder / "misled.py").write_text(
        "x0 = [3.0, -2.0, 4.0]\n"
        "def objective(x): return 1 + (x[0] - 1)**2 + 5*(x[1] - x[0])**2 + (x[2] + x[1])**2\n"
        "def gradient(x): return [-1.0, 1.0, -1.0]\n"
    )
    shell = new_shell(folder / "misled.py")
    spent = shares(run(shell, "share.mcl"))
    assert shell.session.value == pytest.approx(1, abs=1e-6)
    assert spent["bfgs"] < sum(spent.values()) / 3


@pytest.mark.parametrize("budget", [1, 333])
def test_share_holds_its_budget(new_shell, examples, run, budget):
    shell = new_shell(examples / "mcl/terraces.py")
    run(shell, "share.mcl", budget)
    assert shell.session.calls.function == budget


def test_hop_finds_the_lowest_of_many_minima(new_shell, examples, run):
    shell = new_shell(examples / "mcl/rastrigin.py")
    shell("bfgs")
    assert shell.session.value > 0.9
    run(shell, "hop.mcl")
    np.testing.assert_allclose(shell.session.x, 0, atol=1e-6)


def test_hop_leaves_a_fixed_parameter_alone(new_shell, examples, run):
    shell = new_shell(examples / "mcl/rastrigin.py")
    shell("fix 1")
    run(shell, "hop.mcl", "hops=10")
    assert shell.session.x[0] == 3.1


def test_staged_fits_what_one_run_does_not(new_shell, examples, run):
    at_once, staged = (new_shell(examples / "mcl/peak.py") for _ in range(2))
    at_once("leve")
    last = run(staged, "staged.mcl").splitlines()[-1]
    assert re.fullmatch(r"width = 0\.407\d* \+/- 0\.012", last)
    np.testing.assert_allclose(staged.session.x, [5, 100, 2, 4, 6, 0.4], rtol=0.03)
    assert staged.session.value < at_once.session.value / 10


def test_staged_serves_a_model_of_a_data_file(new_shell, examples, run):
    at_once, staged = new_shell(), new_shell()
    for shell in (at_once, staged):
        shell(f"data '{examples / 'fits/decay.csv'}' sigma err; model counts = a*exp(-t/tau) + c")
    at_once("fit")
    run(staged, "staged.mcl")
    np.testing.assert_allclose(staged.session.x, at_once.session.x, rtol=1e-6)


def test_staged_leaves_a_fixed_parameter_alone(new_shell, examples, run):
    shell = new_shell(examples / "mcl/peak.py")
    shell("point floor 5; fix floor")
    run(shell, "staged.mcl")
    assert shell.session.x[0] == 5
    assert shell.session.table.fixed.tolist() == [True] + [False] * 5


def test_the_documented_programs_run(new_shell, run_page, examples):
    shell = new_shell()
    run_page(examples.parent / "docs/mcl.md", shell)
    assert shell.session.x == pytest.approx([4, 16])


def test_the_reference_has_every_name(examples):
    text = (examples.parent / "docs/mcl.md").read_text("utf-8")
    quoted = " ".join(re.findall(r"`([^`\n]+)`", text))
    assert {*KEYWORDS, *FUNCTIONS, *CONSTANTS, *READINGS} <= set(re.findall(r"\w+", quoted))
