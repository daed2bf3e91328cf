"""The bootstrap, against answers that are known in closed form."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import merlin
from merlin import MerlinError

LINE = "y = a + b*x"


def test_rows_give_the_sandwich_error_where_the_noise_grows():
    x = np.linspace(-1, 1, 120)
    y = np.random.default_rng(0).normal(1 + 2 * x, 0.01 + x**4)
    fit = merlin.fit(LINE, {"x": x, "y": y}, derived={"twice": "2*b"})
    found = fit.bootstrap(300)
    sandwich = math.sqrt(np.sum((x * np.polyval(np.polyfit(x, y, 1), x) - x * y) ** 2)) / (x @ x)
    assert found.details["resample"] == "rows"
    assert found.reliable
    assert sandwich > 1.4 * fit.errors["b"]
    assert np.ptp(found["b"]) / 2 == pytest.approx(sandwich, rel=0.12)
    assert found["twice"] == pytest.approx(2 * np.array(found["b"]))


def test_few_rows_give_the_interval_of_student():
    y = np.array([1.0, 1.4, 0.7, 1.2])
    found = merlin.fit("y = m + 0*x", {"x": np.arange(4), "y": y}).bootstrap(400, level=0.9)
    assert found.details["resample"] == "model"
    t = 2.353  # for 3 degrees of freedom; a normal interval would have 1.645
    assert np.ptp(found["m"]) / 2 == pytest.approx(t * y.std(ddof=1) / 2, rel=0.13)


def test_residuals_show_the_real_scatter_whatever_sigma_says(line):
    found = merlin.fit(LINE, line, sigma=0.001).bootstrap(150)
    assert found.details["resample"] == "residuals"
    assert np.std(found.draws["b"]) == pytest.approx(merlin.fit(LINE, line).errors["b"], rel=0.2)


def test_bounds_ties_and_constraints_hold_in_every_refit(line):
    fit = merlin.fit(
        "y = a + b*x + c*x^2 + d",
        line,
        bounds={"b": (0.55, None)},
        ties={"c": "b/100"},
        fixed={"d": 0},
        constraints="a + b <= 1.5",
    )
    found = fit.bootstrap(16)
    draws = found.draws
    assert list(found) == ["a", "b", "c"]
    assert draws["b"].min() == 0.55
    assert draws["c"] == pytest.approx(draws["b"] / 100)
    assert (draws["a"] + draws["b"]).max() < 1.5 + 1e-9
    assert "lies on a bound" in found.warnings[0]


def test_a_prior_is_drawn_anew(line):
    found = merlin.fit("y = a + c + b*x", line, sigma=0.2, priors={"c": (1, 3)}).bootstrap(80)
    assert np.std(found.draws["c"]) == pytest.approx(3, rel=0.25)


def test_events_are_drawn_with_replacement():
    t = np.random.default_rng(0).exponential(2, 30)
    found = merlin.fit("t ~ exp(-t/tau)", {"t": t}, range=(0, None)).bootstrap(32)
    assert np.std(found.draws["tau"]) == pytest.approx(t.std() / math.sqrt(30), rel=0.3)
    assert "events drawn with replacement" in repr(found)


def test_the_seed_decides_and_workers_do_not(line):
    fit = merlin.fit(LINE, line)
    first = fit.bootstrap(12, seed=1).draws["a"]
    with ThreadPoolExecutor(2) as pool:
        assert list(fit.bootstrap(12, seed=1, workers=pool).draws["a"]) == list(first)
    assert not np.isin(fit.bootstrap(12, seed=2).draws["a"], first).any()


def test_refits_that_have_no_minimum_are_reported():
    data = {"dose": np.arange(6), "dead": [0, 0, 1, 2, 3, 3]}
    found = merlin.fit("dead = logistic(a + b*dose)", data, [-4, 2], trials=3).bootstrap(10)
    assert any("of 10 refits" in warning for warning in found.warnings)


def test_only_what_the_data_determine_has_an_interval(line):
    found = merlin.fit("y = a*b*x + c", line, derived={"slope": "a*b"}).bootstrap(16)
    assert found.as_dict()["bootstrap"]["a"] == [None, None]
    assert found["slope"][0] < 0.52 < found["slope"][1]


def test_an_interrupt_keeps_the_refits_that_are_done(line):
    calls = []

    def model(x, a, b):
        if calls and calls.pop():
            raise KeyboardInterrupt
        return a + b * x

    fit = merlin.fit(model, line)
    calls += [True, *[False] * 300]
    found = fit.bootstrap(1000)
    assert found.interrupted
    assert 10 <= len(found.draws["a"]) < 1000
    assert "interrupted" in found.warnings[0]


def test_groups_have_draws_of_their_own(line):
    data = {"x": np.tile(line["x"], 2), "y": np.tile(line["y"], 2), "g": np.repeat([1, 2], 14)}
    apart = merlin.fit(LINE, data, by="g").bootstrap(12)
    assert not np.isin(apart[1].draws["b"], apart[2].draws["b"]).any()
    assert "every group: 12 draws are too few" in repr(apart)
    joint = merlin.fit(LINE, data, by="g", shared="b").bootstrap(12)
    assert joint[1]["b"] == joint[2]["b"] == joint.joint["b"]
    assert joint[2]["a"] == joint.joint["a_2"]


@pytest.mark.parametrize(
    ("fitting", "options", "words"),
    [
        ({}, {"n": 3}, "from 10 to 100,000"),
        ({}, {"seed": -1}, "seed must be"),
        ({}, {"resample": "row"}, "rows"),
        ({"sigma": 0.2, "sigma_x": 0.1}, {"resample": "residuals"}, "cannot be exchanged"),
        ({"fixed": {"a": 1, "b": 1}}, {}, "no parameter is free"),
    ],
)
def test_refusals(line, fitting, options, words):
    with pytest.raises(MerlinError, match=words):
        merlin.fit(LINE, line, **fitting).bootstrap(**options)
