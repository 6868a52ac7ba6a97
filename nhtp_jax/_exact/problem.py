"""The problem that `certify` solves, as flat NumPy arrays, and the scales that set its allowance for rounding error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._constraints.units import FREE, Units
from .oracle import Oracle

EPSILON = float(np.finfo(float).eps)
ROUNDING = 16 * EPSILON  # the error allowed for in a value of f, as a share of `SubsetProblem.magnitude`


@dataclass(frozen=True, kw_only=True)
class SubsetProblem:
    """Minimise `f(x) + sum(ridge * x**2) / 2` between `lower` and `upper`, with at most `s` units in use.

    Attributes:
        ridge: The ridge weight of each coordinate. It is zero for a free coordinate.
        curvature: A positive, typical value of each diagonal entry of the Hessian of f.
        start: The point from which fits start. It is the best point on the empty support, if f is finite there.
        level: `abs(f)` at the best point on the empty support. If that is not finite, the first incumbent's is used.
        cancels: Whether f is the small difference of large terms, as in `x @ Q @ x - 2 * c @ x + b @ b`. Otherwise its
            error is only `residual_rounding`.
        floor: A value of f within this of zero is an exact fit.
    """

    oracle: Oracle
    units: Units
    s: int
    places: int
    ridge: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    curvature: np.ndarray
    start: np.ndarray
    level: float
    cancels: bool = True
    floor: float = 0.0

    @cached_property
    def owner(self) -> np.ndarray:
        """The unit of each coordinate. A free one has the number that follows the last unit."""
        owner = self.units.owner
        return np.arange(self.units.size) if owner is None else np.where(owner == FREE, self.units.count, owner)

    @cached_property
    def _slot_order(self) -> np.ndarray:
        """The free coordinates, and then the others unit by unit."""
        return np.roll(np.argsort(self.owner, kind="stable"), len(self.units.free))

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over each unit, along the last axis."""
        if self.units.owner is None:
            return values
        counted, sizes = values[..., self._slot_order[len(self.units.free) :]], self.units.sizes
        return counted if self.units.width == 1 else np.add.reduceat(counted, np.cumsum(sizes) - sizes, axis=-1)

    def spread(self, values: np.ndarray, *, free: float) -> np.ndarray:
        """Gives each coordinate the value of its unit, along the last axis. Free coordinates get the value `free`."""
        last = np.full((*values.shape[:-1], 1), free, values.dtype)
        return np.concatenate([values, last], axis=-1)[..., self.owner]

    def used(self, x: np.ndarray) -> np.ndarray:
        return self.total((x != 0).astype(np.int32)) > 0

    def working_sets(self, members: np.ndarray, places: int) -> tuple[np.ndarray, np.ndarray]:
        """Converts each row of the mask `members` to a working set and its slots, laid out as in `Units`."""
        in_order = self.spread(members, free=True)[:, self._slot_order]
        slots = np.append(self._slot_order, self.units.size)[_positions(in_order, self.units.capacity(places))]
        return _positions(members, places), slots

    def magnitude(self, values: np.ndarray, x: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        return self.level + magnitude_of(values, x, curvature)


def magnitude_of(values: np.ndarray, x: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Estimates the size of the terms of f at each row of `x`. Rounding error scales with it, even if they cancel."""
    return np.abs(values) + np.sum(curvature * x**2, axis=-1)


def residual_rounding(values: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """The error of a sum of squares, in which only the residuals cancel. Near a good fit it is far below `ROUNDING`."""
    return ROUNDING * (np.abs(values) + np.sqrt(np.abs(values) * magnitude) + ROUNDING * magnitude)


def _positions(flags: np.ndarray, length: int) -> np.ndarray:
    """The indices of the true flags in each row, padded to `length` with the number of columns of `flags`."""
    positions, (rows, columns) = np.full((len(flags), length), flags.shape[1], np.int32), np.nonzero(flags)
    positions[rows, np.arange(len(rows)) - np.searchsorted(rows, rows)] = columns
    return positions


def in_slots(values: np.ndarray, slots: np.ndarray, dead: float = 0) -> np.ndarray:
    return np.append(values, dead)[slots]


def expanded(z: np.ndarray, slots: np.ndarray, size: int) -> np.ndarray:
    x = np.zeros((len(z), size + 1))
    np.put_along_axis(x, slots, z, axis=1)
    return x[:, :size]
