"""Mixtures: their starts, and the spikes at which their likelihood has no limit."""

import numpy as np
import pytest
from scipy import stats

import merlin

TWO = "x ~ p*gaussian(x, m1, s1) + (1 - p)*gaussian(x, m2, s2)"
RANDOM = np.random.default_rng(5)
X = np.r_[RANDOM.normal(0, 0.5, 40), RANDOM.normal(3, 1, 80)]


def by_em(x, p, m1, s1, m2, s2):
    for _ in range(400):
        first, second = p * stats.norm._pdf((x - m1) / s1) / s1, stats.norm._pdf((x - m2) / s2) / s2
        share = first / (first + (1 - p) * second)
        p, m1, m2 = share.mean(), np.average(x, weights=share), np.average(x, weights=1 - share)
        s1 = np.sqrt(np.average((x - m1) ** 2, weights=share))
        s2 = np.sqrt(np.average((x - m2) ** 2, weights=1 - share))
    return [p, m1, s1, m2, s2]


@pytest.mark.parametrize(
    ("x", "start"),
    [
        (np.round(X * 2) / 2, None),
        (np.r_[X, 8], {"p": 0.99, "m2": 8, "s2": 1e-3, "m1": 2, "s1": 2}),
    ],
    ids=["ties", "from a spike"],
)
def test_a_mixture_ends_at_the_maximum_that_is_no_spike(x, start):
    fit = merlin.fit(TWO, x, start)
    assert fit.success
    assert list(fit.values.values()) == pytest.approx(by_em(x, 0.3, 0, 0.5, 3, 1), rel=1e-5)


def test_a_method_that_runs_into_a_spike_does_not_succeed():
    start = {"p": 0.99, "m2": 8, "s2": 1e-3, "m1": 2, "s1": 2}
    fit = merlin.fit(TWO, np.r_[X, 8], start, method="bfgs", noc=150)
    assert (fit.success, fit.status) == (False, "unbounded")
    assert "spike at x = 8" in fit.message


def test_a_narrow_peak_is_found_far_from_the_origin():
    random = np.random.default_rng(1)
    x = 1e6 + np.r_[random.normal(3, 0.004, 60), random.uniform(0, 10, 600)]
    fit = merlin.fit("x ~ n*gaussian(x, m, s) + b", x, range=(1e6, 1e6 + 10), extended=True)
    truth = {"n": 60, "m": 1e6 + 3, "s": 0.004, "b": 60}
    assert all(abs(fit.values[name] - truth[name]) < 3 * fit.errors[name] for name in truth)


def test_ties_fixed_values_and_priors_apply():
    options = {"ties": {"s2": "2*s1"}, "fixed": {"m1": 0.0}, "priors": {"p": (0.3, 0.05)}}
    fit = merlin.fit(TWO, X, **options)
    written_out = "x ~ p*gaussian(x, 0, s1) + (1 - p)*gaussian(x, m2, 2*s1)"
    same = merlin.fit(written_out, X, {"p": 0.3, "s1": 0.5, "m2": 3}, priors=options["priors"])
    assert [fit.values[n] for n in same.values] == pytest.approx(list(same.values.values()))
    assert [fit.errors[n] for n in same.values] == pytest.approx(list(same.errors.values()), 1e-4)
    assert fit.errors["p"] < 0.035


def test_a_chance_cluster_is_not_taken_for_a_component():
    x = np.r_[np.random.default_rng(8).normal(0, 1.3, 100), 0.4 + 0.02 * np.arange(6)]
    fit, cluster = merlin.fit(TWO, x), merlin.fit(TWO, x, [0.05, 0.45, 0.04, 0, 1.3], method="bfgs")
    assert cluster.success
    assert cluster.chisq < fit.chisq
    assert min(fit.values["s1"], fit.values["s2"]) > 3 * cluster.values["s1"]
    assert any("may be a chance cluster" in warning for warning in cluster.warnings)
