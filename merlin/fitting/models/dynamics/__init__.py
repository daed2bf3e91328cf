"""Differential equations as a model."""
