"""Which supports are allowed, and where `x` may lie."""
