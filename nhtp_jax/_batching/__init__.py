"""How a batch is cut up, scheduled on lanes, and driven from the host."""
