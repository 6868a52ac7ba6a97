"""Refit: Newton's method on one working set. Every stage uses it."""
