"""The stages for a chunk of a batch, on a fixed number of lanes, so that no member waits for a slower one.

Each public function maps a `Pool` to the next, and is one program when the host drives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels.control import pick
from .._kernels.packing import pack
from .._methods.finish import NEEDS_CARE, Finish
from .._methods.newton.search.stage import Search
from .._methods.task import Ending
from . import stages
from .solver import SharedData, Solver

_STEPS_PER_VISIT = 2  # that a member takes before the lanes are filled anew


class Members(NamedTuple):
    """What differs between the problems, each array with a leading axis."""

    x0: list[Any] | None
    items: list[Any]
    target: Any


class Shared(NamedTuple):
    common: SharedData
    x0: list[Any] | None
    rounds: Any  # the most that one program may take, or None


class Pool(NamedTuple):
    """Each array has a leading axis over the chunk."""

    own: Any
    states: Any  # packed
    real: Array  # it is no padding
    waiting: Array  # its stage is still running
    visits: Array


def take_chunk(members: Members, first: Array, chunk: int) -> Pool:
    indices = first + jnp.arange(chunk, dtype=jnp.int32)
    real = indices < len(jax.tree.leaves(members)[0])
    part = jax.tree.map(lambda a: jnp.take(a, indices, 0, mode="clip"), members)
    return Pool(part, None, real, real, jnp.zeros(chunk, jnp.int32))


def _by_lanes(function: Callable[..., Any], lanes: int, *stacked: Any) -> Any:
    groups = jax.tree.map(lambda a: a.reshape(len(a) // lanes, lanes, *a.shape[1:]), stacked)
    found = lax.map(lambda group: jax.vmap(function)(*group), groups)
    return jax.tree.map(lambda a: a.reshape(len(a) * lanes, *a.shape[2:]), found)


def begin(solver: Solver, lanes: int, history: int | None, pool: Pool, shared: Shared) -> Pool:
    def one(member: Members) -> tuple[Any, Any, Array]:
        own = solver.own(shared.common, member.items, member.target)
        state = stages.begin(solver, history, shared.common, own, member.x0 or shared.x0 or [])
        running = stages.stage_for(solver, "descend", solver.task(shared.common, own)).running(state.unpack())
        return own._replace(items=[]), state, running

    own, states, running = _by_lanes(one, lanes, pool.own)
    return pool._replace(own=own._replace(items=pool.own.items), states=states, waiting=pool.real & running)


def needs_more(stage: str, pool: Pool) -> Array:
    """After this stage, who needs the next that is optional: the search, or the careful finish."""
    states = pool.states.unpack()
    if stage in ("descend", "finish"):
        return pool.real & (states.best.ending < Ending.DONE if stage == "descend" else states.status == NEEDS_CARE)
    return jnp.zeros_like(pool.real)


def begin_search(solver: Solver, pool: Pool, shared: Shared) -> Pool:
    first_state = lambda best: pack(Search.begin(solver.plans.search, best, has_target=pool.own.target is not None))
    return Pool(
        pool.own,
        jax.vmap(first_state)(pool.states.unpack().best),
        pool.real,
        needs_more("descend", pool),
        pool.visits * 0,
    )


def begin_finish(solver: Solver, pool: Pool, shared: Shared) -> Pool:
    states = jax.vmap(lambda best: pack(Finish.begin(solver.plans.finish, best)))(pool.states.unpack().best)
    return Pool(pool.own, states, pool.real, pool.real, pool.visits * 0)


def begin_care(solver: Solver, pool: Pool, shared: Shared) -> Pool:
    again = lambda wanted, old: pack(pick(wanted, Finish.begin(solver.plans.finish, old.unpack().best), old.unpack()))
    waiting = needs_more("finish", pool)
    return pool._replace(states=jax.vmap(again)(waiting, pool.states), waiting=waiting)


def advance(solver: Solver, lanes: int, name: str, pool: Pool, shared: Shared) -> Pool:
    def step(own: Any, packed: Any, running: Array) -> tuple[Any, Array]:
        stage = stages.stage_for(solver, name, solver.task(shared.common, own))
        state = stage.step(packed.unpack())
        return pick(running, pack(state), packed), running & stage.running(state)

    def visit(own: Any, states: Any, running: Array) -> tuple[Any, Array]:
        # The loop stands outside `vmap`, which would trace its body several times.
        unfinished = lambda carry: carry[1].any() & (carry[2] < _STEPS_PER_VISIT)
        together = lambda carry: (*jax.vmap(step)(own, carry[0], carry[1]), carry[2] + 1)
        return lax.while_loop(unfinished, together, (states, running, jnp.int32(0)))[:2]

    def one_round(carry: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
        """Visits those that are furthest behind. They are then at like steps, and take the same branches."""
        states, waiting, visits, rounds = carry
        lag, chosen = lax.top_k(jnp.where(waiting, -visits.astype(jnp.float32), -jnp.inf), lanes)
        busy = lag > -jnp.inf
        sources = jnp.where(busy, chosen, jnp.max(jnp.where(busy, chosen, 0)))
        targets = jnp.where(busy, chosen, len(visits))
        own, part = jax.tree.map(lambda a: jnp.take(a, sources, 0, mode="clip"), (pool.own, states))
        put = lambda whole, part: whole.at[targets].set(part, mode="drop", wrap_negative_indices=False)
        states, waiting = jax.tree.map(put, (states, waiting), visit(own, part, busy))
        return states, waiting, visits.at[targets].add(1, mode="drop"), rounds + 1

    unfinished = lambda carry: carry[1].any() & (shared.rounds is None or carry[3] < shared.rounds)
    states, waiting, visits, _ = lax.while_loop(
        unfinished, one_round, (pool.states, pool.waiting, pool.visits, jnp.int32(0))
    )
    return pool._replace(states=states, waiting=waiting, visits=visits)


def conclude(solver: Solver, lanes: int, pool: Pool, shared: Shared) -> Pool:
    """The states become solutions."""

    def one(own: Any, state: Any) -> Any:
        solution = stages.stage_for(solver, "finish", solver.task(shared.common, own)).end(state.unpack())
        return stages.refine(solver, shared.common, own, solution) if solver.plans.compresses else solution

    return pool._replace(own=None, states=_by_lanes(one, lanes, pool.own, pool.states))
