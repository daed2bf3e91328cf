"""Errors, intervals and regions, for fits and for any objective, against known answers."""

import numpy as np
import pytest
from scipy import special, stats

import merlin
from merlin.minimizers import MINIMIZERS
from merlin.reports.rounding import rounded

LINE = "function a^2 + (a + b - 1)^2 + (a + 2*b - 2)^2"
LINE_ERRORS = [0.912871, 0.707107]


@pytest.fixture
def results(new_shell):
    """Runs commands in one session, and gives the results of the last."""
    shell = new_shell()

    def run(text):
        start = shell.output.tell()
        found = shell.session.run(text)
        run.printed = shell.output.getvalue()[start:]
        return found

    run.shell = shell
    return run


@pytest.mark.parametrize("method", [name for name in MINIMIZERS if not MINIMIZERS[name].is_search])
def test_errors_after_any_method(method, results, saved):
    name = saved("0 0\n1 1\n2 2\n")
    found = results(f"data {name} sigma 1; model y = a + b*x; point a 3 b -2; {method}; covariance")
    assert found["errors"] == pytest.approx(LINE_ERRORS, rel=1e-6)


def test_errors_of_a_function_known_by_its_values_alone(new_shell):
    shell = new_shell(lambda p: sum((p[0] + p[1] * x - x) ** 2 for x in range(3)), x0=[3, -2])
    assert shell.session.run("simplex; covariance")["errors"] == pytest.approx(
        LINE_ERRORS, rel=1e-5
    )


def test_partial_covariance_and_error_level(results):
    found = results(f"{LINE}; auto; covariance")
    assert found["correlation"][0][1] == pytest.approx(-3 / np.sqrt(15))
    assert results("covariance b")["errors"] == pytest.approx([np.sqrt(1 / 2)])
    assert results("covariance b others held")["errors"] == pytest.approx([np.sqrt(1 / 5)])
    assert results("errorlevel 0.5; covariance b")["errors"] == pytest.approx([0.5])


def test_a_parameter_on_its_margin(results):
    found = results("function (x - 1.2)^2; point x 0; margin x -1 1; auto; confidence")
    assert (*found["lower"], *found["upper"]) == pytest.approx((1.2 - np.sqrt(1.04), 1), rel=1e-5)
    assert "stops at a bound above" in results.printed
    assert np.isnan(results("covariance")["errors"]).all()
    assert "on its upper bound" in results.printed


def test_an_open_interval(results):
    found = results("function 0.5*(1 - exp(-a^2)) + b^2; point a 0.3; auto; confidence")
    assert (*found["lower"], *found["upper"]) == pytest.approx((-np.inf, -1, np.inf, 1), rel=1e-5)
    assert "unbounded on both sides" in results.printed


def test_a_tied_parameter(results):
    found = results("function (a - 1)^2 + (b - 3)^2; tie b = 2*a; auto; covariance")
    assert results.shell.session.x == pytest.approx([1.4, 2.8])
    assert found["errors"] == pytest.approx(np.array([1, 2]) / np.sqrt(5))
    results("untie b; auto")
    assert results.shell.session.x == pytest.approx([1, 3])


def test_a_profile_is_lopsided_and_leaves_the_point(results):
    results("function log(a)^2 + (b - a^2)^2; auto")
    found = results("confidence a level 2sigma")
    assert (*found["lower"], *found["upper"]) == pytest.approx(np.exp([-2, 2]), rel=1e-5)
    assert results.shell.session.x == pytest.approx([1, 1])


def test_a_contour_lies_on_its_level_with_the_third_parameter_minimized(results):
    results("function a^2 + 4*(b - a^2/4)^2 + (c - a*b)^2; auto")
    found = results("contour a b level 90% points 16")
    a, b = np.array(found["x"]), np.array(found["y"])
    assert a**2 + 4 * (b - a**2 / 4) ** 2 == pytest.approx(stats.chi2.ppf(0.9, 2), rel=5e-3)
    assert a.min() < -1.8 < 1.8 < a.max()


