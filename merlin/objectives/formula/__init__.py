"""Formulas: parsed against a whitelist, differentiated exactly, and never run as Python."""
