"""The `pivoting` method: best subsets of a convex quadratic, by rank-one updates of its stored Hessian.

Only `Evaluate` and the finish see f, so all quadratics of one size share the compiled programs of the other stages.
`stages.py` and `search.py` have the stages, which are built from functions of plain arrays.
"""
