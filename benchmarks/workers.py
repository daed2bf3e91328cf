"""The speed-up of bfgs on 8 workers, local and through Dask, beside that of SciPy's BFGS.

The function sleeps, so a machine with few processors can show it. The time of a local run includes
starting its workers; SciPy's pool and the Dask cluster are started beforehand.
"""

import logging
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np

import merlin

N, WORKERS = 16, 8
PAUSES = (0.05, 0.005, 0.0)  # seconds a call
WANTED = 4  # the least speed-up, at the first pause
START = np.full(N, -1.0)
WEIGHTS = np.arange(1, N + 1)


def bowl(x, pause):
    """Coupled, unevenly scaled and no quadratic. Its minimum is 1, where every x is 1."""
    time.sleep(pause)
    away = x - 1
    return float(1 + WEIGHTS @ away**2 + np.sum(away**4) + away[1:] @ away[:-1])


def ours(function, workers=None):
    return merlin.minimize(function, START, method="bfgs", workers=workers)


def scipys(function, workers=None):
    from scipy.optimize import minimize

    return minimize(function, START, method="BFGS", options={"workers": workers})


def timed(solve, *arguments):
    began = time.perf_counter()
    result = solve(*arguments)
    return time.perf_counter() - began, result


def compare(solve, pause, pools):
    """Prints a row for a serial run and one for each pool. Gives the least speed-up."""
    function = partial(bowl, pause=pause)
    alone, expected = timed(solve, function)
    print(f"{1000 * pause:>8g}  {'one at a time':<16}{expected.nfev:>6}{alone:>9.2f}", flush=True)
    gains = []
    for name, workers in pools.items():
        seconds, found = timed(solve, function, workers)
        if (found.x.tolist(), found.nfev) != (expected.x.tolist(), expected.nfev):
            sys.exit(f"the run on {name} differs from the serial one")
        gains.append(alone / seconds)
        print(f"{'':8}  {name:<16}{found.nfev:>6}{seconds:>9.2f}{gains[-1]:>10.2f}", flush=True)
    return min(gains)


@contextmanager
def dask_client():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        ours(partial(bowl, pause=0.001), client)  # so that the workers have imported MERLIN
        yield client


def main():
    heading = f"{'ms/call':>8}  {'Workers':<16}{'Calls':>6}{'Seconds':>9}{'Speed-up':>10}"
    print(f"SciPy's BFGS (1.16 or later has workers)\n{heading}")
    with ProcessPoolExecutor(WORKERS) as pool:
        scipys(partial(bowl, pause=0.001), pool.map)
        compare(scipys, PAUSES[0], {f"a pool of {WORKERS}": pool.map})
    print(f"\nMERLIN's bfgs\n{heading}")
    with dask_client() as client:
        pools = {f"{WORKERS} local": WORKERS, f"{WORKERS} through Dask": client}
        gains = [compare(ours, pause, pools) for pause in PAUSES]
    if gains[0] < WANTED:
        sys.exit(f"a speed-up of {gains[0]:.2f} falls short of {WANTED}")


if __name__ == "__main__":
    main()
