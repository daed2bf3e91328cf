"""minimize_quadratic on Finschi's families: its error, and its time in Cholesky factorizations.

The paper's method needs about 5 factorizations for a normal case and 14 to 21 for a hard one, and
its relative error in q is 1.3e-9 at worst.
"""

import time
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

import merlin
from tests.quadratic_families import family

SETS = {1: 100, 2: 100, 4: 100, 8: 100, 32: 30, 100: 10, 300: 3, 500: 2}


def seconds(job):
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def one_trial(G, g, shift):
    """What the paper's method does for each multiplier that it tries."""
    return cho_solve(cho_factor(G + shift * np.eye(len(g))), g)


def measure(known, on_surface):
    solve = partial(
        merlin.minimize_quadratic, known.G, known.g, known.radius, on_surface=on_surface
    )
    trial = partial(one_trial, known.G, known.g, 11.0)
    ours, peer = np.min([[seconds(solve), seconds(trial)] for _ in range(2)], axis=0)
    return known.case, known.error(solve().x), ours / peer


def main():
    rng = np.random.default_rng(0)
    print(f"{'n':>4}{'Problems':>10}{'Worst error':>13}{'Normal':>8}{'Hard':>6}  (factorizations)")
    for n, sets in SETS.items():
        rows = [
            measure(known, on_surface)
            for on_surface in [False, True] * sets
            for known in family(n, rng, on_surface)
        ]
        normal, hard = (
            np.median([cost for case, _, cost in rows if case == kind])
            for kind in ("normal", "hard")
        )
        worst = max(error for _, error, _ in rows)
        print(f"{n:>4}{len(rows):>10}{worst:>13.1e}{normal:>8.1f}{hard:>6.1f}")


if __name__ == "__main__":
    main()
