"""f as a flat problem: its structure, its restriction to a working set, and its curvature."""
