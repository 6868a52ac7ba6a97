"""Which features enter together, which are always in the model, and where their coefficients may lie."""

from dataclasses import astuple, dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from ._parameters import Parameters, is_count


@dataclass(frozen=True)
class Constraints:
    """Each field has one entry for each feature: a column of numbers, or a dummy of a factor."""

    labels: np.ndarray  # the feature's group, numbered from 0
    forced: np.ndarray
    lower: np.ndarray  # in the units of X, as is `upper`
    upper: np.ndarray

    @cached_property
    def candidates(self) -> int:
        return len(np.unique(self.labels[~self.forced]))

    @cached_property
    def width(self) -> float:
        """The mean number of features in a candidate."""
        return max(1.0, np.count_nonzero(~self.forced) / max(1, self.candidates))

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


def read_constraints(model: Parameters, names: list[Any], owners: np.ndarray) -> Constraints:
    """The parameters speak of the table's columns, which have these `names`. `owners` gives each feature's column."""
    lower, upper = _bounds(model.bounds, names)
    by_column = Constraints(
        labels=group_labels(model.groups, names),
        forced=_forced(model.always_select, names),
        lower=lower.clip(min=0) if model.positive else lower,
        upper=upper,
    )
    _check_bounds(by_column, names)
    labels, *others = (values[owners] for values in astuple(by_column))
    return Constraints(np.unique(labels, return_inverse=True)[1], *others)


def group_labels(groups: Any, names: list[Any]) -> np.ndarray:
    count = len(names)
    if groups is None:
        return np.arange(count)
    if callable(groups):
        if not isinstance(names[0], str):
            raise ValueError(
                "groups is a function of a column's name, but X has no column names. Pass a DataFrame; "
                'in a Pipeline, call set_output(transform="pandas").'
            )
        groups = [groups(name) for name in names]
    elif hasattr(groups, "items"):
        groups = _by_column(groups, names, absent=-1, parameter="groups")
    given = np.asarray(groups)
    is_text = given.ndim == 1 and all(isinstance(label, str) for label in given)
    if given.shape != (count,) or not (is_text or given.dtype.kind in "iu"):
        raise ValueError(f"groups must give one label, an integer or a string, for each of the {count} features.")
    # Each negative label is a group of its own, even in a list with strings, which NumPy turns all into text.
    is_alone = [isinstance(label, Integral) and int(label) < 0 for label in np.asarray(groups, object)]
    numbers = np.where(is_alone, -1 - np.arange(count), np.unique(given, return_inverse=True)[1])
    return np.unique(numbers, return_inverse=True)[1]


def _positions(columns: Any, names: list[Any], *, parameter: str) -> list[int]:
    """The position of each column, which is given by its name or its position."""
    by_name, positions = {name: position for position, name in enumerate(names)}, []
    for column in columns:
        named = by_name.get(column) if isinstance(column, str) or is_count(column) else None
        placed = int(column) if is_count(column) and column < len(names) else None
        if len(readings := {place for place in (named, placed) if place is not None}) > 1:
            raise ValueError(
                f"In {parameter}, {column!r} is ambiguous: it is the name of one column of X and the position of "
                "another. Make the names strings, as with X.rename(columns=str)."
            )
        if not readings:
            raise ValueError(f"{parameter} must hold column names of X or indices below {len(names)}, not {column!r}.")
        positions.append(readings.pop())
    return positions


def _by_column(given: Any, names: list[Any], *, absent: Any, parameter: str) -> list[Any]:
    """A value for each column, from a dict or a Series."""
    values = dict(zip(_positions(given.keys(), names, parameter=parameter), (value for _, value in given.items())))
    return [values.get(position, absent) for position in range(len(names))]


def _forced(always_select: Any, names: list[Any]) -> np.ndarray:
    forced, wanted = np.zeros(len(names), bool), [] if always_select is None else always_select
    forced[_positions([wanted] if np.isscalar(wanted) else wanted, names, parameter="always_select")] = True
    return forced


def _pair(value: Any) -> tuple[Any, Any]:
    if not (isinstance(value, tuple | list) or getattr(value, "ndim", 0) > 0) or len(value) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), or a dict of such pairs by column, not {value!r}.")
    lower, upper = value
    return lower, upper


def _bounds(bounds: Any, names: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, dict):
        bounds = [{column: _pair(pair)[side] for column, pair in bounds.items()} for side in range(2)]
    elif len(names) == 2 and isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds):
        raise ValueError("With two features, bounds as a list of tuples is ambiguous. Pass a dict of pairs by column.")
    lower, upper = (None, None) if bounds is None else _pair(bounds)
    return _side(lower, names, absent=-np.inf), _side(upper, names, absent=np.inf)


def _side(given: Any, names: list[Any], *, absent: float) -> np.ndarray:
    count = len(names)
    if given is None:
        return np.full(count, absent)
    if hasattr(given, "items"):
        given = _by_column(given, names, absent=None, parameter="bounds")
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
