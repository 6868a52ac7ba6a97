"""Forward selection and backward elimination. Adding or dropping an entry is one rank-one update."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._constraints.sparsity import Sparsity
from ..._kernels.control import repeat_at_most
from ..._kernels.indexing import select
from ..._kernels.reductions import argmax, diagonal_of, fused_reduce, near_argmax
from ..stored_hessian import ridge
from .quadratic import PivotFit, Quadratic

_NOISE = 8  # times the rounding error of the coefficients: an entry with a smaller slope does not join
_CACHE_LINE = 64  # bytes


class _Selection(NamedTuple):
    fit: PivotFit
    table: Array  # `fit.root @ hessian[support]`: the rows of a Cholesky factor, over all entries and a margin
    gradient: Array
    pivots: Array  # the curvature of each entry that is left once the support is refitted
    fall: Array  # twice the fall of q so far
    growing: Array


def _margin(rows: int, length: int, itemsize: int) -> int:
    """The entries to add to each row of a table that is read down its columns, as a batched `v @ table` is on a CPU.

    Rows that start a multiple of 512 bytes apart compete for a few sets of the cache, which makes it five times slower.
    """
    return _CACHE_LINE // itemsize if rows > 16 and length * itemsize % 512 == 0 else 0


def select_forwards(
    q: Quadratic, sparsity: Sparsity, given: Array, *, target: Array | None, damping: float, stops_early: bool
) -> tuple[PivotFit, Array]:
    """Starts with the entries `given`, and adds the one with the largest `gradient**2 / (pivot + damping)` in turn.

    It ends with `sparsity.s` entries, at `target`, or when nothing is left to gain. It returns the fit and its
    gradient. With no damping, each step gains the most that one entry can.
    """
    count, places, dtype = len(q.slope), len(given), q.slope.dtype
    epsilon, shift = float(jnp.finfo(dtype).eps), ridge(places, dtype)
    margin = _margin(places, count, dtype.itemsize)

    def add(place: Array, state: _Selection) -> _Selection:
        fit, is_given, here = state.fit, select(given, place) < count, lax.iota(jnp.int32, places) == place
        may_join = (state.pivots > 0) & sparsity.may_join(fit.support)
        scores = jnp.fmax(state.gradient**2 / (state.pivots + damping), jnp.finfo(dtype).tiny)
        favourite, score = near_argmax(jnp.where(may_join, scores, -1))
        j = jnp.where(is_given, select(given, place), favourite)
        slope, pivot, column = select(state.gradient, j), select(state.pivots, j), select(state.table, j, axis=1)
        direction = here - column @ fit.root  # moves entry j by one, and refits the others

        # An entry in the span of the support still has a slope, which comes from the ridge and from rounding.
        from_ridge, length, norm = fused_reduce([shift * direction * fit.z, direction**2, fit.z**2])
        noise = epsilon**2 * (_NOISE**2 * state.fall * pivot + 4 * length * norm)
        wanted = state.growing & (score > 0) & ((slope - from_ridge) ** 2 > noise) & (place < sparsity.s)
        wanted &= pivot > 2 * shift * length  # or it is mostly ridge, and only the careful finish can judge the entry
        if target is not None:
            wanted &= fit.value > target
        enters = wanted | (is_given & (pivot > 0))

        scale = jnp.where(enters, lax.rsqrt(pivot), 0)
        row, step = scale * (select(q.hessian, j) - (column @ state.table)[:count]), scale * slope
        return _Selection(
            PivotFit(
                support=jnp.where(here & enters, j, fit.support),
                z=fit.z - step * scale * direction,
                value=fit.value - step**2 / 2,
                root=lax.dynamic_update_index_in_dim(fit.root, scale * direction, place, 0),
            ),
            table=lax.dynamic_update_index_in_dim(state.table, jnp.pad(row, (0, margin)), place, 0),
            gradient=state.gradient - step * row,
            pivots=jnp.where(lax.iota(jnp.int32, count) == j, 0, state.pivots - row**2),
            fall=state.fall + step**2,
            growing=wanted | is_given,
        )

    zeros = lambda *shape: jnp.zeros(shape, dtype)
    empty = PivotFit(jnp.full(places, count, jnp.int32), zeros(places), q.value, zeros(places, places))
    start = _Selection(
        empty, zeros(places, count + margin), q.slope, diagonal_of(q.hessian), zeros(), jnp.asarray(True)
    )
    unfinished = lambda place, state: state.growing & (place < sparsity.s)
    last = repeat_at_most(places, add, start, unfinished=unfinished if stops_early else None)
    return last.fit, last.gradient


def drop_cheapest(fit: PivotFit, count: int) -> PivotFit:
    """Drops the entry whose loss raises q least, and refits the rest. `count` marks the empty place."""
    inverse_diagonal = jnp.sum(fit.root**2, axis=0)
    losses = jnp.where(fit.support < count, fit.z**2 / inverse_diagonal / 2, jnp.inf)
    place = argmax(-losses)
    leaves, column = lax.iota(jnp.int32, len(losses)) == place, select(fit.root, place, axis=1)
    response = column @ fit.root / select(inverse_diagonal, place)
    return PivotFit(
        support=jnp.where(leaves, count, fit.support),
        z=jnp.where(leaves, 0, fit.z - select(fit.z, place) * response),
        value=fit.value + select(losses, place),
        root=jnp.where(leaves[None, :], 0, fit.root - column[:, None] * response[None, :]),
    )