def test_what_is_no_minimum_is_said_to_be_none(results, capsys):
    assert "curves down along b" in results.shell.error("function a^2 - b^2; covariance")
    results(f"{LINE}; covariance")
    assert "not a minimum" in capsys.readouterr().err


def test_errors_follow_a_change_of_state(results):
    results(f"{LINE}; auto; covariance")
    assert results("fix a; covariance b")["errors"] == pytest.approx([np.sqrt(1 / 5)])


def test_scaled_errors_use_students_and_fishers_distributions():
    x, y = np.arange(1.0, 6), np.array([2.1, 3.9, 6.2, 7.8, 10.1])
    fit, peer = merlin.fit("y = a + b*x", (x, y)), stats.linregress(x, y)
    slope, ends = (
        fit.confidence(level=0.95)["b"],
        stats.t.interval(0.95, 3, peer.slope, peer.stderr),
    )
    assert slope.parabolic == pytest.approx(ends)
    assert slope.profile == pytest.approx(ends)
    rises = [
        np.sum((a + b * x - y) ** 2) / fit.chisq - 1 for a, b in fit.contour("a", "b", level=0.9)
    ]
    assert np.array(rises) == pytest.approx(2 / 3 * stats.f.ppf(0.9, 2, 3), rel=5e-3)
    assert fit.predict(0, errors=True) == pytest.approx((peer.intercept, peer.intercept_stderr))


LOSSES = {
    "squares": lambda mean, y: (mean - y) ** 2,
    "huber": lambda mean, y: special.huber(1, mean - y),
    "cauchy": lambda mean, y: np.log1p((mean - y) ** 2),
    "poisson": lambda mean, y: mean - y * np.log(mean),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_errors_match_the_scatter_of_repeated_experiments(loss):
    """A grid finds the best slope of each experiment, and MERLIN fits the first few."""
    x, grid = np.linspace(0.8, 1.2, 300), np.linspace(3, 5, 101)
    counts = np.random.default_rng(0).poisson(4 * x, (600, 300))
    by_count = LOSSES[loss](grid[:, None, None] * x, np.arange(counts.max() + 1)[:, None])
    best = grid[np.argmin([own[counts, np.arange(300)].sum(axis=1) for own in by_count], axis=0)]
    fits = [merlin.fit("y = b*x", (x, y), [4], loss=loss, method="leve") for y in counts[:12]]
    assert [fit.values["b"] for fit in fits] == pytest.approx(best[:12], abs=0.02)
    assert best.std() / np.mean([fit.errors["b"] for fit in fits]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("value", "error", "words"),
    [
        (2.14367, 0.0791, ["2.144", "0.079"]),
        (122.44, 0.0996, ["122.44", "0.10"]),
        (-0.001, 0.5, ["0.00", "0.50"]),
        (1.23456e-9, 2.2e-12, ["1.2346e-09", "0.0022e-09"]),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, words):
    assert rounded(value, error) == words


def test_errors_where_a_run_left_a_value_near_zero(new_shell):
    shell = new_shell(lambda x: 1 + (x[0] - 3) ** 2 + (x[1] / 5) ** 2, x0=[3, 1e-46])
    assert shell.session.run("covariance")["errors"] == pytest.approx([1, 5])


@pytest.mark.parametrize("scatter", [0, 0.02])
def test_errors_do_not_depend_on_the_origin_of_an_axis(new_shell, saved, scatter):
    def errors(origin):
        problem = saved(
            "import numpy as np\n"
            f"x0, u = [1, {origin}, 2], np.linspace(-12, 12, 49)\n"
            f"y = np.exp(-u**2 / 8) + {scatter} * np.sin(9 * np.arange(49))\n"
            "def residuals(p):\n"
            f"    return p[0] * np.exp(-((u + {origin} - p[1]) / p[2]) ** 2 / 2) - y\n",
            f"peak{origin}.py",
        )
        return new_shell(problem).session.run("covariance")["errors"]

    assert errors(1_700_000_000) == pytest.approx(errors(0), rel=1e-3)
