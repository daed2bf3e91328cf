"""Fits with no start, or a bad one, reach the values from which their data were made."""

import numpy as np
import pytest

import merlin
from merlin.objectives.formula.expression import Expression
from merlin.objectives.formula.syntax import parse


def made_up(model, x, truth, noise=1e-3):
    y = Expression(parse(model), list(truth), ["x"]).value(list(truth.values()), [x])
    return x, y + np.random.default_rng(0).normal(0, noise * np.ptp(y), len(x))


@pytest.mark.parametrize(
    ("model", "span", "values"),
    [
        ("a*exp(-x/s) + b*exp(-x/t)", (0, 50), [5, 1.5, 2, 15]),
        ("a*exp(-x/t)*cos(w*x + p) + c", (0, 20), [3, 7, 4.2, 0.7, 1]),
        ("a*gaussian(x, m, s) + b*gaussian(x, n, t)", (0, 100), [50, 20, 3, 80, 45, 5]),
        ("c - a*lorentzian(x, m, g)", (2.86e9, 2.88e9), [1, 3e5, 2.871e9, 1e6]),
        ("k/(1 + exp(-r*(x - m)))", (1900, 2020), [8e9, 0.08, 1975]),
        ("a*(x - x0)^b", (3, 20), [2, 2.2, 0.6]),
        ("a + b*max(x - k, 0)", (0, 10), [1, 2, 6.2]),
        ("a*sin(2*pi*f*x + p)", (0, 1e-3), [2e-6, 37e3, 1]),
        ("a*cos(2*pi*x/T + p*pi/180) + c", (0, 1e7), [2, 1.3e6, 40, 1]),
    ],
)
def test_no_start_is_needed(model, span, values):
    truth = dict(zip([n for n in parse(model).places if n != "x"], values, strict=True))
    fit = merlin.fit(model, made_up(model, np.linspace(*span, 300), truth))
    assert fit.success
    assert fit.values == pytest.approx(truth, rel=0.01, abs=0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("model", "w"), [("a*sin(x/w) + b*cos(x/w)", 0.9), ("a*sin(2*pi*w*x) - b*cos(2*pi*w*x)", 0.17)]
)
def test_a_wave_on_even_rows_is_no_alias_and_no_mirror_image(model, w, seed):
    data = made_up(model, np.arange(30.0), {"a": -2, "b": 1, "w": w}, noise=0.05)
    assert merlin.fit(model, data, seed=seed).values["w"] == pytest.approx(w, rel=0.02)


def test_uneven_rows_can_resolve_a_wave_faster_than_their_spacing():
    x = np.sort(np.random.default_rng(0).uniform(0, 30, 40))
    data = made_up("a*sin(w*x)", x, {"a": 2, "w": 9})
    assert merlin.fit("a*sin(w*x)", data, bounds={"w": (8, 10)}).values["w"] == pytest.approx(
        9, rel=1e-3
    )


def test_a_start_on_a_plateau_gets_another_try():
    model = "a*(1 - exp(-k*x))"
    data = made_up(model, np.arange(1.0, 11), {"a": 200, "k": 0.5})
    fit = merlin.fit(model, data, {"a": 1, "k": 500})
    assert fit.success
    assert fit.values == pytest.approx({"a": 200, "k": 0.5}, rel=0.01)
    assert merlin.fit(model, data, {"a": 1, "k": 500}, method="leve").chisq > 100 * fit.chisq
    assert fit.notes


@pytest.mark.parametrize(("m", "n"), [(300, 400), (400, 300)])
def test_another_try_keeps_like_terms_in_the_order_of_their_starts(m, n):
    model = "a*exp(-(x - m)^2) + b*exp(-(x - n)^2)"
    data = made_up(model, np.linspace(0, 10, 50), {"a": 1, "m": 3, "b": 2, "n": 7})
    fit = merlin.fit(model, data, {"a": 1, "m": m, "b": 1, "n": n})
    assert [round(fit.values[name]) for name in "mn"] == ([3, 7] if m < n else [7, 3])


def test_a_start_picks_one_peak_of_two_and_the_other_is_mentioned():
    x = np.linspace(0, 100, 200)
    data = made_up("gaussian(x, 20, 3) + b*gaussian(x, 70, 3)", x, {"b": 2})
    fit = merlin.fit("a*gaussian(x, m, s)", data, {"a": 1, "m": 22, "s": 2})
    assert fit.values["m"] == pytest.approx(20, abs=0.1)
    assert "a lower minimum" in " ".join(fit.warnings)


def test_the_search_repeats_itself(decay):
    first, second = (merlin.fit("counts = a*exp(-t/tau) + c", decay) for _ in range(2))
    assert first.as_dict() == second.as_dict()


