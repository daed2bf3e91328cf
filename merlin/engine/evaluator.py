"""The evaluator: all that a minimizer sees of a problem."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from merlin.engine.constraints import title
from merlin.engine.differencing.differences import Differences
from merlin.engine.differencing.stencils import Stencils
from merlin.engine.feasibility import Feasibility
from merlin.engine.gate import Gate, Limits, Sample
from merlin.engine.options import Options
from merlin.engine.problem import Evaluation, Kind, Problem, Runner
from merlin.engine.residuals import Form
from merlin.engine.result import Calls, Observer
from merlin.engine.sparse import answers
from merlin.engine.sparse.grouped_stencils import GroupedStencils
from merlin.engine.table import Table, listing
from merlin.errors import MerlinError
from merlin.numerics.arrays import Indices, Mask, Matrix, Vector, same
from merlin.numerics.linear.forms import (
    AnyMatrix,
    Sparse,
    dense,
    is_finite,
    is_sparse,
    with_entries,
)
from merlin.numerics.memory import require_memory

GradientMode = Literal["auto", "anal", "fast", "quad", "numer"]

_COPIES = 5  # of a dense Jacobian, while one is differenced and the last is still held
_POINTS = {"fast": 1, "quad": 2, "numer": 6}


@dataclass(frozen=True)
class Modes:
    """How derivatives are found.

    `auto` is the user's routine if there is one, else forward differences and later central ones.
    A tuple gives each of the N parameters its own gradient mode. With `sos` off, the residuals of
    a sum of squares are hidden from the minimizers.
    """

    gradient: GradientMode | tuple[GradientMode, ...] = "auto"
    jacobian: Literal["auto", "anal", "numer"] = "auto"
    sos: bool = True


class Linear(NamedTuple):
    """The linear model ‖matrix·step + vector‖² of a sum of squares, up to a constant."""

    matrix: Matrix  # from `linear_model`, also one of the other forms of an `AnyMatrix`
    vector: Vector


@dataclass
class Curvature:
    """What one run hands to the next: B = factorᵀ·factor, upper triangular, over the free ones.

    A run keeps `factor` as a function, so that it pays for the matrix only once, at its end.
    """

    factor: Callable[[], Matrix]
    moves: Vector | None = field(default=None, kw_only=True)  # the steps that have proved safe
    region: tuple[Vector, float] | None = None  # a trust region's scale vector and radius


@dataclass
class Derived:
    """What is known at the current point, over the free parameters. Any change discards it.

    `other` is for the layers above: a covariance, say, or intervals.
    """

    sample: Sample | None = None
    gradient: Vector | None = None
    hessian: Matrix | None = None
    curvature: Curvature | None = None
    last_slopes: Vector | Matrix | None = None  # the gradient or Jacobian with which a run ended
    multipliers: Vector | None = None  # of the constraints, at a checked minimum
    other: dict[str, Any] = field(default_factory=dict)


class Evaluator(Gate):
    """The gate, with derivatives in the chosen modes and with the parameters' typical sizes."""

    def __init__(
        self,
        problem: Problem,
        table: Table,
        modes: Modes,
        tally: Calls,
        limits: Limits,
        runner: Runner | None = None,
        options: Options | None = None,
    ) -> None:
        compact = problem.linearization is not None and modes.jacobian != "numer"
        by_residuals = problem.residuals is not None and modes.sos and not compact
        super().__init__(
            problem, table, tally, limits, runner, by_residuals or not problem.objective
        )
        self.has_residuals = modes.sos and problem.is_sum_of_squares
        self.options = options = options or Options()
        self.memory = options.memory or self.memory
        self.typical, self.sizes = self.scales.typical, self.scales.sizes
        self.differences = Differences(self, abs(options.origin.f) if options.origin else 0.0)
        if options.difference_steps is not None:
            self.differences.prescribe(options.difference_steps, options.steps_are_relative)
        self.central = False
        self.trusts_constraints = True  # their own Jacobians
        self.curvature: Curvature | None = None
        # Each with the point where it holds.
        self.known_gradient: tuple[Vector, Vector] | None = None
        self.last_jacobian: tuple[Vector, AnyMatrix] | None = None
        self.multipliers: tuple[Vector, Vector] | None = None
        self.notes: list[str] = []
        self.on_note: Callable[[str], None] | None = None
        self.set_modes(modes)

    def derived_problem(
        self,
        kinds: Sequence[Kind],
        table: Table,
        runner: Runner,
        options: Options,
        own: Indices,
        calls: float = math.inf,
    ) -> "Evaluator":
        """For a nested run on another problem, whose `runner` makes its calls through this gate.

        Its first parameters are our `own`, and it begins with what is known of them and of f.
        """
        stated, steps = self.accuracy.stated, np.zeros(len(table))
        steps[: len(own)] = np.broadcast_to(self.scales.resolution, self.n)[own]
        noise = stated.noise if "residuals" in kinds else self.accuracy.stated_noise(self.best.f)
        routines: dict[str, Any] = dict.fromkeys(kinds, _by_runner)
        problem = Problem(**routines, accuracy=replace(stated, noise=noise, step=steps))
        inner = Evaluator(problem, table, Modes(), Calls(), Limits(calls), runner, options)
        inner.typical[: len(own)] = self.typical[own]
        inner.accuracy.inherit(self.accuracy)
        return inner

    def learn_from(self, inner: "Evaluator", own: Indices) -> None:
        """What a nested run has measured of f and of the parameters' sizes."""
        self.typical[own] = np.maximum(self.typical[own], inner.typical[: len(own)])
        self.accuracy.inherit(inner.accuracy)

    def observe(self, observer: Observer) -> None:
        """Each warning is given once, however many runs this one starts."""
        self.on_note, self.on_warning = observer.note, observer.warning and cache(observer.warning)

    def reuse(self, derived: Derived, gradient: bool, curvature: bool) -> None:
        if curvature:
            self.curvature = derived.curvature
        if gradient and derived.gradient is not None:
            self.known_gradient = self.best.x, derived.gradient

    def absorb(self, end: Derived, calls: int, history: Sequence[tuple[int, float]]) -> None:
        """Take over from a child run. One that ends level with its start may still refine it."""
        record = self.history[-1][1] if self.history else math.inf
        self.history += [(self.spent + k, f) for k, f in history if f < record]
        self.spent += calls
        if end.sample is not None and end.sample.rank < self.best.rank:
            self.take_over(end)

    def take_over(self, end: Derived) -> None:
        """Make another run's end the best point, with what it knew there."""
        assert end.sample is not None
        self.adopt(end.sample)
        self.curvature, x = end.curvature, end.sample.x
        slopes = None if end.last_slopes is None else (x, end.last_slopes)
        self.known_gradient = None if self.has_residuals else slopes
        self.last_jacobian = slopes if self.has_residuals else None
        self.multipliers = None if end.multipliers is None else (x, end.multipliers)

    def at_best(self, known: tuple[Vector, Any] | None) -> Any:
        return known[1] if known and np.array_equal(known[0], self.best.x) else None

    def last_slopes(self, converged: bool) -> Any:
        """At the lowest point or, after convergence, within the last and negligible step of it."""
        best = self.best
        if best.gradient is not None and best.gradient.size == len(self.table):
            return best.gradient[self.free]
        known = self.last_jacobian if self.has_residuals else self.known_gradient
        if known is None or self.at_best(known) is not None:
            return known and known[1]
        if not converged or best.f <= self.limits.target:
            return None
        if self.has_residuals or self.curvature is None:
            return known[1]
        factor = self.curvature.factor()
        return known[1] + (factor @ (best.x - known[0])) @ factor

    def set_modes(self, modes: Modes) -> None:
        problem, self.modes = self.problem, modes
        linear = problem.jacobian is not None or problem.linearization is not None
        self.exact_jacobian = modes.jacobian != "numer" and (linear or not problem.residuals)
        supplied = problem.gradient is not None or (linear and self.exact_jacobian)
        if isinstance(modes.gradient, str):
            chosen = np.full(self.n, modes.gradient)
        else:
            chosen = np.array(modes.gradient)[self.free]
        if (chosen == "anal").any() and not (supplied or linear):
            raise MerlinError("the gradient mode is anal, but the problem has no gradient")
        if modes.jacobian == "anal" and not linear:
            raise MerlinError("the Jacobian mode is janal, but the problem has no Jacobian")
        self._points = sum(count * (chosen == mode) for mode, count in _POINTS.items())
        self._supplied = (chosen == "anal") | ((chosen == "auto") & supplied)
        self.exact_gradient = bool(self._supplied.all())
        self.exact_hessian = problem.hessian is not None
        patterned = problem.sparsity is not None and self._routine == "residuals"
        self.grouped_gradient = patterned and not supplied and bool((chosen == "auto").all())
        self._adaptive = bool((chosen == "auto").any())
        self.known_gradient = None

    def use_differences(self) -> None:
        """Stop believing the user's derivatives, for the rest of this run."""
        self.set_modes(Modes(jacobian="numer", sos=self.modes.sos))
        self._supplied[:] = self.exact_gradient = self.exact_hessian = False
        self.trusts_constraints = False

    @property
    def may_sharpen(self) -> bool:
        """The gradient comes from forward differences that may become central."""
        return self._adaptive and not self.central and not self.exact_gradient

    @property
    def differenced_columns(self) -> int:
        """The calls that forward differences take for a Jacobian."""
        return len(self._stencils.groups) if self._stencils else self.n

    def sharpen(self) -> None:
        """Move from forward differences to central ones."""
        self.central, self.known_gradient = True, None

    def note(self, text: str) -> None:
        """Tell the user of a decision."""
        self.notes.append(text)
        if self.on_note:
            self.on_note(text)

    def warn(self, text: str) -> None:
        (self.on_warning or self.note)(text)

    def gradient(self, x: Vector, f: float) -> Vector:
        """∇f at x, where the value is f. An undefined entry of the user's is differenced."""
        known = self.known_gradient
        if known is not None and same(known[0], x):
            return known[1]
        if self.grouped_gradient:
            matrix, residuals = self._linearize(x)
            self.known_gradient = x.copy(), 2 * residuals @ matrix
            return self.known_gradient[1]
        if self.exact_gradient and self.problem.gradient is not None:
            g = self.called_gradient(x)
            if g is not None and not (self._all_free and g.shape == x.shape):
                g = self._free_columns(g, "gradient")
        else:
            g = self.supplied_gradients([x])[0] if self._supplied.any() else None
        if g is None or not (self.exact_gradient and math.isfinite(g.dot(g))):
            g = self._fill_by_differences(x, f, np.full(self.n, math.nan) if g is None else g)
        self.known_gradient = x.copy(), g
        return g

    def supplied_gradients(self, points: Sequence[Vector]) -> list[Vector | None]:
        """The user's gradient at each point, from the Jacobian if need be, whatever the modes."""
        if self.problem.gradient is not None:
            return [self._free_columns(g, "gradient") for g in self.derivatives("gradient", points)]
        models = [self._supplied_linear(x) for x in points]
        return [None if model is None else 2 * model.vector @ model.matrix for model in models]

    def residuals(self, x: Vector) -> Vector | None:
        """The residuals at x, or None where they are undefined."""
        if self._routine == "residuals":
            return self.recall(x).residuals
        if self.problem.residuals is None:
            raise MerlinError("the problem has no residuals")
        return self.terms("residuals", [x])[0]

    def linearize(self, x: Vector) -> Linear:
        """The Jacobian and the residuals at a defined point, or a compact equivalent of them."""
        matrix, residuals = self.linear_model(x)
        return Linear(dense(matrix, "this method"), residuals)

    def linear_model(self, x: Vector) -> Linear:
        """As `linearize`, but a Jacobian that is sparse or an operator stays so."""
        model = self._linearize(x)
        if self._routine == "residuals":
            self.last_jacobian = x, model.matrix
        return model

    def linear_model_if_defined(self, x: Vector) -> Linear | None:
        """At a point that is only a probe, and no iterate."""
        if self._routine != "residuals":
            model = self._supplied_linear(x)
            return model if model and is_finite(model.matrix) else None
        return self._linearize(x) if self.recall(x).f < math.inf else None

    def _linearize(self, x: Vector) -> Linear:
        model = self._supplied_linear(x) if self.exact_jacobian else None
        if model is not None and is_finite(model.matrix):
            return model
        if self._routine != "residuals":
            raise MerlinError("the derivatives of the residuals are undefined at this point")
        residuals = self.residuals(x) if model is None else model.vector
        if residuals is None:
            raise MerlinError("the residuals are undefined at this point")
        if is_sparse(model.matrix) if model else self._stencils:
            return Linear(self._sparse_differences(x, residuals, model), residuals)
        require_memory(
            _COPIES * len(residuals) * self.n,
            f"a dense Jacobian of {len(residuals):,} residuals by {self.n:,} parameters",
            "give jac_sparsity, or a Jacobian that is sparse or a LinearOperator, or use lbfgs",
        )
        stencils = Stencils(self.box, self._residuals_near(x))
        wanted: Any = self.all_columns if model is None else ~np.isfinite(model.matrix).all(axis=0)
        found = self.differences.jacobian(stencils, x, residuals, wanted, 1 + self.central).T
        found = found if model is None else np.where(wanted, found, model.matrix)
        # The order in memory decides how products round, and so whether a journal replays.
        return Linear(np.ascontiguousarray(found), residuals)

    @cached_property
    def all_columns(self) -> Mask:
        return np.ones(self.n, bool)

    def _residuals_near(self, x: Vector) -> Callable[[Sequence[Vector]], list[Vector | None]]:
        if self.problem.tangent_residuals is None:
            return self.differences.residuals
        return lambda points: self.terms("tangent_residuals", points, x)

    @cached_property
    def _stencils(self) -> GroupedStencils | None:
        if self.problem.sparsity is None or (form := self.best.form) is None:
            return None
        pattern = answers.pattern_of_terms(self.problem.sparsity, form, len(self.table), self.free)
        return GroupedStencils(self.box, self.differences.residuals, pattern, self._warn_of_stray)

    def _sparse_differences(self, x: Vector, residuals: Vector, given: Linear | None) -> Sparse:
        """All the columns by the problem's pattern, or those in which `given` is undefined."""
        stencils, wanted = self._stencils, self.all_columns
        if given is not None:
            matrix, wanted = cast("Sparse", given.matrix), ~wanted
            wanted[matrix.indices[~np.isfinite(matrix.data)]] = True
            pattern = with_entries(matrix, np.ones(matrix.nnz))
            stencils = GroupedStencils(self.box, self.differences.residuals, pattern)
        assert stencils is not None
        found = self.differences.jacobian(stencils, x, residuals, wanted, 1 + self.central)
        found = found if given is None else stencils.merged(wanted, found, matrix.data)
        return with_entries(stencils.pattern, found)

    def _warn_of_stray(self, row: int, columns: Sequence[int]) -> None:
        names = listing([self.label(i) for i in columns[:3]] + ["..."] * (len(columns) > 3))
        self.warn(
            f"jac_sparsity lacks an entry, or f is noisy: residual {row + 1} changed with "
            f"{'one of ' * (len(columns) > 1)}{names}, on which the pattern says it does not depend"
        )

    def supplied_jacobian(self, x: Vector, rows: int) -> AnyMatrix | None:
        """The user's Jacobian, with the rows of the terms at x, or None if it is undefined."""
        form = (self.recall(x).form if self._routine == "residuals" else None) or Form(rows)
        (given,) = self.derivatives("jacobian", [x])
        if answers.is_structured(given):
            return answers.jacobian_of_terms(given, form, len(self.table), self.free)
        given = self._free_columns(given, "jacobian", form.size)
        return None if given is None else form.jacobian(given)

    def supplied_hessian(self, x: Vector) -> Matrix | None:
        """The user's Hessian, completed from its lower triangle, or None if it is undefined."""
        given = self.hessian_as_given(x)
        return None if given is None else dense(answers.symmetric(given), "the whole Hessian")

    def supplied_products(self, x: Vector) -> Callable[[Vector], Vector] | None:
        """The user's own way from a vector to its product with the Hessian at x, if any."""
        if self.exact_hessian:
            given = self.hessian_as_given(x)
            return None if given is None else answers.symmetric(given).__matmul__
        return self.problem.hessian_product and partial(self.hessian_product, x)

    def hessian_as_given(self, x: Vector) -> AnyMatrix | None:
        """As `supplied_hessian`, but one that is sparse or an operator stays as it is."""
        (given,), n = self.derivatives("hessian", [x]), len(self.table)
        if given is None:
            return None
        if answers.is_structured(given):
            return answers.free_hessian(given, n, self.free)
        if given.size != n * n:
            raise MerlinError(f"the hessian must be {n} by {n}, but its shape is {given.shape}")
        lower = np.tril(given.reshape(n, n))[np.ix_(self.free, self.free)]
        return lower + np.tril(lower, -1).T if np.isfinite(lower).all() else None

    def hessian_by_gradients(
        self, x: Vector, g: Vector, points: int = 1, wanted: Mask | None = None
    ) -> Matrix:
        """The Hessian, or its `wanted` block, from differences of the user's gradient g."""

        def defined(near: Sequence[Vector]) -> list[Vector | None]:
            found = self.supplied_gradients(near)
            return [v if v is not None and math.isfinite(v.dot(v)) else None for v in found]

        wanted = self.all_columns if wanted is None else wanted
        matrix = self.differences.of(defined, x, g, wanted, points)
        return (matrix + matrix.T) / 2

    def constraint_jacobian(self, x: Vector) -> Matrix:
        """The rows' derivatives, with NaN where there is neither a matrix nor a trusted routine."""
        layout = cast("Feasibility", self.feasibility).layout
        matrix = np.full((len(layout.linear), len(self.table)), math.nan)
        matrix[layout.linear] = dense(layout.matrix)
        if (given := self.supplied_rows(x)) is not None:
            matrix[layout.has_jacobian] = dense(given)
        return matrix if self._all_free else matrix[:, self.free]

    def supplied_rows(self, x: Vector) -> AnyMatrix | None:
        """From those constraints that have a trusted Jacobian, for all the parameters."""
        layout, n = cast("Feasibility", self.feasibility).layout, len(self.table)
        if not (self.trusts_constraints and layout.has_jacobian.any()):
            return None
        answer: Any = next(self.answers("constraint_jacobian", [x]))
        if not isinstance(answer, Evaluation):
            if answer is not None and answer.shape[0] != (rows := int(layout.has_jacobian.sum())):
                raise MerlinError(
                    f"the Jacobians of the constraints must have {rows} rows in all, "
                    f"one for each value, but they have {answer.shape[0]}"
                )
            return answer
        given = [k for k, constraint in enumerate(layout.constraints) if constraint.jacobian]
        for k, part in zip(given, answer.rows, strict=True):
            if len(part) != layout.counts[k] * n:
                raise MerlinError(
                    f"the Jacobian of {title(layout.constraints, k)} must have the shape "
                    f"{(layout.counts[k], n)}, but it has {len(part)} number(s)"
                )
        return np.concatenate(answer.rows).reshape(-1, n)

    def supplied_row_hessian(self, x: Vector, weights: Vector) -> Sparse | None:
        """That of the weighted sum of the rows which have one; None if there is none to trust."""
        layout = cast("Feasibility", self.feasibility).layout
        if not (self.trusts_constraints and layout.has_hessian.any()):
            return None
        counts = [k for k, c in zip(layout.counts, layout.constraints, strict=True) if c.hessian]
        self.tally.hessian += 1
        more = weights[layout.has_hessian], np.array(counts, float)
        given = next(self.answers("constraint_hessian", [x], *more))
        return None if given is None else answers.free_hessian(given, len(self.table), self.free)

    def _fill_by_differences(self, x: Vector, f: float, g: Vector) -> Vector:
        missing = ~(self._supplied & np.isfinite(g))
        points = np.where(self._points > 0, self._points, 1 + self.central)
        for count in sorted(set(points[missing].tolist())):
            wanted = missing & (points == count)
            g = np.where(wanted, self.differences.gradient(x, f, wanted, count), g)
        return g

    def _supplied_linear(self, x: Vector) -> Linear | None:
        if self.problem.linearization is not None and self._routine == "objective":
            (both,) = self.derivatives("linearization", [x])
            return None if both is None else Linear(both[:, self.free], both[:, -1])
        residuals = self.residuals(x)
        if residuals is None or self.problem.jacobian is None:
            return None
        matrix = self.supplied_jacobian(x, len(residuals))
        return None if matrix is None else Linear(matrix, residuals)

    def _free_columns(self, given: Vector | None, kind: Kind, *rows: int) -> Vector | None:
        shape = (*rows, len(self.table.values))
        if given is None:
            return None
        if given.shape != shape:
            if np.squeeze(given).shape != tuple(size for size in shape if size != 1):
                raise MerlinError(f"the {kind} must have the shape {shape}, not {given.shape}")
            given = given.reshape(shape)
        return given if self.n == shape[-1] else given[..., self.free]


def _by_runner(x: Vector) -> Any:
    raise AssertionError("the routines of a derived problem are answered by its runner")
