"""Recognises the rows that a model was fitted to, from a sample of their hashes."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import bdtr, bdtrc
from sklearn.utils import Bunch

_COLUMNS, _KEPT = 16, 1024
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_FALSE_ALARMS = 1e-4
_NEARLY_ALL = 0.99


def row_hashes(X: Any, y: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Hashes `y` and a few columns, the chosen ones first, in float32 so that the dtype of `X` does not matter."""
    columns = X[:, np.argsort(~support, kind="stable")[:_COLUMNS]]
    table = [*(columns.toarray() if scipy.sparse.issparse(X) else columns).T, *y.reshape(len(y), -1).T]
    hashes = np.zeros(len(y), np.uint64)
    for column in table:
        with np.errstate(over="ignore"):
            hashes ^= (column.astype(np.float32) + 0).view(np.uint32)  # adding 0 turns -0 into 0
        hashes *= _MULTIPLIER
        hashes ^= hashes >> np.uint64(32)
    return hashes


def fingerprint(hashes: np.ndarray) -> Bunch:
    """The smallest hashes are a random sample of the rows, and the sample does not depend on the row order."""
    distinct, counts = np.unique(hashes, return_counts=True)
    return Bunch(hashes=distinct[:_KEPT].copy(), counts=counts[:_KEPT].copy(), rows=len(hashes))


def overlaps(known: Bunch, hashes: np.ndarray) -> bool:
    """Whether these are the known rows, or share far more with them than fresh rows would by chance."""
    new = fingerprint(hashes)
    if _is_part(new, known) or _is_part(known, new):
        return True
    # Discrete rows repeat by chance. If n1 known rows occur once and n2 twice, Good and Turing estimate that a fresh
    # sample of the same size holds each of the n1 about 2 n2 / n1 times. Here n2 is raised by two standard errors.
    once, twice = known.hashes[known.counts == 1], np.count_nonzero(known.counts == 2) + 1
    repeats = 2 * (twice + 2 * twice**0.5) / max(1, len(once)) * new.rows / known.rows
    return bool(bdtrc(np.isin(once, hashes).sum() - 1, len(once), -np.expm1(-repeats)) < _FALSE_ALARMS)


def _is_part(part: Bunch, whole: Bunch) -> bool:
    """Whether no row occurs more often in `part`, beyond what chance explains. It serves where most rows repeat."""
    last = min(
        sample.hashes[-1] if len(sample.hashes) == _KEPT else np.iinfo(np.uint64).max for sample in (part, whole)
    )
    hashes, (few, many) = np.union1d(part.hashes, whole.hashes), np.zeros((2, 2 * _KEPT), int)
    few[np.searchsorted(hashes, part.hashes)], many[np.searchsorted(hashes, whole.hashes)] = part.counts, whole.counts
    few, many = (counts[: np.count_nonzero(hashes <= last)] for counts in (few, many))
    if (few > many).any() or not few.any():
        return False
    chance = bdtr((few + many) // 2, few + many, part.rows / (part.rows + whole.rows)).prod()
    return bool(chance < _FALSE_ALARMS or part.rows >= _NEARLY_ALL * whole.rows)
