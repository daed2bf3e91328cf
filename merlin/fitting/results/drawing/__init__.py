"""The figures of a fit, and their options."""
