"""Large problems with sparse constraints: time beside Ipopt, growth with size, and a fit by group.

The problems are made up. Both solvers get the same NumPy functions.
"""

from functools import partial

import numpy as np
from scipy import optimize, sparse

import merlin
from benchmarks.large import peak_megabytes, seconds


class Pendulum:
    """Swing it up in 12 s with the least squared torque, |u| ≤ 0.6, and no net impulse.

    The unknowns are the angles, speeds and torques. The impulse makes a dense row.
    """

    def __init__(self, k):
        self.k, self.h = k, 12 / (k - 1)
        rise = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(k - 1, k))
        mean, ends = self.h / 2 * abs(rise), sparse.eye_array(k, format="csr")[[0, k - 1]]
        blocks = [[rise, -mean, None], [None, rise, -mean], [ends, None, None], [None, ends, None]]
        blocks.append([None, None, np.full((1, k), self.h)])
        self.linear = sparse.block_array(blocks, format="csr")
        self.gravity = sparse.vstack([0 * rise, mean, sparse.csr_array((5, k))], format="csr")
        self.goal = np.r_[np.zeros(2 * k - 1), np.pi, 0, 0, 0]
        self.x0, self.most = np.zeros(3 * k), np.repeat([np.inf, np.inf, 0.6], k)
        self.weights = np.repeat([0, 0, self.h], k)
        both = sparse.hstack([self.gravity, sparse.csr_array((len(self.goal), 2 * k))]).tocoo()
        self.pattern = (abs(self.linear) + abs(both)).tocoo()
        self._parts = [part.tocsr()[self.pattern.coords] for part in (self.linear, both)]

    def f(self, x):
        return self.weights @ x**2

    def gradient(self, x):
        return 2 * self.weights * x

    def rows(self, x):
        return self.linear @ x + self.gravity @ np.sin(x[: self.k]) - self.goal

    def slopes(self, x):
        return self._parts[0] + self._parts[1] * np.cos(x)[self.pattern.col]

    def bends(self, x, multipliers):
        return np.r_[-(multipliers @ self.gravity) * np.sin(x[: self.k]), np.zeros(2 * self.k)]


def by_merlin(p, second):
    def jacobian(x):
        return sparse.csr_array((p.slopes(x), p.pattern.coords), p.pattern.shape)

    of_rows = {"hess": lambda x, v: sparse.diags_array(p.bends(x, v))} if second else {}
    of_f = {"hess": lambda x: sparse.diags_array(2 * p.weights)} if second else {}
    rows = optimize.NonlinearConstraint(p.rows, 0, 0, jacobian, **of_rows)
    bounds = optimize.Bounds(-p.most, p.most)
    found = merlin.minimize(p.f, p.x0, jac=p.gradient, bounds=bounds, constraints=rows, **of_f)
    return found.fun if found.success else np.nan


def by_ipopt(p, second):
    import ipyopt

    def filling(routine):
        return lambda *given: np.copyto(given[-1], routine(*given[:-1])) or given[-1]

    routines = [p.gradient, p.rows, p.slopes]
    routines += [lambda x, v, w: 2 * w * p.weights + p.bends(x, v)] * second
    options = {"print_level": 0, "sb": "yes", "max_cpu_time": 60.0}
    options["hessian_approximation"] = "exact" if second else "limited-memory"
    n, zeros = len(p.x0), 0 * p.goal
    sizes = n, -p.most, p.most, len(zeros), zeros, zeros, p.pattern.coords, (range(n), range(n))
    solver = ipyopt.Problem(*sizes, p.f, *map(filling, routines), ipopt_options=options)
    _, f, status = solver.solve(p.x0.copy())
    return f if status in (0, 1) else np.nan


def control():
    print(
        f"{'Pendulum':<24}{'Seconds':>8}{'Ipopt':>8}{'Ratio':>7}{'MB':>6}{'f':>10}{'Ipopt f':>10}"
    )
    for second, given in ((True, "Hessians"), (False, "no Hessians")):
        figures = []
        for p in map(Pendulum, (1000, 10_000)):
            ours = partial(by_merlin, p, second)
            (mine, peer), (f, other) = seconds(ours, partial(by_ipopt, p, second))
            figures.append((mine, memory := peak_megabytes(ours)))
            name = f"{len(p.x0):,}, {given}"
            times = f"{mine:8.2f}{peer:8.2f}{mine / peer:7.2f}"
            print(f"{name:<24}{times}{memory:6.0f}{f:10.6f}{other:10.6f}")
        growth = np.divide(*figures[::-1])
        print(f"  ten times the steps: {growth[0]:.1f} times the time, {growth[1]:.1f} the memory")


def groups(count=1000, rows=20):
    """From given starts, since a search for them would outweigh all the rest."""
    random, (group, t) = np.random.default_rng(0), np.divmod(np.arange(count * rows), rows)
    a, k = random.uniform(1, 3, count)[group], random.uniform(0.5, 1.5, count)[group]
    y = a * np.exp(-k * t / 4) + 0.3 + random.normal(0, 0.02, len(t))
    data, start = {"t": t / 4, "y": y, "g": group}, {"a": 2, "k": 1, "c": 0.2}
    fit = partial(merlin.fit, "y = a*exp(-k*t) + c", data, start, by="g", shared="c")
    constraints = [(), "a + k <= 3.5", "a*k <= 2.5"]
    times, fits = seconds(*(partial(fit, constraints=one) for one in constraints))
    print(f"\n{f'{count:,} groups':<24}{'Seconds':>8}{'Ratio':>7}  Converged")
    for one, spent, found in zip(constraints, times, fits, strict=True):
        print(f"{one or 'no constraint':<24}{spent:8.2f}{spent / times[0]:7.1f}  {found.success}")


if __name__ == "__main__":
    control()
    groups()
