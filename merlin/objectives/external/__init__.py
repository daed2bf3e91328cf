"""Objectives that are other programs, run once for each point."""
