"""Time an iteration beside SciPy's same method, on the extended Rosenbrock function."""

import time
from functools import partial

import numpy as np
from scipy import optimize

import merlin
from benchmarks.large import peak_megabytes

# Our method, SciPy's, n, the most iterations, and the rounds, in each of which both run.
PAIRS = [
    ("bfgs", "BFGS", 10, 1000, 200),
    ("bfgs", "BFGS", 1000, 25, 3),
    ("congra", "CG", 10, 1000, 200),
    ("congra", "CG", 1000, 1000, 200),
    ("simplex", "Nelder-Mead", 10, 2000, 10),
    ("lbfgs", "L-BFGS-B", 100_000, 1000, 3),
]


def value(x):
    odd = x[::2]
    valley, offset = x[1::2] - odd * odd, 1 - odd
    return 100 * valley.dot(valley) + offset.dot(offset)


def gradient(x):
    odd, g = x[::2], np.empty_like(x)
    g[1::2] = 200 * (x[1::2] - odd * odd)
    g[::2] = -2 * odd * g[1::2] - 2 * (1 - odd)
    return g


def seconds_an_iteration(run):
    began = time.process_time()
    iterations = run().nit
    return (time.process_time() - began) / iterations


def runs(ours, theirs, n, most):
    start, jac = np.resize([-1.2, 1.0], n), None if ours == "simplex" else gradient
    return (
        partial(merlin.minimize, value, start, jac=jac, method=ours, iter=most),
        partial(optimize.minimize, value, start, jac=jac, method=theirs, options={"maxiter": most}),
    )


def main():
    print(f"{'Method':<9}{'SciPy':<13}{'n':>8}{'Ours, µs':>11}{'SciPy, µs':>11}{'Ratio':>7}")
    for ours, theirs, n, most, rounds in PAIRS:
        both = runs(ours, theirs, n, most)
        times = np.array([[seconds_an_iteration(run) for run in both] for _ in range(rounds)])
        (mine, peer), ratio = 1e6 * np.median(times, axis=0), np.median(times[:, 0] / times[:, 1])
        print(f"{ours:<9}{theirs:<13}{n:>8}{mine:>11.0f}{peer:>11.0f}{ratio:>7.2f}")
    for n in (10_000, 100_000):
        mine, peer = (
            peak_megabytes(run) * 1e6 / (8 * n) for run in runs("lbfgs", "L-BFGS-B", n, 1000)
        )
        print(f"Peak memory at n = {n}, in vectors: lbfgs {mine:.0f}, L-BFGS-B {peer:.0f}")


if __name__ == "__main__":
    main()
