"""How far a point is from stationary, in no units.

With h the size of the Hessian's diagonal, `g / sqrt(h)` and `x * sqrt(h)` both have the units of
sqrt(f). The residual is the first as a share of both, so it lies in [0, 1].
"""

import jax.numpy as jnp
from jax import Array

from .._objective.problem import Bounds
from .settings import Settings


def held(gradient: Array, x: Array, bounds: Bounds) -> Array:
    """Which entries are at a bound that the gradient does not pull them away from."""
    if bounds is None:
        return jnp.zeros(x.shape, bool)
    return ((x <= bounds[0]) & (gradient >= 0)) | ((x >= bounds[1]) & (gradient <= 0))


def projected(gradient: Array, x: Array, bounds: Bounds) -> Array:
    """The gradient without the parts that push against a bound."""
    return gradient if bounds is None else jnp.where(held(gradient, x, bounds), 0, gradient)


def scaled(gradient: Array, curvature: Array) -> Array:
    """Infinite where f slopes without curving."""
    return jnp.where(gradient == 0, 0, jnp.abs(gradient) / jnp.sqrt(curvature))


def is_rounding(settings: Settings, slope: Array, size: Array, value: Array) -> Array:
    """Where the answer is zero, both x and its gradient are rounding, and their ratio means nothing."""
    noise = 16 * settings.epsilon * jnp.sqrt(jnp.abs(value))
    return (slope <= noise) & (size * settings.tol <= noise)


def relative(slope: Array, size: Array) -> Array:
    share = slope / (slope + size)
    return jnp.where(slope == 0, 0, jnp.where(jnp.isfinite(slope + size), share, 1))
