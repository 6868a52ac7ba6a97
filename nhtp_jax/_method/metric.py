"""Unit curvature: the metric in which the units compete for a place."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels.folds import fold
from .._kernels.indexing import scatter, take
from .._objective.problem import Problem
from .._objective.restrict import Restricted
from .linear import factor, invert_blocks
from .newton import Fit
from .settings import Settings


class Metric(NamedTuple):
    diagonal: Array  # the Hessian's, with its sign
    scale: Array  # positive, and net of what refitting the free entries absorbs
    blocks: tuple[Array, ...]  # likewise, on groups
    inverses: tuple[Array, ...]
    negative: Array  # whether some diagonal entry is, by more than rounding
    data_is_finite: Array

    def times(self, ratio: Array) -> "Metric":
        blocks, inverses = tuple(b * ratio for b in self.blocks), tuple(b / ratio for b in self.inverses)
        return self._replace(diagonal=self.diagonal * ratio, scale=self.scale * ratio, blocks=blocks, inverses=inverses)


def unmeasured(settings: Settings, problem: Problem) -> Metric:
    blocks = tuple(jnp.zeros((*t.shape, t.shape[1]), problem.dtype) for t in settings.curvature.tables)
    ones = jnp.ones(problem.size, problem.dtype)
    return Metric(ones * jnp.nan, ones, blocks, blocks, jnp.asarray(False), jnp.asarray(True))


def measure(settings: Settings, problem: Problem, local: Restricted, z: Array) -> tuple[Metric, Array | None]:
    """The metric at `z`, and the full gradient if it came with it."""
    diagonal, blocks, finite, gradient = settings.curvature.measure(problem, local, z)
    diagonal = jnp.where(jnp.isfinite(diagonal), diagonal, 0)
    tables, free = settings.curvature.tables, problem.units.free
    scale = size = jnp.abs(diagonal)
    if settings.allows_for_free:
        rows = jnp.nan_to_num(settings.curvature.rows(problem, local, z, len(free)), nan=0, posinf=0, neginf=0)
        absorbed = factor(rows[:, free], size[free] > 0, size[free]).inverse() @ rows
        scale = jnp.fmax(jnp.abs(diagonal - jnp.sum(rows * absorbed, axis=0)), settings.collinear * size)
        scale = scale.at[free].set(size[free])
        blocks = tuple(
            block - jnp.einsum("gaf,gbf->gab", take(rows.T, table), take(absorbed.T, table))
            for block, table in zip(blocks, tables)
        )
    curved = scale > 0
    total, count, downward = fold([scale, curved, jnp.maximum(-diagonal, 0)])
    scale = jnp.where(curved, scale, jnp.where(count > 0, total / count.astype(scale.dtype), 1))
    blocks = tuple(_usable(block, take(scale, table)) for block, table in zip(blocks, tables))
    negative = downward > settings.collinear * total
    return Metric(diagonal, scale, blocks, tuple(map(invert_blocks, blocks)), negative, finite), gradient


def stiffening(settings: Settings, problem: Problem, local: Restricted, chosen: Array, fit: Fit) -> tuple[Array, Array]:
    """For each place, what dropping its unit really costs over what the model suggests; and the model's softening.

    A feature that separates a few rows has almost no curvature at its fit, and much to lose. If instead every
    unit costs far less, the curvature is that of a narrow crease, and only this share of it holds over a step.
    """
    (z, value, gradient, ys), table = fit.sample, problem.units.slot_table(chosen)
    loss = local.values_without(z, ys, table, settings.dense_fits) - value + take(z * gradient, table).sum(axis=1)
    if problem.units.width == 1:
        bend = take(fit.curvature * z * z, table[:, 0])
    else:
        parts = jax.vmap(lambda slots: scatter(take(z, slots), slots, len(z)))(table)
        bend = jnp.sum(parts * jax.vmap(local.hessian_product(z))(parts), axis=1)
    ratio = 2 * loss / bend
    (most,) = fold(peaks=[jnp.where((ratio > 0) & (ratio < jnp.inf), ratio, 0)])
    softening = jnp.where(most > 0, jnp.minimum(2 * most, 1), 1)
    ratio /= softening
    return jnp.where(jnp.isfinite(loss), jnp.where(ratio > 1, jnp.minimum(ratio, 1e12), 1), 1e12), softening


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
