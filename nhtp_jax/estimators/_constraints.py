"""Which features enter together, and which are always in."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ._inputs import is_count


class Constraints(NamedTuple):
    labels: np.ndarray  # a group for each feature, numbered from 0
    forced: np.ndarray
    positive: bool

    @property
    def candidates(self) -> int:
        return len(np.unique(self.labels[~self.forced]))

    @property
    def is_grouped(self) -> bool:
        return bool(self.labels.max() + 1 < len(self.labels))

    def support(self, nonzero: np.ndarray) -> np.ndarray:
        """The mask of features that a model uses, given the indices of those with a coefficient."""
        chosen = np.zeros(len(self.labels), bool)
        chosen[self.labels[nonzero[~self.forced[nonzero]]]] = True
        return chosen[self.labels] | self.forced


def read_constraints(model: Any) -> Constraints:
    count, names = model.n_features_in_, list(getattr(model, "feature_names_in_", []))
    return Constraints(
        _labels(model.groups, count, names), _forced(model.always_select, count, names), bool(model.positive)
    )


def _labels(groups: Any, count: int, names: list[str]) -> np.ndarray:
    if groups is None:
        return np.arange(count)
    if callable(groups):
        if not names:
            raise ValueError(
                "groups is a function of a column's name, but X has no column names. Pass a DataFrame; "
                'in a Pipeline, call set_output(transform="pandas").'
            )
        groups = [groups(name) for name in names]
    given = np.asarray(groups)
    is_text = given.ndim == 1 and all(isinstance(label, str) for label in given)
    if given.shape != (count,) or not (is_text or given.dtype.kind in "iu"):
        raise ValueError(f"groups must give one label, an integer or a string, for each of the {count} features.")
    if not is_text:
        given = np.where(given < 0, -1 - np.arange(count), given.astype(int))  # a negative label stands alone
    return np.unique(given, return_inverse=True)[1]


def _forced(always_select: Any, count: int, names: list[str]) -> np.ndarray:
    forced, wanted = np.zeros(count, bool), [] if always_select is None else always_select
    for entry in [wanted] if isinstance(wanted, str | Integral) else wanted:
        index: Any = names.index(entry) if isinstance(entry, str) and entry in names else entry
        if not (is_count(index) and index < count):
            raise ValueError(f"always_select must hold column names of X or indices below {count}, not {entry!r}.")
        forced[index] = True
    return forced
