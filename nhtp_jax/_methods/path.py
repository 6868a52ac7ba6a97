"""What a path decides: where each size starts, which of its answers is kept, and how `fun` is made monotone."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._constraints.sparsity import ranked, top
from .._core.status import Status, has_failed
from .._kernels.control import pick
from .._kernels.indexing import entry, scatter, take
from .._kernels.packing import Packed
from .._objective.layout import flatten
from .formulation import Formulation, ItemData, SharedData
from .task import Controls, Ending, Handoff, Solution

_SHARED_SEARCHES = 3  # all warm starts of a path together search about as long as this many solves
_LEAST_SHARE = 0.02


def warm_share(count: int) -> float:
    """The share of a solve's patience that each of `count` sizes gets."""
    return float(np.clip(_SHARED_SEARCHES / (2 * count), _LEAST_SHARE, 1))


def _worth_keeping(formulation: Any, best: Handoff) -> Handoff:
    """Drops the memory and the metric. A compressed problem, which is small, keeps its metric for a later stage."""
    return best._replace(memory=None, metric=best.metric if getattr(formulation, "compressed", None) else None)


def unsolved(formulation: Any, layout: None, first: Any, count: int, shared: SharedData, item: ItemData) -> Handoff:
    shapes = jax.eval_shape(lambda: _worth_keeping(formulation, first.step(formulation.task(shared, item), None)))
    blank = lambda a: jnp.full((count, *a.shape), jnp.nan if a.dtype.kind == "f" else 0, a.dtype)
    return jax.tree.map(blank, shapes)._replace(status=jnp.full(count, Status.NONFINITE, jnp.int32))


def _position(turn: Array, count: int) -> tuple[Array, Array]:
    rising = turn >= count
    return rising, jnp.where(rising, turn - count, count - 1 - turn)


def _row(stacked: Any, index: Array) -> Any:
    return jax.tree.map(lambda a: entry(a, index), stacked)


def _is_usable(best: Handoff) -> Array:
    return ~has_failed(best.status) & (best.ending != Ending.NONFINITE)


def depart(formulation: Formulation, layout: None, stage: None, *arrays: Any) -> tuple[list[Array], Controls]:
    """The start and the controls for solve number `turn` of the path."""
    turn, kept, sizes, x0, controls = arrays
    count, d = len(sizes), formulation.description
    (rising, index), flat = _position(turn, count), flatten(x0, d.layout.dtype)
    neighbour = _row(kept, jnp.clip(jnp.where(rising, index - 1, index + 1), 0, count - 1))
    # The smallest size that holds x0 starts from it once, so that no larger size ends above f(x0).
    least_to_hold_x0 = jnp.sum(sizes < jnp.sum(d.units.used(flat)))
    afresh = (turn == 0) | (turn == count) | (~rising & (index > 0) & (index == least_to_hold_x0))

    slots, z = d.units.slots(neighbour.point.chosen), neighbour.point.z
    energy = d.units.total(scatter(neighbour.scale * z**2, slots, d.layout.size))
    largest = d.units.slots(top(ranked(energy), d.places, sizes[index]))
    pruned = scatter(take(scatter(z, slots, d.layout.size), largest), largest, d.layout.size)

    share = jnp.where(turn == 0, 1, warm_share(count)).astype(flat.dtype)
    effort = jnp.where((sizes[index] < d.units.count) | d.has_minimum, controls.effort, 0)
    start = jnp.where(afresh | ~_is_usable(neighbour), flat, pruned)
    return d.given.split(start), replace(controls, s=sizes[index], effort=effort, share=share)


def keep(
    formulation: Formulation, layout: None, stage: None, turn: Array, kept: Handoff, new: Packed[Handoff]
) -> Handoff:
    _, index = _position(turn, len(kept.status))
    earlier, found = _row(kept, index), _worth_keeping(formulation, new.unpack())
    # Between values that differ by rounding, a converged point wins.
    margin = 4 * formulation.structure.epsilon * jnp.abs(found.point.value)
    lower = found.point.value < earlier.point.value + jnp.where(earlier.status == Status.CONVERGED, -margin, margin)
    best = pick((lower & _is_usable(found)) | ~_is_usable(earlier), found, earlier)
    return jax.tree.map(lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0), kept, best)


def arrange(
    formulation: Formulation, layout: None, stage: None, solutions: Solution, sources: Array | None, order: Array
) -> Solution:
    """Gives each size the solution that `sources` names, makes the values monotone, and puts them in `order`.

    A size whose value is worse than a smaller size's takes that size's solution. If the difference is only rounding, it
    keeps its own solution and takes only the lower value.
    """
    solutions = solutions if sources is None else jax.tree.map(lambda a: a[sources], solutions)
    usable = ~has_failed(solutions.status)
    values, indices = jnp.where(usable, solutions.value, jnp.inf), lax.iota(jnp.int32, len(usable))
    floor = lax.cummin(values)
    lowest = lax.cummax(jnp.where(values == floor, indices, 0))
    is_worse = usable & (values - floor > formulation.structure.epsilon**0.5 * jnp.abs(floor))
    solutions = solutions._replace(value=jnp.where(usable, floor, solutions.value))
    return jax.tree.map(lambda a: a[jnp.where(is_worse, lowest, indices)[order]], solutions)
