"""Loops over the driver for a list of sizes: one path, or the cheap paths of a batch."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernels.indexing import scatter
from .._kernels.packing import fetch, pack
from .._methods.formulation import Formulation, ItemData, SharedData
from .._methods.path import arrange, depart, keep, unsolved, warm_share
from .._methods.task import Ending, Handoff, Solution
from .batch_layout import layout_for
from .batches import over_chunks, prepare_shared, solve_items
from .driver import Driver
from .lanes import take_chunk


def follow(
    driver: Driver,
    shared: SharedData,
    item: ItemData,
    *,
    ascending: np.ndarray,
    order: np.ndarray,
    searches: bool,
    report: Callable[[Any, Any], None] | None,
) -> Solution:
    """The solutions for the sizes `ascending[order]`. It sweeps down them, and then up to make `fun` monotone."""
    method, sizes = driver.solver.method, ascending.astype(np.int32)
    stages = driver.needed_of(method.stages, searches=searches)
    shared, item = driver.prepare(stages, shared, item)

    def visit(turn: Any, kept: Handoff) -> Handoff:
        x0, controls = driver.program(depart)(turn, kept, sizes, shared.x0, shared.controls)
        kept = driver.program(keep)(turn, kept, driver.run(stages, shared._replace(x0=x0, controls=controls), item))
        if report is not None:
            report(turn + 1, np.nanmin(kept.point.value, initial=np.inf))
        return kept

    kept = driver.program(unsolved, stages[0], len(sizes))(shared, item)
    if driver.from_host:
        for turn in np.arange(2 * len(sizes), dtype=np.int32):
            kept = visit(turn, kept)
    else:
        kept = lax.fori_loop(jnp.int32(0), jnp.int32(2 * len(sizes)), visit, kept)
    solutions, sources = _finished(driver, shared, item, kept, sizes) if method.deferred else (kept.solution, None)
    return driver.program(arrange)(solutions, sources, order.astype(np.int32))


def _finished(
    driver: Driver, shared: SharedData, item: ItemData, kept: Handoff, sizes: np.ndarray
) -> tuple[Solution, np.ndarray]:
    """Runs the deferred stages. Returns their solutions, and for each size the index of the one that it takes.

    A quadratic that leaves places to spare is at its minimum over all vectors, so one solution serves all such sizes.
    """
    solver, indices = driver.solver, np.arange(len(sizes), dtype=np.int32)
    driver = replace(driver, layout=layout_for(solver, len(sizes), history=shared.controls.history))
    shared = shared._replace(controls=replace(shared.controls, share=solver.layout.dtype.type(warm_share(len(sizes)))))
    items, best = replace(driver, layout=None).program(_as_batch)(item, kept, sizes)
    finish = lambda is_real: solve_items(
        driver, solver.method.deferred, shared, items._replace(is_real=is_real), best=best
    )
    if not (driver.from_host and solver.formulation.quadratic and solver.description.limits is None):
        return finish(None), indices
    filled = lambda chosen: np.sum(fetch(chosen) < solver.units.count, axis=1)
    is_copy = (filled(kept.point.chosen) < sizes) & (indices < indices[-1])
    solutions = finish(~is_copy)
    if (too_small := is_copy & (sizes < filled(solutions.chosen)[-1])).any():  # the finish has used more places
        is_copy &= ~too_small
        solutions = finish(~is_copy)
    return solutions, np.where(is_copy, indices[-1], indices)


def _as_batch(formulation: Formulation, layout: None, stage: None, item: ItemData, kept: Handoff, sizes: Array) -> Any:
    """The path as a batch, with one item and one handoff for each size."""
    return jax.vmap(lambda s, best: (item._replace(s=s), pack(best)))(sizes, kept)


def grow_paths(
    driver: Driver, shared: SharedData, items: ItemData, *, count: int, sizes: Sequence[int]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Takes each of `count` items from its start up `sizes`, by cheap stages. Returns the arrays of `x`, and f."""
    layout = driver.layout
    assert layout is not None

    def grow(driver: Driver, first: int, shared: SharedData, sizes: Sequence[int]) -> Any:
        rows = first + np.arange(layout.chunk)
        own, starts = jax.tree.map(lambda a: np.asarray(a)[rows.clip(max=count - 1)], (items.arrays, items.x0))
        item, _ = driver.program(take_chunk)(shared, ItemData(own, None, starts), None, np.int32(0))
        item, found = item._replace(is_real=rows < count), []
        for size in sizes:
            at_size = shared._replace(controls=replace(shared.controls, s=np.int32(size)))
            found.append(driver.program(_point_of)(driver.run(driver.solver.method.cheap, at_size, item)))
            item = item._replace(x0=found[-1][0])
        return found

    driver.rehearse("cheap", lambda driver: grow(driver, 0, prepare_shared(driver, shared), sizes[:1]), shared)
    shared = prepare_shared(driver, shared)
    chunks = over_chunks(driver, count, lambda driver, first: grow(driver, first, shared, sizes))
    chunks = [jax.tree.map(lambda *parts: np.stack(parts, axis=1), *found) for found in chunks]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)


def _point_of(formulation: Formulation, layout: Any, stage: None, packed: Any) -> tuple[list[jax.Array], jax.Array]:
    best, d = packed.unpack(), formulation.description
    arrays = lambda point: d.given.split(scatter(point.z, d.units.slots(point.chosen), d.layout.size))
    return jax.vmap(arrays)(best.point), jnp.where(best.ending == Ending.NONFINITE, jnp.nan, best.point.value)
