"""Runs a batch in short slices, between which the bar moves and Ctrl-C is heard."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._api.result import Result
from .cut import Cut, take_chunk
from .lanes import Lanes, Members, Pool, Shared, inputs_of, transposes
from .solver import Solver


def solve_from_host(solver: Solver, cut: Cut, members: Members, shared: Shared, progress: bool) -> Result:
    total, parts = len(jax.tree.leaves(members)[0]), cut.spread.parts if cut.spread else 1
    count, stride, results = total // parts, cut.threads * cut.chunk, []
    begin, advance, finish, join = (
        solver.compiled(stage, cut, automatic=False) for stage in (_begin, _advance, _finish, _join)
    )

    def one_slice(chunk: Members, pool: Pool) -> tuple[Pool, int]:
        pool, waiting = advance(chunk, pool, shared)
        return pool, int(waiting)

    with _progress_bar(total, progress) as report, ThreadPoolExecutor(cut.threads) as threads:
        for first in range(0, count, stride):
            last = min(count, first + stride)
            chunks, pools = zip(*(begin(members, shared, np.int32(i)) for i in range(first, last, cut.chunk)))
            if not first:
                shared = shared._replace(transposes=solver.compiled(transposes)(chunks[0], shared))
                if cut.threads > 1:  # JAX's settings are local to a thread, so the others must not trace
                    advance = solver.ahead_of_time(advance, chunks[0], pools[0], shared)
            waiting: tuple[int, ...] = (1,)
            while any(waiting):
                pools, waiting = zip(*(threads.map if cut.threads > 1 else map)(one_slice, chunks, pools))
                report(parts * last - sum(waiting))
            results += [finish(chunk, pool, shared) for chunk, pool in zip(chunks, pools)]
    return join(results, members)


def _begin(solver: Solver, cut: Cut, members: Members, shared: Shared, first: Array) -> tuple[Members, Pool]:
    def begin(members: Members, rest: tuple[Shared, Array]) -> tuple[Members, Pool]:
        chunk = take_chunk(members, rest[1], cut.chunk)
        return chunk, Lanes(solver, cut.lanes, chunk, rest[0]).begin(len(jax.tree.leaves(members)[0]) - rest[1])

    return cut.on_devices(begin, members, (shared._replace(transposes={}), first))


def _advance(solver: Solver, cut: Cut, chunk: Members, pool: Pool, shared: Shared) -> tuple[Pool, Array]:
    advance = lambda own, shared: Lanes(solver, cut.lanes, own[0], shared).advance(own[1], to_the_end=False)
    pool = cut.on_devices(advance, (chunk, pool), shared)
    return pool, pool.waiting.sum()


def _finish(solver: Solver, cut: Cut, chunk: Members, pool: Pool, shared: Shared) -> Result:
    def finish(own: tuple[Members, Pool], shared: Shared) -> Result:
        solutions = Lanes(solver, cut.lanes, own[0], shared).finish(own[1])
        return jax.vmap(lambda member, solution: solver.result(inputs_of(member, shared), solution))(own[0], solutions)

    return cut.on_devices(finish, (chunk, pool), shared)


def _join(solver: Solver, cut: Cut, results: list[Result], members: Members) -> Result:
    def join(own: tuple[list[Result], Members], _: None) -> Result:
        count = len(jax.tree.leaves(own[1])[0])
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *own[0])

    return cut.on_devices(join, (results, members), None)


@contextmanager
def _progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    if not shown:
        yield lambda done: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm. Install nhtp-jax[progress].") from error
    with tqdm(total=total, unit="problem") as bar:
        yield lambda done: bar.update(done - bar.n)
