"""Integrating one experiment with LSODA, which changes to a stiff method whenever it needs one."""

import math
import threading
import warnings
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from merlin.errors import Undefined
from merlin.fitting.models.dynamics.compiled import Function
from merlin.fitting.models.dynamics.equations import Equations, Functions
from merlin.numerics.arrays import Matrix, Vector

_SMALL = 1e-2  # of a state's size: below this its tolerance is absolute
_MISJUDGED = 1e-5  # a state that stays below this share of its assumed size is integrated again
_MOST_PASSES = 3
_LEAST_SIZE = 1e-150  # LSODA squares its errors over their tolerances
_CALLS_A_ROW, _CALLS_A_SWITCH = 50, 500  # a curve needs no more where the data resolve it
_WORK_A_PIECE = 1.5e-4  # from one switch to the next, beside that of the calls
_SLOW_CALL = 5e-5  # rates that take more work than this are allowed fewer calls, in proportion
_LOCK = threading.Lock()  # neither LSODA nor the compiled rates serve two threads


class Tolerance(NamedTuple):
    """Relative ones for the states and their derivatives, and the calls after which to give up."""

    states: float
    slopes: float
    calls: int

    @property
    def digits(self) -> int:
        """Errors build up over the steps to some fifty times the tolerance."""
        return round(-math.log10(10 * self.states))


FINE, ROUGH = Tolerance(1e-10, 1e-6, 200_000), Tolerance(1e-7, 1e-3, 10_000)


class Experiment(NamedTuple):
    """`given` has its conditions and tables. At each time of `doses` are the number of a statement
    and the values of the columns of amounts."""

    start: float
    given: list[Any]
    doses: Mapping[float, list[tuple[int, list[float]]]]


class Trajectory(NamedTuple):
    """A row of states for each time, and the size by which each state's tolerance was set."""

    states: Matrix
    sizes: Vector


class Integrator:
    def __init__(self, equations: Equations) -> None:
        self.equations, self.work = equations, 0.0
        self._switches: dict[object, dict[float, Vector]] = {}

    def states(
        self, x: Vector, experiment: Experiment, times: Vector, tolerance: Tolerance
    ) -> Trajectory:
        """At ascending times. It raises Undefined if the solution blows up or stalls."""
        with _LOCK:
            run = _Run(self, self.equations.plain, x, experiment, times)
            sizes = run.first_sizes()
            for _ in range(_MOST_PASSES):
                path = run.path(tolerance.states, sizes, tolerance.calls)
                seen = np.maximum(np.abs(path).max(axis=0), np.abs(run.first))
                is_lost = (seen > _LEAST_SIZE) & (seen < _MISJUDGED * sizes)
                sizes = np.where(seen > _LEAST_SIZE, np.minimum(seen, sizes), sizes)
                if not is_lost.any():
                    break
        return Trajectory(path, sizes)

    def slopes(
        self,
        x: Vector,
        experiment: Experiment,
        times: Vector,
        tolerance: Tolerance,
        states: Trajectory,
    ) -> Any:
        """The derivatives by each parameter, of each state, at each time.

        They need fewer digits. The states come out again on the way, and show if too many are lost.
        """
        known, sizes = states
        with _LOCK:
            run = _Run(self, self.equations.with_slopes, x, experiment, times)
            # A derivative may be far smaller than its state, and is then of little account.
            least = np.r_[sizes, np.tile(sizes / _SMALL, len(x))]
            shares = np.where(np.arange(len(least)) < len(sizes), _SMALL, 1.0)
            for tighter in _SMALL ** np.arange(_MOST_PASSES):
                path = run.path(tighter * tolerance.slopes * shares, least, tolerance.calls)
                gaps = np.abs(path[:, : len(sizes)] - known).max(axis=0)
                if (gaps <= 10 * tolerance.slopes * (np.abs(known).max(axis=0) + sizes)).all():
                    break
        found = path.T.reshape(len(x) + 1, len(sizes), len(times))[1:]
        return found / run.scales[:, np.newaxis, np.newaxis]

    def switches(self, first: float, last: float, values: Sequence[Any]) -> dict[float, Vector]:
        """Most depend on no parameter, and need be found only once."""
        switches = self.equations.switches
        own = zip(self.equations.inputs, values, strict=True)
        key = first, last, *(value for label, value in own if label in switches.names)
        if key not in self._switches:
            if len(self._switches) > 1000:
                self._switches.clear()
            self._switches[key] = switches.between(first, last, values) if switches.names else {}
        return self._switches[key]


