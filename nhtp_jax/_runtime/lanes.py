"""The programs that the driver runs for a chunk of a batch. A fixed number of lanes take each step together.

Every array of `item`, of a handoff and of a state has a leading axis over the chunk.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.stage import Pass, Stage
from .._kernels.packing import Packed, pack
from .._methods.formulation import Formulation, ItemData, SharedData
from .batch_layout import BatchLayout

if TYPE_CHECKING:
    from .driver import Driver


def _rows(tree: Any, indices: Array) -> Any:
    return jax.tree.map(lambda a: jnp.take(a, indices, 0, mode="clip"), tree)


def _by_lanes(function: Callable[..., Any], lanes: int, stacked: tuple[Any, ...], order: Array | None = None) -> Any:
    """Applies `vmap(function)` to `lanes` items at a time, taken in `order`. The results keep the original order."""
    if order is None:
        groups = jax.tree.map(lambda a: a.reshape(len(a) // lanes, lanes, *a.shape[1:]), stacked)
        found = lax.map(lambda group: jax.vmap(function)(*group), groups)
    else:
        found = lax.map(lambda indices: jax.vmap(function)(*_rows(stacked, indices)), order.reshape(-1, lanes))
    found = jax.tree.map(lambda a: a.reshape(len(a) * lanes, *a.shape[2:]), found)
    return found if order is None else _rows(found, jnp.argsort(order))


def take_chunk(
    formulation: Formulation,
    layout: BatchLayout,
    stage: None,
    shared: SharedData,
    items: ItemData,
    best: Any,
    first: Array,
) -> tuple[ItemData, Any]:
    """The chunk of items from `first` on, padded with the last item. If `best` is None, it also fills `derived`."""

    def take(batch: tuple[ItemData, Any], rest: tuple[SharedData, Array]) -> tuple[ItemData, Any]:
        indices = rest[1] + jnp.arange(layout.chunk, dtype=jnp.int32)
        item, best = _rows(batch, indices)
        if best is None:
            derive = lambda one: formulation.derive_item(rest[0], one)
            item = item._replace(derived=_by_lanes(derive, layout.width_for(formulation.item_footprint), (item,)))
        is_real = indices < len(jax.tree.leaves(batch)[0])
        return item._replace(is_real=is_real if item.is_real is None else is_real & item.is_real), best

    return layout.on_devices(take, (items, best), (shared, first))


def apply(formulation: Any, layout: BatchLayout, stage: Pass, shared: SharedData, item: ItemData, best: Any) -> Any:
    def on_chunk(chunk: tuple[ItemData, Any], shared: SharedData) -> Packed[Any]:
        call = lambda function: lambda item, best: function(formulation.task(shared, item), best and best.unpack())
        workload = jax.vmap(call(stage.workload))(*chunk)
        order = None if workload is None else jnp.argsort(workload)
        return _by_lanes(call(lambda *given: pack(stage.step(*given))), layout.width_for(stage.footprint), chunk, order)

    return layout.on_devices(on_chunk, (item, best), shared)


class Pool(NamedTuple):
    states: Packed[Any]
    waiting: Array  # whether each item has yet to finish the stage
    steps: Array  # how many steps each item has taken


def begin(driver: "Driver", stage: Stage, item: ItemData, best: Packed[Any]) -> Pool:
    return driver.program(_begin, stage)(item.is_real, best)


def _begin(formulation: Any, layout: BatchLayout, stage: Stage, is_real: Array, best: Packed[Any]) -> Pool:
    one = lambda is_real, best: Pool(
        pack(stage.init(best.unpack())), is_real & ~stage.done(best.unpack()), jnp.int32(0)
    )
    return layout.on_devices(lambda chunk, _: jax.vmap(one)(*chunk), (is_real, best), None)


def run_slice(driver: "Driver", stage: Stage, data: Any, pool: Pool, steps: Any) -> tuple[Pool, Packed[Any]]:
    return driver.program(_advance, stage)(*data, pool, steps)


def _advance(
    formulation: Any, layout: BatchLayout, stage: Stage, shared: SharedData, item: ItemData, pool: Pool, steps: Any
) -> tuple[Pool, Packed[Any]]:
    """Takes at most `steps` steps. Each refills the lanes with unfinished items, so none waits for a slower one."""

    def on_chunk(chunk: tuple[ItemData, Pool], rest: tuple[SharedData, Any]) -> tuple[Pool, Packed[Any]]:
        (item, pool), (shared, steps) = chunk, rest

        def step(item: ItemData, packed: Packed[Any]) -> tuple[Packed[Any], Array]:
            state = stage.step(formulation.task(shared, item), packed.unpack())
            return pack(state), ~stage.done(stage.result(state))

        def step_together(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
            """Advances the items that are furthest behind. Items at similar steps tend to take the same branches."""
            pool, lanes = carry[0], layout.lanes_for(stage.footprint)
            lag, chosen = lax.top_k(jnp.where(pool.waiting, -pool.steps.astype(jnp.float32), -jnp.inf), lanes)
            busy = lag > -jnp.inf
            sources = jnp.where(busy, chosen, jnp.max(jnp.where(busy, chosen, 0)))
            targets = jnp.where(busy, chosen, layout.chunk)
            items, part = _rows((item, pool), sources)
            put = lambda whole, part: whole.at[targets].set(part, mode="drop", wrap_negative_indices=False)
            return jax.tree.map(put, pool, Pool(*jax.vmap(step)(items, part.states), part.steps + 1)), carry[1] + 1

        unfinished = lambda carry: carry[0].waiting.any() & (steps is None or carry[1] < steps)
        pool = lax.while_loop(unfinished, step_together, (pool, jnp.int32(0)))[0]
        return pool, jax.vmap(lambda state: pack(stage.result(state.unpack())))(pool.states)

    return layout.on_devices(on_chunk, (item, pool), (shared, steps))
