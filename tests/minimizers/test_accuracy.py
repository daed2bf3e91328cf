"""Functions with few digits or with noise, whether MERLIN finds that out or is told."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import merlin

T = np.linspace(0, 10, 30)
START = [1, 1, 1, 0.1, 1]


def decays(p):
    return p[0] * np.exp(-p[1] * T) + p[2] * np.exp(-p[3] * T) + p[4]


DATA = decays([3, 1.5, 2, 0.3, 0.5]) + 0.01 * np.sin(7 * T)
LEAST = 15.0388


def printed(digits):
    return lambda p: (np.array([float(f"{v:.{digits}g}") for v in decays(p)]) - DATA) / 0.01


def single(p):
    return (decays(p.astype(np.float32)).astype(np.float32) - DATA) / 0.01


@pytest.mark.parametrize("residuals", [printed(5), printed(6), printed(8), single])
def test_few_digits_cost_few_more_calls(residuals):
    assert merlin.least_squares(residuals, START, noc=50).fun < LEAST + 0.5


@pytest.mark.parametrize("stated", [{"digits": 6}, {"noise": 3e-4}, {"step": 1e-3}])
def test_a_stated_accuracy_spares_the_steps_that_are_too_short(stated):
    points = []
    found = merlin.least_squares(lambda p: points.append(p) or printed(6)(p), START, **stated)
    assert found.success
    assert found.fun == pytest.approx(LEAST, abs=0.02)
    assert np.abs(np.array(points[1:6]) - START).max(axis=1).min() > 1e-5


@pytest.mark.parametrize(
    "routine", ["residuals(p): return r(p)", "objective(p): return r(p) @ r(p)"]
)
def test_the_covariance_allows_for_the_digits(shell, folder, routine):
    (folder / "p.py").write_text(
        f"import numpy as np\nt = np.linspace(0, 10, 30)\nx0 = {START}\n"
        f"y = np.array({DATA.tolist()})\n"
        "def r(p):\n    model = p[0]*np.exp(-p[1]*t) + p[2]*np.exp(-p[3]*t) + p[4]\n"
        f"    return (np.array([float('%.6g' % v) for v in model]) - y) / 0.01\ndef {routine}\n"
    )
    assert "minimize first" not in shell("load p.py; auto; covariance")
    errors = shell.session.call("covariance")["errors"]
    assert_allclose(sorted(errors), [0.0105, 0.0122, 0.0289, 0.0473, 0.0560], rtol=0.05)


@pytest.mark.parametrize("n", [10, 100])
def test_single_precision_with_its_gradient_converges_and_says_so(n):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2 * n, n)).astype("f"), rng.normal(size=2 * n).astype("f")

    def solved(kind):
        return merlin.minimize(
            lambda x: np.log(np.cosh(a @ x.astype(kind) - b)).sum(),
            np.zeros(n),
            jac=lambda x: np.tanh(a @ x.astype(kind) - b) @ a,
        )

    found = solved("f")
    assert found.success
    assert "single precision" in found.message
    assert found.fun == pytest.approx(solved("d").fun, rel=1e-5)
    assert found.nfev + found.njev < 300


@pytest.mark.parametrize("seed", range(3))
def test_noise_on_a_curved_constraint(seed):
    rng = np.random.default_rng(seed)
    found = merlin.minimize(
        lambda x: 10 + np.sum((x - 2) ** 2) + 0.05 * rng.normal(),
        [0.5, -0.5],
        constraints="x1^2 + x2^2 <= 1",
    )
    assert found.success
    assert 10 + np.sum((found.x - 2) ** 2) < 13.3431 + 0.2


@pytest.mark.parametrize(
    "constraint", [LinearConstraint(np.ones(5), 1, 1), {"type": "eq", "fun": lambda w: w.sum() - 1}]
)
def test_terraces_on_a_constraint(constraint):
    v = 2.0 ** np.arange(5)
    found = merlin.minimize(lambda w: v @ w.round(3) ** 2, np.full(5, 0.2), constraints=constraint)
    assert found.success
    assert v @ found.x**2 == pytest.approx(1 / (1 / v).sum(), rel=0.01)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"noise": -1}, "noise must"),
        ({"digits": 2.5}, "digits must"),
        ({"step": [1, 2, 3]}, "or 2,"),
    ],
)
def test_a_faulty_accuracy_is_refused(stated, message):
    with pytest.raises(merlin.MerlinError, match=message):
        merlin.minimize(lambda x: x @ x, [1.0, 2.0], **stated)


@pytest.mark.parametrize(("use", "is_ours"), [("0", True), ("0*step", False)])
def test_a_problem_file_may_state_a_step_that_it_does_not_use_itself(shell, folder, use, is_ours):
    (folder / "p.py").write_text(
        f"x0 = [1.0]\nstep = 0.25\ndef objective(x): return x[0]**2 + {use}"
    )
    shell("load p.py; fast")
    assert shell.session.workspace.gradient()[0] == pytest.approx(2.25 if is_ours else 2)


def test_a_program_keeps_an_argument_that_is_named_like_a_setting(shell, folder):
    (folder / "s.py").write_text("import sys\nprint(float(input())**2 + len(sys.argv))")
    shell(f'program "{sys.executable}" s.py step 0.25 n 1; point 1 1')
    assert shell.session.value == 4
    shell(f'program "{sys.executable}" s.py n 1 step 0.25; point 1 1; fast')
    assert (shell.session.value, shell.session.workspace.gradient()[0]) == (2, pytest.approx(2.25))
