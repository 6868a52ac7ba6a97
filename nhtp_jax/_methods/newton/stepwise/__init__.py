"""Stepwise selection: one unit joins, leaves or is exchanged at a time, by the gain that the quadratic model gives."""
