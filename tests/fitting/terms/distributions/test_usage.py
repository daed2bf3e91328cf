"""Distributions on the command line and in the shell, by group, drawn, and gone wrong."""

import csv

import numpy as np
import pytest
from scipy import stats

import merlin
from merlin.fitting.job import misfit_for
from merlin.fitting.reading import datasets_of
from merlin.fitting.spec import FitSpec

X = np.random.default_rng(2).normal(5, 2, 200)
GAUSSIAN = "x ~ gaussian(x, m, s)"
YIELDS = "mass ~ ns*gaussian(mass, m, s) + nb*exponential(mass - 4, tau)"


def test_the_command_line_and_a_restored_session_agree(fit_command, restored, folder):
    options = "--range", "4:7", "--extended", "--bins", "30", "--residuals", "bins.csv"
    fit = fit_command("events.csv", YIELDS, *options, "--plot", "fit.svg")
    assert (fit["loss"], fit["goodness"]["dof"]) == ("binned", 25)
    assert fit["distributions"][0]["range"] == [[4, 7]]
    rows = list(csv.DictReader((folder / "bins.csv").read_text().splitlines()))
    assert sum(float(row["fit"]) for row in rows) == pytest.approx(fit["rows"])
    assert sum(float(row["pull"]) ** 2 for row in rows) == pytest.approx(fit["chisq"])
    picture = (folder / "fit.svg").read_text()
    assert all(words in picture for words in ("pull", "events per bin", "ns*gaussian"))
    again = restored(f"data events.csv range 4:7 extended 1 bins 30; model {YIELDS}")
    assert again["chisq"] == pytest.approx(fit["chisq"])


def test_groups_may_share_a_width():
    data = {"x": X + 10 * (np.arange(200) % 2), "g": np.arange(200) % 2}
    fits = merlin.fit(GAUSSIAN, data, by="g", shared=["s"])
    halves = data["x"].reshape(-1, 2)
    assert [fit.values["m"] for fit in fits.values()] == pytest.approx(halves.mean(axis=0))
    assert fits[1].values["s"] == pytest.approx(np.sqrt(halves.var(axis=0).mean()))
    assert fits[0].chisq + fits[1].chisq == pytest.approx(fits.joint.chisq)
    assert merlin.fit(GAUSSIAN, data, by="g")[1].values["s"] == pytest.approx(halves[:, 1].std())


def test_a_tilde_between_other_columns_still_fits_a_curve():
    fit = merlin.fit("y ~ a*x", {"x": [1, 2, 3], "y": [2, 4, 6.1]})
    assert (fit.loss, fit.distributions) == ("squares", ())


def test_simulated_events_follow_the_density():
    spec = FitSpec(range="0:", extended=True)
    misfit = misfit_for(spec, ["x ~ n*gamma(x, k, 2)"], datasets_of(spec, [X]))
    (events,) = misfit.simulated(np.array([5000, 0.7]), np.random.default_rng(1)).terms
    assert abs(len(events.y) - 5000) < 250
    assert stats.kstest(events.y, stats.gamma(0.7, 0, 2).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("x ~ exp(-k*x)", {}, "no finite integral towards -?infinity, so it needs a range"),
        ("x ~ p*gaussian(x, 5, 2) + (1 - p)*exp(-x)", {}, "needs a range"),
        ("x ~ exp(-x^2/99)*(a + sqrt(200 + x - x^2))", {}, "has no value at .* needs a range"),
        ("x ~ exp(-k*x)/abs(x - 5)", {"range": (0, 9)}, "no finite integral near 5"),
        ("x ~ exponential(x - 3, tau)", {}, "not positive at .* rows .* first at x = "),
        ("log(x) ~ gaussian(log(x), m, s)", {}, "must be one column"),
        ("x ~ gaussian(x, m, w)", {}, "w is a column, but a density may use only x"),
        ("w ~ gaussian(w, m, s)", {}, "w is 1 in every row"),
        (GAUSSIAN, {"sigma": 1}, "give no sigma"),
        (GAUSSIAN, {"loss": "poisson"}, "give no loss"),
        (GAUSSIAN, {"scale": True}, "not scaled"),
        (GAUSSIAN, {"bins": 10**9}, "from 2 to 10,000"),
        (GAUSSIAN, {"bins": [3, 2, 1]}, "rising order"),
        ("w = a*x", {"extended": True}, "an option for the distribution"),
        ("w = a*x; " + GAUSSIAN, {}, "cannot have both"),
    ],
)
def test_mistakes_are_named(model, options, words):
    with pytest.raises(merlin.MerlinError, match=words):
        merlin.fit(model, {"x": X, "w": np.ones(200)}, **options)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("x ~ a*gaussian(x, m, s)", {}, "the overall scale (a) has no effect"),
        (GAUSSIAN, {"extended": True}, "expects 1 events, but there are 200"),
        (
            "x ~ exp(-k*x)",
            {"range": (0, 12), "start": [0.1]},
            "the histogram differs from the density",
        ),
        ("x ~ 1 - ((x - 5)/a)^2", {"range": (-20, 30)}, "negative in part of the range"),
    ],
)
def test_doubts_are_named(model, options, words):
    assert any(words in warning for warning in merlin.fit(model, X, **options).warnings)


def test_a_cut_that_is_no_range_is_warned_of():
    with pytest.warns(UserWarning, match="not normalized over that cut"):
        merlin.fit(GAUSSIAN, {"x": X}, where="x > 2")


def test_an_exponential_is_a_special_case_of_a_weibull_density():
    starts = {"exponential(x, t)": [5], "weibull(x, k, s)": [2, 5]}
    fits = [
        merlin.fit(f"x ~ {one}", np.abs(X), start, method="bfgs") for one, start in starts.items()
    ]
    (test,) = merlin.compare_fits(fits).tests
    assert (test.statistic, test.dof) == pytest.approx((fits[0].chisq - fits[1].chisq, 1))


def test_the_bound_of_an_edge_follows_the_data(new_shell, saved):
    shell, name = new_shell(), saved("t\n" + "\n".join(map(str, [1, 2, 3, 5, 9, 17])))
    shell(f"data {name}; model t ~ exponential(t - t0, tau); fit; data exclude :2.5; fit")
    assert shell.session.x == pytest.approx([3, 5.5])


def test_one_column_may_be_a_list_or_a_series():
    import pandas as pd

    for data in X.tolist(), pd.Series(X), pd.Series(X, name="x"):
        assert merlin.fit(GAUSSIAN, data, [5, 2]).values["m"] == pytest.approx(X.mean())


def test_a_lone_column_with_decimal_commas_is_doubted(saved):
    name = saved("5,28\n4,91\n5,12\n6,10\n")
    with pytest.warns(UserWarning, match="give --decimal comma"):
        merlin.fit(GAUSSIAN, name)
    assert merlin.fit(GAUSSIAN, name, decimal="comma").values["m"] == pytest.approx(5.3525)


def test_decimal_commas_that_the_reader_doubts_are_not_doubted_again(saved):
    with pytest.warns(UserWarning, match="--decimal comma") as caught:
        merlin.fit(GAUSSIAN, saved("5,28\n4,91\n5,02\n6,10\n"))
    assert len(caught) == 1
