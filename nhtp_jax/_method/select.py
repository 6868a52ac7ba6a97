"""Hard thresholding: which units get the places of a working set."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._kernels.folds import fold
from .._kernels.noise import mix


def ranked(scores: Array) -> Array:
    """Scores in [0, 1] as float32, in which `top_k` is a hundred times faster. Only zero and NaN give zero."""
    positive = scores > 0
    scores = jnp.where(positive, lax.min(scores, jnp.finfo(scores.dtype).max), 0)
    share = (scores / fold(peaks=[scores])[0]).astype(jnp.float32)
    return jnp.where(share > 1e-37, share, positive * jnp.float32(1e-37))


def top(ranks: Array, places: int, limit: Any) -> Array:
    """The working set of the `limit` best units, leaving out those of rank zero. Ties go to the first."""
    count = len(ranks)
    best, chosen = lax.top_k(ranks if count >= places else jnp.pad(ranks, (0, places - count)), places)
    return jnp.where((best > 0) & (lax.iota(jnp.int32, places) < limit), chosen, count)


def members(chosen: Array, count: int) -> Array:
    return jnp.zeros(count, bool).at[chosen].set(True, mode="drop", wrap_negative_indices=False)


def summary(chosen: Array, count: int) -> list[Array]:
    """The number of units, and a fingerprint that is equal for equal sets and almost never otherwise."""
    return fold([chosen < count, jnp.where(chosen < count, mix(chosen), 0)])


def keep_places(old: Array, new: Array, count: int) -> Array:
    """`new`, with the units that stay in their old places, so that their columns need no gathering."""
    same = (old[:, None] == new[None, :]) & (old < count)[:, None]
    stays, arrived = (found > 0 for found in fold([same, same.T], axis=1))
    entrants = lax.sort(jnp.where(arrived, count, new), is_stable=False)
    (vacancy,) = fold([jnp.tri(len(old), k=-1, dtype=bool) & ~stays[None, :]], axis=1)
    return jnp.where(stays, old, jnp.take(entrants, vacancy, mode="clip"))
