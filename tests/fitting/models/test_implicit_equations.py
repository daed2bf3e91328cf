"""`solve`, against closed forms. All the data are made up."""

import numpy as np
import pytest

import merlin

X = np.linspace(0.2, 12, 25)
BOUND = "(P + x + K - sqrt((P + x + K)^2 - 4*P*x))/2"


@pytest.mark.parametrize(
    ("system", "formula", "truth"),
    [
        ("solve (P - y)*(x - y) = K*y for y in 0:min(P, x)", BOUND, {"P": 4, "K": 0.7}),
        ("solve G*exp(G/a) = b*x for G; y = G", "a*lambertw(b*x/a)", {"a": 2, "b": 3}),
        ("solve G^3 = -a*x for G; y = G + c", "c - cbrt(a*x)", {"a": 50, "c": 1}),
        (
            "solve H^2 = K*(x - H) for H in 0:; y = -log10(H)",
            "-log10(2*K*x/(K + sqrt(K^2 + 4*K*x)))",
            {"K": 1.8e-14},
        ),
        ("solve a/(y - 0.5) = x for y", "0.5 + a/x", {"a": 30}),
        (
            "solve F + F*L/K = P for F in 0:P; solve L + F*L/K = x for L in 0:x; y = F*L/K",
            BOUND,
            {"P": 4, "K": 0.7},
        ),
        (
            "B = F*L/K; solve F + B = P, L + B = x for F in 0:, L in 0:; y = B",
            BOUND,
            {"P": 4, "K": 0.01},
        ),
        (
            "solve u + v = a*x and u - v = b for u, v; y = u*v",
            "(a^2*x^2 - b^2)/4",
            {"a": 1, "b": 2},
        ),
        ("solve u^3 = x for u; solve y^3 = a*u for y", "cbrt(a*cbrt(x))", {"a": 2}),
    ],
)
def test_values_and_errors_are_those_of_the_closed_form(system, formula, truth):
    exact = merlin.fit(formula, {"x": X, "y": X}, fixed=truth).predict(X)
    data = {"x": X, "y": exact + 0.005 * np.random.default_rng(0).normal(size=len(X))}
    start = dict.fromkeys(truth, 1) if "F*L" in system else None  # which is slow to search
    fit, closed = merlin.fit(system, data, start), merlin.fit(formula, data, truth)
    assert fit.success
    assert not fit.warnings
    assert fit.values == pytest.approx(closed.values, rel=1e-6, abs=0)
    assert fit.errors == pytest.approx(closed.errors, rel=1e-5, abs=0)
    assert fit.predict(3.3) == pytest.approx(closed.predict(3.3))


def test_several_roots_get_a_warning():
    fit = merlin.fit("solve (y - a*x)*(y - 30) = 0 for y in 0:50", {"x": X, "y": 2 * X})
    assert fit.values["a"] == pytest.approx(2)
    assert "for y in 0:50: there are several roots at 25 of the rows" in fit.warnings[0]


def test_no_root_is_named():
    with pytest.raises(merlin.MerlinError, match=r"first at x = 0.2: no root .* `solve y.2 "):
        merlin.fit("solve y^2 + a^2 + x = 0 for y", {"x": X, "y": X})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("solve y = a*x", "write solve LEFT = RIGHT for NAME"),
        ("solve x = a for z; y = z", "has no z to solve for"),
        ("solve y = a*x for y, z", "as many equations as unknowns"),
        ("solve y = a*x for y in 3", "write the range as in 0:1"),
        ("solve y = a*x for y in 3:1", "from low to high"),
        ("solve y = a*x for y in 0:y", "cannot depend on the unknowns"),
        ("solve y = a*x for y; solve y = x for y", "y has two equations"),
    ],
)
def test_a_mistake_is_named(model, message):
    with pytest.raises(merlin.MerlinError, match=message):
        merlin.fit(model, {"x": X, "y": X})


def test_the_new_words_are_still_names():
    data = {"solve": 2 * X + 7, "in": X, "sum": np.ones(len(X))}
    fit = merlin.fit("solve - sum = for*in + spline", data)
    assert fit.values == pytest.approx({"for": 2, "spline": 6})
    fit = merlin.fit("solve G = interp*in + convolve for G; solve = G", data)
    assert fit.values == pytest.approx({"interp": 2, "convolve": 7})


def test_a_response_on_both_sides_is_pointed_to_solve():
    with pytest.warns(UserWarning, match="solve y = ... for y"):
        merlin.fit("y = a*x - b*y^2", {"x": X, "y": np.sqrt(X)})
