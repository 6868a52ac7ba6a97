"""The compile cache, and how stages are run: alone, in batches and on devices."""
