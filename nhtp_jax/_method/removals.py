"""Tests what dropping each unit really costs, where f is not quadratic."""

import jax.numpy as jnp
from jax import Array

from .._kernels.indexing import take
from .refit.newton import Fit, Newton

_INDISPENSABLE = 1e12


def stiffening(newton: Newton, fit: Fit) -> Array:
    """For each place, that cost over what the curvature suggests, and at least 1. Units are single entries.

    A feature that separates a few rows has almost no curvature at its fit, and much to lose.
    """
    (z, value, gradient, products, _), table = fit.sample, newton.task.problem.units.slot_table(newton.chosen)
    without = newton.local.values_without(z, products, table, together=newton.plan.dense_fits)
    loss = without - value + take(z * gradient, table[:, 0])
    ratio = 2 * loss / take(fit.aim.curvature * z * z, table[:, 0])
    return jnp.where(jnp.isfinite(loss), jnp.where(ratio > 1, jnp.minimum(ratio, _INDISPENSABLE), 1), _INDISPENSABLE)
