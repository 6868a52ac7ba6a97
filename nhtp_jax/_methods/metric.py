"""Jacobi scaling: the Hessian's diagonal, as the metric in which units are compared for the working set."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._constraints.region import Region
from .._constraints.units import Units
from .._kernels.indexing import take
from .._kernels.linear import invert_blocks
from .._kernels.reductions import fused_reduce


class Metric(NamedTuple):
    diagonal: Array  # the Hessian's, with its sign
    scale: Array  # a positive diagonal: that of the Schur complement, if the free entries F are eliminated
    absorbed: Array | None  # `inverse(H[F, F]) @ H[F]`: how far F falls when a coordinate rises by one
    blocks: tuple[Array, ...]  # the diagonal blocks of groups, in place of `scale`: a stack for each table of members
    inverses: tuple[Array, ...]
    concavity: Array  # the magnitude of the most negative diagonal entry; 0 if rounding explains all negative ones
    data_is_finite: Array

    @property
    def concave(self) -> Array:
        return self.concavity > 0

    def times(self, ratio: Array) -> "Metric":
        blocks, inverses = tuple(b * ratio for b in self.blocks), tuple(b / ratio for b in self.inverses)
        diagonal, scale, concavity = self.diagonal * ratio, self.scale * ratio, self.concavity * ratio
        return Metric(diagonal, scale, self.absorbed, blocks, inverses, concavity, self.data_is_finite)


def collinear(epsilon: float) -> float:
    """A column counts as collinear with others if refitting them leaves it less than this share of its curvature."""
    return min(256 * epsilon, 1e-2)


def squared_slopes(gradient: Array, scale: Array) -> Array:
    """`gradient**2 / scale`. It has the size of f, whereas `gradient**2` may underflow or overflow."""
    return gradient / scale * gradient


def assemble(
    diagonal: Array,
    net: Array,
    blocks: tuple[Array, ...],
    tables: list[np.ndarray],
    *,
    absorbed: Array | None,
    flawed: Array,
    epsilon: float,
) -> Metric:
    """The metric from the Hessian's `diagonal`, and from `net`, its magnitude once the free entries are eliminated.

    A zero in `net` is replaced by the mean of the positive entries. `flawed` marks coordinates with non-finite data.
    """
    curved, downward = net > 0, jnp.maximum(-diagonal, 0)
    total, count, flaws, total_downward, most_downward = fused_reduce([net, curved, flawed, downward], [downward])
    scale = jnp.where(curved, net, jnp.where(count > 0, total / count.astype(net.dtype), 1))
    blocks = tuple(_usable(block, take(scale, table)) for block, table in zip(blocks, tables))
    concavity = jnp.where(total_downward > collinear(epsilon) * total, most_downward, 0)
    return Metric(diagonal, scale, absorbed, blocks, tuple(map(invert_blocks, blocks)), concavity, flaws == 0)


def _usable(blocks: Array, scale: Array) -> Array:
    """The blocks with `scale` as their diagonal. A block that is clearly indefinite loses its other entries."""
    bound = 1.001 * jnp.sqrt(scale[:, :, None]) * jnp.sqrt(scale[:, None, :])
    plausible = (jnp.abs(blocks) <= bound).all(axis=(1, 2), keepdims=True)
    return jnp.where(jnp.eye(scale.shape[1], dtype=bool)[None], scale[:, :, None], jnp.where(plausible, blocks, 0))


def _apply(tables: list[np.ndarray], blocks: tuple[Array, ...], vector: Array, elsewhere: Array) -> Array:
    for block, table in zip(blocks, tables):
        image = jnp.sum(block * take(vector, table)[:, None, :], axis=2)
        members = table[table < len(vector)]
        first, last = members.min(), members.max() + 1
        position = np.full(last - first, table.size, np.int32)
        position[members - first] = np.flatnonzero(table < len(vector))
        placed = jnp.pad(take(image.ravel(), position), (first, len(vector) - last))
        elsewhere = jnp.where(np.isin(np.arange(len(vector)), members), placed, elsewhere)
    return elsewhere


def displacement(tables: list[np.ndarray], metric: Metric, gradient: Array) -> Array:
    """`inverse(metric) @ gradient`, which is minus the Newton step of each unit on its own."""
    return _apply(tables, metric.inverses, gradient, gradient / metric.scale)


def energy(tables: list[np.ndarray], metric: Metric, units: Units, region: Region, goal: Array) -> Array:
    """Twice what each unit gains by going from zero towards `goal`, as far as `region` lets it.

    Without groups and bounds it is `metric.scale * goal**2`.
    """
    unbounded = units.total(_apply(tables, metric.blocks, goal, metric.scale * goal) * goal)
    if not region.is_bounded:
        return unbounded
    reached = region.nearest_nonzero(goal)
    bounded = units.total(metric.scale * reached * (2 * goal - reached))
    return unbounded * (bounded / units.total(metric.scale * goal * goal)) if metric.blocks else bounded
