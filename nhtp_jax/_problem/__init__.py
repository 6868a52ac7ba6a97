"""Turns the objective and its structure into a flat problem. Knows nothing of the methods."""
