"""The public functions, what they take and what they return."""
