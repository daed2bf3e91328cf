"""Errors that are fitted and readings that are censored, against likelihoods written out here."""

import numpy as np
import pytest
from scipy import stats

import merlin

T = np.linspace(0, 10, 60)
NOISE = np.random.default_rng(3).normal(size=60)
TRUTH = 10 * np.exp(-0.4 * T)
DECAY = "y = a*exp(-k*t)"


def cells(y, low=-np.inf, high=np.inf):
    return [f"<{low}" if v < low else f">{high}" if v > high else repr(v) for v in y.tolist()]


@pytest.mark.parametrize(
    ("sigma", "written", "start"),
    [
        ("hypot(s0, cv*fit())", lambda m, s0, cv: np.hypot(s0, cv * m), [0.1, 0.1]),
        ("s*fit()^p", lambda m, s, p: s * m**p, [0.2, 0.5]),
        ("exp(u + v*t)", lambda m, u, v: np.exp(u + v * T), [0.0, -0.2]),
    ],
)
def test_values_and_errors_are_those_of_the_normal_likelihood(
    sigma, written, start, minuit, agrees
):
    y = TRUTH + np.hypot(0.1, 0.1 * TRUTH) * NOISE

    def cost(p):
        mean = p[0] * np.exp(-p[1] * T)
        return -2 * stats.norm.logpdf(y, mean, written(mean, *p[2:])).sum()

    fit = merlin.fit(DECAY, {"t": T, "y": y}, sigma=sigma)
    found = minuit(cost, [10, 0.4, *start])
    agrees(fit, found.values, found.errors)
    assert fit.chisq == pytest.approx(cost([*fit.values.values()]))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    y = TRUTH + np.hypot(0.1, 0.1 * TRUTH) * NOISE
    plain = merlin.fit(DECAY, {"t": T, "y": y}, [10, 0.4, 0.1, 0.1], sigma="hypot(s0, cv*fit())")
    scaled = merlin.fit(DECAY, {"t": T, "y": unit * y}, sigma="hypot(s0, cv*fit())")
    expected = plain.values | {name: plain.values[name] * unit for name in ("a", "s0")}
    assert scaled.values == pytest.approx(expected, rel=1e-4)


def test_a_part_of_sigma_that_is_not_needed_ends_on_zero():
    y = TRUTH + 0.3 * np.resize([1, -1], 60) * (1 + T / 10)
    fit = merlin.fit(DECAY, {"t": T, "y": y}, sigma="hypot(s0, cv*fit())")
    assert fit.success
    assert (fit.values["cv"], fit.flags) == (0, {"cv": ("margin",)})
    assert fit.values["k"] == pytest.approx(merlin.fit(DECAY, (T, y), columns="t,y").values["k"])
    assert 0 < fit.confidence("cv", level=0.95)["cv"].profile[1] < 0.2


def test_with_a_constant_sigma_the_intervals_of_a_line_are_students():
    data = {"x": T[:8], "y": T[:8] + NOISE[:8]}
    exact = merlin.fit("y = a + b*x", data).confidence("b", level=0.95)["b"]
    fitted = merlin.fit("y = a + b*x", data, sigma="s", parameters="s")
    found = fitted.confidence("b", level=0.95)["b"]
    assert [*found.parabolic, *found.profile] == pytest.approx([*exact.profile] * 2, rel=1e-4)


@pytest.mark.parametrize("sigma", ["eror", "0.1*abs(eror)"])
def test_a_misspelled_column_is_no_parameter(sigma):
    with pytest.raises(merlin.MerlinError, match="did you mean error"):
        merlin.fit(DECAY, {"t": T, "y": TRUTH, "error": 0.1}, sigma=sigma)


def test_errors_in_proportion_to_a_complex_model():
    random, w = np.random.default_rng(0), np.geomspace(0.01, 100, 200)
    z = 5 / (1 + 2j * w)
    z = z + 0.05 * np.abs(z) * (random.normal(size=200) + 1j * random.normal(size=200))
    fit = merlin.fit("z = R/(1 + 1j*w*tau)", {"w": w, "z": z}, sigma="cv*fit()")
    assert fit.success
    for name, truth in {"R": 5, "tau": 2, "cv": 0.05}.items():
        assert abs(fit.values[name] - truth) < 3 * fit.errors[name] < 0.12 * truth


