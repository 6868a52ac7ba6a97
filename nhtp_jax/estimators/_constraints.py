"""Which features enter together, which are always in the model, and where their coefficients may lie."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ._inputs import is_count


class Constraints(NamedTuple):
    """Each field has one entry for each feature."""

    labels: np.ndarray  # the feature's group, numbered from 0
    forced: np.ndarray
    lower: np.ndarray  # in the units of X, as is `upper`
    upper: np.ndarray

    @property
    def candidates(self) -> int:
        return len(np.unique(self.labels[~self.forced]))

    @property
    def is_grouped(self) -> bool:
        return bool(self.labels.max() + 1 < len(self.labels))

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def excludes_zero(self) -> np.ndarray:
        return (self.lower > 0) | (self.upper < 0)

    @property
    def limits_magnitude(self) -> np.ndarray:
        """Which features have a finite, nonzero bound. Only such a bound changes when its column is scaled."""
        sides = np.array([self.lower, self.upper])
        return (np.isfinite(sides) & (sides != 0)).any(axis=0)

    def support(self, nonzero: np.ndarray) -> np.ndarray:
        """The mask of features that a model uses, given the indices of those with a coefficient."""
        chosen = np.zeros(len(self.labels), bool)
        counted = nonzero[~self.forced.take(nonzero)]
        chosen[self.labels.take(counted)] = True
        return chosen[self.labels] | self.forced


def read_constraints(model: Any) -> Constraints:
    count, names = model.n_features_in_, list(getattr(model, "feature_names_in_", []))
    lower, upper = _bounds(model.bounds, count, names)
    constraints = Constraints(
        labels=_labels(model.groups, count, names),
        forced=_forced(model.always_select, count, names),
        lower=lower.clip(min=0) if model.positive else lower,
        upper=upper,
    )
    _check_bounds(constraints, names or list(range(count)))
    return constraints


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
    # Each negative label is a group of its own, even in a list with strings, which NumPy turns all into text.
    is_alone = [isinstance(label, Integral) and int(label) < 0 for label in np.asarray(groups, object)]
    numbers = np.where(is_alone, -1 - np.arange(count), np.unique(given, return_inverse=True)[1])
    return np.unique(numbers, return_inverse=True)[1]


def _index(column: Any, count: int, names: list[str], *, parameter: str) -> int:
    index: Any = names.index(column) if isinstance(column, str) and column in names else column
    if not (is_count(index) and index < count):
        raise ValueError(f"{parameter} must hold column names of X or indices below {count}, not {column!r}.")
    return int(index)


def _forced(always_select: Any, count: int, names: list[str]) -> np.ndarray:
    forced, wanted = np.zeros(count, bool), [] if always_select is None else always_select
    for column in [wanted] if isinstance(wanted, str | Integral) else wanted:
        forced[_index(column, count, names, parameter="always_select")] = True
    return forced


def _pair(value: Any) -> tuple[Any, Any]:
    if not (isinstance(value, tuple | list) or getattr(value, "ndim", 0) > 0) or len(value) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), or a dict of such pairs by column, not {value!r}.")
    lower, upper = value
    return lower, upper


def _bounds(bounds: Any, count: int, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, dict):
        bounds = [{column: _pair(pair)[side] for column, pair in bounds.items()} for side in range(2)]
    elif count == 2 and isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds):
        raise ValueError("With two features, bounds as a list of tuples is ambiguous. Pass a dict of pairs by column.")
    lower, upper = (None, None) if bounds is None else _pair(bounds)
    return _side(lower, count, names, absent=-np.inf), _side(upper, count, names, absent=np.inf)


def _side(given: Any, count: int, names: list[str], *, absent: float) -> np.ndarray:
    if given is None:
        return np.full(count, absent)
    if hasattr(given, "items"):  # a dict or a Series
        by_index = {_index(column, count, names, parameter="bounds"): value for column, value in given.items()}
        given = [by_index.get(index) for index in range(count)]
    values = np.array(given, object)
    try:
        if values.shape in [(), (count,)]:
            return np.full(count, [absent if value is None else float(value) for value in values.flat])
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"Each side of bounds must be None, a number, one number for each of the {count} features, or a dict by "
        f"column, not {given!r}."
    )


def _check_bounds(constraints: Constraints, columns: list[Any]) -> None:
    lower, upper = constraints.lower, constraints.upper

    def refuse(is_wrong: np.ndarray, reason: str) -> None:
        if is_wrong.any():
            j = int(is_wrong.argmax())
            raise ValueError(f"The bounds of feature {columns[j]!r} are ({lower[j]:g}, {upper[j]:g}), which {reason}")

    has_a_number = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    refuse(~has_a_number, "hold no number. Check bounds, and whether positive is set.")
    refuse(
        constraints.excludes_zero & ~constraints.forced,
        "exclude 0, so it could not be left out. Widen them, or add the feature to always_select.",
    )
