"""Data tables, models, the fit and its report."""
