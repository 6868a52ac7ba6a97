"""The `newton` method: NHTP on any smooth f, and then a search for a better support."""
