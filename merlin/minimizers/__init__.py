"""The minimizers, one file a method. Importing this package registers them."""

from merlin.engine.registry import MINIMIZERS, minimizer
from merlin.minimizers import (  # noqa: F401
    auto,
    bfgs,
    congra,
    hybrid,
    lbfgs,
    leve,
    newton,
    quadra,
    random_search,
    roll,
    simplex,
    tolmin,
    trust,
)

__all__ = ["MINIMIZERS", "minimizer"]
