"""Updates a block of gathered columns in place, reading only those that changed."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from .control import on_lone_cpu, when
from .folds import fold
from .indexing import take
from .matrices import Dense, Sparse

_PANEL_COLUMNS, _KERNEL_COLUMNS = 16, 128


def replace_columns(matrix: Dense | Sparse, columns: Array, indices: Array, stale: Array) -> Array:
    """`columns`, with each stale row read again from the column of the matrix that `indices` names."""
    if isinstance(matrix, Sparse):
        return when(stale.any(), lambda _: matrix.columns(indices), columns)
    width, (count,) = len(indices), fold([stale])
    queue = lax.sort(jnp.where(stale, lax.iota(jnp.int32, width), width), is_stable=False)
    by_column, sharded = matrix.by_column, matrix.sharded
    reading = lambda copy: lambda array, *rest: copy(Dense(array, by_column, None, sharded), *rest)
    on_cpu = partial(_in_steps, _PANEL_COLUMNS, _through_panel) if matrix.is_strided else _one_by_one
    general = partial(_in_steps, _KERNEL_COLUMNS, _at_once)
    return on_lone_cpu(reading(on_cpu), reading(general), matrix.array, take(indices, queue), queue, count, columns)


# Each of these copies column `sources[k]` of the matrix to row `rows[k]` of `columns`, for k below `count`.


def _in_steps(
    step: int, copy: Callable[..., Array], matrix: Dense, sources: Array, rows: Array, count: Array, columns: Array
) -> Array:
    step = min(step, len(rows))

    def advance(i: Array, columns: Array) -> Array:
        part, left = i * step + lax.iota(jnp.int32, step), jnp.minimum(count - i * step, step)
        return copy(matrix, take(sources, part), take(rows, part, len(columns)), left, columns)

    return lax.fori_loop(0, (count + step - 1) // step, advance, columns)


def _one_by_one(matrix: Dense, sources: Array, rows: Array, count: Array, columns: Array) -> Array:
    at = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def copy(k: Array, columns: Array) -> Array:
        column = matrix.column(at(sources, k))
        return lax.dynamic_update_slice_in_dim(columns, column, at(rows, k), 0, allow_negative_indices=False)

    return lax.fori_loop(0, count, copy, columns)


def _through_panel(matrix: Dense, sources: Array, rows: Array, count: Array, columns: Array) -> Array:
    return _one_by_one(matrix.panel(sources), lax.iota(jnp.int32, len(rows)), rows, count, columns)


def _at_once(matrix: Dense, sources: Array, rows: Array, count: Array, columns: Array) -> Array:
    return columns.at[rows].set(matrix.columns(sources), mode="drop")
