"""Profile intervals of tied and derived quantities, against exact ones."""

import re

import numpy as np
import pytest

import merlin

X = np.linspace(0, 5, 12)
LINE = {"x": X, "y": np.random.default_rng(3).normal(1 + X / 2, 0.2)}


@pytest.mark.parametrize("model", ["y = a + b*x", lambda x, a, b: a + b * x])
def test_a_ratio_has_the_interval_of_fieller(model):
    fit = merlin.fit(model, LINE, sigma=1, derived={"r": "a/b"})
    (a, b, _), c = fit.values.values(), 4 * fit.covariance
    exact = np.sort(np.roots([b * b - c[1, 1], -2 * (a * b - c[0, 1]), a * a - c[0, 0]]))
    assert fit.confidence("r", level="2sigma")["r"].profile == pytest.approx(exact, rel=1e-5)
    assert fit.confidence("r", level="4sigma")["r"].endings == ("crossing", "unbounded")


def test_it_is_the_profile_of_the_model_written_with_that_quantity(decay):
    given = {"loss": "poisson", "priors": {"c": (8, 1)}}
    decay["counts"] = decay["counts"].round()
    derived = merlin.fit(
        "counts = a*exp(-t/tau) + c", decay, [120, 2, 8], derived={"A": "a*tau"}, **given
    )
    direct = merlin.fit("counts = A/tau*exp(-t/tau) + c", decay, [240, 2, 8], **given)
    assert derived.confidence("A")["A"].profile == pytest.approx(
        direct.confidence("A")["A"].profile
    )


def test_it_follows_a_chain_of_ties_and_definitions():
    options = {"ties": {"c": "b/10"}, "derived": {"d": "a + c", "e": "2*d - c"}}
    found = merlin.fit("y = a + b*x + c*x^2", LINE, **options).confidence("c", "e")
    for interval in found.values():  # all is linear
        assert interval.profile == pytest.approx(interval.parabolic)


def test_it_stops_at_a_bound_a_constraint_or_its_extreme():
    options = {"sigma": 1, "derived": {"e": "exp(b)", "s": "a + b", "square": "(b - 0.5)^2"}}
    found = merlin.fit("y = a + b*x", LINE, bounds={"b": (0.45, 1)}, **options).confidence()
    assert found["e"].profile == pytest.approx(np.exp(found["b"].profile))
    assert found["e"].endings == ("margin", "crossing")
    assert found["square"].profile[0] == pytest.approx(0, abs=1e-8)
    assert found["square"].endings[0] == "extreme"
    held = merlin.fit("y = a + b*x", LINE, constraints="a + b <= 1.4", **options).confidence("s")
    assert held["s"].profile[1] == pytest.approx(1.4)
    assert held["s"].endings == ("crossing", "constraint")


def test_any_function_has_them(new_shell):
    shell = new_shell()
    shell("function (a - 3)^2 + (b - 4)^2\nauto\nderive r = a^2 + b^2")
    assert "[16.00, 36.00]" in shell("confidence r")


@pytest.mark.parametrize(("decimals", "stated"), [(3, ""), (4, "step = 2e-4")])
def test_a_simulator_that_rounds_its_input_gets_the_intervals_of_an_exact_one(
    shell, folder, decimals, stated
):
    def ends(digits, line):
        (folder / f"p{digits}.py").write_text(
            f"import numpy as np\n{line}\nx0, names = [2.5, 0.6], ['a', 'k']\n"
            "t = np.linspace(0, 5, 30)\n"
            "y = 3 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.1, 30)\n"
            "def residuals(x):\n"
            f"    a, k = np.round(x, {digits})\n"
            "    return (a * np.exp(-k * t) - y) / 0.1\n"
        )
        shown = shell(f"load p{digits}.py; leve; derive area = a/k; confidence area")
        assert not (line and "unsure" in shown)  # left to guess, it may rightly be unsure
        return [float(end) for end in re.findall(r"\[(\S+), (\S+)\]", shown)[-1]]

    assert ends(decimals, stated) == pytest.approx(ends(16, ""), abs=0.005)  # the error is 0.1


def test_a_rise_that_noise_would_hide_is_not_profiled(shell, folder):
    (folder / "p.py").write_text(
        "x0, noise = [1.0], 0.1\ndef residuals(x): return [x[0] - 1, x[0] - 3, x[0]]\n"
    )
    assert "too noisy to profile" in shell.error("load p.py; leve; confidence")
