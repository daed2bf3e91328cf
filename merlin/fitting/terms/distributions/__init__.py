"""Fitting the distribution of one column, as in `mass ~ gaussian(mass, m, s)`."""
