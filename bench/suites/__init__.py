"""One module for each topic. Its `run(config)` yields tables."""
