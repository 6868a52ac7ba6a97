"""Unit curvature: the metric in which the units compete for a place."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._problem.problem import Problem
from .._problem.restrict import Restricted
from .._problem.units import scatter, take
from .linear import factor, invert_blocks
from .settings import Settings


class Metric(NamedTuple):
    diagonal: Array  # the Hessian's, with its sign
    scale: Array  # positive, and net of what refitting the free entries absorbs
    blocks: tuple[Array, ...]  # likewise, on groups
    inverses: tuple[Array, ...]
    data_is_finite: Array

    def times(self, ratio: Array) -> "Metric":
        blocks, inverses = tuple(b * ratio for b in self.blocks), tuple(b / ratio for b in self.inverses)
        return Metric(self.diagonal * ratio, self.scale * ratio, blocks, inverses, self.data_is_finite)


def unmeasured(settings: Settings, problem: Problem) -> Metric:
    blocks = tuple(jnp.zeros((*t.shape, t.shape[1]), problem.dtype) for t in settings.curvature.tables)
    ones = jnp.ones(problem.size, problem.dtype)
    return Metric(ones * jnp.nan, ones, blocks, blocks, jnp.asarray(True))


def measure(settings: Settings, problem: Problem, local: Restricted, z: Array) -> Metric:
    diagonal, blocks, finite = settings.curvature.measure(problem, local, z)
    diagonal = jnp.where(jnp.isfinite(diagonal), diagonal, 0)
    tables, free = settings.curvature.tables, problem.units.free
    scale = size = jnp.abs(diagonal)
    if settings.allows_for_free:
        rows = jnp.nan_to_num(problem.hessian_rows(local, z, len(free)), nan=0, posinf=0, neginf=0)
        absorbed = factor(rows[:, free], size[free] > 0, size[free]).solve(rows)
        scale = jnp.fmax(jnp.abs(diagonal - jnp.sum(rows * absorbed, axis=0)), settings.collinear * size)
        scale = scale.at[free].set(size[free])
        blocks = tuple(
            block - jnp.einsum("gaf,gbf->gab", take(rows.T, table), take(absorbed.T, table))
            for block, table in zip(blocks, tables)
        )
    curved = scale > 0
    typical = jnp.where(curved.any(), scale.sum() / curved.sum(dtype=scale.dtype), 1)
    scale = jnp.where(curved, scale, typical)
    blocks = tuple(_usable(block, take(scale, table)) for block, table in zip(blocks, tables))
    return Metric(diagonal, scale, blocks, tuple(map(invert_blocks, blocks)), finite)


def _usable(blocks: Array, scale: Array) -> Array:
    """The blocks, with `scale` on the diagonal, and nothing else in those that are plainly not definite."""
    bound = 1.001 * jnp.sqrt(scale[:, :, None]) * jnp.sqrt(scale[:, None, :])
    plausible = (jnp.abs(blocks) <= bound).all(axis=(1, 2), keepdims=True)
    return jnp.where(jnp.eye(scale.shape[1], dtype=bool)[None], scale[:, :, None], jnp.where(plausible, blocks, 0))


def _apply(settings: Settings, blocks: tuple[Array, ...], vector: Array, elsewhere: Array) -> Array:
    for block, table in zip(blocks, settings.curvature.tables):
        image = jnp.sum(block * take(vector, table)[:, None, :], axis=2)
        elsewhere = elsewhere.at[table].set(0, mode="drop") + scatter(image, table, len(vector))
    return elsewhere


def displacement(settings: Settings, metric: Metric, gradient: Array) -> Array:
    """Each unit's own Newton step, negated."""
    return _apply(settings, metric.inverses, gradient, gradient / metric.scale)


def energy(settings: Settings, problem: Problem, metric: Metric, target: Array) -> Array:
    """Twice what each unit gains by going from zero towards `target`, as far as the bounds let it."""
    total = problem.units.total
    unbounded = total(_apply(settings, metric.blocks, target, metric.scale * target) * target)
    if problem.bounds is None:
        return unbounded
    reached = jnp.clip(target, *problem.bounds)
    bounded = total(metric.scale * reached * (2 * target - reached))
    return unbounded * (bounded / total(metric.scale * target * target)) if metric.blocks else bounded
