"""The data of one call, and its division into the rows that choose a model and the rows that are set aside."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import _safe_indexing, indexable

from ._tables import as_table


class Rows(NamedTuple):
    """The arguments of `fit` or `summary` before centring, padding and compression."""

    table: Any  # X as the user gave it, for splitters and scorers
    X: Any
    y: np.ndarray
    weights: np.ndarray
    groups: np.ndarray | None
    offset: np.ndarray | None
    strata: np.ndarray | None

    def at(self, rows: np.ndarray) -> "Rows":
        table = as_table(self.table)
        part = _safe_indexing(indexable(self.table)[0], rows) if table is None else table[rows].to_native()
        others: list[Any] = [None if values is None else values[rows] for values in self[1:]]
        return Rows(part, *others)

    def weighted(self, weights: np.ndarray) -> "Rows":
        """The rows that have one of these weights above zero."""
        return self._replace(weights=weights).at(np.flatnonzero(weights))


def weights_aside(rows: Rows, share: float, *, labels: np.ndarray | None, are_counts: bool) -> np.ndarray:
    """The part of each row's weight that is set aside, the same on every run. The `labels` stay in proportion."""
    rng, weights = np.random.default_rng(0), rows.weights
    labels = np.zeros(len(weights), int) if labels is None else labels
    if rows.groups is not None:
        aside = weights * _whole_groups(rng, share, rows.groups, labels, is_used=weights > 0)
    else:
        # The repeats of a row are divided at random too, or the two parts of an aggregated table would differ in kind.
        are_repeats = are_counts and not (weights % 1).any() and weights.sum() < 1e9
        counts, aside = (weights if are_repeats else weights > 0).astype(np.int64), np.zeros(len(weights))
        for members in (labels == label for label in np.unique(labels[counts > 0])):
            total = int(counts[members].sum())
            aside[members] = rng.multivariate_hypergeometric(counts[members], min(round(share * total), total - 1))
        aside *= 1 if are_repeats else weights
    if not aside.any() or not (weights - aside).any():
        raise ValueError(f"holdout={share} leaves no rows on one side. There are too few rows, or too few groups.")
    return aside


def _whole_groups(rng: Any, share: float, groups: np.ndarray, labels: np.ndarray, *, is_used: np.ndarray) -> np.ndarray:
    """A systematic sample of the groups, sorted by how many rows of each label they hold, the rarest label first."""
    group = np.unique(groups, return_inverse=True)[1]
    counts = np.zeros((labels.max() + 1, group.max() + 1))
    np.add.at(counts, (labels, group), is_used)
    order = np.lexsort([rng.random(counts.shape[1]), *counts[np.argsort(-counts.sum(axis=1))]])
    taken = np.diff(np.floor(share * np.arange(len(order) + 1) + rng.random())) > 0
    return np.isin(group, order[taken])
