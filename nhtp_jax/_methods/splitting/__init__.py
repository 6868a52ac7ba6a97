"""The `splitting` method: large supports of a convex quadratic, by ADMM and conjugate gradients.

Every step multiplies by a matrix that all the slices of `x`, and all the items of a batch, share. It never sees f.
"""
