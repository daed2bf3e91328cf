"""Array mathematics with no state."""
