"""Replaces the rows of a tall least-squares problem by a few that have the same means and covariances.

Rows that are on the same side of every cross-validation split form a cell, and each cell is replaced separately. Every
fit and every held-out loss is therefore unchanged, and one pass over `X` serves them all.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from threadpoolctl import ThreadpoolController

from ._families.family import Family
from ._families.squares import Squares
from ._folds import Folds

_LEAST_ROWS = 1000
_LEAST_GAIN = 3  # the number of rows must shrink by at least this factor
_MOST_DENSE, _MOST_SPARSE = 2000, 200  # features; with more, the Gram matrix costs more than the passes it saves
_PANEL = 2**17  # entries
# Once woken, OpenBLAS's threads spin for 0.1 s and slow the solver. One thread does this many products in less time.
_FOR_ONE_THREAD = 4e9
_thread_pools = ThreadpoolController()


class Sample(NamedTuple):
    X: Any
    family: Family
    weights: np.ndarray
    folds: Folds | None


def compressed(sample: Sample) -> Sample:
    """An equivalent sample in float64, or `sample` itself if compression does not apply or would not save time."""
    X, family, weights, folds = sample
    (rows, features), most = X.shape, _MOST_SPARSE if scipy.sparse.issparse(X) else _MOST_DENSE
    if not isinstance(family, Squares) or rows < _LEAST_ROWS or features > most:
        return sample
    height = features + family.outputs + 1
    cells = _cells(weights, folds, most=rows // (_LEAST_GAIN * height))
    if cells is None:
        return sample
    X, y = X.tocsr() if scipy.sparse.issparse(X) else X, family.y.reshape(rows, -1)
    with _thread_pools.limit(limits=1 if rows * height**2 < _FOR_ONE_THREAD else None, user_api="blas"):
        table = np.concatenate([_equivalent_rows(X, y, weights, cell) for cell in cells])
    examples = np.repeat([cell[0] for cell in cells], height)
    return Sample(
        table[:, :features],
        replace(family, y=table[:, features:].reshape(-1, *family.y.shape[1:])),
        np.repeat([weights[cell].sum() / height for cell in cells], height),
        folds and folds.at(examples),
    )


def _cells(weights: np.ndarray, folds: Folds | None, most: int) -> list[np.ndarray] | None:
    """The rows of nonzero weight in each cell, or None if there are too many cells."""
    rows = np.flatnonzero(weights)
    labels = np.zeros(len(rows), int)
    for counts in [*folds.train, *folds.test] if folds else []:
        labels = labels * (counts.max() + 1) + counts[rows]
        labels = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
        if labels.max() >= most:
            return None
    return [rows[labels == label] for label in range(labels.max() + 1)] if most else None


def _equivalent_rows(X: Any, y: np.ndarray, weights: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """`width + 1` rows whose unweighted mean and covariance equal the weighted ones of `[X, y]` on this cell."""
    width, total = X.shape[1] + y.shape[1], weights[cell].sum()
    step = max(256, _PANEL // width)
    origin, mean, gram = None, np.zeros(width), np.zeros((width, width))
    for rows in np.split(cell, range(step, len(cell), step)):
        panel = np.hstack([X[rows].toarray() if scipy.sparse.issparse(X) else X[rows], y[rows]], dtype=np.float64)
        if origin is None:  # near the mean to avoid cancellation, and exact for a constant column
            origin = panel[0] + np.average(panel - panel[0], axis=0, weights=weights[rows])
        roots = np.sqrt(weights[rows] / total)
        panel -= origin
        panel *= roots[:, None]
        mean += roots @ panel
        gram += panel.T @ panel
    # Helmert's contrasts are orthonormal and sum to zero.
    deviations = np.sqrt(width + 1) * scipy.linalg.helmert(width + 1).T @ _root(gram - np.outer(mean, mean))
    return origin + mean + deviations


def _root(covariance: np.ndarray) -> np.ndarray:
    """A square `R` with `R.T @ R == covariance`. Columns that are collinear up to rounding become exactly so."""
    spread = np.sqrt(covariance.diagonal().clip(min=0))
    unit = np.where(spread > 0, spread, 1)
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(covariance / np.outer(unit, unit))
    root = np.zeros_like(covariance)
    root[:rank, pivots - 1] = np.triu(factor)[:rank]
    return root * spread
