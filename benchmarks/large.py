"""Large least squares beside SciPy's `least_squares`: CPU time, growth with size, and groups."""

import sys
import time
import tracemalloc
from functools import partial, reduce

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import merlin

ROUNDS, ROUNDS_OF_GROUPS = 3, 15
MOST_GROWTH = 15  # of time and memory, for ten times the unknowns
GROUPS, ROWS = 500, 40
PATIENCE = 100  # steps of SciPy with its defaults, which may otherwise go on for minutes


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


def differences(side, dimensions=2):
    """Between the neighbours in a grid, and between its outer points and zero."""
    line = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side))
    same = sparse.eye_array(side)
    axes = [[line if a == b else same for b in range(dimensions)] for a in range(dimensions)]
    return sparse.vstack([reduce(partial(sparse.kron, format="csr"), one) for one in axes]).tocsr()


def bratu(side, dimensions=2):
    """−∇²u = 6·exp(u) on a grid, known by its pattern."""
    gradient = differences(side, dimensions)
    laplacian, source = (gradient.T @ gradient).tocsr(), 6 / (side + 1) ** 2
    given = {"jac_sparsity": laplacian}
    return lambda u: laplacian @ u - source * np.exp(u), np.zeros(side**dimensions), given


def surface(matrix, random):
    """A smooth surface from made-up measurements of matrix·u, with a loss that tames outliers."""
    side = round(matrix.shape[1] ** 0.5)
    heights = np.outer(*2 * [np.sin(np.linspace(0, np.pi, side))]).ravel()
    data = matrix @ heights + 1e-3 * random.normal(size=matrix.shape[0])
    return lambda u: np.arcsinh(matrix @ u - data), np.zeros(side**2), {"jac_sparsity": matrix}


def network(side):
    """Differences of height, with errors that vary widely."""
    random, pairs = np.random.default_rng(0), differences(side)
    return surface(sparse.diags_array(np.exp(random.normal(size=pairs.shape[0]))) @ pairs, random)


