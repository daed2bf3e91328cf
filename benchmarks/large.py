"""Large least squares beside SciPy's `least_squares`: the ratio of processor time."""

import time
from functools import partial

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import merlin

ROUNDS = 3


def broyden(n, form=sparse.csr_array):
    """Broyden's tridiagonal equations."""

    def residuals(x):
        return (3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1

    def jacobian(x):
        bands = [np.full(n - 1, -1.0), 3 - 4 * x, np.full(n - 1, -2.0)]
        return form(sparse.diags_array(bands, offsets=[-1, 0, 1]))

    return residuals, np.full(n, -1.0), {"jac": jacobian}


def by_pattern(residuals, x0, given):
    return residuals, x0, {"jac_sparsity": given["jac"](x0)}


def bratu(side):
    """−∇²u = 6·exp(u) on a square grid, known by its pattern."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian, source = sparse.kronsum(line, line, format="csr"), 6 / (side + 1) ** 2
    given = {"jac_sparsity": laplacian}
    return lambda u: laplacian @ u - source * np.exp(u), np.zeros(side**2), given


def seconds(*runs):
    """The least CPU time of each, in rounds that alternate between them, and their results."""
    times, results = np.zeros((ROUNDS, len(runs))), [None] * len(runs)
    for row in times:
        for k, run in enumerate(runs):
            began = time.process_time()
            results[k] = run()
            row[k] = time.process_time() - began
    return times.min(axis=0), results


def main():
    print(f"{'Problem':<34}{'Seconds':>8}{'SciPy':>8}{'Ratio':>7}{'f':>10}{'SciPy f':>10}")
    for name, (residuals, x0, given), theirs in [
        ("Broyden, 600, dense", broyden(600, lambda a: a.toarray()), {}),
        ("Broyden, 100,000, sparse", broyden(100_000), {}),
        ("Broyden, 100,000, pattern", by_pattern(*broyden(100_000)), {}),
        ("Broyden, 100,000, operator", broyden(100_000, aslinearoperator), {}),
        ("Bratu, 10,000, pattern", bratu(100), {"gtol": 1e-13, "max_nfev": 12}),
    ]:
        (mine, peer), (result, other) = seconds(
            partial(merlin.least_squares, residuals, x0, **given),
            partial(optimize.least_squares, residuals, x0, **given, **theirs),
        )
        assert result.success, result.message
        figures = f"{mine / peer:>7.2f}{result.fun:>10.0e}{2 * other.cost:>10.0e}"
        print(f"{name:<34}{mine:>8.2f}{peer:>8.2f}{figures}", flush=True)


if __name__ == "__main__":
    main()
