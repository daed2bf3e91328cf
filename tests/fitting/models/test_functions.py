"""Python functions as models, and a model that the package does not know."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import merlin
from merlin.fitting.models.draft import Draft, Response
from merlin.fitting.models.model import Model

T = np.linspace(0, 10, 41)
NOISE = np.random.default_rng(0).normal(size=(3, 41))


def running_total(t, rate=1.0, k=0.1):
    return np.cumsum(rate * np.exp(-k * t))


TOTAL = running_total(T, 2, 0.3) + 0.01 * NOISE[0]


@pytest.mark.parametrize(
    "options",
    [{"range": (3, 8)}, {"exclude": (0, 2)}, {"where": "t > 4"}, {"where": T % 1 == 0}, {}],
)
def test_rows_that_are_left_out_are_still_predicted(options):
    y = TOTAL if options else np.where(T < 2, np.nan, TOTAL)
    fit = merlin.fit(running_total, {"t": T, "y": y}, **options)
    assert fit.rows < 41
    assert fit.values == pytest.approx({"rate": 2, "k": 0.3}, rel=0.01)


def test_a_group_gets_all_its_own_rows_and_no_others(folder):
    data = {"t": np.repeat(T, 2), "y": np.c_[TOTAL, 2 * TOTAL].ravel(), "g": ["a", "b"] * 41}
    fits = merlin.fit(running_total, data, by="g", where="t > 4")
    assert [fit.values["rate"] for fit in fits.values()] == pytest.approx([2, 4], rel=0.01)
    fits["b"].export(residuals="r.csv")
    assert np.abs(np.loadtxt("r.csv", delimiter=",", skiprows=1)[:, -1]).max() < 0.1
    assert np.std(fits["a"].bootstrap(20, resample="rows").draws["rate"]) < 0.02


def test_rows_that_a_function_cannot_take_may_be_left_out():
    def logarithm(x, a=1.0):
        return [a * math.log(one) for one in x]

    fit = merlin.fit(logarithm, (T, 3 * np.log(np.maximum(T, 0.1))), range=(1, None))
    assert fit.values["a"] == pytest.approx(3)

    def solved(t, k=1.0):
        return integrate.odeint(lambda y, _: -k * y, 1.0, t)[:, 0]

    data = {"t": np.tile(T, 2), "y": np.exp(-0.5 * np.tile(T, 2)), "run": np.repeat([1, 2], 41)}
    with pytest.warns(UserWarning, match="fails on all the rows"):
        assert merlin.fit(solved, data, where="run == 2").values["k"] == pytest.approx(0.5)


def test_the_forms_of_curve_fit():
    x = np.array([T, np.cos(T)])
    y = 2 * x[0] + 3 * x[1]
    for model, given in (
        (lambda x, *p: p[0] * x[0] + p[1] * x[1], x),
        (lambda x, a, b: a * x[0] + b * x[1], (x[0], x[1])),
        (lambda x, a, b: a * x[:, 0] + b * x[:, 1], x.T),
    ):
        fit = merlin.fit(model, (given, y), [1, 1])
        assert [*fit.values.values()] == pytest.approx([2, 3])
        assert fit.predict(given) == pytest.approx(y)
    fit = merlin.fit(lambda x, *p: np.polyval(p, x), (T, 1 + T**2), np.ones(3))
    assert fit.values == pytest.approx({"p0": 1, "p1": 0, "p2": 1}, abs=1e-7)
    with pytest.raises(merlin.MerlinError, match="give starts"):
        merlin.fit(lambda x, *p: p[0] * x, (T, T))


def line(x, a, b):
    return a + b * x


def peak(x, a, m, w):
    return a * np.exp(-(((x - m) / w) ** 2))


U = T - 5


@pytest.mark.parametrize(
    ("function", "formula", "x", "y", "start"),
    [
        (line, "a + b*x", U, 1 + 0.01 * U**2, [2, 1]),
        (line, "a + b*x", 1e9 * U, 1 + 0.01 * U**2, [2, 1e-9]),
        (line, "a + b*x", 1e-9 * U, 1e-30 * (1 + 0.01 * U**2), [2e-30, 1e-21]),
        (peak, "a*exp(-((x - m)/w)^2)", 1.7e9 + U, peak(U, 1, 0, 2) + NOISE[0] / 50, [1, 1.7e9, 2]),
    ],
    ids=["a slope of zero", "large x", "small x and y", "a peak far from the origin"],
)
def test_the_band_of_a_function_is_that_of_its_formula(function, formula, x, y, start):
    ours, exact = (merlin.fit(one, (x, y), start, method="leve") for one in (function, formula))
    errors = (fit.predict(x[::5], errors=True)[1] for fit in (ours, exact))
    np.testing.assert_allclose(*errors, rtol=1e-3)


def reaction(t, a=1.0, k=1.0):
    return a * np.exp(-k * t), a - a * np.exp(-k * t)


A, B = reaction(T, 5, 0.4) + 0.05 * NOISE[:2]
FORMULAS = "A = a*exp(-k*t); B = a - a*exp(-k*t)"


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (reaction, {"t": T, "A": A, "B": B}),
        (reaction, (T, np.c_[A, B])),
        (lambda t, a, k: np.transpose(reaction(t, a, k)), (T, [A, B])),
        (
            lambda t, a=1, k=1: dict(zip("AB", reaction(t, a, k), strict=True)) | {"unseen": t},
            {"B": B, "t": T, "other": T, "A": A},
        ),
    ],
)
def test_several_responses(model, data):
    expected = merlin.fit(FORMULAS, {"t": T, "A": A, "B": B}, {"a": 5, "k": 0.4})
    fit = merlin.fit(model, data)
    assert fit.values == pytest.approx(expected.values, rel=1e-6)
    assert fit.errors == pytest.approx(expected.errors, rel=1e-4)
    assert fit.predict(2.0, dataset=1) == pytest.approx(expected.predict(2.0, dataset=1))


@pytest.mark.parametrize("model", [FORMULAS, reaction])
@pytest.mark.parametrize("shared", [None, "k"])
def test_several_responses_by_group(model, shared, folder):
    gaps = np.where(T == 1, np.nan, B)
    data = {"t": np.tile(T, 2), "A": np.r_[A, 2 * A], "B": np.r_[gaps, 2 * B]}
    data["g"] = np.repeat(["x", "y"], 41)
    start = None if shared else {"a": 7, "k": 0.5}
    fits = merlin.fit(model, data, start, by="g", shared=shared, sigma=["0.05", "0.1"])
    assert [fit.values["a"] for fit in fits.values()] == pytest.approx([5, 10], rel=0.01)
    assert [fit.rows for fit in fits.values()] == [81, 82]
    assert len(fits["y"].residuals) == 82
    assert fits["y"].predict(10.0, dataset=1) == pytest.approx(9.8, abs=0.1)
    fits.plot(panels=True)
    assert "A (column 2)" in str(fits)


EVENTS = np.r_[np.random.default_rng(1).normal(91, 2, 300), np.linspace(80, 100, 100)]


@pytest.mark.parametrize("options", [{}, {"bins": 20, "start": {"m": 90, "s": 3, "p": 0.5}}])
def test_a_function_as_a_density(options):
    def peak(mass, m, s, p):
        return p * stats.norm._pdf((mass - m) / s) / abs(s) + (1 - p) / 20

    formula = "mass ~ p*gaussian(mass, m, s) + (1 - p)/20"
    started = options | {"start": {"m": 90, "s": 3, "p": 0.5}}
    expected = merlin.fit(formula, {"mass": EVENTS}, range=(80, 100), **started)
    fit = merlin.fit(peak, EVENTS, density=True, range=(80, 100), **options)
    assert fit.success
    assert fit.values == pytest.approx(expected.values, rel=1e-4)
    assert fit.errors == pytest.approx(expected.errors, rel=1e-2)
    assert fit.predict(91.0) == pytest.approx(expected.predict(91.0), rel=1e-4)


class Doses(Model, Draft):
    """What is left of the amounts that were given so far."""

    parameters, columns, optional = ("k",), ("t", "amt"), frozenset({"amt"})
    fitted, names = ("y",), ("t", "amt", "k")

    def value(self, x, columns):
        t, amounts = columns
        return np.tril(np.exp(-x[0] * np.subtract.outer(t, t))) @ np.nan_to_num(amounts)

    def responses(self, scope):
        return [Response("doses", self, scope.naming.resolve(self.columns))]


def test_a_new_model_is_one_class(folder):
    amounts = np.where(T % 4 == 0, 10, np.nan)
    y = Doses().value([0.5], (T, amounts)) * (1 + 0.02 * NOISE[0])
    y = np.where(T % 4 == 0, np.nan, y)
    data = {"t": np.tile(T, 2), "amt": np.tile(amounts, 2), "y": np.tile(y, 2)}
    fits = merlin.fit(Doses(), data | {"g": np.repeat([1, 2], 41)}, by="g", sigma="cv*fit()")
    assert fits[1].values == pytest.approx({"k": 0.5, "cv": 0.02}, rel=0.25)
    for low, high in (
        fits[2].confidence("k", level=0.99)["k"].profile,
        fits[1].bootstrap(10, level=0.8)["k"],
    ):
        assert 0.49 < low < high < 0.51
    fits.report("r.html")
    assert "<img" in (folder / "r.html").read_text("utf-8")
