"""Sparse minimisation of any smooth JAX function by Newton Hard-Thresholding Pursuit."""

from importlib import import_module as _import_module

from ._batch import solve_batch
from ._explain import Plan, explain
from ._options import Options
from ._path import path
from ._problem.sparse_matrix import sparse_matrix
from ._result import Result, Status
from ._solve import solve

__version__ = "0.1.0"

__all__ = ["Options", "Plan", "Result", "Status", "explain", "path", "solve", "solve_batch", "sparse_matrix"]


def __getattr__(name: str) -> object:
    """Imports a submodule when it is first used, so that its dependencies stay optional."""
    if name in ("estimators", "plot", "problems"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
