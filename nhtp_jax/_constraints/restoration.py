"""Feasibility restoration: finds a nearby point that meets the general constraints, or else violates them least.

Lengths are measured under Jacobi scaling: `weight` is `1 / sqrt(metric)`, or 0 in an unused slot.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.control import pick, repeat_while, when
from .._kernels.reductions import fused_reduce
from .._kernels.row_space import row_space
from .active_set import least_excess
from .bounds import Bounds, clip
from .general import TOLERANCE, ConstraintState, General, excess

_MOST_TRIALS = 60


class _Restoration(NamedTuple):
    z: Array
    constraints: ConstraintState
    trial: Array
    trials: Any
    done: Any


def restore(
    general: General, z: Array, bounds: Bounds | None, weight: Array, is_equality: Array | np.ndarray
) -> tuple[Array, ConstraintState]:
    """Takes Gauss-Newton steps that bring the rows in `is_equality` to zero, and the other rows to zero or below."""
    broken = lambda constraints: excess(constraints.values, is_equality)

    def attempt(state: _Restoration) -> _Restoration:
        constraints, first = general.at(state.trial, is_equality), state.trials == 0
        # Violations are reduced to rounding error, not just to the tolerance, because any remainder changes f.
        is_inexact = ~(jnp.abs(broken(constraints)) <= constraints.rounding)
        old, new, inexact = fused_reduce([broken(state.constraints) ** 2, broken(constraints) ** 2, is_inexact])
        closer, stuck = first | (new < old), ~(new < (1 - 1e-6) * old)
        if general.counts.curved:  # a shorter step may yet do better
            stuck &= closer | (state.trial == state.z).all()
        holds = (jnp.where(closer, constraints.violation, state.constraints.violation) == 0) & ~(new < old / 4)
        done = (closer & (inexact == 0)) | (~first & (holds | stuck)) | (state.trials >= _MOST_TRIALS)
        z, constraints = pick(closer, (state.trial, constraints), (state.z, state.constraints))
        following = lambda _: _nearest_on_linearisation(general, z, constraints, bounds, weight, is_equality)
        trial = when(closer & ~done, following, z + (state.trial - z) / 3)
        return _Restoration(z, constraints, trial, state.trials + 1, done)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: general.at(z)))
    last = repeat_while(lambda s: ~s.done, attempt, _Restoration(z, blank, clip(z, bounds), np.int32(0), np.False_))
    return last.z, last.constraints


def _nearest_on_linearisation(
    general: General,
    z: Array,
    constraints: ConstraintState,
    bounds: Bounds | None,
    weight: Array,
    is_equality: Array | np.ndarray,
) -> Array:
    """One Gauss-Newton step. An entry leaves its bound only if the other entries cannot meet the constraints alone."""
    rows, solve = constraints.jacobian * weight[None, :], lambda rows, values: row_space(rows).solve(values)
    if bounds is None and not general.counts.inequalities:
        moved = z - weight * solve(rows, constraints.values)
    else:
        lower, upper, _ = bounds or Bounds(-np.inf, np.inf)
        room = Bounds(*(jnp.where(weight > 0, (side - z) / weight, 0) for side in (lower, upper)))
        step = least_excess(
            rows,
            constraints.values,
            bounds=room,
            allowed=Bounds(jnp.where(is_equality, 0, -np.inf), 0),
            noise=4 * constraints.rounding,
            released=jnp.zeros(len(z), bool),
            solve=solve,
        )
        moved = jnp.where(
            step == 0, z, jnp.select([step <= room.lower, step >= room.upper], [lower, upper], z + weight * step)
        )
    moved = _snapped(moved, z, constraints, bounds, weight)
    if general.counts.curved:  # step off a point where a violated row has no gradient, as `x @ x - 1` at zero
        is_broken = jnp.abs(excess(constraints.values, is_equality)) > TOLERANCE * constraints.rounding
        moved = jnp.where((is_broken & (rows == 0).all(axis=1)).any() & (moved == z).all(), z + jnp.sign(weight), moved)
    return clip(moved, bounds)


def _snapped(z: Array, before: Array, constraints: ConstraintState, bounds: Bounds | None, weight: Array) -> Array:
    """Snaps each entry that is within rounding error of zero or of a bound to that value.

    When the constraints pin an entry to such a value, a computed step misses it slightly.
    """
    sizes = jnp.where(weight > 0, jnp.maximum(jnp.abs(z), jnp.abs(before)) / weight, 0)
    slopes = jnp.abs(constraints.jacobian)
    unseen_in_rows = jnp.min(jnp.where(slopes > 0, constraints.rounding[:, None] / slopes, jnp.inf), axis=0)
    rounding = 4 * jnp.minimum(jnp.finfo(z.dtype).eps * sizes.max() * weight, unseen_in_rows)
    for exact in (0, *(bounds or ())[:2]):
        z = jnp.where(jnp.abs(z - exact) <= rounding, exact, z)
    return z
