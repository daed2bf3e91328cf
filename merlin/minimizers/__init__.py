"""The minimizers, one file a method. Importing this package registers them."""

from merlin.engine.registry import MINIMIZERS, minimizer
from merlin.minimizers import (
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
)  # noqa: F401

__all__ = ["MINIMIZERS", "minimizer"]
