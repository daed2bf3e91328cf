"""Plots, described once and drawn in the terminal or into a file."""
