"""Newton's method within bounds, on many small convex problems at once. It also bounds each minimum from below."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._constraints.bounds import Bounds, held
from .problem import EPSILON, ROUNDING, magnitude_of, residual_rounding

_MOST_TRIALS = 100
_DAMPING = 1e-12  # added to the diagonal after Jacobi scaling, so that dependent columns still give a step
LEAST_CURVATURE = 1e-8  # as a share of the typical curvature; anything less may be rounding error
_STATIONARY = 1e-8  # a fit gives a bound only if its Newton decrement is at most this times sqrt(magnitude)
_REACH = 100  # the minimiser is assumed to lie within this times sqrt(magnitude) of a fit, in the Hessian's norm
# A step along entries without curvature is capped at about this times sqrt(magnitude). Its length is measured with
# their typical curvature.
_LONGEST_STEP = 10

# Takes the indices of some problems and a point for each, and returns the values, the gradients and the Hessians.
Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class Box(NamedTuple):
    """One row for each problem. A dead slot has both bounds at zero."""

    lower: np.ndarray
    upper: np.ndarray
    curvature: np.ndarray  # a typical diagonal of the Hessian

    def rows(self, index: np.ndarray) -> "Box":
        return Box(*(part[index] for part in self))


class Minima(NamedTuple):
    z: np.ndarray
    value: np.ndarray
    hessian: np.ndarray
    decrement: np.ndarray  # sqrt(g @ inv(H) @ g), on the entries that no bound holds
    magnitude: np.ndarray  # the size of the terms of f at `z`, with which rounding error scales
    trials: np.ndarray
    unseen: np.ndarray  # the part of the magnitude that does not depend on `z`
    is_squares: np.ndarray | bool = False  # f is a quadratic that does not cancel, and no bound is active

    @property
    def is_stationary(self) -> np.ndarray:
        """Whether the Newton decrement is negligible.

        If f falls linearly without end, `z` and so `magnitude` grow huge, and any decrement looks small beside them.
        `levels_off` therefore tests it against a scale that leaves out the size of `z`.
        """
        levels_off = self.decrement**2 <= _STATIONARY * (np.abs(self.value) + self.unseen)
        return np.isfinite(self.value) & levels_off & (self.decrement <= _STATIONARY * np.sqrt(self.magnitude))

    @property
    def bound(self) -> np.ndarray:
        """A lower bound on each minimum: the least value of the tangent plane within `_REACH`, less rounding error.

        It is -inf for a fit that is not stationary. For a quadratic, only the damping keeps the decrement from being
        the distance to the minimiser.
        """
        margin = _REACH * self.decrement * np.sqrt(self.magnitude) + ROUNDING * self.magnitude
        distance = self.decrement + np.sqrt(_DAMPING * self.magnitude)
        sharp = _REACH * self.decrement * distance + residual_rounding(self.value, self.magnitude)
        return np.where(self.is_stationary, self.value - np.where(self.is_squares, sharp, margin), -np.inf)


def minimise(evaluate: Evaluate, start: np.ndarray, box: Box, *, magnitude: np.ndarray | float) -> Minima:
    """Takes Newton steps on the unfinished problems together. A rejected step is retried at a quarter of its length.

    `magnitude` is the size of the terms of f that do not depend on the variables. It adds to the allowance for rounding
    error.
    """
    (count, size), active = start.shape, np.arange(len(start))
    unknown = lambda: np.full(count, np.inf)
    best = Minima(
        z=start.copy(),
        value=unknown(),
        hessian=np.zeros((count, size, size)),
        decrement=unknown(),
        magnitude=np.zeros(count),
        trials=np.zeros(count, int),
        unseen=np.broadcast_to(magnitude, count),
    )
    trial, finished = start.copy(), np.zeros(count, bool)
    while len(active):
        z = trial[active]
        value, gradient, hessian = evaluate(active, z)
        is_finite = np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        accepted = is_finite & (value <= best.value[active] + ROUNDING * best.magnitude[active])
        best.trials[active] += 1

        refused = active[~accepted]
        trial[refused] = best.z[refused] + (trial[refused] - best.z[refused]) / 4
        finished[refused] = (trial[refused] == best.z[refused]).all(axis=1)

        moved, z, value, gradient, hessian = (a[accepted] for a in (active, z, value, gradient, hessian))
        magnitude = best.unseen[moved] + magnitude_of(value, z, hessian.diagonal(axis1=1, axis2=2).clip(min=0))
        trial[moved], decrement = _next_point(z, gradient, hessian, box.rows(moved), magnitude)
        # A decrement that has stopped falling is taken for rounding error, and gets the looser tolerance.
        tolerance = np.where(decrement > best.decrement[moved] / 1.2, _STATIONARY, 16 * EPSILON)
        finished[moved] = decrement <= tolerance * np.sqrt(magnitude)
        for field, new in zip(best[:5], (z, value, hessian, decrement, magnitude)):
            field[moved] = new
        active = np.flatnonzero(~finished & (best.trials < _MOST_TRIALS))
    return best


def scaled_system(hessian: np.ndarray, typical: np.ndarray, movable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the damped Hessians under Jacobi scaling, and the scaling. Fixed entries get rows of the identity."""
    weight = movable / np.sqrt(np.maximum(hessian.diagonal(axis1=1, axis2=2), LEAST_CURVATURE * typical))
    matrix, slots = hessian * weight[:, :, None] * weight[:, None, :], np.arange(hessian.shape[1])
    matrix[:, slots, slots] = np.maximum(matrix[:, slots, slots], 0) + np.where(movable, _DAMPING, 1)
    return matrix, weight