def test_readings_beyond_both_limits_with_sigma_unknown(minuit, agrees):
    y = TRUTH + 0.5 * NOISE

    def cost(p):
        normal = stats.norm(p[0] * np.exp(-p[1] * T), p[2])
        logs = np.select([y < 1, y > 8], [normal.logcdf(1), normal.logsf(8)], normal.logpdf(y))
        return -2 * logs.sum()

    fit = merlin.fit(DECAY, {"t": T, "y": cells(y, 1, 8)}, censored=True)
    found = minuit(cost, [10, 0.4, 0.5])
    agrees(fit, found.values, found.errors)
    assert f"{(y < 1).sum()} below a limit, {(y > 8).sum()} above" in str(fit)
    draws = fit.bootstrap(25, resample="model").draws["k"]
    assert np.std(draws) == pytest.approx(fit.errors["k"], rel=0.35)


@pytest.mark.parametrize("gap", [" ", "    "])
def test_a_blank_may_follow_the_sign_of_a_limit_between_blanks(saved, gap):
    y = TRUTH + 0.5 * NOISE
    rows = [f"{t}{gap}{value if value > 1 else '< 1'}\n" for t, value in zip(T, y, strict=True)]
    found = merlin.fit(DECAY, saved("t y\n" + "".join(rows)), [10, 0.4], censored=True)
    clean = merlin.fit(DECAY, {"t": T, "y": cells(y, 1)}, [10, 0.4], censored=True)
    assert found.values == pytest.approx(clean.values, rel=1e-5)


def test_a_left_side_that_falls_turns_the_limits_round():
    y = TRUTH * np.exp(0.2 * NOISE)
    data = {"t": T, "y": cells(y, 1)}
    rising = merlin.fit("log(y) = u - k*t", data, censored=True)
    falling = merlin.fit("-log(y) = k*t - u", data, censored=True)
    assert falling.values == pytest.approx(rising.values, rel=1e-5)
    assert rising.values["k"] == pytest.approx(0.4, abs=0.03)


def test_leaving_censored_readings_out_earns_a_warning():
    with pytest.warns(UserWarning, match="biases the fit|not a number") as heard:
        merlin.fit(DECAY, {"t": T, "y": cells(TRUTH + 0.3 * NOISE, 1)})
    assert any("--censored uses them" in str(one.message) for one in heard)


def test_a_group_with_no_reading_within_the_limits_is_set_aside():
    y = cells(np.r_[TRUTH + 0.3 * NOISE, np.zeros(60)], 1)
    data = {"t": np.tile(T, 2), "y": y, "g": np.repeat(["a", "b"], 60)}
    with pytest.warns(UserWarning, match="every reading of y is censored"):
        fits = merlin.fit(DECAY, data, [10, 0.4], by="g", censored=True)
    assert ([*fits], [*fits.failures]) == (["a"], ["b"])


def test_error_models_can_be_compared():
    data = {"t": T, "y": TRUTH * (1 + 0.1 * NOISE)}
    fits = [merlin.fit(DECAY, data, [10, 0.4], sigma=s) for s in ("s0 + 0*fit()", "cv*fit()")]
    assert merlin.compare_fits(fits).best is fits[1]


def test_a_list_of_starts_may_leave_out_the_errors_and_an_option_may_be_an_iterator():
    data = {"t": T, "y": TRUTH * (1 + 0.1 * NOISE)}
    fit = merlin.fit(DECAY, data, [10, 0.3], sigma="cv*fit()", fixed=iter("a"))
    assert fit.flags == {"a": ("fixed",)}
    assert fit.values == pytest.approx({"a": 10, "k": 0.4, "cv": 0.1}, rel=0.15)


def test_the_search_finds_a_small_slow_part_under_proportional_errors():
    t = np.geomspace(0.1, 40, 30)
    y = 100 * np.exp(-2 * t) + 3 * np.exp(-0.1 * t)
    y = np.random.default_rng(2).normal(y, 0.15 * y)
    fit = merlin.fit("y = a*exp(-k*t) + b*exp(-m*t)", {"t": t, "y": y}, sigma="cv*fit()")
    assert sorted([fit.values["k"], fit.values["m"]]) == pytest.approx([0.1, 2], rel=0.15)
