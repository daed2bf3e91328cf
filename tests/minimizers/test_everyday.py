"""Ordinary problems as their owners write them; benchmarks/everyday.py tries more seeds."""

import numpy as np
import pytest
from everyday_families import FAMILIES, outcome

import merlin


@pytest.mark.parametrize("name", FAMILIES)
def test_auto_is_right(name):
    word, found = outcome(FAMILIES[name](np.random.default_rng(0)))
    assert word == "right", found.message


@pytest.mark.parametrize(
    ("name", "seed"), [("clock_line_by_chi_square", 1), ("enzyme_that_never_saturates", 3)]
)
def test_auto_is_right_where_parameters_are_huge(name, seed):
    word, found = outcome(FAMILIES[name](np.random.default_rng(seed)))
    assert word == "right", found.message
    assert np.abs(found.x).max() > 1e11


def test_the_parameter_that_runs_off_is_named():
    _, found = outcome(FAMILIES["site_with_no_counts"](np.random.default_rng(0)))
    assert "no finite minimum" in found.message
    assert "x3 falls" in found.message


def test_a_partial_check_says_so():
    _, found = outcome(FAMILIES["beam_that_buckles"](np.random.default_rng(0)))
    assert "the check is partial" in found.message


def test_a_kink_in_too_many_parameters_fails_and_names_constraints():
    costs = np.linspace(1, 3, 65)
    found = merlin.minimize(lambda w: costs @ w**2 + 1000 * abs(w.sum() - 1), np.full(65, 1 / 65))
    assert not found.success
    assert "constrain" in found.message


def test_the_foot_of_a_steep_penalty_is_no_minimum():
    found = merlin.minimize(
        lambda w: w[0] ** 2 + 4 * w[1] ** 2 + 1e10 * max(0, 1 - w.sum()) ** 2, [0.06, 0.45]
    )
    assert (found.success, found.fun) == (True, pytest.approx(0.8, rel=1e-6))


def test_no_local_method_leaves_a_table(method):
    if method == "cmaes":
        pytest.skip("it samples widely on purpose")

    def tabulated(x):
        assert 250 <= x[0] <= 400
        return 1 + (x[0] - 320) ** 2 / 100

    found = merlin.minimize(tabulated, [300.0], method=method)
    assert (found.success, found.x[0]) == (True, pytest.approx(320))


def test_no_method_is_trapped_by_a_start_that_another_run_left(method):
    found = merlin.minimize(lambda x: 1 + np.sum((x - [3, 5]) ** 2), [3, 1e-46], method=method)
    assert (found.success, found.fun) == (True, pytest.approx(1))


def test_the_result_does_not_drift_along_a_flat_direction():
    def misfit(x):
        return 25 + np.cos(x[0] + x[1]) + (x[0] + x[1]) ** 2 + (x[2] - 1) ** 2

    found = merlin.minimize(misfit, [1.0, 2.0, 3.0])
    assert (found.success, found.status) == (True, "singular")
    assert np.abs(found.x).max() < 5


def test_a_linear_algebra_error_means_undefined():
    def likelihood(x):
        root = np.linalg.cholesky([[1, x[0]], [x[0], 1]])
        return np.log(np.diag(root)).sum() + np.sum(np.linalg.solve(root, [1, 0.98]) ** 2) / 2

    assert merlin.minimize(likelihood, [0.0]).success


def test_a_terrace_of_a_staircase_is_no_minimum():
    def cost(x):
        return (x[0] - 1) ** 2 + np.sum((np.round(x[1:]) - [30, -70, 120]) ** 2)

    found = merlin.minimize(cost, [1.0, 3.0, 4.0, 5.0])
    assert (found.success, found.fun) == (True, pytest.approx(0, abs=1e-8)), found.message
