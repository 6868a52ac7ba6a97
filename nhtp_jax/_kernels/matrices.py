"""The operations that the fast path needs on a data matrix. A column is what one entry of `x` multiplies."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .control import on_lone_cpu
from .dots import at_full_precision
from .indexing import entry
from .reductions import fused_reduce
from .sparse_matrix import multiply_entries

_SMALL = 2**17  # a temporary of up to this many entries stays in the cache
_LARGE = 2**21  # a matrix of more entries than this does not fit in the cache
_PANEL = 2**20  # entries that are squared at once
_UNROLLED_ROWS = 8
_SAMPLE = 4096


def squared(values: Array) -> Array:
    return values.real**2 + values.imag**2 if jnp.iscomplexobj(values) else values * values


def is_strided(entries: int, by_column: bool) -> bool:
    """Whether reading a column misses a CPU's cache at every entry."""
    return entries > _LARGE and not by_column


class Dense(NamedTuple):
    array: Array
    by_column: bool  # whether `array` has shape (columns, length)
    transposed: Array | None  # a copy of shape (columns, length), from which a batch gathers faster
    sharded: bool
    factor: Array | float = 1.0  # norms are those of the matrix times this

    def columns(self, indices: Array) -> Array:
        """The chosen columns as rows. An index past the end gives an arbitrary one."""
        if self.by_column or self.transposed is not None:
            return jnp.take(self.array if self.transposed is None else self.transposed, indices, 0, mode="clip")
        return jnp.take(self.array, indices, 1, mode="clip").T

    def column(self, index: Array) -> Array:
        """`columns` for one index."""
        return lax.dynamic_slice_in_dim(self.array, index, 1, 1 - self.by_column).reshape(1, -1)

    @property
    def is_strided(self) -> bool:
        return is_strided(self.array.size, self.by_column) and not self.sharded

    def panel(self, indices: Array) -> "Dense":
        """A few nearby columns, read row by row, which is twice as fast as one column after another."""
        shape = (len(self.array), len(indices))
        places = lax.broadcasted_iota(jnp.int32, shape, 0), jnp.broadcast_to(indices, shape)
        entries = self.array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return Dense(lax.optimization_barrier(entries), False, None, False)

    def pull(self, cotangent: Array) -> Array:
        """`cotangent @ A`: one pass, with no transposed copy."""
        return jnp.tensordot(cotangent, self.array, (cotangent.ndim - 1, int(self.by_column)))

    def weighted_norms(self, weights: Array) -> Array:
        """`weights @ abs(A)**2`. Only an accelerator with several rows of weights holds a temporary as large as `A`."""
        if self.array.size <= _SMALL:
            return self._norms_of(self.array, weights)

        def norms(array: Array, factor: Array, weights: Array) -> Array:
            return Dense(array, self.by_column, None, self.sharded, factor)._norms_of_large(weights)

        alone = jax.custom_batching.custom_vmap(norms)

        @alone.def_vmap
        def across_members(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
            """Members that share the matrix get one matrix product."""
            together = jax.vmap(norms, tuple(0 if flag else None for flag in batched)) if any(batched[:2]) else norms
            return at_full_precision(together, *arrays), True

        return alone(self.array, jnp.asarray(self.factor, weights.dtype), weights)

    def pull_and_norms(self, cotangent: Array, weights: Array) -> tuple[Array, Array]:
        """`pull` and `weighted_norms`, in one pass where that pays."""
        if self.is_strided and weights.ndim == 1 and self.array.dtype == cotangent.dtype == weights.dtype:
            return on_lone_cpu(
                _in_one_pass, _in_two_passes, self.array, cotangent, weights, jnp.asarray(self.factor, weights.dtype)
            )
        return self.pull(cotangent), self.weighted_norms(weights)

    def _squared(self, part: Array, dtype: Any) -> Array:
        return squared(self.factor * (part if jnp.iscomplexobj(part) else part.astype(dtype))).astype(dtype)

    def _norms_of(self, part: Array, weights: Array) -> Array:
        return jnp.tensordot(weights, self._squared(part, weights.dtype), (weights.ndim - 1, int(self.by_column)))

    def _norms_of_large(self, weights: Array) -> Array:
        if weights.ndim > 1:
            return lax.platform_dependent(
                weights, cpu=self._norms_by_panels, default=partial(self._norms_of, self.array)
            )
        on_cpu = self._norms_by_panels if self.by_column or self.sharded else self._norms_by_rows
        return lax.platform_dependent(weights, cpu=on_cpu, default=self._norms_by_reduction)

    def _norms_by_reduction(self, weights: Array) -> Array:
        squares = self._squared(self.array.T if self.by_column else self.array, weights.dtype)
        return jnp.sum(weights[:, None] * squares, axis=0)

    def _norms_by_rows(self, weights: Array) -> Array:
        """Loops over the rows. On a CPU this costs one pass over the matrix, and a fused reduction costs 16 or more."""
        term = lambda row, weight: weight * self._squared(row, weights.dtype)
        return _sum_over_rows(term, self.array, [weights], weights.dtype)

    def _norms_by_panels(self, weights: Array) -> Array:
        """Takes a panel of whole columns at a time, so that it never slices the rows, which may be sharded."""
        axis = 1 - self.by_column
        count = self.array.shape[axis]
        step = min(count, 8 * max(1, _PANEL // (8 * weights.shape[-1])))

        def fill_panel(i: Array, norms: Array) -> Array:
            panel = lax.dynamic_slice_in_dim(self.array, i * step, step, axis)
            return lax.dynamic_update_slice_in_dim(norms, self._norms_of(panel, weights), i * step, -1)

        return lax.fori_loop(0, -(-count // step), fill_panel, jnp.zeros((*weights.shape[:-1], count), weights.dtype))


def _sum_over_rows(term: Callable[..., Array], array: Array, factors: list[Array], dtype: Any) -> Array:
    """The sum of `term(row, *factors of that row)` over the rows. `term` must give zero if the factors are zero."""
    length = len(array)
    step = min(_UNROLLED_ROWS, length)

    def add_rows(i: Array, total: Array) -> Array:
        start = jnp.minimum(i * step, length - step)  # the last step overlaps the one before; `fresh` masks the repeats
        for k in range(step):
            fresh = start + k >= i * step
            total += term(
                entry(array, start + k), *(jnp.where(fresh, entry(factor, start + k), 0) for factor in factors)
            )
        return total

    return lax.fori_loop(0, -(-length // step), add_rows, jnp.zeros(array.shape[1], dtype))


def _in_two_passes(array: Array, cotangent: Array, weights: Array, factor: Array) -> tuple[Array, Array]:
    matrix = Dense(array, False, None, False, factor)
    return matrix.pull(cotangent), matrix.weighted_norms(weights)


def _in_one_pass(array: Array, cotangent: Array, weights: Array, factor: Array) -> tuple[Array, Array]:
    # A CPU kernel has one output, so the two sums travel as one complex number.
    term = lambda row, slope, weight: lax.complex(slope * row, weight * squared(factor * row))
    both = _sum_over_rows(term, array, [cotangent, weights], jnp.promote_types(array.dtype, jnp.complex64))
    return both.real, both.imag


class Sparse(NamedTuple):
    values: Array
    row_of: Array
    column_of: Array
    shape: tuple[int, int]
    factor: Array | float = 1.0

    def columns(self, indices: Array) -> Array:
        """The chosen columns as dense rows, on which products are several times faster than on sparse ones."""
        count = len(indices)
        place = (
            jnp.full(self.shape[1], count, jnp.int32).at[indices].set(jnp.arange(count, dtype=jnp.int32), mode="drop")
        )
        block = jnp.zeros((count, self.shape[0]), self.values.dtype)
        return block.at[place[self.column_of], self.row_of].add(self.values, mode="drop")

    def pull(self, cotangent: Array) -> Array:
        return multiply_entries(self.values, self.column_of, self.row_of, cotangent.T, self.shape[1]).T

    def weighted_norms(self, weights: Array) -> Array:
        values = self.values if jnp.iscomplexobj(self.values) else self.values.astype(weights.dtype)
        return self._replace(values=squared(self.factor * values).astype(weights.dtype)).pull(weights)

    def pull_and_norms(self, cotangent: Array, weights: Array) -> tuple[Array, Array]:
        return self.pull(cotangent), self.weighted_norms(weights)


def typical_entry(matrix: Dense | Sparse, dtype: Any) -> Array | float:
    """The largest magnitude in a sample of the entries. Dividing by it keeps their squares in float32's range.

    It is 1 in float64, and for a matrix of integers.
    """
    if dtype == "float64" or not jnp.issubdtype(matrix[0].dtype, jnp.inexact):
        return 1.0
    sharded = isinstance(matrix, Dense) and matrix.sharded
    entries = matrix[0][:, 0] if sharded else matrix[0].ravel()[:_SAMPLE]
    (largest,) = fused_reduce(peaks=[jnp.abs(entries).astype(dtype)])
    return lax.stop_gradient(jnp.where((largest > 1e-30) & (largest < 1e37), largest, 1))


def may_be_sharded(value: Any) -> bool:
    if isinstance(value, jax.core.Tracer):
        return jax.device_count() > 1
    return isinstance(value, jax.Array) and len(value.sharding.device_set) > 1
