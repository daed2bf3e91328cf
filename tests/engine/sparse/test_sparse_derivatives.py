"""`jac_sparsity`, sparse Jacobians, operators and `hessp`, wherever a user can give them."""

import io
import json

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import merlin
from merlin.cli import main

N = 150
EYE = sparse.eye_array(N, format="csr")
TARGET = np.linspace(1, 2, N)
FILE = """
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

x0 = -np.ones(150)

def residuals(x):
    return (3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1

def band(x):
    return sparse.diags_array([-np.ones(149), 3 - 4 * x, -2 * np.ones(149)], offsets=[-1, 0, 1])
"""
IN_FILE = {
    "pattern": "jac_sparsity = band(x0)",
    "sparse": "jacobian = band",
    "operator": "def jacobian(x): return aslinearoperator(band(x))",
}


@pytest.fixture(params=IN_FILE)
def problem_file(request, tmp_path):
    (tmp_path / "band.py").write_text(FILE + IN_FILE[request.param])
    return tmp_path / "band.py"


def session_of(path):
    return merlin.Session(path, output=io.StringIO())


def test_a_band_of_three_takes_three_calls_a_jacobian():
    pattern = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(N, N))
    matrix = pattern + 3 * EYE
    result = merlin.least_squares(lambda x: matrix @ x - 1, TARGET, jac_sparsity=pattern.toarray(),
                                  noc=4, method="leve")  # fmt: skip
    assert result.nfev == 4
    result = merlin.least_squares(lambda x: matrix @ x - 1, TARGET, jac_sparsity=pattern, iter=1)
    assert result.nfev <= 12
    assert abs(result.jac - matrix).max() < 1e-6


def test_differences_step_around_undefined_points_on_either_side():
    sides = np.where(np.arange(N) % 50 == 0, -1.0, 1.0)

    def residuals(x):  # the start is on the edge of the domain
        return np.where(sides * (x - 1) < 0, np.nan, x - 1 - sides)

    result = merlin.least_squares(residuals, np.ones(N), jac_sparsity=EYE)
    assert result.success
    assert result.x == pytest.approx(1 + sides)


def test_grouped_differences_measure_the_scale_of_peaks_on_a_date_axis():
    t, centres = np.linspace(-30, 30, 15), 1.7e9 + np.linspace(-3, 3, N)

    def peaks(x):
        return np.exp(-((1.7e9 + t - x[:, None]) ** 2) / 128).ravel()

    pattern, data = sparse.kron(EYE, np.ones((len(t), 1))), peaks(centres)
    result = merlin.least_squares(
        lambda x: peaks(x) - data, np.full(N, 1.7e9), jac_sparsity=pattern
    )
    assert result.success
    assert np.abs(result.x - centres).max() < 1e-4


@pytest.mark.parametrize("form", ["jac_sparsity", "sparse", "operator"])
def test_masked_complex_and_robust_residuals(form):
    matrix = sparse.vstack([(1 + 2j) * EYE, EYE, EYE]).tocsr()
    data = np.ma.array(matrix @ TARGET, mask=np.arange(3 * N) == 200)
    data.data[[200, 400]] += 50
    given = {
        "jac_sparsity": {"jac_sparsity": matrix},
        "sparse": {"jac": lambda x: matrix},
        "operator": {"jac": lambda x: aslinearoperator(matrix)},
    }[form]
    result = merlin.least_squares(
        lambda x: matrix @ x - data, TARGET + 0.01, loss="cauchy", f_scale=0.1, **given
    )
    assert result.success
    assert result.x == pytest.approx(TARGET, abs=1e-3)


def test_undefined_entries_of_a_sparse_jacobian_are_differenced():
    entries = np.where(np.arange(N) % 2, np.nan, 1.0)
    result = merlin.least_squares(
        lambda x: x - TARGET, np.ones(N), jac=lambda x: sparse.diags(entries)
    )
    assert result.success
    assert result.x == pytest.approx(TARGET)
    assert result.nfev < 20


def test_a_pattern_that_lacks_an_entry_is_reported():
    def residuals(x):
        return np.r_[x - TARGET, x[5] - 7]

    pattern = sparse.eye_array(N + 1, N)
    with pytest.warns(UserWarning, match="jac_sparsity lacks an entry.*residual 151 changed"):
        result = merlin.least_squares(residuals, np.ones(N), jac_sparsity=pattern, noc=600)
    assert result.success == (result.x[5] == pytest.approx((7 + TARGET[5]) / 2))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"jac_sparsity": np.ones((3, N))}, r"must have the shape \(150, 150\).*not \(3, 150\)"),
        ({"jac_sparsity": "band"}, "jac_sparsity must be a matrix"),
        ({"jac": lambda x: EYE[:5]}, r"must have the shape \(150, 150\), not \(5, 150\)"),
        ({"jac": lambda x: LinearOperator((N, N), lambda v: v)}, "rmatvec is missing"),
        ({"jac": lambda x: aslinearoperator(np.nan * EYE)}, "not finite"),
    ],
)
def test_bad_structure_is_named(given, message):
    with pytest.raises(merlin.MerlinError, match=message):
        merlin.least_squares(lambda x: x - TARGET, np.ones(N), **given)


