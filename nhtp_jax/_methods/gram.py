"""The whole Hessian of a quadratic f, computed once, and forward selection on it by rank-one updates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._constraints.sparsity import Sparsity
from .._kernels.control import for_any_member
from .._kernels.indexing import diagonal_blocks
from .._kernels.linear import factor
from .._kernels.reductions import diagonal_of
from .._objective.objective import Objective
from .._objective.quadratic import hessian_products
from .metric import Metric, assemble, collinear

# This share of a column's curvature counts as remaining in any case. Without it, a column that nearly repeats the
# chosen ones can win by fitting noise with huge coefficients that cancel.
RESTRAINT = 0.1
_NEGLIGIBLE = 64  # times the rounding of the whole gain, below which a unit's slope is no reason to add it


class Gram(NamedTuple):
    """Where `metric.absorbed` is set, `hessian` is what is left once the free entries are refitted."""

    hessian: Array
    metric: Metric
    free_inverse: Array | None  # of the Hessian on the free entries


def measure_gram(objective: Objective, tables: list[np.ndarray], *, absorbs_free: bool, footprint: int) -> Gram:
    """`footprint` is the number of entries that one Hessian product holds at once."""
    free, epsilon = objective.units.free, objective.structure.epsilon
    basis, products = jnp.eye(objective.size, dtype=objective.dtype), hessian_products(objective, footprint)
    absorbed = free_inverse = None
    if absorbs_free:
        # The free columns leave before the rest are multiplied: an uncentred column would round away its spread.
        rows = products(basis[free])
        free_inverse = factor(rows[:, free], diagonal_of(rows[:, free]) > 0, collinear(epsilon) / 16).inverse()
        absorbed = free_inverse @ rows
        absorbed += free_inverse @ (rows - rows[:, free] @ absorbed)
        hessian = products(basis.at[:, free].add(-absorbed.T))
        hessian = (hessian - hessian[:, free] @ absorbed).at[free].set(0).at[:, free].set(0)
        diagonal = diagonal_of(hessian) + jnp.sum(rows * absorbed, axis=0)
        size = jnp.abs(diagonal_of(hessian))
        net = jnp.fmax(size, (16 * epsilon) ** 2 * jnp.abs(diagonal)).at[free].set(jnp.abs(diagonal)[free])
    else:
        hessian = products(basis)
        diagonal = diagonal_of(hessian)
        net = jnp.abs(diagonal)
    blocks = tuple(diagonal_blocks(hessian, table) for table in tables)
    metric = assemble(diagonal, net, blocks, tables, absorbed=absorbed, flawed=~jnp.isfinite(diagonal), epsilon=epsilon)
    return Gram(hessian, metric, free_inverse)


class _Growth(NamedTuple):
    place: Array
    chosen: Array
    table: Array  # a row for each place: the chosen columns, orthogonalised, against all columns
    gradient: Array  # once the chosen are refitted
    remaining: Array  # of each column's curvature, likewise
    gained: Array
    growing: Array


def select_forwards(
    objective: Objective, sparsity: Sparsity, gram: Gram, chosen: Array, *, size: Array, target: Array | None
) -> Array:
    """Fills `chosen` up to `size` units, each the one that gains most once all are refitted. Units are single entries.

    It stops early at `target`, or when nothing is left to gain.
    """
    units, epsilon, metric = objective.units, objective.structure.epsilon, gram.metric
    ys = [product.from_result(jnp.zeros(*product.result)) for product in objective.structure.products]
    value, slopes = jax.value_and_grad(objective.outer, (0, 1))(jnp.zeros(objective.size, objective.dtype), ys)
    gradient = objective.pull_back(slopes)
    if metric.absorbed is not None and gram.free_inverse is not None:
        value -= gradient[units.free] @ gram.free_inverse @ gradient[units.free] / 2
        gradient -= gradient[units.free] @ metric.absorbed
    counted = slice(None) if units.owner is None else np.flatnonzero(units.owner >= 0)
    hessian, scale = gram.hessian[counted][:, counted], metric.scale[counted]
    floor = collinear(epsilon) * jnp.fmax(scale, collinear(epsilon) * metric.diagonal[counted])

    def add(state: _Growth) -> _Growth:
        independent = (state.remaining > floor) & sparsity.may_join(state.chosen)
        gains = jnp.where(independent, state.gradient**2 / (state.remaining + RESTRAINT * scale), 0)
        given = lax.dynamic_index_in_dim(chosen, state.place, keepdims=False)
        unit = jnp.where(given < units.count, given, lax.argmax(gains, 0, jnp.int32))
        at = lambda values: lax.dynamic_index_in_dim(values, unit, -1, keepdims=False, allow_negative_indices=False)
        gain = jnp.where(at(state.remaining) > at(floor), at(state.gradient) ** 2 / at(state.remaining), 0)
        wanted = (at(gains) > (_NEGLIGIBLE * epsilon) ** 2 * state.gained) & (state.place < size)
        if target is not None:
            wanted &= value - state.gained / 2 > target
        growing = state.growing & (wanted | (given < units.count))
        weight = jnp.where(growing & (gain > 0), lax.rsqrt(at(state.remaining)), 0)
        row = weight * (hessian[unit] - at(state.table) @ state.table)
        return _Growth(
            place=state.place + 1,
            chosen=lax.dynamic_update_index_in_dim(state.chosen, jnp.where(growing, unit, given), state.place, 0),
            table=lax.dynamic_update_index_in_dim(state.table, row, state.place, 0),
            gradient=state.gradient - weight * at(state.gradient) * row,
            remaining=jnp.where(lax.iota(jnp.int32, units.count) == unit, 0, state.remaining - row * row),
            gained=state.gained + gain,
            growing=growing,
        )

    table = jnp.zeros((sparsity.places, units.count), objective.dtype)
    start = _Growth(jnp.int32(0), chosen, table, gradient[counted], diagonal_of(hessian), value * 0, jnp.asarray(True))
    # Members of a batch stay at one place, which keeps the table's update cheap.
    return lax.while_loop(lambda state: for_any_member(state.growing & (state.place < size)), add, start).chosen
