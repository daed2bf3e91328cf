"""jac="cs", "jax" and "torch" give exact derivatives, or differences and a warning."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen_der

import merlin

T = np.linspace(0, 1, 7)


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.fixture(params=["cs", "jax", "torch"])
def word(request):
    if request.param != "cs":
        pytest.importorskip(request.param)
    return request.param


@pytest.mark.filterwarnings("error")
def test_a_gradient_is_exact_in_double_precision(word):
    found = merlin.minimize(valley, [-1.2, 1], method="bfgs", jac=word, iter=5)
    assert found.njev
    assert found.jac == pytest.approx(rosen_der(found.x), rel=1e-13)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [2, 7])
def test_so_is_a_jacobian_with_arguments_and_on_threads(word, rows):
    def residuals(x, times):
        return [x[0] ** 3 * t + x[1] - (1 + t) / 3 for t in times]

    with ThreadPoolExecutor(2) as pool:
        found = merlin.least_squares(
            residuals, [1, 1], args=(T[:rows].tolist(),), jac=word, workers=pool
        )
    assert found.x == pytest.approx([3 ** (-1 / 3), 1 / 3], rel=1e-9)
    assert found.jac[:, 0] == pytest.approx(3 * found.x[0] ** 2 * T[:rows], rel=1e-12)


def test_a_constraint_may_be_differentiated_and_may_branch(word):
    kinds = set()

    def circle(x):
        kinds.add("complex" in str(x.dtype) or not isinstance(x, np.ndarray))
        return x[0] ** 2 + x[1] ** 2 if x[0] < 9 else x[0] ** 3

    found = merlin.minimize(
        lambda x: x[0] + x[1], [1, 0], constraints=NonlinearConstraint(circle, 2, 2, jac=word)
    )
    assert found.success
    assert found.x == pytest.approx([-1, -1])
    assert True in kinds


@pytest.mark.parametrize("method", ["auto", "bfgs"])
@pytest.mark.parametrize(
    "term",
    [
        lambda u: abs(u) ** 2,
        lambda u: u * abs(u) + 2 * u**2,
        lambda u: math.cosh(u),
        lambda u: np.hypot(u, 1),
    ],
)
def test_a_lost_imaginary_part_means_differences(term, method):
    with pytest.warns(UserWarning, match="using differences"):
        found = merlin.minimize(
            lambda x: term(x[0] - 3) + (x[1] - 2) ** 2, [1, 1], method=method, jac="cs"
        )
    assert found.success
    assert found.x == pytest.approx([3, 2], abs=1e-5)


def test_one_that_is_lost_only_near_the_minimum_does_too():
    def f(x):
        return (x[0] - 3) ** 2 + (abs(x[0] - 2) ** 2 if x[0] > 2 else 0)

    found = merlin.minimize(f, [0.0], method="bfgs", jac="cs")
    assert found.success
    assert found.x == pytest.approx([2.5])


@pytest.mark.filterwarnings("ignore:in a constraint")
@pytest.mark.parametrize("circle", [np.linalg.norm, lambda x: math.hypot(*x)])
def test_so_does_one_that_a_constraint_loses(circle):
    constraint = NonlinearConstraint(circle, 0, 2**0.5, jac="cs")
    found = merlin.minimize(lambda x: x[0] + x[1], [1, 0], constraints=constraint)
    assert found.success
    assert found.x == pytest.approx([-1, -1])


def test_complex_residuals_cannot_take_complex_steps():
    with pytest.warns(UserWarning, match="real function"):
        found = merlin.least_squares(lambda x: x[0] + 1j * x[1] - (2 + 3j), [1, 1], jac="cs")
    assert found.x == pytest.approx([2, 3])


def test_jax_keeps_its_settings_and_names_a_slip():
    jax = pytest.importorskip("jax")
    merlin.minimize(valley, [-1.2, 1], jac="jax", iter=1)
    assert jax.numpy.ones(1).dtype == np.float32
    with pytest.raises(TypeError, match=r"compute with jax\.numpy"):
        merlin.minimize(lambda x: np.cosh(x[0]), [1.0], jac="jax")


def test_torch_keeps_its_settings_and_a_broken_graph_means_differences():
    torch = pytest.importorskip("torch")
    with pytest.warns(UserWarning, match="using differences"):
        found = merlin.minimize(lambda x: (x[0].item() - 3) ** 2 + x[1] ** 2, [1, 1], jac="torch")
    assert found.x == pytest.approx([3, 0], abs=1e-6)
    assert torch.ones(1).dtype == torch.float32


def test_a_missing_library_gets_the_line_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(merlin.MerlinError, match="pip install jax"):
        merlin.minimize(valley, [0, 0], jac="jax")


def test_a_problem_file_on_workers_with_a_journal(cli_here, folder):
    Path("p.py").write_text(
        "x0 = [1, 1]\njac = 'cs'\ndef residuals(x): return [x[0] ** 2 - 4, x[0] * x[1] - 1]"
    )
    done = cli_here("p.py", "-c", "leve", "--workers", 2, "--journal", "j", "--json").json
    assert [p["value"] for p in done["parameters"]] == pytest.approx([2, 0.5], rel=1e-14)
    assert done["calls"]["jacobian"]
