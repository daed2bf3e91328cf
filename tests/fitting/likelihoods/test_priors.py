"""Parameters that are known from elsewhere, against iminuit."""

import numpy as np
import pytest

import merlin

DECAY = "counts = a*exp(-t/tau) + c"


def curve(t, a, tau, c):
    return a * np.exp(-t / tau) + c


@pytest.mark.parametrize("model", [DECAY, curve])
@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_a_prior_adds_its_term_and_a_degree_of_freedom(agrees, minuit, decay, model, loss):
    t = decay["t"]
    y = np.random.default_rng(0).poisson(curve(t, 1200, 2.2, 80))
    sigma = np.sqrt(y) if loss == "squares" else None

    def cost(p):
        mean = curve(t, *p)
        terms = (
            2 * (mean - y + y * np.log(y / mean)) if sigma is None else ((mean - y) / sigma) ** 2
        )
        return terms.sum() + ((p[1] - 2.22) / 0.02) ** 2

    peer = minuit(cost, [1200, 2.2, 80])
    start = None if model == DECAY else [1000, 2, 50]
    fit = merlin.fit(
        model, {"t": t, "counts": y}, start, sigma=sigma, loss=loss, priors={"tau": (2.22, 0.02)}
    )
    agrees(fit, peer.values, peer.errors)
    assert (fit.chisq, fit.dof, fit.rows) == (pytest.approx(peer.fval), 38, 40)
    assert fit.priors["tau"]["pull"] == pytest.approx((fit.values["tau"] - 2.22) / 0.02)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_without_sigma_the_scatter_weighs_the_data_whatever_their_unit(minuit, decay, unit):
    t, y = decay["t"], decay["counts"]

    def cost(p):
        return 40 * np.log(np.sum((curve(t, *p) - y) ** 2)) + ((p[1] - 2.3) / 0.05) ** 2

    fit = merlin.fit(DECAY, {"t": t, "counts": y * unit}, priors="tau = 2.3 ± 0.05")
    assert list(fit.values.values()) == pytest.approx(
        np.array(minuit(cost, [120, 2.2, 8]).values) * [unit, 1, unit], rel=1e-5
    )


@pytest.mark.parametrize("sigma", [None, "err"])
def test_a_parameter_that_the_data_cannot_tell_keeps_its_prior(decay, sigma):
    fit = merlin.fit("counts = gain*a*exp(-t/tau) + c", decay, sigma=sigma, priors="gain=2+-0.1")
    assert fit.success
    assert (fit.values["gain"], fit.errors["gain"]) == pytest.approx((2, 0.1))


def test_a_prior_that_cannot_keep_its_weight_gets_a_warning(decay):
    scaled = merlin.fit(DECAY, decay, sigma="err/3", scale=True, priors="c=8+-1")
    assert "scales those of the priors too" in scaled.warnings[0]
    exact = merlin.fit("y = a + b*x", ([1, 2], [2, 3]), priors="a=1.1+-0.1")
    assert "no scatter against which to weigh" in exact.warnings[0]


def test_many_rows_and_ties():
    x = np.linspace(0, 1, 9000)
    y = np.random.default_rng(0).normal(1 + 2 * x, 5)
    fit = merlin.fit(
        "y = a + b*x", (x, y), sigma=5, ties={"b": "2*a"}, priors={"b": "2.2 +/- 0.05"}
    )
    shape = np.r_[(1 + 2 * x) / 5, 2 / 0.05]
    assert fit.values["a"] == pytest.approx(shape @ np.r_[y / 5, 2.2 / 0.05] / (shape @ shape))
    assert fit.errors["a"] == pytest.approx((shape @ shape) ** -0.5)


def test_a_prior_chooses_between_aliases_and_a_wrong_one_is_reported():
    x = np.arange(20.0)
    data = x, np.random.default_rng(0).normal(np.cos(x), 0.1)
    fast = merlin.fit("y = a*cos(w*x)", data, sigma=0.1, priors={"w": (7.3, 0.1)})
    assert (fast.values["w"], fast.warnings) == (pytest.approx(2 * np.pi + 1, abs=0.01), ())
    wrong = merlin.fit("y = a*cos(w*x)", data, sigma=0.1, priors={"a": (1.3, 0.02)})
    assert any("disagree with the prior of a" in warning for warning in wrong.warnings)


@pytest.mark.parametrize("shared", [None, ["c"]])
def test_each_group_has_the_prior(decay, shared):
    data = decay | {"run": np.arange(40) % 2}
    priors = {"tau": (2.0, 0.01), "tau_1": (2.4, 0.01)}
    fits = merlin.fit(
        DECAY, data, sigma="err", start=[120, 2, 8], by="run", shared=shared, priors=priors
    )
    assert [fit.values["tau"] for fit in fits.values()] == pytest.approx([2.0, 2.4], abs=0.01)
    assert [fit.priors["tau"]["value"] for fit in fits.values()] == [2.0, 2.4]


def test_the_shell_lists_keeps_and_removes_them(fit_command, restored, new_shell):
    found = fit_command("decay.csv", DECAY, "--sigma", "err", "--prior", "c=7+-0.2")
    begin = f"data decay.csv; model {DECAY}; prior c = 7 +- 0.2; data decay.csv sigma err"
    assert restored(begin)["chisq"] == pytest.approx(found["chisq"])
    shell = new_shell()
    assert "level = 7 ± 0.2" in shell(f"{begin}; godfather 3 level; prior")
    assert shell.session.run("prior level =; fit")["dof"] == 37
    assert shell.session.run("undo; undo; fit")["dof"] == 38


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"priors": "taw=1+-1"}, "did you mean tau"),
        ({"priors": "tau=1"}, "must be VALUE"),
        ({"priors": "1+-1"}, "write a prior as"),
        ({"priors": {"tau": 2}}, "a pair"),
        ({"priors": {"tau": (2, 0)}}, "to hold a parameter, fix it"),
        ({"priors": ["c=1+-1", "c=2+-1"]}, "two priors"),
        ({"priors": "c=8+-1", "scale": False}, "need a sigma"),
    ],
)
def test_refusals(decay, options, words):
    with pytest.raises(merlin.MerlinError, match=words):
        merlin.fit(DECAY, decay, **options)
