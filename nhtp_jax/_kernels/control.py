"""The terms on which the solver is traced: its arithmetic, and branches that stay cheap under `vmap`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from jax import Array, lax

T = TypeVar("T")


@contextmanager
def solver_arithmetic() -> Iterator[None]:
    """A GPU's default precision would spoil Newton steps. The caller's promotion rules bind only f."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@jax.custom_batching.custom_vmap
def for_any_member(condition: Array) -> Array:
    """The condition; under `vmap`, whether it holds for any member."""
    return condition


@for_any_member.def_vmap
def _across_members(size: int, batched: Any, conditions: Array) -> tuple[Array, bool]:
    return for_any_member(conditions.any()), False


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds.

    Under `vmap`, a plain `cond` runs `change` always, and copies a shared matrix for each member.
    This one stays a branch, which is taken if any member needs it.
    """
    return lax.cond(for_any_member(condition), lambda old: pick(condition, change(old), old), lambda old: old, value)


def on_lone_cpu(special: Callable[..., T], general: Callable[..., T], *arrays: Array) -> T:
    """`special(*arrays)` for one problem on a CPU, and the equivalent `general` under `vmap` or on an accelerator.

    Neither may close over a traced value.
    """

    @jax.custom_batching.custom_vmap
    def alone(*arrays: Array) -> T:
        return lax.platform_dependent(*arrays, cpu=special, default=general)

    @alone.def_vmap
    def across_members(size: int, batched: list[bool], *arrays: Array) -> tuple[T, Any]:
        results = jax.vmap(general, tuple(0 if flag else None for flag in batched), axis_size=size)(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    return alone(*arrays)


def pick(condition: Any, first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else lax.select(condition, a, b), first, second)
