"""Objectives in Fortran, C or a shared library: read, built, and called in a child process."""
