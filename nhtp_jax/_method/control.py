"""Branching that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds.

    Under `vmap`, `cond` would run `change` always and copy a shared matrix for each member.
    A loop of at most one trip does neither.
    """
    return lax.while_loop(lambda c: c[0], lambda c: (jnp.asarray(False), change(c[1])), (condition, value))[1]


def pick(condition: Any, first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), first, second)