def plate(side):
    """Curvatures, and the height of one point in a hundred. No multigrid here suits it."""
    random, gradient, n = np.random.default_rng(0), differences(side), side**2
    known = sparse.eye_array(n, format="csr")[random.choice(n, n // 100)]
    return surface(sparse.vstack([gradient.T @ gradient, known]).tocsr(), random)


def cameras(points, views=24, sightings=5):
    """Bundle adjustment of made-up pictures. Each camera but two has a small turn and a shift."""
    random = np.random.default_rng(0)
    point = np.repeat(np.arange(points), sightings)
    view = random.permuted(np.tile(np.arange(views), (points, 1)), axis=1)[:, :sightings].ravel()
    stands = random.normal([0, 0, -8], 1.5, (views, 3))

    def pictures(z):
        poses = np.r_[np.zeros(12), z[3 * points :]].reshape(-1, 6)[view]
        rays = z[: 3 * points].reshape(-1, 3)[point] - stands[view] - poses[:, 3:]
        rays += np.cross(poses[:, :3], rays)
        return (rays[:, :2] / rays[:, 2:]).ravel()

    def uses(which, count, size):
        return sparse.kron(sparse.eye_array(count, format="csr")[which], np.ones((2, size)), "csr")

    true = np.r_[random.uniform(-2, 2, 3 * points), random.normal(0, 0.1, 6 * views - 12)]
    data = pictures(true) + random.normal(0, 1e-3, 2 * len(point))
    given = {"jac_sparsity": sparse.hstack([uses(point, points, 3), uses(view, views, 6)[:, 12:]])}
    return lambda z: pictures(z) - data, true + random.normal(0, 0.03, len(true)), given


def seconds(*runs, rounds=ROUNDS):
    """The least CPU time of each, in rounds that alternate between them, and their results."""
    times, results = np.zeros((rounds, len(runs))), [None] * len(runs)
    for row in times:
        for k, run in enumerate(runs):
            began = time.process_time()
            results[k] = run()
            row[k] = time.process_time() - began
    return times.min(axis=0), results


def peak_megabytes(run):
    """Of what Python and NumPy allocate. A library's own memory, as SuperLU's, is left out."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def forms():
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


def growth():
    """Whether the cost stays in proportion to the size, where the manual says that it does."""
    print(f"\n{'Ten times the unknowns':<24}{'From':>8}{'Seconds':>9}{'Time':>7}{'Memory':>8}")
    worst = 0.0
    for name, make, sizes in [
        ("Broyden, sparse", broyden, (30_000, 300_000)),
        ("Broyden, pattern", lambda n: by_pattern(*broyden(n)), (30_000, 300_000)),
        ("Bratu, square", bratu, (63, 200)),
        ("Bratu, square", bratu, (200, 632)),
        ("Bratu, cube", partial(bratu, dimensions=3), (20, 43)),
        ("Network", network, (100, 316)),
        ("Cameras", cameras, (3000, 30_400)),
        ("Plate", plate, (63, 200)),
    ]:
        runs = [partial(merlin.least_squares, f, x0, **given) for f, x0, given in map(make, sizes)]
        (short, long), results = seconds(*runs)
        assert all(result.success for result in results)
        small, large = map(peak_megabytes, runs)
        figures = f"{len(results[0].x):>8,}{short:>9.2f}{long / short:>7.1f}{large / small:>8.1f}"
        print(f"{name:<24}{figures}", flush=True)
        if make is not plate:
            worst = max(worst, long / short, large / small)
    return worst <= MOST_GROWTH


def decays(t, a, b, c, u, v):
    return a * np.exp(-t / u) + b * np.exp(-t / v) + c


def doublet(t, a, m, c, u, v):
    return a * (np.exp(-(((t - m) / u) ** 2)) + np.exp(-(((t - m - v) / u) ** 2)) / 2) + c


# The model, its formula, the ranges of each group's own values, the shared ones, the start, noise.
JOINT_FITS = {
    "two decays": (
        decays, "y = a*exp(-t/u) + b*exp(-t/v) + c", [(2, 6), (1, 3), (-0.5, 0.5)], [0.7, 4],
        {"a": 3, "b": 2, "c": 0.1, "u": 1, "v": 3}, 0.02,
    ),
    "a doublet": (
        doublet, "y = a*(exp(-((t - m)/u)^2) + exp(-((t - m - v)/u)^2)/2) + c",
        [(200, 2000), (3.5, 4.5), (20, 80)], [0.8, 2.5],
        {"a": 1000, "m": 4, "c": 50, "u": 1, "v": 2.3}, 10,
    ),
}  # fmt: skip
OTHER_SIZES = [("two decays", 10), ("two decays", 200)]


def joint_fit(rows, model, formula, ranges, shared, start, noise):
    """Made-up data. SciPy gets residuals that compute all the groups at once, and their pattern."""
    random, group = np.random.default_rng(0), np.repeat(np.arange(GROUPS), rows)
    t, own = (
        np.tile(np.linspace(0, 10, rows), GROUPS),
        random.uniform(*np.transpose(ranges), (GROUPS, 3)),
    )
    y = model(t, *own[group].T, *shared) + random.normal(0, noise, len(t))

    def residuals(z):
        return model(t, *z[2:].reshape(-1, 3)[group].T, *z[:2]) - y

    blocks = sparse.kron(sparse.eye_array(GROUPS), np.ones((rows, 3)))
    pattern, values = sparse.hstack([np.ones((len(t), 2)), blocks]).tocsr(), [*start.values()]
    z0, data = np.array(values[3:] + values[:3] * GROUPS, float), {"t": t, "y": y, "group": group}
    times, (fits, ours, *theirs) = seconds(
        partial(merlin.fit, formula, data, start, by="group", shared=["u", "v"]),
        partial(merlin.least_squares, residuals, z0, jac_sparsity=pattern),
        partial(optimize.least_squares, residuals, z0, jac_sparsity=pattern, max_nfev=PATIENCE),
        partial(optimize.least_squares, residuals, z0, jac_sparsity=pattern, x_scale="jac"),
        rounds=ROUNDS_OF_GROUPS,
    )
    assert fits.success
    assert ours.success
    assert max(fits.joint.chisq, ours.fun) <= min(2 * one.cost for one in theirs) * (1 + 1e-10)
    return times, theirs[0].success


def groups():
    """Whether MERLIN is quicker than SciPy is with the pattern alone, at the usual size."""
    print(f"\n{f'{GROUPS} groups':<12}{'Rows':>5}{'fit':>8}{'least_squares':>15}", end="")
    print(f"{'SciPy':>8}{'x_scale=jac':>13}")
    quicker = True
    for name, rows in [*((name, ROWS) for name in JOINT_FITS), *OTHER_SIZES]:
        (fit, ours, *theirs), converged = joint_fit(rows, *JOINT_FITS[name])
        remark = "" if converged else f"  SciPy's defaults: unfinished after {PATIENCE} steps"
        figures = f"{fit:>8.3f}{ours:>15.3f}{theirs[0]:>8.3f}{theirs[1]:>13.3f}"
        print(f"{name:<12}{rows:>5}{figures}{remark}", flush=True)
        quicker &= rows != ROWS or max(fit, ours) < theirs[0]
    return quicker


if __name__ == "__main__":
    forms()
    sys.exit(not all([growth(), groups()]))
