"""Lower and upper bounds on a vector. None stands for no bounds."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .units import FREE, Units

Bounds = tuple[Array, Array] | None


def valid_bounds(units: Units, lower: Any, upper: Any, xp: Any = jnp) -> Array:
    is_free = False if units.owner is None else units.owner == FREE
    holds_zero = (lower <= 0) & (upper >= 0)
    return xp.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf) & (is_free | holds_zero))


def clip(x: Array, bounds: Bounds) -> Array:
    return x if bounds is None else jnp.clip(x, *bounds)


def held(gradient: Array, x: Array, bounds: Bounds) -> Array:
    """Which entries are at a bound that the gradient does not pull them away from."""
    if bounds is None:
        return jnp.zeros(x.shape, bool)
    return ((x <= bounds[0]) & (gradient >= 0)) | ((x >= bounds[1]) & (gradient <= 0))


def inside(x: Array, bounds: Bounds) -> Array:
    return jnp.ones(x.shape, bool) if bounds is None else (x > bounds[0]) & (x < bounds[1])


def projected(gradient: Array, x: Array, bounds: Bounds) -> Array:
    """The gradient without the parts that push against a bound."""
    return gradient if bounds is None else jnp.where(held(gradient, x, bounds), 0, gradient)


def blocked(direction: Array, x: Array, bounds: Bounds) -> Array:
    """Which entries are at a bound that a step in this direction would cross."""
    return held(-direction, x, bounds) & (direction != 0)


def first_bound(x: Array, direction: Array, bounds: tuple[Array, Array]) -> Array:
    """The length of the step that just lands on the nearest bound ahead."""
    lengths = (jnp.where(direction > 0, bounds[1], bounds[0]) - x) / direction
    return jnp.min(jnp.where(lengths > 0, lengths, jnp.inf)) * (1 + 8 * float(jnp.finfo(x.dtype).eps))
