"""`interp`, `convolve`, `spline` and `sum`. All the data are made up."""

import pickle

import numpy as np
import pytest
from scipy.interpolate import BSpline

import merlin

X = np.linspace(0, 10, 81)
NOISE = 0.01 * np.random.default_rng(0).normal(size=len(X))
PULSE = np.exp(-(((X - 2) / 0.5) ** 2))


def agree(formula, function, data, start, **options):
    """The function has no exact derivatives, so the errors check those of the formula."""
    fit, plain = merlin.fit(formula, data, **options), merlin.fit(function, data, start, **options)
    assert fit.success
    assert fit.values == pytest.approx(plain.values, rel=1e-5)
    assert fit.errors == pytest.approx(plain.errors, rel=1e-3)
    return fit


def test_interp_shifts_a_measured_curve():
    def shifted(x, a, s):
        return a * np.interp(x - s, X, PULSE)

    data = {"x": X, "ref": PULSE, "y": shifted(X, 3, 0.83) + NOISE}
    fit = agree("y = a*interp(x - s, x, ref)", shifted, data, {"a": 3, "s": 0.8}, range=(1, 6))
    assert fit.predict(2.9) == pytest.approx(shifted(2.9, **fit.values))


def test_a_curve_may_have_more_rows_than_the_data_or_fewer():
    x = np.where(np.arange(81) < 20, 4 * X + 0.01, np.nan)
    known = np.where(np.arange(81) % 2, np.nan, PULSE)
    data = {"x": x, "y": 2 * np.interp(x, X[::2], PULSE[::2]), "u": X[::-1], "v": known[::-1]}
    with pytest.warns(UserWarning, match="only 20 rows"):
        fit = merlin.fit("y = a*interp(x, u, v)", data)
    assert (fit.rows, fit.values["a"]) == (20, pytest.approx(2))


def test_each_of_many_groups_has_its_own_curve():
    x, scale = np.tile(X[::4], 60), np.repeat(np.arange(1.0, 61), 21)
    curve = np.sin(x + scale)
    data = {"x": x, "g": scale, "ref": curve, "y": scale * curve + 2}
    fits = merlin.fit("y = a*interp(x, x, ref) + c", data, {"a": 1, "c": 1}, by="g", shared=["c"])
    assert fits[47].values == pytest.approx({"a": 47, "c": 2})


def test_convolve_is_causal_and_takes_the_rows_outside_the_range():
    def blurred(x, w, a, tau):
        kernel = np.exp(-(((x - 2) / w) ** 2))
        return np.convolve(kernel / kernel.sum(), a * np.exp(-x / tau))[: len(x)]

    data = {"x": X, "y": blurred(X, 0.5, 4, 1.5) + NOISE}
    formula = "y = convolve(exp(-((x - 2)/w)^2), a*exp(-x/tau))"
    fit = agree(formula, blurred, data, {"w": 0.5, "a": 4, "tau": 1.5}, range=(1.5, 9))
    x = np.array(list(fit.values.values()))
    assert pickle.loads(pickle.dumps(fit._misfit)).objective(x) == pytest.approx(fit.chisq)


def test_a_spline_spans_the_rows_that_are_fitted_and_is_folded_away():
    y, used = np.sin(X / 2) + 3 * PULSE + NOISE, X <= 8
    fit = merlin.fit("y = a*ref + spline(x, 7)", {"x": X, "ref": PULSE, "y": y}, range="x=0:8")
    basis = BSpline.design_matrix(X[used], np.r_[0, 0, 0, 0:9:2, 8, 8, 8], 3).toarray()
    values, chisq, *_ = np.linalg.lstsq(np.c_[PULSE[used], basis], y[used])
    assert (fit.values["a"], fit.chisq) == pytest.approx((values[0], chisq[0]))
    assert (len(fit.values), fit.dof) == (8, used.sum() - 8)
    assert "spline_y_1" not in str(fit)
    assert "7 spline coefficients" in str(fit)


def test_each_spline_has_coefficients_of_its_own():
    data = {"x": X, "z": np.cos(3 * X), "u": X**2 + np.cos(3 * X) * X, "v": X**3}
    fit = merlin.fit("u = spline(x, 4) + z*spline(x, 5); v = spline(x, 4)", data)
    assert len(fit.values) == 13
    assert fit.chisq < 1e-15


@pytest.mark.parametrize(
    ("short", "long", "define"),
    [
        ("sum(i = 0:2, c_i*x^i)", "c_0*x^0 + c_1*x + c_2*x^2", None),
        ("2 - sum(k = -1:0, c_k*(x + 1)^k)/3", "2 - (c_m1/(x + 1) + c_0)/3", None),
        ("sum(i = 1:2, sum(j = 1:i, c_i_j*x^(i + j)))", "c_1_1*x^2 + c_2_1*x^3 + c_2_2*x^4", None),
        ("sum(i = 1:n, wave)", "a_1*sin(x) + a_2*sin(2*x)", "n = 2; wave = a_i*sin(i*x)"),
        ("sum(i = 1:2, a_i if x > 3*i else 0)", "a_1*(x > 3) + a_2*(x > 6)", None),
    ],
)
def test_a_sum_is_its_terms(short, long, define):
    data = {"x": X, "y": np.sqrt(X)}
    fit = merlin.fit(f"y = {short}", data, define=define)
    assert fit.values == pytest.approx(merlin.fit(f"y = {long}", data).values)


def test_a_sum_serves_in_constraints_and_derived_quantities():
    options = {"constraints": ["sum(i = 0:1, c_i) = 1"], "derived": {"s": "sum(i = 0:1, 2*c_i)"}}
    fit = merlin.fit("y = c_0 + c_1*x", {"x": X, "y": np.sqrt(X)}, **options)
    assert fit.values["s"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("y = convolve(ref, a*exp(-gap/b))", "evenly spaced .* gap goes from 4.875 to 5.125"),
        ("y = convolve(ref, a*exp(-back/b))", "ascending order"),
        ("y = convolve(ref, a*x); y = convolve(holed, a*x)", "x goes from 0.25 to 0.5"),
        ("y = interp(x, x, a*ref)", "must be data, unlike a"),
        ("y = a*interp(x, floor(x), ref)", "several values at 0"),
        ("y = spline(x, 3)", "a count from 4 to 100"),
        ("y = spline(x - a, 5)", "must be data, unlike a"),
        ("y = sum(a*x)", "write a sum as in"),
        ("y = sum(i = 1:n, a_i)", "from one whole number up to another"),
        ("y = sum(i = 1:1e9, a*x)", "more than 10,000 characters"),
        ("x ~ a*interp(x, x, ref)", "only on the right side of a fit's model"),
        ("interp(x, x, ref) = a*x", "only on the right side of a fit's model"),
    ],
)
def test_a_mistake_is_named(model, message):
    data = {"x": X, "y": X, "ref": PULSE, "gap": X + 0.125 * (X >= 5), "back": X[::-1]}
    with pytest.raises(merlin.MerlinError, match=message):
        merlin.fit(model, data | {"holed": np.where(X == 0.375, np.nan, PULSE)})