def _newton_step(
    gradient: np.ndarray, hessian: np.ndarray, box: Box, movable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step and the decrement."""
    matrix, weight = scaled_system(hessian, box.curvature, movable)
    slopes = weight * gradient
    step = -np.linalg.solve(matrix, slopes[..., None])[..., 0]
    # Rounding can make the matrix indefinite and `step @ slopes` too small, so the gradient's norm sets a floor.
    squared = np.maximum(np.abs(np.sum(step * slopes, axis=1)), np.sum(slopes**2, axis=1) / max(1, slopes.shape[1]))
    return weight * step, np.sqrt(squared)


def _next_point(
    z: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, box: Box, magnitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The next trial, and the decrement at `z`. An entry that meets a bound is fixed, and the step recomputed."""
    movable = ~held(gradient, z, Bounds(box.lower, box.upper))
    step, decrement = _newton_step(gradient, hessian, box, movable)
    end, active = z.copy(), np.arange(len(z))
    while len(active):
        own = box.rows(active)
        ahead = np.where(step > 0, own.upper, own.lower)
        to_bounds = np.where(step != 0, (ahead - end[active]) / step, np.inf)
        length = to_bounds.min(axis=1, initial=1)[:, None]
        lands = to_bounds <= length
        end[active] = np.where(lands, ahead, np.clip(end[active] + length * step, own.lower, own.upper))
        movable[active] &= ~lands
        active = active[length[:, 0] < 1]
        slopes = gradient[active] + np.einsum("bij,bj->bi", hessian[active], end[active] - z[active])
        step = _newton_step(slopes, hessian[active], box.rows(active), movable[active])[0]
    # Along entries in which f is linear, the step is so long that backtracking would not recover, so it is capped.
    curvature = hessian.diagonal(axis1=1, axis2=2)
    unfelt = np.sum(np.where(curvature < LEAST_CURVATURE * box.curvature, box.curvature, 0) * (end - z) ** 2, axis=1)
    share = _LONGEST_STEP * np.sqrt((magnitude + np.sum(box.curvature * z**2, axis=1)) / unfelt)[:, None]
    return np.where(share < 1, z + share * (end - z), end), decrement
