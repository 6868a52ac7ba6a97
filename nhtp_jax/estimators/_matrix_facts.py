"""What a fit must know of `X` before it starts: how many of its rows differ, and what precision it needs."""

from typing import Any

import numpy as np
import scipy.sparse

_SAMPLED_ROWS = 65
_WILD = np.finfo(np.float32).eps ** -0.5  # in typical deviations; beside its square, the other rows round to nothing


def float_type(X: Any) -> np.dtype:
    return X.dtype if X.dtype.kind == "f" else np.dtype(np.float64)


def distinct_rows(X: Any, used: np.ndarray) -> int:
    """Counts the distinct rows by a random projection. Duplicate rows do not justify a larger model."""
    # The columns are scaled first, or the small ones would be lost to rounding in the sum.
    sizes = np.abs(_extremes(X)).max(axis=0)
    direction = np.random.default_rng(0).standard_normal(X.shape[1]) / np.where(sizes > 1e-30, sizes, 1)
    direction = direction.astype(float_type(X))
    projections = np.einsum("ij,j->i", X, direction) if isinstance(X, np.ndarray) else X @ direction
    return len(np.unique(projections[used]))


def in_enough_precision(X: Any) -> Any:
    """`X`, in float64 if a column has a wild value, such as 999999 for a gap."""
    if X.dtype != np.float32:
        return X
    sample = _dense(X[:: -(-X.shape[0] // _SAMPLED_ROWS)])
    middle = np.median(sample, axis=0)
    deviations = np.sort(np.abs(sample - middle), axis=0)
    # The median of those that are not zero, since a column may be mostly one value.
    typical = deviations[-1 - np.count_nonzero(deviations, axis=0) // 2, np.arange(X.shape[1])]
    is_wild = (np.abs(_extremes(X) - middle).max(axis=0) / _WILD > typical) & (typical > 0)
    return X.astype(np.float64) if is_wild.any() else X


def _extremes(X: Any) -> np.ndarray:
    return np.vstack([_dense(X.min(axis=0)), _dense(X.max(axis=0))]).astype(float)


def _dense(values: Any) -> np.ndarray:
    return values.toarray() if scipy.sparse.issparse(values) else values
