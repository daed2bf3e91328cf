"""The minimizers, one file a method. Importing this package registers them."""

from merlin.engine.registry import MINIMIZERS, minimizer

__all__ = ["MINIMIZERS", "minimizer"]
