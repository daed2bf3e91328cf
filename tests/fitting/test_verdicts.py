"""Fits with no finite answer, and options that conflict, repeat or name a derived quantity."""

import math

import numpy as np
import pandas as pd
import pytest

import merlin

T = np.linspace(0, 10, 41)
NOISE = np.random.default_rng(0).normal(size=41)
DATA = {"t": T, "y": 10 * np.exp(-0.3 * T) + 2 + 0.1 * NOISE}
DECAY = "y = a*exp(-k*t) + c"
DOSES = [0, 1e-8, 1e-7, 3e-7, 1e-6, 3e-6, 1e-5, 3e-5]


@pytest.fixture
def file(folder):
    pd.DataFrame(DATA | {"g": np.arange(41) % 2, "h": T > 5}).to_csv("d.csv", index=False)
    return "d.csv"


@pytest.mark.parametrize(
    ("model", "x", "y", "name"),
    [
        ("y = b + (top - b)/(1 + (x/K)^h)", DOSES, [101, 98, 102, 97, 99, 95, 92, 76], "b"),
        ("y = V*x/(abs(K) + x)", T, T + 0.01 * T**2 + 0.1 * NOISE, "K"),
        ("y = a*(1 - exp(-x/abs(tau)))", T, T + 0.01 * T**2 + 0.1 * NOISE, "a"),
        ("y = a*exp(-(x - m)^2/w^2)", T, np.exp(0.3 * T + 0.004 * T**2) + 0.1 * NOISE, "m"),
        ("y = c + 1/(1 + K^2)*x", T, 3 - 0.05 * T + 0.1 * NOISE, "K"),
        ("y = a*(1 - exp(-k*x))", T, 5 * (T > 0) + 0.1 * np.cos(12 * T - 3) * (T > 0), "k"),
    ],
)
def test_values_that_run_off_are_undetermined(model, x, y, name):
    fit = merlin.fit(model, {"x": x, "y": y})
    assert not fit.success
    assert "undetermined" in fit.flags[name]


@pytest.mark.parametrize("model", ["a*(1 - exp(-x/abs(b)))", "a*log(1 + x/abs(b))"])
def test_rounding_far_out_is_no_minimum(model):
    for seed in range(8):
        y = T + 0.01 * T**2 + np.random.default_rng(seed).normal(0, 0.1, len(T))
        assert not merlin.fit(f"y = {model}", {"x": T, "y": y}).success, seed


def test_a_parameter_near_zero_has_not_run_off():
    for size in (0, 1e-9, 1e-3):
        y = 10 * np.exp(-0.05 * T) + 0.1 * NOISE
        offset = merlin.fit(DECAY, {"t": T, "y": y}, [10, 0.05, 0]).values["c"]
        assert merlin.fit(DECAY, {"t": T, "y": y - offset + size}, [10, 0.05, 0]).success


def test_a_derived_quantity_is_open_where_its_parameter_is():
    data = {"x": DOSES, "y": [101, 98, 102, 97, 103, 99, 96, 98]}
    derived = {"p": "-log10(K)", "root": "K^0.1", "rate": "1/K"}
    fit = merlin.fit("y = 100/(1 + x/K)", data, derived=derived, bounds={"K": (0, None)})
    found = fit.confidence(level=0.95)
    low, high = found["K"].profile
    assert high == math.inf
    assert found["p"].profile == pytest.approx((-math.inf, -math.log10(low)), rel=1e-4)
    assert found["root"].profile == pytest.approx((low**0.1, math.inf), rel=1e-4)
    assert found["rate"].profile == pytest.approx((0, 1 / low), rel=1e-4, abs=1e-4 / low)


def test_a_group_that_fails_has_no_intervals_and_the_others_do():
    y = [101, 98, 102, 97, 99, 95, 92, 76, 100, 99, 92, 75, 52, 24, 10, 4]
    data = {"x": DOSES * 2, "y": y, "g": np.repeat(["weak", "good"], 8)}
    model, start = "y = b + (top - b)/(1 + (x/K)^h)", {"b": 0, "top": 100, "K": 1e-6, "h": 1}
    found = merlin.fit(model, data, start, by="g", method="leve", iter=40).confidence(level=0.95)
    assert ([*found], [*found.failures]) == (["good"], ["weak"])
    assert "weak: no intervals" in str(found)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": {"c": 9}, "bounds": {"c": (0, 5)}}, "outside its bounds"),
        ({"fixed": {"c": 2}, "ties": {"c": "a/10"}}, "both fixed and tied"),
        ({"fixed": {"c": 2}, "ties": {"c_0": "a_0/10"}, "by": "g"}, "both fixed and tied"),
        ({"weights": np.ones(41)}, r"sigma = 1/sqrt\(w\)"),
        ({"sigmaa": 1}, "did you mean sigma"),
        ({"censored": True, "loss": "huber"}, "cannot have both"),
        ({"sigma": "cv*fit()", "scale": True}, "not scaled"),
    ],
)
def test_options_that_conflict_are_refused(file, options, words):
    with pytest.raises(merlin.MerlinError, match=words):
        merlin.fit(DECAY, file, **options)


