"""Which algorithms are affordable with how many parameters."""

from merlin.numerics.memory import require_memory

MOST_FOR_REGRESSION = 20
"""A fit of all n²/2 terms of a quadratic at every step, whose time grows as n⁶."""
MOST_FOR_PAIRS = 60
"""Work that takes a call for each pair of parameters, such as a whole Hessian by differences."""
MOST_FOR_MATRICES = 300
"""A factorization at every step, which then takes some hundredths of a second."""
MOST_FOR_SVD = 1000
"""A few singular value decompositions in a run, of about a second each."""
MOST_FOR_FACTOR = 2000
"""One triangular factor in a run. Past that, it costs more than many a whole run."""


def require_matrices(
    count: int,
    n: int,
    parameters: int | None = None,
    advice: str = "use lbfgs, which needs no matrix",
) -> None:
    """Refuse `count` n-by-n matrices at once, before the system swaps or kills the session."""
    require_memory(count * n * n, f"for {parameters or n} parameters this method", advice)
