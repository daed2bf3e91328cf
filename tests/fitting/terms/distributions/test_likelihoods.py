"""Distributions against iminuit and SciPy, whose densities are normalized in closed form."""

import math

import numpy as np
import pytest
from scipy import special, stats

import merlin

cost = pytest.importorskip("iminuit.cost")

RANDOM = np.random.default_rng(3)
MASS = np.r_[RANDOM.normal(5, 0.3, 200), RANDOM.exponential(4, 1000)]
KEPT = MASS[(MASS >= 2) & (MASS <= 9)]
FRACTION = "mass ~ p*gaussian(mass, m, s) + (1-p)*k*exp(-k*mass)"
YIELDS = "mass ~ ns*gaussian(mass, m, s) + nb*exponential(mass, tau)"


def yields(kind, x, ns, m, s, nb, tau):
    x = np.asarray(x, float)
    if kind == "cdf":
        return ns * special.ndtr((x - m) / s) - nb * np.expm1(-x / tau)
    peak = np.exp(-(((x - m) / s) ** 2) / 2) / (s * math.sqrt(2 * math.pi))
    return ns * peak + nb * np.exp(-x / tau) / tau


def fraction(kind, x, p, m, s, k):
    return yields(kind, x, p, m, s, 1 - p, 1 / k)


def area(model, ends, p):
    return np.diff(model("cdf", ends, *p))[::2].sum()


@pytest.mark.parametrize(
    ("options", "ends"),
    [({"range": "0:"}, [0, math.inf]), ({"range": (2, 9), "exclude": "6:7"}, [2, 6, 7, 9])],
)
def test_an_unbinned_fit_agrees_with_iminuit(agrees, minuit, options, ends):
    kept = MASS[np.searchsorted(ends, MASS) % 2 == 1]
    peer = minuit(
        lambda p: -2 * np.log(fraction("pdf", kept, *p) / area(fraction, ends, p)).sum(),
        [0.2, 5, 0.3, 0.25],
    )
    start = [0.2, 5, 0.3, 0.25] if "exclude" not in options else None  # one search is enough
    fit = merlin.fit(FRACTION, {"mass": MASS}, start, **options)
    agrees(fit, peer.values, peer.errors)
    assert (fit.chisq, fit.aic) == pytest.approx((peer.fval, peer.fval + 8), rel=1e-10)
    assert (fit.rows, fit.reduced_chisq, fit.warnings) == (len(kept), None, ())
    sides = peer.minos("x2").merrors["x2"]
    profile = np.array(fit.confidence("s")["s"].profile) - fit.values["s"]
    assert profile == pytest.approx([sides.lower, sides.upper], rel=0.01)
    heights = fraction("pdf", 5.0, *peer.values) / area(fraction, ends, peer.values)
    assert fit.predict([5.0, -1.0]) == pytest.approx([heights, 0], rel=1e-5)


def test_an_extended_fit_agrees_with_iminuit(agrees, minuit):
    def model(x, ns, m, s, nb, tau):
        return area(yields, [2, 9], (ns, m, s, nb, tau)), yields("pdf", x, ns, m, s, nb, tau)

    theirs = cost.ExtendedUnbinnedNLL(KEPT, model)
    peer = minuit(lambda p: theirs(*p), [200, 5, 0.3, 1000, 4])
    fit = merlin.fit(YIELDS, {"mass": MASS}, [200, 5, 0.3, 1000, 4], range=(2, 9), extended=True)
    agrees(fit, peer.values, peer.errors)
    assert fit.chisq == pytest.approx(peer.fval, rel=1e-10)
    peak, background = fit.distributions[0]["components"]
    assert peak["value"] + background["value"] == pytest.approx(len(KEPT))
    assert (peak["value"], peak["error"]) == pytest.approx((fit.values["ns"], fit.errors["ns"]))


@pytest.mark.parametrize("extended", [False, True])
def test_a_binned_fit_agrees_with_iminuit(agrees, minuit, extended):
    counts, edges = np.histogram(KEPT, 20, (2, 9))
    if extended:
        theirs = cost.ExtendedBinnedNLL(counts, edges, lambda x, *p: yields("cdf", x, *p))
    else:
        theirs = cost.BinnedNLL(
            counts, edges, lambda x, *p: fraction("cdf", x, *p) / area(fraction, [2, 9], p)
        )
    peer = minuit(lambda p: theirs(*p), [200, 5, 0.3, 1000, 4] if extended else [0.2, 5, 0.3, 0.2])
    options = {"bins": edges} if extended else {"bins": 20, "range": (2, 9)}
    start = None if extended else [0.2, 5, 0.3, 0.2]  # one search is enough
    fit = merlin.fit(
        YIELDS if extended else FRACTION, {"mass": MASS}, start, extended=extended, **options
    )
    agrees(fit, peer.values, peer.errors)
    assert (fit.chisq, fit.dof) == pytest.approx((peer.fval, 15))
    expected = theirs.prediction(peer.values)
    assert fit.residuals == pytest.approx(counts - expected, abs=1e-3)
    assert fit.p_value == pytest.approx(stats.chisquare(counts, expected, 4)[1], rel=1e-3)


