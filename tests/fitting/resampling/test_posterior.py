"""The posterior, against distributions that are known in closed form."""

import math

import numpy as np
import pytest
from scipy import special

import merlin
from merlin.fitting.resampling.chains import mixing
from merlin.fitting.resampling.relabelling import clustered

LINE = "y = a + b*x"
TAILS = special.ndtr([-1.0, 1.0])


def assert_close(found, exact):
    """To about three times the sampling error of 2,000 draws."""
    assert found == pytest.approx(exact, abs=0.06 * np.ptp(exact))


def test_an_unknown_sigma_gives_the_interval_of_student(line):
    fit = merlin.fit(LINE, {name: column[:6] for name, column in line.items()})
    found = fit.posterior(level=0.8)
    half = special.stdtrit(4, 0.9) * fit.errors["b"]
    assert_close(found["b"], fit.values["b"] + half * np.array([-1, 1]))
    assert found.details["converged"]


def test_counts_give_a_gamma_distribution_and_a_derived_quantity_follows():
    data = {"x": np.arange(4), "n": [1, 0, 2, 0]}
    fit = merlin.fit("n = mu + 0*x", data, loss="poisson", derived={"wait": "1/mu"})
    found, exact = fit.posterior(), special.gammaincinv(4, TAILS) / 4
    assert found.reliable
    assert_close(found["mu"], exact)
    assert_close(found["wait"], 1 / exact[::-1])


def test_a_bound_cuts_off_a_normal_distribution_that_a_prior_has_narrowed():
    data = {"x": [0, 1], "y": [-1.0, 0.0]}
    fit = merlin.fit("y = m + 0*x", data, sigma=1, bounds={"m": (0, None)}, priors={"m": (-1, 1)})
    centre, width = -2 / 3, math.sqrt(1 / 3)
    below = special.ndtr(-centre / width)
    assert_close(fit.posterior()["m"], centre + width * special.ndtri(below + (1 - below) * TAILS))


def test_an_equality_is_solved_and_an_inequality_kept(line):
    tied = merlin.fit(LINE, line, sigma=0.2, ties={"a": "1.5 - b"})
    best, error = tied.values["b"], tied.errors["b"]
    found = merlin.fit(LINE, line, sigma=0.2, constraints=["a + b == 1.5", f"b >= {best}"])
    draws = found.posterior(100).draws
    assert draws["a"] + draws["b"] == pytest.approx(1.5, abs=1e-9)
    assert draws["b"].min() >= best
    assert np.mean(draws["b"] - best) == pytest.approx(error * math.sqrt(2 / math.pi), rel=0.25)


def test_an_improper_posterior_has_no_intervals():
    x = np.linspace(0, 5, 8)
    found = merlin.fit("y = exp(-x/tau)", {"x": x, "y": np.exp(-x / 30)}, sigma=0.2).posterior(100)
    assert "improper: the data allow tau to be infinite" in found.warnings[0]
    assert np.isnan(found["tau"]).all()
    assert not found.details["converged"]


def test_exchanged_components_and_short_chains_are_reported(close_peaks):
    calls_left = [math.inf]

    def model(x, w1, w2, c):
        calls_left[0] -= 1
        if not calls_left[0]:
            raise KeyboardInterrupt
        return np.exp(-((x / w1) ** 2)) + np.exp(-((x / w2) ** 2)) + c

    fit = merlin.fit(model, close_peaks, [0.9, 1.5, 0], sigma=0.3, bounds=["w1=0:3", "w2=0:3"])
    calls_left[0] = 8000
    found = fit.posterior(50)
    assert (found.interrupted, found.details["converged"]) == (True, False)
    for words in "have not converged", "changed places":
        assert any(words in warning for warning in found.warnings)
    in_order = (found.draws["w1"] < found.draws["w2"]) == (fit.values["w1"] < fit.values["w2"])
    assert in_order.mean() > 0.9


def test_the_autocorrelation_time_is_found_and_a_stuck_walker_lengthens_it():
    chain = np.random.default_rng(0).standard_normal((1000, 24, 1))
    for k in range(1, len(chain)):
        chain[k] += 0.6 * chain[k - 1]
    assert mixing(chain).times[0] == pytest.approx((1 + 0.6) / (1 - 0.6), rel=0.25)
    chain[:, 0] += 10
    assert mixing(chain).times[0] > 50


def test_two_modes_are_clusters_but_long_tails_are_not():
    random = np.random.default_rng(0)
    modes = random.normal(20 * (random.random(1000) < 0.1))
    draws = np.column_stack([modes, random.standard_cauchy(1000), random.lognormal(0, 2, 1000)])
    assert list(clustered(draws)) == [True, False, False]