@pytest.mark.parametrize(("shape", "height"), [("gaussian", 1), ("lorentzian", -0.008)])
def test_lines_narrower_than_the_rows_searched_are_all_found(shape, height):
    model = "c + " + " + ".join(f"a{k}*{shape}(x, m{k}, s)" for k in (1, 2, 3))
    truth = {"c": 20, "s": 1.1, "m1": 804.3, "m2": 2210.6, "m3": 3377.0}
    truth |= {"a1": 2000 * height, "a2": 1500 * height, "a3": 600 * height}
    fit = merlin.fit(model, made_up(model, np.arange(4096.0), truth, noise=0.006))
    assert fit.success
    assert fit.values == pytest.approx(truth, rel=0.05)


def test_peaks_whose_positions_are_formulas_are_found():
    model = (
        "c + A*lorentzian(x, 360/pi*asin(0.77*sqrt(3)/a), g)"
        " + B*lorentzian(x, 360/pi*asin(0.77*2/a), g) + C*lorentzian(x, 360/pi*asin(0.77/d), g)"
    )
    truth = {"c": 15, "A": 400, "a": 3.615, "g": 0.2, "B": 150, "C": 90, "d": 2.46}
    fit = merlin.fit(model, made_up(model, np.linspace(30, 60, 300), truth))
    assert fit.values == pytest.approx(truth, rel=0.01)


def test_a_power_law_with_a_narrow_domain_needs_no_start():
    model = "c + (d + (n - 1)*x/f)^(1/(1 - n))"
    x, y = made_up(model, np.linspace(0, 2000, 50), {"c": 290, "d": 0.25, "n": 1.3, "f": 4e3}, 1e-4)
    assert merlin.fit(model, (x, y)).values["n"] == pytest.approx(1.3, rel=0.01)


@pytest.mark.parametrize("model", ["a + b*step(x - u)", "x < u ? a : a + b"])
def test_a_step_lies_between_two_rows(model):
    x = np.arange(30) / 2
    fit = merlin.fit(model, made_up(model, x, {"a": 1, "b": 2, "u": 6.1}, noise=0.03))
    assert (fit.success, fit.warnings, fit.dof) == (True, (), 27)
    assert fit.steps["u"] == pytest.approx((6, 6.5))
    assert (fit.values["u"], fit.errors["u"]) == pytest.approx((6.25, 0.25))
    assert "between 6 and 6.5" in str(fit)


@pytest.mark.parametrize("tied", [False, True])
def test_an_onset_lies_between_two_rows_and_the_height_shares_its_doubt(tied):
    model, x = "b*step(x - u)*exp(-(x - u)/t)", np.arange(40) / 2
    data = made_up(model, x, {"b": 2, "u": 6.25, "t": 4}, noise=1e-4)
    written, ties = (model.replace("(x - u)*", "(x - v)*"), {"v": "u"}) if tied else (model, None)
    fit = merlin.fit(written, data, {"b": 1, "u": 6.1, "t": 3}, ties=ties)
    assert fit.success
    assert fit.steps["u"] == pytest.approx((6, 6.5))
    assert (fit.values["b"], fit.errors["b"]) == pytest.approx((2, 2 * 0.25 / 4), rel=0.01)
    assert fit.predict(8.0, errors=True)[1] < 1e-3


def test_an_interrupt_while_the_errors_are_found_costs_only_them():
    x, y = made_up("a*exp(-x/t)", np.linspace(0, 9, 30), {"a": 3, "t": 2})
    calls, last = [], None

    def model(x, a=2.0, t=3.0):
        calls.append(a)
        if len(calls) == last:
            raise KeyboardInterrupt
        return a * np.exp(-x / t)

    whole = merlin.fit(model, (x, y))
    last = 2 * len(calls) - 2
    fit = merlin.fit(model, (x, y))
    assert (fit.status, fit.values, len(calls)) == ("interrupted", whole.values, last)
    assert fit.errors == {"a": None, "t": None}
    assert "no errors were found" in str(fit)
    with pytest.raises(merlin.MerlinError, match="interrupted"):
        fit.confidence()


def test_an_interrupted_search_keeps_its_best_fit():
    x, y = made_up("a*exp(-x/t)", np.linspace(0, 9, 30), {"a": 3, "t": 2})
    sums = []

    def model(x, a, t):
        curve = a * np.exp(-x / t)
        sums.append(np.sum((curve - y) ** 2))
        if len(sums) == 900:
            raise KeyboardInterrupt
        return curve

    fit = merlin.fit(model, (x, y))
    assert (fit.success, fit.status) == (False, "interrupted")
    assert fit.chisq < 0.01 * y @ y
