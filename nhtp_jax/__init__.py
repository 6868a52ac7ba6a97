"""Sparse minimisation of any smooth JAX function by Newton Hard-Thresholding Pursuit."""

from ._batch import solve_batch
from ._explain import Plan, explain
from ._options import Options
from ._path import path
from ._problem.sparse_matrix import sparse_matrix
from ._result import Result, Status
from ._solve import solve

__version__ = "0.1.0"

__all__ = ["Options", "Plan", "Result", "Status", "explain", "path", "solve", "solve_batch", "sparse_matrix"]
