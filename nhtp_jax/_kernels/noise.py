"""Repeatable noise from an integer hash, which compiles far faster than `jax.random`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def mix(values: Array, seed: Any = 0) -> Array:
    bits = values.astype(jnp.uint32) + (jnp.asarray(seed).astype(jnp.uint32) + 1) * np.uint32(0x9E3779B9)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits ^ (bits >> 16)


def uniform(labels: Array, seed: Any) -> Array:
    return (mix(labels, seed) >> 8).astype(jnp.float32) / 2**24


def signs(size: int, seed: Any, dtype: Any) -> Array:
    return 1 - 2 * (mix(jnp.arange(size, dtype=jnp.uint32), seed) >> 31).astype(dtype)
