"""Problems on grids and networks, which multigrid solves without any factorization."""

from functools import reduce

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import merlin

SIDE = 96  # a smaller network is factored, which is quicker
N, H = SIDE**2, 1 / (SIDE + 1)
X, Y = (H * (index.ravel() + 1) for index in np.indices((SIDE, SIDE)))
UNIT = sparse.eye_array(N, format="csr")


@pytest.fixture
def _no_factor(monkeypatch):
    monkeypatch.delattr(sparse.linalg, "splu")


def differences(side=SIDE, dimensions=2, edges=True):
    """Between neighbours, and with `edges` also between the outer points and zero."""
    line = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side)).tocsr()
    line, same = line if edges else line[1:-1], sparse.eye_array(side)
    axes = [[line if a == b else same for b in range(dimensions)] for a in range(dimensions)]
    return sparse.vstack([reduce(sparse.kron, factors) for factors in axes]).tocsr()


def diffusion(conductivity=None, **grid):
    gradient = differences(**grid)
    weights = np.ones(gradient.shape[0]) if conductivity is None else abs(gradient) @ conductivity
    return (gradient.T @ sparse.diags_array(weights) @ gradient).tocsr()


def with_boundary_conditions_last():
    is_inner = np.diff(diffusion().indptr) == 5
    rows = [-diffusion()[np.flatnonzero(is_inner)] / H**2, UNIT[np.flatnonzero(~is_inner)]]
    return sparse.vstack(rows).tocsr()


def with_flow():
    central = sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(SIDE, SIDE))
    return (diffusion() + 15 * H * sparse.kron(central, sparse.eye_array(SIDE))).tocsr()


def levelling_network(anchors=1):
    """Made-up differences of height, with errors that vary widely, and some known heights."""
    random, pairs = np.random.default_rng(0), differences(edges=False)
    weights = sparse.diags_array(np.exp(random.normal(size=pairs.shape[0])))
    matrix = sparse.vstack([weights @ pairs, UNIT[:anchors]]).tocsr()
    return matrix, matrix @ (X + Y * Y) + 1e-3 * random.normal(size=matrix.shape[0])


def bratu(strength=6.0):
    matrix, source = diffusion(), strength * H**2
    return (
        lambda u: matrix @ u - source * np.exp(u),
        lambda u: matrix - sparse.diags_array(source * np.exp(u)),
    )


EQUATIONS = {
    "layers": lambda: diffusion(np.where(np.floor(4 * X) % 2, 100.0, 1.0)),
    "random medium": lambda: diffusion(np.exp(np.random.default_rng(0).normal(size=N))),
    "flow": with_flow,
    "boundary conditions last": with_boundary_conditions_last,
    "cube": lambda: diffusion(side=15, dimensions=3),
}


@pytest.mark.usefixtures("_no_factor")
@pytest.mark.parametrize("name", EQUATIONS)
def test_equations_like_diffusion_need_no_factor(name, capfd):
    matrix = EQUATIONS[name]()
    solution = 1.5 + np.sin(np.linspace(0, 3, matrix.shape[1]))

    def left_side(u):
        return matrix @ (u + u**3 / 10)

    data, start = left_side(solution), np.ones(len(solution))
    result = merlin.least_squares(lambda u: left_side(u) - data, start, jac_sparsity=matrix)
    assert result.success
    assert result.x == pytest.approx(solution, abs=1e-7)
    assert capfd.readouterr() == ("", "")


@pytest.mark.usefixtures("_no_factor")
@pytest.mark.parametrize("method", ["leve", "hybrid"])
def test_a_start_on_the_margins_costs_no_more_than_one_without_them(method):
    residuals, jac = bratu()
    free, bounded = (
        merlin.least_squares(residuals, np.zeros(N), jac=jac, method=method, **bounds)
        for bounds in ({}, {"bounds": (0, 10)})
    )
    assert bounded.success
    assert bounded.x.max() == pytest.approx(0.7971, abs=1e-3)  # that of the continuous problem
    assert bounded.nfev <= free.nfev + 3