def test_repeated_options_add_up_or_are_refused(file, cli_here):
    def run(*words):
        return cli_here("fit", file, DECAY, "k=0.3", *words, "--json")

    assert run("--bound", "c=3:", "--bound", "c=:20").json["values"]["c"] == 3
    assert len(run("--by", "g", "--by", "h").json["fits"]) == 4
    assert {"k", "c"} < run("--by", "g", "--shared", "k", "--shared", "c").json["values"].keys()
    for words in (
        ["--loss", "huber", "--loss", "cauchy"],
        ["--fix", "c=1", "--fix", "c=2"],
        ["--tie", "c=a/5", "--tie", "c=a/6"],
        ["--curve", "a.csv", "--curve", "b.csv"],
        ["--sigma", "1", "--sigma", "2"],
        ["a=1", "a=2"],
    ):
        assert run(*words).returncode


def test_a_derived_quantity_takes_priors_bounds_and_constraints(file, new_shell):
    half = {"derived": {"tau": "1/k", "h": "tau*ln(2)"}, "sigma": 0.1, "parameters": "h"}
    direct = merlin.fit("y = a*2^(-t/h) + c", DATA, sigma=0.1, priors={"h": (2.2, 0.02)})
    fit = merlin.fit(DECAY, DATA, priors={"h": (2.2, 0.02)}, **half)
    assert (fit.values["h"], fit.errors["h"]) == pytest.approx(
        (direct.values["h"], direct.errors["h"])
    )
    for options in ({"bounds": {"h": (None, 2)}}, {"constraints": "h <= 2"}):
        for one in merlin.fit(DECAY, file, by="g", **options, **half).values():
            assert one.values["h"] == pytest.approx(2)
    shell = new_shell()
    shell(f"data {file} sigma 0.1; model {DECAY}; derive h = ln(2)/k; prior h = 2.2 +- 0.02")
    shell("save s.session; restore s.session; fit")
    assert math.log(2) / shell.session.x[1] == pytest.approx(direct.values["h"])
    shell("constrain h <= 2; fit")
    assert math.log(2) / shell.session.x[1] == pytest.approx(2)


@pytest.mark.parametrize("model", [DECAY, lambda t, a, k, c: a * np.exp(-k * t) + c])
def test_letter_case_alone_does_not_turn_a_parameter_into_a_column(model):
    data = DATA | {"C": T % 3}
    with pytest.raises(merlin.MerlinError, match="could be a parameter, or the column C"):
        merlin.fit(model, data)
    assert merlin.fit(model, data, parameters="c").values["c"] == pytest.approx(2, abs=0.1)


def test_a_response_on_its_own_right_side_is_doubted():
    with pytest.warns(UserWarning, match="y stands on both sides"):
        merlin.fit("y = a*exp(-k*t) + b*y", DATA)


def test_a_suffix_never_names_another_group():
    labels = ["1", "2", "2+", "3", "2*"]
    data = {"g": np.repeat(labels, 41), "y": np.add.outer(range(5), 0.01 * NOISE).ravel()}
    values = merlin.fit("y = a", data, by="g", derived={"d": "a_3 - a_2"}).joint.values
    assert [*values] == ["a_1", "a_2", "a_2_2", "a_3", "a_2_3", "d"]
    assert values["d"] == pytest.approx(2)


def poles_named(fit):
    return [text for text in fit.warnings if "is infinite at" in text]


@pytest.mark.parametrize(
    "shape", ["a*t/(t - p)", "a/(p - t)^2", "a*(t - p)^-1", "a/sqrt(abs(t - p))", "a/(2 - 2*t/p)"]
)
def test_a_pole_between_the_rows_is_named(shape):
    y = eval(shape.replace("^", "**"), {"t": T, "a": 2, "p": 4.13, "sqrt": np.sqrt})
    fit = merlin.fit(
        f"y = {shape}", {"t": T[::-1], "y": (y + 1e-3 * NOISE)[::-1]}, {"a": 2, "p": 4.1}
    )
    (text,) = poles_named(fit)
    assert "t = 4.13," in text


@pytest.mark.parametrize(
    "shape",
    ["a*sin(t - p)/(t - p)", "(t - p)/(1 - exp((p - t)/a))", "atan(a/(t - p))", "a/(t + p)",
     "1/(1 + (a/(t - p))^2)"],
)  # fmt: skip
def test_a_divisor_that_leaves_the_curve_finite_is_no_pole(shape):
    known = {"t": T, "a": 2, "p": 4.13, "sin": np.sin, "exp": np.exp, "atan": np.arctan}
    y = eval(shape.replace("^", "**"), known) + 1e-3 * NOISE
    fit = merlin.fit(f"y = {shape}", {"t": T, "y": y}, {"a": 2, "p": 4.1})
    assert fit.values["p"] == pytest.approx(4.13, abs=0.1)
    assert not poles_named(fit)
