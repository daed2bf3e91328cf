"""The preconditioners of a large problem, cheapest first: none, multigrid, or a factor."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np

from merlin.numerics.arrays import Indices, Vector
from merlin.numerics.linear.dense_qr import DenseQR, Inverse
from merlin.numerics.linear.forms import AnyMatrix, is_sparse, unit_copy
from merlin.numerics.linear.multigrid import Multigrid, multigrid_for
from merlin.numerics.linear.ordering import Ordering
from merlin.numerics.linear.sparse_cholesky import Inverses, SparseCholesky
from merlin.numerics.memory import fits_in_memory

# The most iterations with each kind of preconditioner.
_LONGEST_TRIAL = 1000  # unaided, before a costly sparse factorization
_BEFORE_MULTIGRID = 50  # unaided; they cost about as much as its set-up
_WITH_MULTIGRID = 40  # it needs 5 to 25 where it suits the problem
_WITH_RIDGE, _WITH_LEAST_RIDGE, _WITH_OLD_FACTOR = 6, 400, 12
_DAMPED, _DAMPED_UNAIDED = 8, 200

_LITTLE_CHANGE = 0.01  # of each column's length
# Along a flat direction a step goes as far as the matrix's error over the ridge. So the first ridge
# is up to this many times that error, or times the error that counts as fine.
_OVER_ERROR, _FINE = 100, 1e-10
_MOST_TO_WRITE_OUT = 1 << 20  # entries of an operator that is slow to converge
_SIMILAR = 30.0  # a factor still serves for a damping within this ratio of its own
_STRONG_DAMPING = 1e-4  # with more, no preconditioner is better than the undamped factor


class Factorization(Protocol):
    @property
    def ridges(self) -> tuple[float, ...]: ...

    def inverses(self, chosen: Indices) -> Inverses: ...


class Preconditioner(NamedTuple):
    """`apply` is roughly the inverse of AᵀA and its damping, or that of A itself for "equations".

    "multigrid" and "equations" may move a step along a flat direction, which the others do not.
    """

    kind: Literal["none", "factor", "multigrid", "equations"]
    apply: Inverse
    iterations: int

    @property
    def is_multigrid(self) -> bool:
        return self.kind in ("multigrid", "equations")


class _Origin(NamedTuple):
    """The columns for which a preconditioner was made, and the factors that scaled them."""

    chosen: Indices
    factors: Vector


class _Grids:
    """A multigrid method, with the preconditioners that have been made of it."""

    def __init__(self, method: Multigrid, origin: _Origin, ridge: float) -> None:
        self.method, self.origin, self._ridge = method, origin, ridge

    def undamped(self, for_residuals: bool) -> Iterator[Preconditioner]:
        if for_residuals and (inverse := self.method.right_inverse):
            yield Preconditioner("equations", inverse, _WITH_MULTIGRID)
        elif self._inverse:
            yield Preconditioner("multigrid", self._inverse, _WITH_MULTIGRID)

    @cached_property
    def _inverse(self) -> Inverse | None:
        return self.method.inverse(np.full(len(self.origin.chosen), self._ridge))


@dataclass
class SolverHistory:
    """What one Jacobian leaves to the next: the order of elimination, and its preconditioner.

    `stage` is 0 until a factor is needed, and then counts the ridges from the largest down.
    """

    check_clock: Callable[[], None]
    ordering: Ordering | None = None
    stage: int = 0
    factor: tuple[_Origin, Inverse] | None = None
    multigrid: _Grids | None = None
    multigrid_tries: int = 0
    multigrid_failures: int = 0
    has_full_rank: bool = False  # known only of equations that multigrid has solved

    @property
    def trusts_multigrid(self) -> bool:
        """One failure may be that of a Jacobian far from the solution."""
        return self.multigrid_failures <= max(1, self.multigrid_tries // 2)


class UnitColumns:
    """A matrix with its columns scaled to unit length, and the factorization that suits it."""

    def __init__(self, matrix: AnyMatrix, norms: Vector, history: SolverHistory) -> None:
        self.matrix, self.history = matrix, history
        self.factors = 1 / np.where(norms > 0, norms, math.inf)
        self.factorization: Factorization | None = None
        self.trial = 0
        """The unaided iterations that cost about a third as much as the factorization."""
        self.is_wide = False
        n = len(norms)
        if is_sparse(matrix):
            if history.ordering is None or not history.ordering.suits(matrix):
                history.ordering = Ordering(matrix)
            self.factorization = SparseCholesky(matrix, self.factors, history.ordering)
            self.is_wide = history.ordering.is_wide
            if not history.ordering.is_cheap:
                iterations = history.ordering.operations / (100 * matrix.nnz + 1e6)
                self.trial = min(int(iterations), _LONGEST_TRIAL)
        elif isinstance(matrix, np.ndarray) and fits_in_memory(5 * n * n + 2 * matrix.size):
            self.factorization = DenseQR(matrix, self.factors, history.check_clock)
            self.trial = max(n // 16, n * n // (16 * len(matrix)))
        elif max(matrix.shape) * n <= _MOST_TO_WRITE_OUT:  # an operator, at a product a column
            self.factorization = DenseQR(matrix, self.factors, history.check_clock)
            self.trial = n


class Preconditioners:
    """For the `chosen` of the unit columns, whose relative error is `precision`.

    Each of its sequences is followed only until an iteration converges, so to be asked for the next
    preconditioner is to learn that the last one failed.
    """

    def __init__(self, columns: UnitColumns, chosen: Indices, precision: float) -> None:
        self._columns, self._chosen, self._history = columns, chosen, columns.history
        self._origin = _Origin(chosen, columns.factors[chosen])
        self._most_ridge = _OVER_ERROR * max(precision, _FINE)
        self._may_use_multigrid = columns.is_wide
        self._grids: _Grids | None = None
        self._undamped: tuple[float, Inverse | None] = (0.0, None)
        self._damped: tuple[Vector, Inverse] | None = None

    def undamped(self, for_residuals: bool) -> Iterator[Preconditioner]:
        """`for_residuals` says that the problem is to make ‖A·s + b‖ least, and nothing else."""
        history, trial = self._history, self._columns.trial
        if self._may_use_multigrid and history.trusts_multigrid:
            if not history.multigrid_tries:
                yield Preconditioner("none", np.copy, _BEFORE_MULTIGRID)
            yield from self._by_multigrid(for_residuals)
        if trial and not history.stage:
            yield Preconditioner("none", np.copy, trial)
        yield from self._by_factors()
        if self._undamped[1] is None:
            yield Preconditioner("none", np.copy, 4 * len(self._chosen) + 1000)

    def damped(self, diagonal: Vector) -> Iterator[Preconditioner]:
        """One that was made for about this damping is of the kind "factor" or "multigrid"."""
        factorization, grids = self._columns.factorization, self._grids
        unaided = Preconditioner("none", lambda v: v / (1 + diagonal), _DAMPED)
        if factorization is None or not (grids or self._history.factor):
            yield unaided._replace(iterations=_DAMPED_UNAIDED)
            return
        ridged = np.maximum(diagonal, factorization.ridges[self._history.stage - 1])
        made = unaided._replace(kind="multigrid" if grids else "factor")
        if self._damped and np.abs(np.log(ridged / self._damped[0])).max() < math.log(_SIMILAR):
            yield made._replace(apply=self._damped[1])
        elif ridged.max() > _STRONG_DAMPING:
            yield unaided
        elif self._undamped[1]:
            yield unaided._replace(apply=self._undamped[1])
        self._history.check_clock()
        if inverse := (grids.method.inverse if grids else self._inverses)(ridged):
            self._damped = ridged, inverse
            yield made._replace(apply=inverse)

    @property
    def assume_full_rank(self) -> bool:
        """Multigrid on equations has no ridge, so it would drift along a flat direction."""
        is_on_equations = bool(self._grids and self._grids.method.right_inverse)
        return is_on_equations and not self._history.has_full_rank

    def learn_rank(self, is_full: bool) -> None:
        self._history.has_full_rank = is_full
        if not is_full:
            self._give_up_multigrid()

    def _give_up_multigrid(self) -> None:
        if self._grids:
            self._history.multigrid = None
            self._history.multigrid_failures += 1
        self._grids, self._may_use_multigrid = None, False

    def _by_multigrid(self, for_residuals: bool) -> Iterator[Preconditioner]:
        history = self._history
        if not self._grids and (old := history.multigrid) and self._resembles(old.origin):
            self._grids = old
        if self._grids:
            yield from self._grids.undamped(for_residuals)
        is_own = self._grids and self._grids.origin is self._origin
        if not is_own and (grids := self._new_grids()):
            self._grids = history.multigrid = grids
            yield from grids.undamped(for_residuals)
        self._give_up_multigrid()

    def _new_grids(self) -> _Grids | None:
        self._history.multigrid_tries += 1
        units = unit_copy(self._columns.matrix, *self._origin)
        method = multigrid_for(units, self._history.check_clock)
        ridge = max(ridge for ridge in SparseCholesky.ridges if ridge <= self._most_ridge)
        return None if method is None else _Grids(method, self._origin, ridge)

    def _by_factors(self) -> Iterator[Preconditioner]:
        """Each has a ridge, so that it always exists. The iteration removes its effect."""
        history, factorization = self._history, self._columns.factorization
        ridges = factorization.ridges if factorization else ()
        if not self._undamped[0] and history.factor and self._resembles(history.factor[0]):
            yield Preconditioner("factor", history.factor[1], _WITH_OLD_FACTOR)
        for stage, ridge in list(enumerate(ridges, 1))[max(history.stage - 1, 0) :]:
            if ridge > self._most_ridge:
                continue
            history.stage = stage
            if (inverse := self._with_ridge(ridge)) is not None:
                most = _WITH_RIDGE if stage < len(ridges) else _WITH_LEAST_RIDGE
                yield Preconditioner("factor", inverse, most)

    def _resembles(self, old: _Origin) -> bool:
        """Near a minimum the Jacobian hardly changes, and an earlier preconditioner serves."""
        if not np.array_equal(old.chosen, self._chosen):
            return False
        return bool(np.abs(self._origin.factors / old.factors - 1).max() < _LITTLE_CHANGE)

    def _with_ridge(self, ridge: float) -> Inverse | None:
        if self._undamped[0] != ridge:
            history = self._history
            history.check_clock()
            history.factor = None
            inverse = self._inverses(np.full(len(self._chosen), ridge)) or self._undamped[1]
            self._undamped = ridge, inverse
            if inverse is not None:
                history.factor = self._origin, inverse
        return self._undamped[1]

    @cached_property
    def _inverses(self) -> Inverses:
        assert self._columns.factorization is not None
        return self._columns.factorization.inverses(self._chosen)
