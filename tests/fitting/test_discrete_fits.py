"""Fits with integers and choices. The data are made up."""

import numpy as np
import pytest

import merlin

X = np.linspace(0.1, 6, 60)
NOISE = 0.05 * np.random.default_rng(0).normal(size=60)
WAVE = {"x": X, "y": 2.5 * np.sin(5 * X) + NOISE}


def test_an_integer_has_no_error_but_takes_a_degree_of_freedom():
    found = merlin.fit("y = a*sin(n*x)", WAVE, integrality="n")
    held = merlin.fit("y = a*sin(n*x)", WAVE, fixed={"n": 5})
    assert (found.values["n"], found.errors["n"], found.flags["n"]) == (5, None, ("discrete",))
    assert (found.success, found.dof) == (True, held.dof - 1)
    assert found.errors["a"] == pytest.approx(held.errors["a"] * (59 / 58) ** 0.5)
    assert "without a standard error: n" in str(found)


def test_a_python_model_sees_only_allowed_values():
    seen = set()

    def wave(x, a, n, shape):
        seen.update([n % 1, shape])
        return a * [np.cos, np.sin][int(shape)](n * x)

    start = {"a": 1, "n": 4, "shape": "sin"}
    found = merlin.fit(wave, WAVE, start, integrality=["n"], choices={"shape": ["cos", "sin"]})
    assert (found.values["n"], found.as_dict()["words"]) == (5, {"shape": "sin"})
    assert seen == {0, 1}


def test_each_group_has_its_own_choice():
    data = {
        "x": np.r_[X, X],
        "y": np.r_[2 * X**3 + NOISE, X**0.5 + NOISE],
        "g": [1] * 60 + [2] * 60,
    }
    fits = merlin.fit("y = a*x^n", data, by="g", choices="n=0.5,1,3")
    assert [fit.values["n"] for fit in fits.values()] == [3, 0.5]
