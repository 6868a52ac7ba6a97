"""Splits the rows for cross-validation."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold, check_cv


class Folds(NamedTuple):
    """How often each row is in each training and test set, as (folds, rows), so that a fold is a set of row weights."""

    train: np.ndarray
    test: np.ndarray

    def at(self, rows: np.ndarray) -> "Folds":
        return Folds(self.train[:, rows], self.test[:, rows])

    def usable(self, weights: np.ndarray) -> "Folds":
        if not (is_usable := (self.train @ weights > 0) & (self.test @ weights > 0)).any():
            raise ValueError("No fold of cv has weighted rows on both sides. Pass more rows, or an integer sparsity.")
        return Folds(self.train[is_usable], self.test[is_usable])

    def testing_every_class(self, labels: np.ndarray, groups: np.ndarray | None, weights: np.ndarray) -> "Folds":
        """Scorers of probabilities need every class, so a fold that tests no row of a rare one takes one in turn."""
        train, test, units = self.train.copy(), self.test.copy(), np.arange(len(labels)) if groups is None else groups
        for label in np.unique(labels[weights > 0]):
            members = np.flatnonzero((labels == label) & (weights > 0))
            for turn, fold in enumerate(np.flatnonzero(~test[:, members].any(axis=1))):
                moved = units == units[members[turn % len(members)]]
                test[fold, moved] = 1
                train[fold, moved] = moved[members].all()  # the model must still learn the class
        return Folds(train, test)


def is_number_of_folds(cv: Any) -> bool:
    return isinstance(cv, Integral | None)


def split(cv: Any, X: Any, y: np.ndarray, *, labels: np.ndarray | None, groups: Any) -> Folds:
    rows = np.arange(len(y))
    splitter = _default_splitter(cv, len(rows), labels, groups) if is_number_of_folds(cv) else check_cv(cv)
    grouping = {} if groups is None else {"groups": groups}
    count = lambda part: np.bincount(rows[part], minlength=len(rows)).astype(np.int32)
    pairs = [(count(a), count(b)) for a, b in splitter.split(X, y if labels is None else labels, **grouping)]
    if not pairs:
        cause = "is a generator, which an earlier fit used up" if isinstance(cv, Iterator) else "holds no splits"
        raise ValueError(f"cv {cause}. Pass a splitter, or a list of (train, test) indices.")
    return Folds(*map(np.stack, zip(*pairs)))


def _default_splitter(cv: Any, rows: int, labels: np.ndarray | None, groups: Any) -> Any:
    most = rows if groups is None else len(np.unique(groups))
    largest_class = 0 if labels is None else int(np.bincount(labels).max())
    if largest_class >= 2:
        kind, most = StratifiedKFold if groups is None else StratifiedGroupKFold, min(most, largest_class)
    else:
        kind = KFold if groups is None else GroupKFold
    return kind(min(5 if cv is None else int(cv), max(2, most)), shuffle=True, random_state=0)
