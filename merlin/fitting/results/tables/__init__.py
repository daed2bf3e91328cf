"""The tables of a fit, and the files that hold them."""
