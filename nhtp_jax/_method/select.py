"""Hard thresholding: which units get the places of a working set."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._problem.noise import mix
from .._problem.units import take


def ranked(scores: Array) -> Array:
    """Scores in [0, 1] as float32, in which `top_k` is a hundred times faster. Only zero and NaN give zero."""
    scores = jnp.clip(jnp.where(scores > 0, scores, 0), 0, jnp.finfo(scores.dtype).max)
    share = (scores / jnp.max(scores, initial=0)).astype(jnp.float32)
    return jnp.where(scores > 0, jnp.fmax(share, 1e-37), 0)


def top(ranks: Array, places: int, limit: Any) -> Array:
    """The working set of the `limit` best units, leaving out those of rank zero. Ties go to the first."""
    count = len(ranks)
    best, chosen = lax.top_k(jnp.pad(ranks, (0, max(0, places - count))), places)
    return jnp.where((best > 0) & (jnp.arange(places) < limit), chosen, count)


def members(chosen: Array, count: int) -> Array:
    return jnp.zeros(count, bool).at[chosen].set(True, mode="drop")


def fingerprint(chosen: Array, count: int) -> Array:
    """Equal for working sets with the same units, and almost never otherwise."""
    return jnp.sum(jnp.where(chosen < count, mix(chosen), 0), dtype=jnp.uint32)


def keep_places(old: Array, new: Array, count: int) -> Array:
    """`new`, with the units that stay in their old places, so that their columns need no gathering."""
    stays = take(members(new, count), old, False)
    enters = (new < count) & ~take(members(old, count), new, False)
    _, entrants = lax.top_k(enters.astype(jnp.float32), len(new))
    _, vacancies = lax.top_k((~stays).astype(jnp.float32), len(new))
    filled = old.at[vacancies].set(jnp.where(enters, new, count)[entrants], unique_indices=True)
    return jnp.where(stays, old, filled)
