"""The constraints that a problem may have, and what they allow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

ROWS, COLUMNS = 50, 24
_INDEX = np.arange(COLUMNS)
_INTERVALS = np.array([(-np.inf, np.inf), (0, np.inf), (-0.75, 0.75), (-np.inf, 0.5), (0, 1.5), (-np.inf, 0), (0, 0)])


@dataclass(frozen=True)
class Features:
    free: bool = False  # the first column is all ones, and is not counted
    intercept_apart: bool = False  # f adds that entry to the product with the other columns
    groups: bool = False
    bounds: bool = False
    limits: bool = False
    equality_power: int = 0  # if positive, sum((spread * x) ** power) must equal a total
    is_cap: bool = False  # that sum need only be at most the total
    share: float = 0.8  # the total, as a share of that sum at the planted coefficients
    minimum: float = 0.0

    @property
    def s(self) -> int:
        return 2 if self.groups else 5

    @property
    def is_free(self) -> np.ndarray:
        return (_INDEX == 0) & self.free

    @property
    def labels(self) -> np.ndarray:
        return _INDEX // 3 if self.groups else _INDEX

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = _INTERVALS[_INDEX % len(_INTERVALS) if self.bounds else 0 * _INDEX].T
        return lower, upper

    @property
    def quotas(self) -> tuple[np.ndarray, list[int]]:
        """The argument `limits`. One label in four has no limit."""
        return self.labels % 4 - 1, [1, 0, 1] if self.groups else [1, 2, 1]

    def keywords(self) -> dict[str, Any]:
        values = {"free": self.is_free, "groups": self.labels, "bounds": self.box, "limits": self.quotas}
        keywords = {name: value for name, value in values.items() if getattr(self, name)}
        if power := self.equality_power:
            row = lambda x, data: ((data.spread * x) ** power).sum() - data.total
            keywords["inequalities" if self.is_cap else "equalities"] = row
        return keywords | ({"min_magnitude": self.minimum} if self.minimum else {})

    def box_around(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds within which each nonzero can move without passing its minimum."""
        (lower, upper), has_minimum = self.box, ~self.is_free & (self.minimum > 0)
        return np.where(has_minimum & (x > 0), self.minimum, lower), np.where(
            has_minimum & (x < 0), -self.minimum, upper
        )

    def _units_in_use(self, x: np.ndarray) -> np.ndarray:
        members = self.labels[:, None] == np.unique(self.labels)
        return ((x != 0) & ~self.is_free) @ members

    def support(self, x: np.ndarray) -> np.ndarray:
        return self._units_in_use(x)[:, self.labels] | self.is_free

    def allows(self, x: np.ndarray) -> np.ndarray:
        """Whether each row keeps to `s`, `bounds`, `min_magnitude` and `limits`."""
        lower, upper = self.box_around(x)
        return self.has_room(x) & ((lower <= x) & (x <= upper)).all(axis=1)

    def has_room(self, x: np.ndarray) -> np.ndarray:
        """Whether each row keeps to `s` and `limits`."""
        used = self._units_in_use(x)
        allowed = used.sum(axis=1) <= self.s
        if self.limits:
            labels, counts = self.quotas
            for label, count in enumerate(counts):
                allowed &= used[:, np.unique(self.labels[labels == label])].sum(axis=1) <= count
        return allowed


FEATURES = {
    "plain": Features(),
    "free": Features(free=True),
    "intercept": Features(free=True, intercept_apart=True),
    "groups": Features(groups=True),
    "bounds": Features(bounds=True),
    "free+groups": Features(free=True, intercept_apart=True, groups=True),
    "free+bounds": Features(free=True, bounds=True),
    "free+groups+bounds": Features(free=True, groups=True, bounds=True),
    "limits": Features(limits=True),
    "free+groups+limits": Features(free=True, groups=True, limits=True),
    "plane": Features(equality_power=1),
    "plane+bounds": Features(equality_power=1, bounds=True),
    "free+sphere": Features(free=True, equality_power=2),
    "plane through zero": Features(equality_power=1, share=0),
    "half-space+bounds": Features(equality_power=1, is_cap=True, bounds=True),
    "free+ball": Features(free=True, equality_power=2, is_cap=True, share=0.5),
    "free+minimum": Features(free=True, minimum=0.75),
    "minimum+bounds": Features(minimum=0.75, bounds=True),
    "minimum+half-space": Features(minimum=0.75, equality_power=1, is_cap=True),
}
