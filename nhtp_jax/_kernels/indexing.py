"""Reads and writes in which an index past the end stands for no entry."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def take(values: Array | np.ndarray, indices: Array | np.ndarray, fill: float = 0) -> Array:
    """`values[indices]`, with `fill` past the end."""
    if not len(values):
        return jnp.full(indices.shape + values.shape[1:], fill, values.dtype)
    found = jnp.take(values, indices, axis=0, mode="clip")  # mode="fill" would cost a kernel more
    inside = jnp.reshape(indices < len(values), indices.shape + (1,) * (values.ndim - 1))
    return lax.select(jnp.broadcast_to(inside, found.shape), found, jnp.full_like(found, fill))


def scatter(values: Array, indices: Array | np.ndarray, size: int) -> Array:
    """Zeros with `values` added at `indices`, and dropped past the end."""
    if not size:  # JAX cannot differentiate a scatter into nothing
        return jnp.zeros(0, values.dtype)
    return jnp.zeros(size, values.dtype).at[indices].add(values, mode="drop", wrap_negative_indices=False)


def blank(shape: int | tuple[int, ...], dtype: Any, fill: Any = 0) -> Any:
    """A constant array in NumPy. Unlike `jnp.full`, it compiles nothing when the host builds a state."""
    return np.full(shape, fill, dtype)