def test_margins_that_bind_are_obeyed():
    random, pairs = np.random.default_rng(0), 5 * differences(edges=False)
    image = np.sin(7 * X) * Y + 0.1 * random.normal(size=N)
    matrix, data = sparse.vstack([pairs, UNIT]).tocsr(), np.r_[np.zeros(pairs.shape[0]), image]
    result = merlin.least_squares(
        lambda u: matrix @ u - data, np.zeros(N), jac=lambda u: matrix, bounds=(0, np.inf)
    )
    slopes, held = (matrix @ result.x - data) @ matrix, result.x == 0
    assert result.success
    assert 100 < held.sum() < N - 100
    assert slopes[held].min() > -1e-6
    assert slopes[~held] == pytest.approx(0, abs=1e-6)


def test_equations_with_no_solution_end_at_the_least_squares():
    residuals, jac = bratu(strength=8.0)  # there is a solution only up to 6.81
    result = merlin.least_squares(residuals, np.zeros(N), jac=jac)
    left = residuals(result.x)
    assert result.success
    assert result.nit < 20
    assert np.linalg.norm(left @ jac(result.x)) < 1e-6 * np.linalg.norm(left)


def test_waves_which_defeat_multigrid_are_solved_by_a_factor():
    matrix = (diffusion() - 0.77 * UNIT).tocsr()
    result = merlin.least_squares(lambda u: matrix @ u - X, np.ones(N), jac=lambda u: matrix)
    assert result.success
    assert result.x == pytest.approx(spsolve(matrix, X), abs=1e-6)


@pytest.mark.parametrize("kind", ["equations", "equations with a leak", "network"])
def test_a_level_that_nothing_fixes_stays_where_it_started(kind):
    matrix, data = diffusion(edges=False), 10 * H**2 * (X - X.mean()) + 1e-4 * ("leak" in kind)
    if kind == "network":
        matrix = differences(edges=False)
        data = matrix @ X + 1e-3 * np.random.default_rng(0).normal(size=matrix.shape[0])
    result = merlin.least_squares(lambda u: matrix @ u - data, np.ones(N), jac_sparsity=matrix)
    assert result.success
    assert (matrix @ result.x - data) @ matrix == pytest.approx(0, abs=1e-8)
    assert result.x.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.usefixtures("_no_factor")
def test_a_network_and_the_errors_of_its_points_need_no_factor():
    matrix, data = levelling_network()
    result = merlin.least_squares(lambda u: matrix @ u - data, np.ones(N), jac=lambda u: matrix)
    normal, last = (matrix.T @ matrix).tocsc(), np.eye(1, N, N - 1)[0]
    assert result.success
    assert result.x == pytest.approx(spsolve(normal, data @ matrix), abs=1e-7)
    assert result.hess_inv @ last == pytest.approx(spsolve(2 * normal, last), rel=1e-6)


def test_a_network_with_no_known_height_determines_only_differences():
    matrix, data = levelling_network(anchors=0)
    result = merlin.least_squares(lambda u: matrix @ u - data, np.ones(N), jac=lambda u: matrix)
    first, last = np.eye(1, N, 0)[0], np.eye(1, N, N - 1)[0]
    anchored = (matrix[:, 1:].T @ matrix[:, 1:]).tocsc()
    assert np.isnan(result.hess_inv @ last).all()
    variance = (last - first) @ (result.hess_inv @ (last - first))
    assert variance == pytest.approx(spsolve(2 * anchored, last[1:])[-1], rel=1e-5)


@pytest.mark.usefixtures("_no_factor")
@pytest.mark.parametrize("kind", ["equations", "network"])
def test_leve_has_the_same_iterates_in_any_units(kind):
    matrix, data = levelling_network()
    network = lambda u: matrix @ u - data, lambda u: matrix
    residuals, jac = bratu() if kind == "equations" else network

    def iterates(units):
        seen = []
        merlin.least_squares(
            lambda x: residuals(x / units),
            units / 8,
            jac=lambda x: jac(x / units) @ sparse.diags_array(1 / units),
            method="leve",
            callback=seen.append,
        )
        return np.array(seen) / units

    units = 2.0 ** np.random.default_rng(0).integers(-20, 20, N)
    np.testing.assert_array_equal(iterates(units), iterates(np.ones(N)))
