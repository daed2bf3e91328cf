"""Derivatives by differences: where the points go, and how long the steps are."""
