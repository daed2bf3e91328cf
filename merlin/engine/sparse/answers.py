"""Reading a sparse matrix or a LinearOperator that the user gave."""

from typing import Any, cast

import numpy as np

from merlin.engine.residuals import Form
from merlin.errors import MerlinError, UserCodeError
from merlin.numerics.arrays import Indices, Vector
from merlin.numerics.linear.forms import (
    AnyMatrix,
    Operator,
    Sparse,
    is_finite,
    is_operator,
    is_sparse,
    scaled_columns,
    scaled_rows,
    sparse_matrix,
    with_entries,
)


def is_structured(answer: Any) -> bool:
    return (is_sparse(answer) or is_operator(answer)) and len(answer.shape) == 2


def kept_structure(answer: Any) -> Vector:
    """An operator as it is, or a sparse matrix in double precision with each place once.

    That is a copy, unless its entries can never be changed.
    """
    if not is_sparse(answer) or _is_final(answer):
        return cast("Vector", answer)
    matrix = sparse_matrix(answer, dtype=complex if answer.dtype.kind == "c" else float, copy=True)
    matrix.sum_duplicates()
    return cast("Vector", matrix)


def _is_final(matrix: Any) -> bool:
    from scipy.sparse import csr_array

    if not (isinstance(matrix, csr_array) and matrix.dtype == float):
        return False
    flags = matrix.data.flags
    return bool(flags.owndata and not flags.writeable and matrix.has_canonical_format)


def read_pattern(given: Any) -> Sparse:
    """`jac_sparsity` as a matrix with a 1 wherever it is not zero."""
    try:
        values = given if is_sparse(given) else np.atleast_2d(np.asarray(given, float))
        pattern = sparse_matrix(values != 0, dtype=float)
    except (TypeError, ValueError):
        pattern = None
    if pattern is None or pattern.ndim != 2:
        raise MerlinError(
            "jac_sparsity must be a matrix with a row for each residual and a column for each "
            f"parameter, not {given!r:.60}"
        )
    pattern.sum_duplicates()
    return pattern


def pattern_of_terms(pattern: Sparse, form: Form, n: int, free: Indices) -> Sparse:
    """The pattern for the terms that are squared, and for the free parameters."""
    if pattern.shape != (form.size, n):
        raise MerlinError(
            f"jac_sparsity must have the shape {(form.size, n)}, a row for each residual and a "
            f"column for each parameter, not {pattern.shape}"
        )
    both_parts = with_entries(pattern, pattern.data * (1 + 1j)) if form.is_complex else pattern
    return _sparse_terms(both_parts, form, free)


def jacobian_of_terms(given: Any, form: Form, n: int, free: Indices) -> AnyMatrix:
    """As `Form.jacobian`, for the free parameters."""
    if tuple(given.shape) != (form.size, n):
        raise MerlinError(f"the jacobian must have the shape {(form.size, n)}, not {given.shape}")
    if is_sparse(given):
        matrix = _sparse_terms(given, form, free)
    else:
        matrix = scaled_columns(_operator_terms(given, form), free)
    return matrix if form.slopes is None else scaled_rows(matrix, form.slopes)


def free_hessian(given: Any, n: int, free: Indices) -> AnyMatrix | None:
    """None if it is undefined. Of a sparse one, only the lower triangle counts."""
    if tuple(given.shape) != (n, n):
        raise MerlinError(f"the hessian must be {n} by {n}, but its shape is {given.shape}")
    if is_sparse(given):
        matrix = _sparse_terms(given if len(free) == n else given[free], Form(n), free)
        return matrix if is_finite(matrix) else None

    def times(v: Vector) -> Vector:
        return product(given.matvec, v, "hessian's matvec").real[free]

    columns = scaled_columns(Operator((len(free), n), times, times), free)
    return Operator(columns.shape, columns.right, columns.right)


def symmetric(hessian: AnyMatrix) -> AnyMatrix:
    """A sparse one completed from its lower triangle."""
    if not is_sparse(hessian):
        return hessian
    from scipy.sparse import tril

    return sparse_matrix(tril(hessian) + tril(hessian, -1).T)


def _sparse_terms(given: Sparse, form: Form, free: Indices) -> Sparse:
    from scipy.sparse import vstack

    matrix = given if form.kept is None else given[np.flatnonzero(form.kept)]
    matrix = matrix if len(free) == matrix.shape[1] else matrix[:, free]
    if not form.is_complex and matrix.dtype.kind != "c":
        return matrix
    real, imaginary = matrix.data.real.copy(), matrix.data.imag.copy()
    if not form.is_complex:
        return with_entries(matrix, np.where(imaginary == 0, real, np.nan))
    return sparse_matrix(vstack([with_entries(matrix, real), with_entries(matrix, imaginary)]))


def _operator_terms(given: Any, form: Form) -> Operator:
    kept = np.arange(form.size) if form.kept is None else np.flatnonzero(form.kept)

    def right(v: Vector) -> Vector:
        return form.terms(product(given.matvec, v, "jacobian's matvec"))

    def left(u: Vector) -> Vector:
        whole = np.zeros(form.size, complex if form.is_complex else float)
        whole[kept] = u[: len(kept)] + 1j * u[len(kept) :] if form.is_complex else u
        return product(given.rmatvec, whole, "jacobian's rmatvec").real

    return Operator((len(kept) * (1 + form.is_complex), given.shape[1]), right, left)


def product(method: Any, v: Vector, name: str) -> Vector:
    """One of a LinearOperator's products, which are the user's code too."""
    try:
        found = np.array(method(v.copy())).ravel()
    except NotImplementedError:
        raise MerlinError(f"the {name} is missing; give the LinearOperator one") from None
    except Exception as error:
        raise UserCodeError(f"the {name}", error) from error
    if not np.isfinite(found).all() and np.isfinite(v @ v):
        raise MerlinError(f"the {name} gave a number that is not finite")
    return found if found.dtype.kind == "c" else found.astype(float, copy=False)