@pytest.mark.parametrize(
    ("density", "peer", "truth"),
    [
        ("exponential(x, a)", lambda a: (stats.expon, 0, a), [3e-9]),
        ("lognormal(x, a, b)", lambda a, b: (stats.lognorm, b, 0, math.exp(a)), [20, 2]),
        ("weibull(x, a, b)", lambda a, b: (stats.weibull_min, a, 0, b), [0.6, 4e5]),
        ("gamma(x, a, b)", lambda a, b: (stats.gamma, a, 0, b), [0.3, 2]),
        ("student(x, a, b, c)", lambda a, b, c: (stats.t, c, a, b), [-70, 2, 1.5]),
        ("crystalball(x, a, b, c, d)", lambda *p: (stats.crystalball, *p[2:], *p[:2]),
         [9, 2, 1, 3]),
        ("1/(1 + ((x - a)/b)^2)", lambda *p: (stats.cauchy, *p), [1e4, 0.1]),
        ("exp(-(x - a)/b - exp(-(x - a)/b))", lambda *p: (stats.gumbel_r, *p), [5, 2]),
    ],
)  # fmt: skip
def test_each_density_agrees_with_that_of_scipy(agrees, minuit, density, peer, truth):
    family, *arguments = peer(*truth)
    x = family.rvs(*arguments, size=300, random_state=1)
    theirs = minuit(lambda p: -2 * family.logpdf(x, *peer(*p)[1:]).sum(), truth)
    agrees(merlin.fit(f"x ~ {density}", x), theirs.values, theirs.errors)


@pytest.mark.parametrize(
    "x",
    [
        RANDOM.normal(1.7e9, 1, 100),
        np.round(RANDOM.normal(0, 3, 100)),
        np.r_[RANDOM.normal(0, 1, 3000), 1e4],  # whose density underflows
        RANDOM.normal(2, 1e-3, 30_000),  # which are condensed
    ],
    ids=["far", "ties", "outlier", "many"],
)
def test_a_gaussian_has_the_mean_and_spread_of_the_sample(x):
    fit, error = merlin.fit("x ~ exp(-(x - m)^2/(2*s^2))", x), x.std() / math.sqrt(len(x))
    assert fit.success
    assert list(fit.values.values()) == pytest.approx([x.mean(), x.std()], rel=0, abs=1e-3 * error)
    assert list(fit.errors.values()) == pytest.approx([error, error / math.sqrt(2)], rel=1e-3)
    assert any("x = 10000 lies further out" in w for w in fit.warnings) == (x.max() == 1e4)


def test_a_kink_has_the_errors_of_the_fisher_information():
    x = stats.laplace(3, 2).rvs(201, random_state=1)
    fit, (median, scale) = merlin.fit("x ~ exp(-abs(x - m)/b)", x), stats.laplace.fit(x)
    assert list(fit.values.values()) == pytest.approx([median, scale], rel=1e-5)
    assert list(fit.errors.values()) == pytest.approx([scale / math.sqrt(201)] * 2, rel=0.01)


def test_an_edge_rests_on_the_first_event():
    x = stats.expon(7, 2).rvs(100, random_state=1)
    fit = merlin.fit("x ~ step(x - x0)*exp(-x/tau)", x)
    assert fit.success
    assert list(fit.values.values()) == pytest.approx(stats.expon.fit(x), rel=1e-6)
    low, high = fit.confidence("x0")["x0"].profile
    assert high - low == pytest.approx(fit.values["tau"] / 200, rel=0.02)


def test_a_formula_that_is_negative_throughout_is_still_a_density():
    x = 100 + 10 * np.sqrt(np.random.default_rng(1).uniform(0.2, 1, 300))
    ends = (x.min(), x.max())
    fit, centred = (merlin.fit(f"x ~ 1 + a*{u}", x, range=ends) for u in ("x", "(x - 107)"))
    assert fit.values["a"] < 0
    assert fit.chisq == pytest.approx(centred.chisq)
