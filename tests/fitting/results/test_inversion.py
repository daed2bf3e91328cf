"""A calibration read backwards."""

import numpy as np
import pytest
from scipy import stats

import merlin

X = np.linspace(0, 10, 21)
NOISE = np.random.default_rng(0).normal(size=21)
LINE = {"x": X, "y": 1 + 2 * X + 0.2 * NOISE}


def test_a_line_gives_the_textbook_error():
    fit = merlin.fit("y = a + b*x", LINE)
    (a, b), s, readings = fit.values.values(), fit.reduced_chisq**0.5, np.array([3.0, 15.0])
    x = (readings - a) / b
    of_line = 1 / 21 + (x - X.mean()) ** 2 / np.sum((X - X.mean()) ** 2)
    assert np.array(fit.invert(readings)) == pytest.approx(
        np.array([x, s / b * np.sqrt(1 + of_line)])
    )
    assert fit.invert(readings, sigma=0).error == pytest.approx(s / b * np.sqrt(of_line))


@pytest.mark.parametrize("sigma", [-1, [0.1, -0.1], np.inf])
def test_an_impossible_sigma_is_refused(sigma):
    with pytest.raises(merlin.MerlinError, match="finite and not negative"):
        merlin.fit("y = a + b*x", LINE).invert([3, 15], sigma=sigma)


def test_the_readings_scatter_follows_the_error_model():
    data = {"x": X + 1, "y": 2 * (X + 1) * (1 + 0.05 * NOISE)}
    for options in ({"sigma": "cv*fit()"}, {"weights": "modulus"}, {"sigma": 0.1 * (X + 1)}):
        x, error = merlin.fit("y = b*x", data, **options).invert([4, 20])
        assert error[1] / x[1] == pytest.approx(error[0] / x[0])
        assert 0.035 < error[0] / x[0] < 0.06


def test_readings_with_no_one_answer_are_named():
    dose = np.r_[0, np.geomspace(1e-9, 1e-4, 20)]
    fit = merlin.fit("y = top*x/(K + x)", (dose, 100 * dose / (1e-7 + dose) + 0.1 * NOISE))
    assert fit.invert(50).x == pytest.approx(1e-7, rel=0.01)
    with pytest.warns(UserWarning, match="never reaches 120"):
        assert np.isnan(fit.invert([50, 120]).x).tolist() == [False, True]
    with pytest.warns(UserWarning, match="extrapolated"):
        assert merlin.fit("y = a + b*x", LINE).invert(41).x == pytest.approx(20, abs=0.3)
    with pytest.warns(UserWarning, match="at several x"):
        assert np.isnan(merlin.fit("y = a*(x - m)^2", (X, (X - 5) ** 2)).invert(4).x)


def test_other_predictors_are_held():
    data = {"x": X, "u": NOISE, "y": 2 * X + 3 * NOISE}
    fit = merlin.fit("y = a*x + b*`u`", data, sigma=0.1)
    assert fit.invert(13, u=1).x == pytest.approx(5)
    with pytest.raises(merlin.MerlinError, match="exactly one predictor"):
        fit.invert(13)


def test_the_command_line_and_the_shell(folder, cli_here, new_shell):
    np.savetxt("d.txt", np.c_[X, LINE["y"]])
    x, error = merlin.fit("y = a + b*x", "d.txt").invert(5.0)
    done = cli_here(
        "fit", "d.txt", "y = a + b*x", "--invert", "5,9", "--confidence", "95%", "--json"
    )
    half = stats.t.ppf(0.975, 19) * error
    expected = {"y": 5, "x": x, "error": error, "low": x - half, "high": x + half}
    assert done.json["inverted"][0] == pytest.approx(expected)
    assert f"{x:.2f}" in new_shell()("data d.txt; model y = a + b*x; fit; invert 5 9")
