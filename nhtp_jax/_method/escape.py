"""Moving off a start that is a saddle or a kink."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._kernels import noise
from .._kernels.indexing import take
from .._objective.problem import Problem
from . import select
from .metric import Metric, energy
from .settings import Settings
from .state import Point


def escape(
    settings: Settings, problem: Problem, metric: Metric, point: Point, level: Array, limit: Any, turn: Array
) -> Point:
    """A point near `point`; or, on a later `turn`, another near zero.

    From zero it moves along one unit of strongly negative curvature, if there is one. Otherwise it moves
    a whole working set, by random signs. `level` is a size of f, which sets the length of the move.
    """
    units, dtype = problem.units, problem.dtype
    signs = noise.signs(problem.size, turn, dtype)
    if problem.bounds is not None:
        signs = jnp.where(problem.bounds[1] <= 0, -1, jnp.where(problem.bounds[0] >= 0, 1, signs))
    downward = select.ranked(-metric.diagonal).astype(dtype)
    jitter = jnp.where(turn > 0, noise.uniform(jnp.arange(problem.size), turn + 1), 0).astype(dtype)
    weight = jnp.where(metric.negative, 0.01 + downward, 1) * (1 + jitter / 2)
    nudge = 1e-2 * signs * weight * jnp.sqrt(jnp.where(level != 0, jnp.abs(level), 1) / metric.scale)

    x = jnp.where(turn > 0, 0, problem.expand(units.slots(point.chosen), point.z))
    ranks = jnp.where(units.used(x), 2, select.ranked(energy(settings, problem, metric, nudge)))
    alone = metric.negative & ((point.filled == 0) | (turn > 0))
    chosen = select.top(ranks, settings.places, jnp.where(alone, jnp.minimum(limit, 1), limit))
    moved = x + nudge if problem.bounds is None else jnp.clip(x + nudge, *problem.bounds)
    return Point(
        chosen,
        take(moved, units.slots(chosen)),
        jnp.full_like(level, jnp.inf),
        *select.summary(chosen, units.count),
    )
