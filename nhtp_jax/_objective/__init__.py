"""f as a flat function: its structure, its restriction to a working set, and its curvature."""
