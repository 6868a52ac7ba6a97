"""Runs a batch through the stages, chunk by chunk: from the host, or as one program inside a trace."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._methods.task import Solution
from . import lanes
from .batch_layout import BatchLayout
from .host import Pace
from .lanes import Members, Pool, Shared
from .solver import Solver

_JOINED = 32


class Driver(Protocol):
    """Holds the pools of the chunks that advance at once."""

    def apply(self, function: Callable[..., Pool], *static: Any) -> None: ...
    def run(self, stage: str) -> None: ...
    def may_need_more(self) -> bool: ...


def run_stages(solver: Solver, driver: Driver, cut: BatchLayout, *, searches: bool, history: int | None) -> None:
    driver.apply(lanes.begin, cut.lanes, history)
    if solver.description.paper is not None:
        driver.run("paper")
    else:
        driver.run("descend")
        if searches and driver.may_need_more():
            driver.apply(lanes.begin_search)
            driver.run("search")
        driver.apply(lanes.begin_finish)
        if isinstance(driver, Host):
            driver.run("finish")
            if driver.may_need_more():
                driver.apply(lanes.begin_care)
        if driver.may_need_more():
            driver.run("finish_carefully")
    driver.apply(lanes.conclude, cut.lanes)


class _Traced:
    def __init__(self, solver: Solver, cut: BatchLayout, pool: Pool, shared: Shared) -> None:
        self.solver, self.cut, self.pool, self.shared = solver, cut, pool, shared

    def apply(self, function: Callable[..., Pool], *static: Any) -> None:
        self.pool = function(self.solver, *static, self.pool, self.shared)

    def run(self, stage: str) -> None:
        self.apply(lanes.advance, self.cut.lanes, stage)

    def may_need_more(self) -> bool:
        return True


def solve_in_trace(
    solver: Solver, cut: BatchLayout, searches: bool, history: int | None, members: Members, shared: Shared
) -> Solution:
    def solve_part(members: Members, shared: Shared) -> Solution:
        count = len(jax.tree.leaves(members)[0])
        if not count:
            blank = jax.tree.map(lambda a: jnp.zeros((1, *a.shape[1:]), a.dtype), members)
            shapes = jax.eval_shape(solve_part, blank, shared)
            return jax.tree.map(lambda a: jnp.zeros((0, *a.shape[1:]), a.dtype), shapes)

        def solve_chunk(first: Array) -> Solution:
            driver = _Traced(solver, cut, lanes.take_chunk(members, first, cut.chunk), shared)
            run_stages(solver, driver, cut, searches=searches, history=history)
            return driver.pool.states

        solutions = lax.map(solve_chunk, jnp.arange(0, count, cut.chunk, dtype=jnp.int32))
        return jax.tree.map(lambda a: a.reshape(len(a) * cut.chunk, *a.shape[2:])[:count], solutions)

    return cut.on_devices(solve_part, members, shared)


def _take(solver: Solver, cut: BatchLayout, members: Members, first: Array) -> Pool:
    return cut.on_devices(lambda members, first: lanes.take_chunk(members, first, cut.chunk), members, first)


def _on_pool(
    solver: Solver, cut: BatchLayout, function: Callable[..., Pool], static: tuple[Any, ...], pool: Pool, shared: Shared
) -> Any:
    """The next pool, without data that stays; and how many members wait, and how many need the optional stage."""
    after = cut.on_devices(partial(function, solver, *static), pool, shared)
    if function is not lanes.advance:
        return after, None
    unsettled = lanes.needs_more(static[-1], after)
    return after._replace(own=None), jnp.stack([after.waiting.sum(), unsettled.sum()])


class Host:
    """Returns to Python several times a second, so that the bar moves and Ctrl-C is heard."""

    def __init__(self, solver: Solver, cut: BatchLayout, shared: Shared, threads: ThreadPoolExecutor) -> None:
        self.solver, self.cut, self.shared, self.threads = solver, cut, shared, threads
        self.pools: list[Pool] = []
        self.report: Callable[[int], Any] = lambda waiting: None
        self._paces: dict[str, Pace] = {}
        self._unsettled = 0

    def load(self, members: Members, firsts: range) -> None:
        take = self.solver.compiled(_take, self.cut, outermost=True, automatic=False)
        self.pools = [take(members, np.int32(first)) for first in firsts]

    def _map(self, function: Callable[..., Pool], static: tuple[Any, ...], shared: Shared) -> list[Any]:
        program = self.solver.compiled(_on_pool, self.cut, function, static, outermost=True, automatic=False)
        if self.cut.threads == 1:
            return [program(pool, shared) for pool in self.pools]
        # JAX's settings are local to a thread, so the others must not trace.
        program = self.solver.ahead_of_time(program, self.pools[0], shared)
        return list(self.threads.map(lambda pool: jax.block_until_ready(program(pool, shared)), self.pools))

    def apply(self, function: Callable[..., Pool], *static: Any) -> None:
        self.pools = [pool for pool, _ in self._map(function, static, self.shared)]

    def run(self, stage: str) -> None:
        plans, waiting = self.solver.plans, 1
        pace = self._paces.setdefault(stage, Pace(plans.hardware, self.cut.lanes * plans.descent.step_work / 2))
        while waiting:
            with pace.timing() as rounds:
                found = self._map(lanes.advance, (self.cut.lanes, stage), self.shared._replace(rounds=rounds))
                waiting, self._unsettled = np.sum([np.asarray(counts) for _, counts in found], axis=0).tolist()
            self.pools = [new._replace(own=old.own) for old, (new, _) in zip(self.pools, found)]
            if stage in ("search", "paper"):
                self.report(waiting)

    def may_need_more(self) -> bool:
        return self._unsettled > 0


def _join(solver: Solver, cut: BatchLayout, count: int | None, parts: list[Solution]) -> Solution:
    join = lambda parts, _: jax.tree.map(lambda *arrays: jnp.concatenate(arrays)[:count], *parts)
    return cut.on_devices(join, parts, None)


def _joined(solver: Solver, cut: BatchLayout, parts: list[Solution], count: int) -> Solution:
    """A few at a time, since a program with thousands of arguments is slow to compile."""
    join = lambda count: solver.compiled(_join, cut, count, outermost=True, automatic=False)
    while len(parts) > _JOINED:
        parts = [join(None)(parts[first : first + _JOINED]) for first in range(0, len(parts), _JOINED)]
    return join(count)(parts)


def solve_from_host(
    solver: Solver,
    cut: BatchLayout,
    members: Members,
    shared: Shared,
    *,
    searches: bool,
    history: int | None,
    report: Callable[[int], Any],
) -> Solution:
    """`report` hears how many members are done."""
    count, stride, solutions = len(jax.tree.leaves(members)[0]) // cut.parts, cut.threads * cut.chunk, []
    with ThreadPoolExecutor(cut.threads) as threads:
        host = Host(solver, cut, shared, threads)
        for first in range(0, count, stride):
            last = min(count, first + stride)
            host.report = partial(lambda last, waiting: report(cut.parts * last - waiting), last)
            host.load(members, range(first, last, cut.chunk))
            run_stages(solver, host, cut, searches=searches, history=history)
            solutions += [pool.states for pool in host.pools]
            host.report(0)
    return _joined(solver, cut, solutions, count)
