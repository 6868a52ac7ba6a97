"""Solves a chunk of problems on a fixed number of lanes, so that none waits for a slower one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._api.call import Inputs
from .._method.loop import Method, method_for
from .._objective.jaxpr.program import Values, dependents
from .._objective.problem import Bounds, Problem
from .solver import Solver

_POOL_BYTES, _MAX_CHUNK = 2**27, 4096
_SLICE_WORK = 2e8  # between two looks from the host


class Members(NamedTuple):
    """What differs between the problems, each array with a leading axis."""

    x0: list[Any] | None
    items: list[Any]


class Shared(NamedTuple):
    x0: list[Any] | None
    data: list[Any]
    bounds: Bounds
    transposes: Values


class Pool(NamedTuple):
    states: Any
    waiting: Array


def inputs_of(member: Members, shared: Shared) -> Inputs:
    return Inputs(member.x0 or shared.x0 or [], member.items + shared.data, shared.bounds)


def chunk_limit(solver: Solver, item_count: int) -> int:
    """A power of two, at which the states and data of a chunk stay within a fixed memory."""
    settings, program = solver.settings, solver.structure.program
    item_entries = sum(program.types[v].size for v in program.data[:item_count])
    blocks = sum(2 * table.size * table.shape[1] for table in settings.curvature.tables)
    entries = 5 * solver.layout.size + blocks + item_entries + 3 * settings.max_iter * settings.options.history
    return min(_MAX_CHUNK, 1 << max(0, (_POOL_BYTES // (8 * entries)).bit_length() - 1))


def _own(solver: Solver, item_count: int) -> set[int]:
    program = solver.structure.program
    return dependents(program.ops, program.data[:item_count])


def transposes(solver: Solver, members: Members, shared: Shared) -> Values:
    """One transposed copy of each shared matrix, from which columns are gathered ten times faster."""
    constants, own = _constants(solver, members, shared), _own(solver, len(members.items))
    products = [p for p in solver.structure.products if not (p.is_sparse or p.by_column or p.matrix[0] in own)]
    return {p.transposed_key: p.view(constants)[0].T for p in products}


def _constants(solver: Solver, members: Members, shared: Shared) -> Values:
    own = _own(solver, len(members.items))
    axes = {v: 0 if v in own else None for v in solver.structure.constants}
    prepare = lambda member: solver.structure.prepare(lax.stop_gradient(member.items + shared.data))
    return jax.vmap(prepare, out_axes=axes)(members)


class Lanes:
    def __init__(self, solver: Solver, lanes: int, members: Members, shared: Shared) -> None:
        self.solver, self.members, self.shared = solver, members, shared
        self.size = len(jax.tree.leaves(members)[0])
        self.lanes = min(lanes, self.size)
        constants, own = _constants(solver, members, shared), _own(solver, len(members.items))
        self.own = {v: value for v, value in constants.items() if v in own}
        self.common = {v: value for v, value in constants.items() if v not in own} | shared.transposes

    def _method(self, own: Values) -> Method:
        problem = Problem(self.solver.structure, self.common | own, lax.stop_gradient(self.shared.bounds))
        return method_for(self.solver.settings, problem, keeps_blocks=False)

    def _each(self, operation: str, own: Values, states: Any) -> Any:
        return jax.vmap(lambda own, state: getattr(self._method(own), operation)(state))(own, states)

    def begin(self, count: Array | int) -> Pool:
        """The first `count` members wait to be solved. The rest are padding."""

        def init(own: Values, member: Members) -> Any:
            return self._method(own).init(self.solver.start(inputs_of(member, self.shared)))

        states = jax.vmap(init)(self.own, self.members)
        return Pool(states, self._each("running", self.own, states) & (jnp.arange(self.size) < count))

    def advance(self, pool: Pool, to_the_end: bool) -> Pool:
        rounds = max(1, int(_SLICE_WORK / (self.lanes * self.solver.settings.step_work)))
        unfinished = lambda carry: carry[0].waiting.any() & (to_the_end or carry[1] < rounds)
        return lax.while_loop(unfinished, lambda carry: (self._round(carry[0]), carry[1] + 1), (pool, jnp.int32(0)))[0]

    def _round(self, pool: Pool) -> Pool:
        """One step for each of the members that are furthest behind.

        Lanes pay for any branch that one of them takes, so costly steps get rounds of their own.
        """
        costly = self._each("is_costly", self.own, pool.states)
        eligible = pool.waiting & (costly == (2 * jnp.sum(pool.waiting & costly) > jnp.sum(pool.waiting)))
        lag, chosen = lax.top_k(jnp.where(eligible, -pool.states.iterations.astype(jnp.float32), -jnp.inf), self.lanes)
        busy = lag > -jnp.inf
        sources, targets = (
            jnp.where(busy, chosen, jnp.max(jnp.where(busy, chosen, 0))),
            jnp.where(busy, chosen, self.size),
        )
        own, states = jax.tree.map(lambda a: jnp.take(a, sources, 0, mode="clip"), (self.own, pool.states))
        states = self._each("step", own, states)
        put = lambda whole, part: whole.at[targets].set(part, mode="drop", wrap_negative_indices=False)
        return jax.tree.map(put, pool, Pool(states, self._each("running", own, states)))

    def finish(self, pool: Pool) -> Any:
        return self._each("finish", self.own, pool.states)