def test_a_pattern_needs_residuals():
    method, options = merlin.scipy_method("auto"), {"jac_sparsity": EYE}
    with pytest.raises(merlin.MerlinError, match="use least_squares"):
        optimize.minimize(np.sum, np.ones(N), method=method, options=options)


def test_a_problem_file_with_a_tie(problem_file):
    session = session_of(problem_file)
    result = session.run("tie x70 = 1.01*x20; leve")
    (problem_file.parent / "plain.py").write_text(
        FILE + "def jacobian(x): return band(x).toarray()"
    )
    expected = session_of(problem_file.parent / "plain.py").run("tie x70 = 1.01*x20; leve")
    assert result.success
    assert result.x == pytest.approx(expected.x)
    assert result.nfev < 100


def test_a_journal_replays_the_run(problem_file, tmp_path, capsys):
    journal = tmp_path / "calls.journal"
    arguments = [str(problem_file), "-c", "leve", "--json", "--journal", str(journal)]
    workers = ["--workers", "2"] * ("jacobian = band" in problem_file.read_text())
    assert main([*arguments, *workers]) == 0
    first, recorded = json.loads(capsys.readouterr().out), journal.read_bytes()
    assert main(arguments) == 0
    assert json.loads(capsys.readouterr().out) == first
    assert journal.read_bytes() == recorded
    assert len(recorded) < 150 * 150 * 20


def well(x, depth=1.0):
    return np.sum((x * x - depth) ** 2) + np.sum(np.diff(x) ** 2)


def well_gradient(x, depth=1.0):
    return 4 * x * (x * x - depth) - 2 * np.diff(np.diff(x), prepend=0, append=0)


def well_product(x, p, depth=1.0):
    return (12 * x * x - 4 * depth) * p - 2 * np.diff(np.diff(p), prepend=0, append=0)


def test_newton_takes_products_with_the_hessian():
    x0 = np.linspace(0.2, 3, 20_000)
    result = merlin.minimize(well, x0, (4.0,), "Newton-CG", jac=well_gradient, hessp=well_product)
    assert result.success
    assert result.x == pytest.approx(2)
    assert result.nhev > result.nit > 0


def test_hessp_passes_through_scipy_with_bounds():
    given = {"jac": well_gradient, "hessp": well_product, "bounds": [(1.2, 3)] * N}
    found = optimize.minimize(well, TARGET + 0.5, method=merlin.scipy_method("newton"), **given)
    assert found.success
    assert found.x == pytest.approx(1.2)
    assert found.nhev


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.tril, aslinearoperator])
def test_a_large_hessian_may_be_sparse_or_an_operator(form):
    def hessian(x):
        beside, ends = np.full(len(x) - 1, -2.0), np.r_[2, np.full(len(x) - 2, 4), 2]
        return form(sparse.diags_array([beside, 12 * x * x - 4 + ends, beside], offsets=[-1, 0, 1]))

    x0 = np.linspace(0.8, 2, 20_000)
    result = merlin.minimize(
        well, x0, jac=well_gradient, hess=hessian, method="newton", fixed={0: 1}
    )
    assert result.success
    assert result.x == pytest.approx(1)
    assert result.nit < 25


def test_hessp_in_a_problem_file(tmp_path):
    (tmp_path / "bowl.py").write_text(
        "x0 = [3.0, 4.0]\n"
        "def objective(x): return (x - 1) @ (x - 1)\n"
        "def gradient(x): return 2 * (x - 1)\n"
        "def hessp(x, p): return 2 * p\n"
    )
    result = session_of(tmp_path / "bowl.py").run("newton")
    assert result.success
    assert result.x == pytest.approx(1)
    assert result.nhev


def test_the_errors_of_chosen_parameters(problem_file):
    session = session_of(problem_file)
    found = session.run("leve; derive both = x9 + x30; covariance 7 8 both")
    x = session.table.values
    band = np.diag(3 - 4 * x) - np.eye(N, k=-1) - 2 * np.eye(N, k=1)
    slopes = np.array([np.eye(N)[6], np.eye(N)[7], np.eye(N)[8] + np.eye(N)[29]])
    expected = slopes @ np.linalg.inv(band.T @ band) @ slopes.T
    assert found["covariance"] == pytest.approx(expected, abs=1e-8)


def test_a_large_problem_names_what_a_flat_direction_leaves_open(tmp_path):
    (tmp_path / "chain.py").write_text(
        "import numpy as np\n"
        "from scipy import sparse\n"
        "x0 = np.ones(4000)\n"
        "A = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(3999, 4000))\n"
        "def residuals(x): return A @ x - 1\n"
        "def jacobian(x): return A\n"
    )
    session = session_of(tmp_path / "chain.py")
    errors = session.run("leve; derive gap = x110 - x10; covariance 5 gap")["errors"]
    assert errors == pytest.approx([np.nan, 10], nan_ok=True)
    with pytest.raises(merlin.MerlinError, match=r"all 4,000 parameters .* name those"):
        session.run("covariance")


def test_a_sparse_jacobian_that_is_filled_in_again_is_copied():
    buffer = sparse.eye_array(N, format="csr")

    def jac(x):
        buffer.data[:] = np.exp(x)
        return buffer

    result = merlin.least_squares(lambda x: np.exp(x) - 2, np.ones(N), jac=jac)
    buffer.data[:] = 0
    assert result.jac.diagonal() == pytest.approx(2)
