"""Minimizing over integers and choices."""

import numpy as np
import pytest

import merlin
from merlin.errors import MerlinError

METALS = {"metal": ["steel", "brass", "tin"]}


def watched(f, seen):
    return lambda x: seen.append(tuple(x)) or f(x)


@pytest.mark.parametrize("panel", [{}, {"method": "global", "noc": 900}])
def test_a_neighbour_counts_with_its_real_parameters_minimized_again(panel):
    """With x held, no other metal and no other n is lower than the start."""
    seen = []

    def f(x):
        n, metal, length = x
        return (n - 6.4) ** 2 + [3, 5, 1][int(metal)] + 50 * (length - n - metal) ** 2

    given = {"names": ["n", "metal", "x"], "integrality": ["n"], "choices": METALS}
    found = merlin.minimize(watched(f, seen), [2, 0, 2], **given, **panel)
    assert found.success
    assert found.x == pytest.approx([6, 2, 8])
    assert found.words == {"metal": "tin"}
    assert "tin" in str(found)
    assert all(n % 1 == 0 and metal in (0, 1, 2) for n, metal, _ in seen)
    assert len(set(seen)) == len(seen) == found.nfev


def test_a_saddle_at_a_neighbour_is_no_obstacle():
    def f(x):
        return 0.1 * x[0] + (1 - 3 * x[0]) * x[1] ** 2 + x[1] ** 4

    found = merlin.minimize(f, [0, 0], integrality=[1, 0], bounds=[(0, 1), (-5, 5)])
    assert found.fun == pytest.approx(-0.9)


def test_a_narrow_valley_of_integers_is_followed():
    def f(x):
        return 100 * (x[1] - 3 * x[0]) ** 2 + (x[0] - 5000) ** 2

    found = merlin.minimize(f, [0, 0], integrality=True)
    assert (found.x.tolist(), found.success) == ([5000, 15000], True)
    assert found.nfev < 100


def test_a_pressure_vessel():
    """Sandgren's design, whose plates come in sixteenths of an inch."""

    def cost(x):
        shell, head, r, length = x[0] / 16, x[1] / 16, *x[2:]
        welds = shell**2 * (3.1661 * length + 19.84 * r)
        return 0.6224 * shell * r * length + 1.7781 * head * r**2 + welds

    limits = ["x1/16 >= 0.0193*x3", "x2/16 >= 0.00954*x3", "pi*x3^2*(x4 + 4*x3/3) >= 1296000"]
    bounds = [(1, 99), (1, 99), (10, 200), (10, 200)]
    found = merlin.minimize(
        cost, [30, 20, 60, 100], bounds=bounds, integrality=[1, 1, 0, 0], constraints=limits
    )
    assert found.success
    assert found.fun == pytest.approx(6059.714, abs=0.01)


def test_global_ends_when_the_points_are_used_up():
    found = merlin.minimize(
        lambda x: -x @ [10, 13, 7, 8, 9, 4], np.zeros(6), method="global", integrality=True,
        bounds=(0, 1), constraints="5*x1 + 7*x2 + 4*x3 + 4*x4 + 5*x5 + 3*x6 <= 13",
    )  # fmt: skip
    assert (found.fun, found.success) == (-25, True)
    assert found.nfev <= 2**6


def test_residuals_with_listed_numbers_and_a_fixed_word():
    found = merlin.least_squares(
        lambda x: [x[0] * x[2] - 21, x[2] - 1.9, x[1]], [6, 0, 1], names=["d", "metal", "x"],
        choices={"d": [6, 8, 10, 16], **METALS}, fixed={"metal": "brass"},
    )  # fmt: skip
    assert found.x == pytest.approx([10, 1, 211.9 / 101])


@pytest.mark.parametrize(
    ("f", "given", "status"),
    [
        (lambda x: x[1] ** 2 - x[0], {}, "unbounded"),
        (lambda x: x @ x, {"constraints": "2*x1 = 1"}, "infeasible"),
        (lambda x: (x[0] - 40) ** 2 + x[1] ** 2, {"noc": 20}, "calls"),
    ],
)
def test_no_minimum_is_no_success(f, given, status):
    found = merlin.minimize(f, [0, 1], integrality=[1, 0], **given)
    assert (found.status, found.success) == (status, False)


@pytest.mark.parametrize("method", ["bfgs", "simplex", "cmaes", "multistart", "sqp"])
def test_other_methods_refuse_before_any_call(method):
    seen = []
    with pytest.raises(MerlinError, match=f"{method} cannot vary integers.*fix x2"):
        merlin.minimize(watched(np.sum, seen), [0, 0], method=method, integrality=[0, 1])
    assert not seen
