"""Exact derivatives of a user's function, by JAX, by PyTorch or by complex steps.

The routines pickle whenever the function does, so workers can make their calls. One that cannot
give a derivative raises Undefined, and the evaluator then takes differences.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from merlin.engine.problem import Problem, Routine
from merlin.errors import MerlinError, Undefined
from merlin.numerics.arrays import Vector

# Of a parameter's size. Nothing is subtracted, so the step can be too short to leave any error.
_IMAGINARY_STEP, _LEAST_SIZE = 2.0**-80, 2.0**-400


def is_automatic(word: object) -> bool:
    return isinstance(word, str) and word in _BACKENDS


def doubt_of(word: object) -> str:
    return _BACKENDS[str(word)].doubt if is_automatic(word) else ""


def differentiated(
    function: Routine, word: str, many_rows: bool = False
) -> tuple[Routine, Routine]:
    """The function as it must now be called, and its derivative, whose last axis is x's."""
    if word != "cs" and find_spec(word) is None:
        raise MerlinError(f'jac="{word}" needs a package that is missing: pip install {word}')
    way = _BACKENDS[word](function, many_rows)
    return way.value, way.derivative


def with_derivatives_by(problem: Problem, word: object) -> Problem:
    """If `word` is jax, torch or cs, the problem with the gradient or Jacobian that it lacks."""
    if not is_automatic(word):
        return problem
    new: dict[str, Any] = {}
    if problem.objective and not problem.gradient:
        new["objective"], new["gradient"] = differentiated(problem.objective, str(word))
    if problem.residuals and not problem.jacobian:
        new["residuals"], new["jacobian"] = differentiated(problem.residuals, str(word), True)
    return replace(problem, **new, doubt=doubt_of(word)) if new else problem


class _WhileInUse:
    """Holds a setting of the whole process from the first thread's entry to the last one's exit."""

    def __init__(self, setting: Callable[[], AbstractContextManager[None]]) -> None:
        self._setting, self._lock, self._users = setting, threading.Lock(), 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@contextmanager
def _torch_doubles() -> Iterator[None]:
    torch = import_module("torch")
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


_TORCH_DOUBLES = _WhileInUse(_torch_doubles)
_NO_CASTS_TO_REAL = _WhileInUse(
    lambda: warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning)
)


@dataclass(frozen=True)
class _Backend:
    function: Callable[[Any], Any]
    many_rows: bool

    doubt = ""  # how it may give a wrong derivative without an error

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.function, self.many_rows)

    def value(self, x: Vector) -> Any:
        return self.function(x)

    def derivative(self, x: Vector) -> Any:
        raise NotImplementedError


class _ComplexSteps(_Backend):
    """∂f/∂xⱼ = Im f(x + ih·eⱼ)/h for an f that is analytic, and real for real x."""

    doubt = 'jac="cs" needs a real function that carries imaginary parts through, as abs does not'

    def derivative(self, x: Vector) -> Any:
        steps = _IMAGINARY_STEP * np.maximum(np.abs(x), _LEAST_SIZE)
        with _NO_CASTS_TO_REAL:
            if self._imaginary_part(x, 0, 0.0).any():
                raise Undefined
            return np.stack([self._imaginary_part(x, j, h) / h for j, h in enumerate(steps)], -1)

    def _imaginary_part(self, x: Vector, index: int, step: float) -> Any:
        z = x.astype(complex)
        z[index] += step * 1j
        try:
            return np.ma.filled(np.ma.asarray(self.function(z), complex), 0).imag.ravel()
        except Exception as error:  # It has given a value at x, so complex numbers are the cause.
            raise Undefined from error


class _Jax(_Backend):
    def value(self, x: Vector) -> Any:
        with self._doubles():
            return np.asarray(self._array(import_module("jax.numpy").asarray(x)))

    def derivative(self, x: Vector) -> Any:
        """By the first form that JAX can apply to this function."""
        with self._doubles():
            at, forms = import_module("jax.numpy").asarray(x), self._forms
            for form in [*forms]:
                try:
                    slopes = np.asarray(form(at))
                except (TypeError, ValueError, IndexError, NotImplementedError) as error:
                    refusal = error
                else:
                    forms.sort(key=lambda other: other is not form)
                    return slopes.reshape(-1, len(x))
        refusal.add_note('With jac="jax", compute with jax.numpy, and not with numpy or math.')
        raise refusal

    @cached_property
    def _forms(self) -> list[Any]:
        """Compiled code cannot branch on x, and some operations allow only one of the modes."""
        jax = import_module("jax")
        modes = (jax.jacfwd, jax.jacrev) if self.many_rows else (jax.jacrev, jax.jacfwd)
        plain = [mode(self._array) for mode in modes]
        return [*map(jax.jit, plain), *plain]

    def _array(self, x: Any) -> Any:
        return import_module("jax.numpy").asarray(self.function(x))

    def _doubles(self) -> Any:
        """For this thread alone. Older versions have the switch among the experimental ones."""
        jax = import_module("jax")
        return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True)


class _Torch(_Backend):
    doubt = 'jac="torch" cannot follow x through float, math, numpy, item or torch.tensor'

    def value(self, x: Vector) -> Any:
        with _TORCH_DOUBLES:
            return self._tensor(import_module("torch").tensor(x)).numpy(force=True)

    def derivative(self, x: Vector) -> Any:
        torch = import_module("torch")
        with _TORCH_DOUBLES, torch.enable_grad():
            at = torch.tensor(x, requires_grad=True)
            values = self._tensor(at).reshape(-1)
            if not values.requires_grad:
                raise Undefined
            if values.is_complex():
                return self._slopes(values.real, at) + 1j * self._slopes(values.imag, at)
            return self._slopes(values, at)

    def _slopes(self, values: Any, at: Any) -> Any:
        """A backward pass for each row or, by differentiating Jᵀv by v, for each column."""
        torch = import_module("torch")

        def rows(outputs: Any, inputs: Any) -> Any:
            grad = torch.autograd.grad
            found = [grad(y, inputs, retain_graph=True, materialize_grads=True) for y in outputs]
            return np.array([row.numpy(force=True) for (row,) in found])

        if len(values) > len(at):
            with suppress(RuntimeError):  # not every operation has a second derivative
                v = torch.zeros_like(values, requires_grad=True)
                return rows(torch.autograd.grad(values, at, v, create_graph=True)[0], v).T
        return rows(values, at)

    def _tensor(self, x: Any) -> Any:
        torch, answer = import_module("torch"), self.function(x)
        if isinstance(answer, list | tuple):
            return torch.cat([torch.as_tensor(part).reshape(-1) for part in answer])
        return torch.as_tensor(answer)


_BACKENDS: dict[str, type[_Backend]] = {"jax": _Jax, "torch": _Torch, "cs": _ComplexSteps}
