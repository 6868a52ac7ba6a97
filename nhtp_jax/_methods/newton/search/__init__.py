"""The second stage: a search for a better support."""