class _Run:
    def __init__(
        self,
        integrator: Integrator,
        functions: Functions,
        x: Vector,
        experiment: Experiment,
        times: Vector,
    ) -> None:
        self._integrator, self._functions, self._times = integrator, functions, times
        self._equations, self._doses = integrator.equations, experiment.doses
        self._count, self.scales = len(self._equations.states), np.where(x, np.abs(x), 1.0)
        self._start, self._calls_left = experiment.start, 0
        last, inputs = max(float(times[-1]), self._start), [*x, *experiment.given]
        self._inputs = [*inputs, *self.scales]
        self._constants = [*self._inputs, *[0.0] * len(self._equations.amounts)]
        self._switches = integrator.switches(self._start, last, inputs)
        stops = {self._start, last, *self._switches, *(t for t in self._doses if t <= last)}
        self._stops = sorted(stops)
        first = functions.firsts.between(self._start, self._start, self._constants)
        self.first = first(np.zeros(functions.size), 0.0).copy()

    def first_sizes(self) -> Vector:
        """A state that starts from nothing is taken to be as small as the least of the others."""
        sizes = np.abs(self.first)
        for time in list(self._doses)[:1]:
            sizes = np.maximum(sizes, np.abs(self._dosed(self.first, time)))
        known = sizes[sizes > _LEAST_SIZE]
        return np.where(sizes > _LEAST_SIZE, sizes, known.min() if len(known) else 1.0)

    def path(self, tolerance: Any, sizes: Vector, calls: int) -> Matrix:
        """A row at the time of a dose has it already."""
        times, z = self._times, self.first
        found, places = np.empty((len(times), len(z))), times.searchsorted(self._stops).tolist()
        found[: places[0]], before = z, None
        each = self._functions.rates.work
        calls = int(calls * min(_SLOW_CALL / each, 1.0))
        self._calls_left = calls = calls + _CALLS_A_ROW * len(times) + _CALLS_A_SWITCH * len(places)
        try:
            for (first, last), (i, j) in zip(pairwise(self._stops), pairwise(places), strict=True):
                rates = self._functions.rates.between(first, last, self._constants)
                z = self._dosed(self._switched(z, first, before, rates), first)
                since = np.concatenate([[0.0], times[i:j] - first, [last - first]])
                part = self._piece(rates, z, first, since, tolerance, tolerance * _SMALL * sizes)
                found[i:j], z = part[1:-1], part[-1]
                before = rates(z, last - first)[: self._count].copy()
        finally:
            self._integrator.work += _WORK_A_PIECE * len(places) + each * (calls - self._calls_left)
        found[places[-1] :] = self._dosed(z, self._stops[-1])
        return found

    def _dosed(self, z: Vector, time: float) -> Vector:
        for k, amounts in self._doses.get(time, ()):
            z = z + self._functions.doses[k].between(time, time, [*self._inputs, *amounts])(z, 0.0)
        return z

    def _switched(self, z: Vector, time: float, before: Vector | None, rates: Function) -> Vector:
        """A switch that a parameter delays leaves the old rates in force for that much longer."""
        if before is None or len(z) == self._count or time not in self._switches:
            return z
        gains = np.outer(self._switches[time] * self.scales, before - rates(z, 0.0)[: self._count])
        return np.concatenate([z[: self._count], z[self._count :] + gains.ravel()])

    def _piece(
        self, rates: Function, z: Vector, first: float, since: Vector, rtol: Any, atol: Vector
    ) -> Matrix:
        from scipy.integrate import ODEintWarning, odeint

        def counted(z: Vector, t: float) -> Vector:
            self._calls_left -= 1
            if self._calls_left < 0:
                raise Undefined(f"the integration makes no progress near {self._at(first + t)}")
            return rates(z, t)

        if not np.isfinite(rates(z, 0.0) + z).all():
            raise Undefined(f"a rate or a state has no value at {self._at(first)}")
        n, last = self._count, first + since[-1]
        jacobian = self._equations.jacobian.between(first, last, self._constants)
        rows, columns = np.indices((n, n)).reshape(2, -1)

        def banded(z: Vector, t: float) -> Matrix:
            """The states' own Jacobian for each block, which is enough for the corrector."""
            band = np.zeros((2 * n - 1, n))
            band[rows - columns + n - 1, columns] = jacobian(z[:n], t)
            return np.concatenate([band] * (len(z) // n), axis=1)

        # Given a band as wide as the matrix, odeint takes many times as many steps.
        settings: Any = {"Dfun": lambda z, t: jacobian(z, t).reshape(n, n)}
        settings = {"Dfun": banded, "ml": n - 1, "mu": n - 1} if len(z) > n else settings
        settings |= {"rtol": rtol, "atol": atol, "tcrit": since[-1:], "mxstep": 1 << 30}
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            try:
                part = odeint(counted, z, since, **settings)
            except ODEintWarning:
                part = np.array(np.nan)
        if not np.isfinite(part).all():
            raise Undefined(f"the solution blows up or has no value before {self._at(last)}")
        return np.asarray(part)

    def _at(self, time: float) -> str:
        return f"{self._equations.time} = {time:.6g}"
