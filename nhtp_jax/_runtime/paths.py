"""Follows one problem down a list of sizes and up again. Going up is what makes `fun` monotone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._api.call import Inputs
from .._api.result import History, Status
from .._constraints.sparsity import ranked, top
from .._kernels.control import pick
from .._kernels.indexing import blank, scatter, take
from .._methods.task import Controls, Solution, Tally
from .answer import for_each
from .solver import ItemData, SharedData, Solver
from .stages import Runner, refine

_SHARED_SEARCHES = 3  # the warm starts of a path spend about the budgets of so many solves
_LEAST_SHARE = 0.02


def follow(
    runner: Runner,
    inputs: Inputs,
    controls: Controls,
    *,
    ascending: np.ndarray,
    order: np.ndarray,
    report: Callable[[Any, Any], None] | None,
) -> Solution:
    """The solutions for `ascending[order]`."""
    common, own = runner.prepare(inputs, controls)
    sizes = ascending.astype(np.int32)

    def visit(turn: Any, kept: Solution) -> Solution:
        start, controls = runner.program(depart)(turn, kept, sizes, inputs.x0, common.controls)
        found = runner.solve(common._replace(controls=controls), own, start)
        kept = runner.program(keep)(turn, kept, found)
        if report is not None:
            report(turn + 1, np.nanmin(kept.value, initial=np.inf))
        return kept

    kept = runner.repeat(2 * len(sizes), visit, _unsolved(runner, len(sizes)))
    return runner.program(arrange)(common, own, kept, sizes, order.astype(np.int32))


def _unsolved(runner: Runner, count: int) -> Solution:
    solver = runner.solver
    places, nan = solver.description.places, lambda *shape: blank((count, *shape), solver.layout.dtype, np.nan)
    slots, integers = solver.units.capacity(places), lambda *shape: blank((count, *shape), np.int32)
    history = None if runner.history is None else History(*[nan(runner.history)] * 3)
    status = integers() + np.int32(Status.NONFINITE)
    return Solution(integers(places), nan(slots), nan(), nan(slots), status, nan(), Tally(integers(), history))


def _position(turn: Array, count: int) -> tuple[Array, Array]:
    rising = turn >= count
    return rising, jnp.where(rising, turn - count, count - 1 - turn)


def _row(stacked: Solution, index: Array) -> Solution:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), stacked)


def _is_usable(solution: Solution) -> Array:
    return (solution.status != Status.NONFINITE) & (solution.status != Status.INFEASIBLE)


def depart(
    solver: Solver, turn: Array, kept: Solution, sizes: Array, x0: list[Any], controls: Controls
) -> tuple[Array, Controls]:
    """The start and the controls of one visit."""
    count, flat = len(sizes), solver.layout.flatten(x0)
    rising, index = _position(turn, count)
    neighbour = _row(kept, jnp.clip(jnp.where(rising, index - 1, index + 1), 0, count - 1))
    # The smallest size that holds x0 starts from it once, so that no larger size ends above f(x0).
    least_to_hold_x0 = jnp.sum(sizes < jnp.sum(solver.units.used(flat)))
    afresh = (turn == 0) | (turn == count) | (~rising & (index > 0) & (index == least_to_hold_x0))
    start = jnp.where(afresh | ~_is_usable(neighbour), flat, _pruned(solver, neighbour, sizes[index]))
    share = jnp.where(turn == 0, 1, np.clip(_SHARED_SEARCHES / (2 * count), _LEAST_SHARE, 1)).astype(flat.dtype)
    effort = jnp.where(sizes[index] < solver.units.count, controls.effort, 0)
    return start, controls._replace(s=sizes[index], effort=effort, share=share)


def _pruned(solver: Solver, solution: Solution, limit: Array) -> Array:
    """The solution's `x`, cut down to the `limit` units that matter most under Jacobi scaling."""
    units, size = solver.units, solver.layout.size
    slots = units.slots(solution.chosen)
    energy = units.total(scatter(solution.scale * solution.z**2, slots, size))
    kept = units.slots(top(ranked(energy), len(solution.chosen), limit))
    return scatter(take(scatter(solution.z, slots, size), kept), kept, size)


def keep(solver: Solver, turn: Array, kept: Solution, found: Solution) -> Solution:
    _, index = _position(turn, len(kept.value))
    earlier = _row(kept, index)
    # Between values that differ by rounding, a converged point wins.
    margin = 4 * solver.structure.epsilon * jnp.abs(found.value)
    lower = found.value < earlier.value + jnp.where(earlier.status == Status.CONVERGED, -margin, margin)
    best = pick((lower & _is_usable(found)) | ~_is_usable(earlier), found, earlier)
    return jax.tree.map(lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0), kept, best)


def arrange(solver: Solver, common: SharedData, own: ItemData, kept: Solution, sizes: Array, order: Array) -> Solution:
    if solver.plans.compresses:
        at_size = lambda size: common._replace(controls=common.controls._replace(s=size))
        one = lambda pair: refine(solver, at_size(pair[1]), own, pair[0])
        kept = for_each(solver, one, (kept, sizes), 2 * solver.plans.footprint)
    # Where a larger size gains nothing, rounding must not make it look worse.
    floor = lax.cummin(jnp.where(_is_usable(kept), kept.value, jnp.inf))
    kept = kept._replace(value=jnp.where(_is_usable(kept), floor, kept.value))
    return jax.tree.map(lambda a: a[order], kept)
