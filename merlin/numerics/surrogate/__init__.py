"""Models that stand in for a costly f between the points where it is known."""
