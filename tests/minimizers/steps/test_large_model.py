"""Least squares with many unknowns, with the Jacobian in each of its forms."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import merlin
from merlin.numerics import memory
from merlin.numerics.linear import system

N = 120  # above the size at which a problem counts as small
FORMS = {
    "dense": lambda jac, x: {"jac": lambda x: jac(x).toarray()},
    "sparse": lambda jac, x: {"jac": jac},
    "operator": lambda jac, x: {"jac": lambda x: aslinearoperator(jac(x))},
    "pattern": lambda jac, x: {"jac_sparsity": jac(x)},
}


@pytest.fixture(params=FORMS)
def given(request):
    return FORMS[request.param]


def broyden(x):
    return (3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1


def broyden_jacobian(x):
    return sparse.diags_array([-np.ones(len(x) - 1), 3 - 4 * x, -2 * np.ones(len(x) - 1)],
                              offsets=[-1, 0, 1]).tocsr()  # fmt: skip


def network(n=N):
    """Made-up noisy differences between random pairs, and weak knowledge of each value."""
    random = np.random.default_rng(0)
    unit = sparse.eye_array(n, format="csr")
    pairs = unit[random.integers(n, size=3 * n)] - 0.7 * unit[random.integers(n, size=3 * n)]
    matrix = sparse.vstack([pairs, 0.3 * unit]).tocsr()
    return matrix, matrix @ random.normal(size=n) + 0.1 * random.normal(size=4 * n)


def linear(matrix, data, given, x0=None, **options):
    x0 = np.full(matrix.shape[1], 0.1) if x0 is None else x0
    form = given(lambda x: matrix, x0)
    return merlin.least_squares(lambda x: matrix @ x - data, x0, **form, **options)


@pytest.mark.parametrize("method", ["auto", "leve", "hybrid"])
def test_every_form_finds_the_root(given, method):
    x0 = -np.ones(N)
    result = merlin.least_squares(broyden, x0, method=method, **given(broyden_jacobian, x0))
    assert result.success
    assert np.abs(broyden(result.x)).max() < 1e-10
    assert result.nfev < 40


def test_bounds_and_fixed_parameters_hold_in_every_form(given):
    matrix, data = network()
    seen = []

    def residuals(x):
        seen.append(x)
        return matrix @ x - data

    x0 = np.zeros(N)
    form = given(lambda x: matrix, x0)
    result = merlin.least_squares(residuals, x0, bounds=(0, 0.8), fixed=[3], **form)
    others = np.delete(matrix.toarray(), 3, axis=1)
    expected = optimize.lsq_linear(others, data, (0, 0.8), "bvls", 1e-14).x
    assert result.success
    assert np.delete(result.x, 3) == pytest.approx(expected, abs=1e-6)
    assert np.min(seen) >= 0
    assert np.max(seen) <= 0.8
    assert not np.array(seen)[:, 3].any()
    assert result.jac @ np.ones(N) == pytest.approx(others.sum(axis=1), abs=1e-6)


@pytest.mark.parametrize("start", [0.0, -1.0])
def test_leve_has_the_same_iterates_in_any_units(given, start):
    def iterates(units, size):
        def jac(x):
            return size * broyden_jacobian(x / units - 1 - start) @ sparse.diags_array(1 / units)

        def residuals(x):
            return size * broyden(x / units - 1 - start)

        seen, x0 = [], start * units
        merlin.least_squares(residuals, x0, method="leve", callback=seen.append, **given(jac, x0))
        return np.array(seen) / units

    units = 2.0 ** np.random.default_rng(0).integers(-20, 20, N)
    np.testing.assert_array_equal(iterates(units, 2.0**-30), iterates(np.ones(N), 1.0))


def test_the_first_step_is_short_in_every_form(given):
    seen, x0 = [], -np.ones(N)
    form = given(broyden_jacobian, x0)
    merlin.least_squares(lambda x: seen.append(x) or broyden(x), x0, **form)
    moves = np.abs(np.array(seen) - x0).max(axis=1)
    assert moves[moves > 1e-6][0] <= 1 / 128


def test_a_saddle_is_left_in_every_form(given):
    form = given(lambda x: sparse.diags_array(2 * x), np.ones(N))
    result = merlin.least_squares(lambda x: x * x - 1, np.zeros(N), **form)
    assert result.success
    assert np.abs(result.x) == pytest.approx(1)


def test_a_wrong_jacobian_is_no_success():
    matrix, data = network()
    wrong = matrix + 0.3 * sparse.eye_array(*matrix.shape)
    result = merlin.least_squares(lambda x: matrix @ x - data, np.ones(N), jac=lambda x: wrong,
                                  method="leve")  # fmt: skip
    assert not result.success


def test_a_flat_direction_keeps_no_form_from_the_minimum(given):
    matrix, data = network()
    matrix = sparse.hstack([matrix, matrix[:, :2]]).tocsr()
    result = linear(matrix, data, given)
    least = np.linalg.lstsq(matrix.toarray()[:, :N], data)[1][0]
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-10)
    assert np.abs(result.x).max() < 10


def test_the_inverse_hessian_gives_the_errors_of_chosen_parameters(given):
    matrix, data = network()
    result = linear(matrix, data, given)
    inverse = result.hess_inv
    if sparse.issparse(result.jac):
        inverse = pickle.loads(pickle.dumps(result)).hess_inv
    expected = np.linalg.inv(2 * (matrix.T @ matrix).toarray())[7]
    if sparse.issparse(result.jac):
        assert inverse.todense()[7] == pytest.approx(expected, abs=1e-7)
    assert inverse @ np.eye(N)[7] == pytest.approx(expected, abs=1e-7)


def test_a_condition_number_whose_square_is_past_the_precision():
    n = 20_000
    second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    t = np.arange(1, n + 1) / (n + 1)
    result = linear(second, np.full(n, 2 / (n + 1) ** 2), FORMS["sparse"], x0=t * (1 - t) / 2)
    assert result.success
    assert result.x == pytest.approx(t * (1 - t), abs=1e-7)


def test_a_dense_row_and_a_dense_column_fill_nothing():
    n = 6000
    band = sparse.hstack([broyden_jacobian(-np.ones(n - 1)), np.linspace(-1, 1, n - 1)[:, None]])
    matrix = sparse.vstack([band, np.cos(np.arange(n))[None], np.eye(1, n, n - 1)]).tocsr()
    linear(*network(), FORMS["sparse"])  # so that no import is counted
    tracemalloc.start()
    result = linear(matrix, matrix @ np.ones(n), FORMS["sparse"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert result.x == pytest.approx(1)
    assert peak < n * n / 4


def test_too_much_fill_in_turns_to_iteration(monkeypatch):
    monkeypatch.delattr(sparse.linalg, "splu")
    matrix, data = network(12_000)
    result = linear(matrix, data, FORMS["sparse"])
    assert result.success
    assert result.x == pytest.approx(sparse.linalg.lsqr(matrix, data, atol=0, btol=0)[0], abs=1e-6)


def test_a_large_operator_is_known_by_its_products_alone():
    matrix, data = network(1200)
    result = linear(matrix, data, FORMS["operator"], bounds=(-1, 1))
    expected = linear(matrix, data, FORMS["sparse"], bounds=(-1, 1))
    assert result.success
    assert result.x == pytest.approx(expected.x, abs=1e-5)


def test_time_is_respected_within_a_step():
    n, products = 50_000, []
    second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    slow = LinearOperator((n, n), lambda v: products.append(1) or second @ v, second.dot)
    result = merlin.least_squares(
        lambda x: second @ x - 1, np.ones(n), jac=lambda x: slow, time=0.2
    )
    assert result.status == "time"
    assert result.nit == 0
    assert len(products) < n


@pytest.mark.parametrize("method", ["auto", "leve", "hybrid"])
def test_a_dense_jacobian_too_large_for_memory_is_refused_after_one_call(monkeypatch, method):
    monkeypatch.setattr(memory, "memory_size", lambda: 1 << 30)
    calls = []
    with pytest.raises(merlin.MerlinError, match=r"20,000 parameters needs .* GiB .* jac_sparsity"):
        merlin.least_squares(lambda x: calls.append(1) or x, np.ones(20_000), method=method)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("count", "held"), [(2, []), (2, [0]), (2, [5, 6, 7]), (2, range(2, 152)), (9, []), (9, [20])]
)
def test_blocks_with_shared_columns_need_no_general_factor(monkeypatch, count, held):
    monkeypatch.delattr(sparse.linalg, "splu")
    random = np.random.default_rng(0)
    shapes = zip(random.integers(5, 12, 75), np.resize([1, 3, 2], 75), strict=True)
    own = sparse.block_diag([random.normal(size=shape) for shape in shapes])
    shared = random.normal(size=(own.shape[0], count))
    shared[:40, 1], n = 0, count + own.shape[1]
    matrix = sparse.vstack([sparse.csr_array((3, n)), sparse.hstack([shared, own])]).tocsr()
    data, x0 = random.normal(size=matrix.shape[0]), np.zeros(n)
    bounds = np.where(np.isin(range(n), held), [[0], [1e-300]], [[-np.inf], [np.inf]])
    products = count_products(monkeypatch)
    result = linear(matrix, data, FORMS["sparse"], x0, bounds=optimize.Bounds(*bounds))
    others = np.delete(matrix.toarray(), held, axis=1)
    assert result.success
    assert np.delete(result.x, held) == pytest.approx(np.linalg.lstsq(others, data)[0], abs=1e-9)
    assert max(products) <= 3  # a wrong factor would reach the same answer, but slowly


def count_products(monkeypatch):
    """The iterations that each undamped linear solve takes."""
    counts, original = [], system.cgls

    def counted(a, start, slopes, diagonal, inverse):
        counts.append(0)
        for iterate in original(a, start, slopes, diagonal, inverse):
            counts[-1] += not np.any(diagonal)
            yield iterate

    monkeypatch.setattr(system, "cgls", counted)
    return counts


def test_auto_turns_to_dogleg_steps_where_damped_ones_crawl():
    """The flow of a fluid that thickens under shear, whose flux is known exactly."""
    n = 400
    h = 1 / (n + 1)

    def flux(u):
        shear = np.diff(np.r_[0, u, 0]) / h
        return shear / 100 + shear**3

    band = broyden_jacobian(np.zeros(n))
    result = merlin.least_squares(
        lambda u: np.diff(flux(u)) + 10 * h, np.zeros(n), jac_sparsity=band, noc=1000
    )
    assert result.success
    assert flux(result.x) == pytest.approx(np.linspace(5 - 5 * h, 5 * h - 5, n + 1), abs=1e-6)
