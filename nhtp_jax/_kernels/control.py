"""Branches and loops that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .dots import at_full_precision
from .packing import Packed, pack

T = TypeVar("T")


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

    def changed(given: Packed[tuple[Array, T]]) -> Packed[tuple[Array, T]]:
        condition, value = given.unpack()
        return pick(_is_wanted(condition), pack((condition, change(value))), given)

    given = pack((condition, value))
    return lax.cond(for_any_member(given.unpack()[0]), changed, lambda given: given, given).unpack()[1]


@jax.custom_batching.custom_vmap
def _is_wanted(condition: Array) -> Array:
    """The condition inside a branch of `when`. Without `vmap` it is a constant True, so no selection is compiled."""
    return jnp.ones_like(condition)


@_is_wanted.def_vmap
def _own_condition(size: int, batched: Any, conditions: Array) -> tuple[Array, bool]:
    return conditions, True


def repeat_while(unfinished: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, with the scalars of the state packed so that they share one kernel."""
    return lax.while_loop(lambda p: unfinished(p.unpack()), lambda p: pack(advance(p.unpack())), pack(state)).unpack()


def repeat_at_most(
    count: int, step: Callable[[Array, T], T], state: T, *, unfinished: Callable[[Array, T], Array] | None
) -> T:
    """Applies `step(k, state)` for k below `count`. `step` must leave a finished state unchanged.

    Given `unfinished`, the loop ends early once that is false for every member of a `vmap`. Pass None on an
    accelerator, where the test would wait for the host at every step.
    """
    if unfinished is None:
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), step, state)
    goes_on = lambda carry: (carry[0] < count) & for_any_member(unfinished(*carry))
    return lax.while_loop(goes_on, lambda carry: (carry[0] + 1, step(*carry)), (jnp.int32(0), state))[1]


def on_lone_cpu(special: Callable[..., T], general: Callable[..., T], *arrays: Array) -> T:
    """`special(*arrays)` for one problem on a CPU, and the equivalent `general` under `vmap` or on an accelerator.

    Neither may close over a traced value.
    """

    @jax.custom_batching.custom_vmap
    def alone(*arrays: Array) -> T:
        return lax.platform_dependent(*arrays, cpu=special, default=general)

    @alone.def_vmap
    def across_members(size: int, batched: list[bool], *arrays: Array) -> tuple[T, Any]:
        together = jax.vmap(general, tuple(0 if flag else None for flag in batched), axis_size=size)
        results = at_full_precision(together, *arrays)  # the caller's `vmap` traces this under the caller's settings
        return results, jax.tree.map(lambda _: True, results)

    return alone(*arrays)


def pick(condition: Any, first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else lax.select(condition, a, b), first, second)


def first_that(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The integer code of the first pair (condition, code) that holds. `jnp.select` would take a kernel of its own."""
    code = jnp.int32(otherwise)
    for condition, own in reversed(cases):
        code = jnp.where(condition, jnp.int32(own), code)
    return code
