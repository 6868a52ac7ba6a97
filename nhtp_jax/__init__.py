"""Sparse minimisation of any smooth JAX function by Newton Hard-Thresholding Pursuit."""

from importlib import import_module as _import_module

from ._api.batch import solve_batch
from ._api.certificate import Certificate
from ._api.certify import certify
from ._api.explain import Plan, explain
from ._api.options import Options
from ._api.path import path
from ._api.result import Result
from ._api.solve import solve
from ._core.status import Status
from ._kernels.sparse_matrix import sparse_matrix

__version__ = "0.3.0"

__all__ = [
    "Certificate",
    "Options",
    "Plan",
    "Result",
    "Status",
    "certify",
    "explain",
    "path",
    "solve",
    "solve_batch",
    "sparse_matrix",
]


def __getattr__(name: str) -> object:
    """Imports a submodule when it is first used, so that its dependencies stay optional."""
    if name in ("estimators", "plot", "problems"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
