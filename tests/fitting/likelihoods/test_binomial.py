"""Successes in trials, against iminuit on SciPy's binomial distribution."""

import numpy as np
import pytest
from scipy import special, stats

import merlin

LOGISTIC = "dead = logistic(a + b*dose)"
DOSE = np.arange(9.0)
TOTAL = np.array([19, 25, 30, 20, 24, 30, 26, 27, 18])
DEAD = np.array([0, 2, 7, 6, 12, 22, 19, 26, 18])
DATA = {"dose": DOSE, "dead": DEAD, "total": TOTAL}


@pytest.mark.parametrize(
    "model", [LOGISTIC, lambda dose, a, b: special.expit(a + b * dose)], ids=["formula", "function"]
)
def test_values_errors_and_profiles_agree_with_iminuit(agrees, minuit, model):
    def cost(p):
        return -2 * stats.binom.logpmf(DEAD, TOTAL, special.expit(p[0] + p[1] * DOSE)).sum()

    fit, peer = merlin.fit(model, DATA, trials="total"), minuit(cost, [-3.0, 1.0])
    agrees(fit, peer.values, peer.errors)
    assert fit.chisq == pytest.approx(
        peer.fval + 2 * stats.binom.logpmf(DEAD, TOTAL, DEAD / TOTAL).sum()
    )
    sides = peer.minos("x1").merrors["x1"]
    ends = np.array(fit.confidence("b")["b"].profile) - fit.values["b"]
    assert ends == pytest.approx([sides.lower, sides.upper], rel=0.01)


def test_single_trials_give_the_fit_of_their_totals(agrees):
    dead = np.concatenate([np.arange(n) < k for k, n in zip(DEAD, TOTAL, strict=True)])
    whole = merlin.fit(LOGISTIC, DATA, [-3, 1], loss="binomial", trials=TOTAL)
    single = merlin.fit(LOGISTIC, {"dose": np.repeat(DOSE, TOTAL), "dead": dead}, loss="binomial")
    agrees(single, list(whole.values.values()), list(whole.errors.values()))
    assert single.warnings == ()


def test_one_probability_has_the_textbook_error_and_empty_rows_are_left_out(agrees):
    fit = merlin.fit("k = p", {"k": [3, 0, 9], "n": [10, 0, 30]}, trials="n")
    agrees(fit, [0.3], [np.sqrt(0.3 * 0.7 / 40)])
    assert fit.rows == 2


@pytest.mark.parametrize(
    ("model", "dead", "words"),
    [
        (LOGISTIC, TOTAL * (DOSE > 4), "separates successes from failures"),
        ("dead = p", DEAD, "scatter more than independent trials"),
        ("dead = a + b*dose", DEAD, "reaches 0 or 1"),
    ],
)
def test_fits_that_cannot_be_trusted_say_so(model, dead, words):
    fit = merlin.fit(model, DATA | {"dead": dead}, trials="total")
    assert any(words in warning for warning in fit.warnings)


def test_groups_the_command_line_and_a_saved_session(fit_command, restored):
    found = fit_command(
        "doses.csv", LOGISTIC, "a=0", "b=0", "--loss", "binomial", "--trials", "total"
    )
    assert (found["loss"], found["scaled"]) == ("binomial", False)
    again = restored(f"data doses.csv loss binomial trials total; model {LOGISTIC}")
    assert again["chisq"] == pytest.approx(found["chisq"])
    wells = {"dose": DOSE, "total": TOTAL, "A": DEAD, "B": TOTAL - DEAD}
    fits = merlin.fit("y = logistic(a + b*dose)", wells, [0, 0], trials="total", by="columns")
    assert list(fits) == ["A", "B"]
    assert fits["A"].values["b"] == pytest.approx(-fits["B"].values["b"])


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({}, {"loss": "binomial"}, "row 2.*give the number of trials"),
        ({"dead": DEAD + 1}, {"trials": "total"}, "row 9.*dead is 19, but total is less"),
        ({"dead": DEAD / TOTAL}, {"trials": "total"}, r"write dead\*total"),
        ({"dead": -DEAD}, {"trials": "total"}, "cannot be negative"),
        ({}, {"trials": 30.5}, "must be whole"),
        ({}, {"trials": "total", "sigma": 1}, "give no sigma"),
        ({}, {"trials": "total", "loss": "poisson"}, "belong to the binomial loss"),
    ],
)
def test_refusals(changes, options, words):
    with pytest.raises(merlin.MerlinError, match=words):
        merlin.fit(LOGISTIC, DATA | changes, **options)
