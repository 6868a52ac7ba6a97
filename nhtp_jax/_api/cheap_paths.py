"""`cheap_paths`: the estimators' one door into the solver, for cross-validation."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._methods.task import Ending
from .._runtime import lanes
from .._runtime.batch_layout import BatchLayout, layout_for
from .._runtime.batches import Host
from .._runtime.lanes import Members, Pool, Shared
from .._runtime.solver import Solver, solver_for
from .batch import describe_batch, split
from .call import Keywords
from .setup import controls_for

_GROUP = 24  # items, to which any number is padded so that all share a compilation: four ridges for six fits


def cheap_paths(
    f: Callable[..., Any],
    x0: Any,
    sizes: Sequence[int],
    batch: Any,
    *,
    args: tuple[Any, ...] = (),
    free: Any = None,
    groups: Any = None,
    bounds: tuple[Any, Any] | None = None,
    steps: int = 3,
) -> tuple[Any, np.ndarray]:
    """Grows one path for each item through ascending `sizes`, by at most `steps` steps of the descent at each.

    Returns `x` and `fun` as NumPy arrays with the leading axes (items, sizes). `fun` is NaN where f is not finite.
    """
    keywords = Keywords(args=args, free=free, groups=groups, bounds=bounds)
    call, count = describe_batch(f, x0, max(sizes), batch, None, keywords)
    solver, items = solver_for(call.description), call.inputs.data[: call.description.items]
    shared_inputs = call.inputs._replace(data=[a[:0] for a in items] + call.inputs.data[len(items) :])
    _, shared = split(solver, shared_inputs, controls_for(solver, call), own_starts=False, from_host=True)
    found = []
    for first in range(0, count, _GROUP):
        rows, real = np.minimum(first + np.arange(_GROUP), count - 1), min(count - first, _GROUP)
        starts = [np.broadcast_to(a, (_GROUP, *a.shape)) for a in call.inputs.x0]
        members = jax.device_put(Members(starts, [np.asarray(a)[rows] for a in items], None))
        limits = [min(size, call.s) for size in sizes]
        found.append(_grow(solver, members, shared._replace(x0=None), limits, steps=steps, count=real))
    x, fun = jax.tree.map(lambda *parts: np.concatenate([part[:_GROUP] for part in parts])[:count], *found)
    return jax.tree.unflatten(solver.layout.tree, x), fun


def _grow(solver: Solver, members: Members, shared: Shared, limits: list[int], *, steps: int, count: int) -> Any:
    cut, found = _evenly(layout_for(solver, members, from_host=True, history=None)), []
    with ThreadPoolExecutor(cut.threads) as threads:
        host = Host(solver, cut, shared, threads)
        host.load(members, range(0, _GROUP, cut.chunk))
        for pool, first in zip(list(host.pools), range(0, _GROUP, cut.chunk)):
            host.pools[first // cut.chunk] = pool._replace(real=jax.device_put(first + np.arange(cut.chunk) < count))
        for limit in limits:
            # One more iteration goes on fitting the start in full.
            controls = shared.common.controls._replace(s=np.int32(limit), max_iter=np.int32(steps + 1))
            host.shared = shared._replace(common=shared.common._replace(controls=jax.device_put(controls)))
            host.apply(lanes.begin, cut.lanes, None)
            host.run("descend")
            host.apply(_start_from_there)
            found.append(
                jax.tree.map(lambda *parts: np.concatenate(parts), *((p.own.x0, p.states) for p in host.pools))
            )
            host.pools = [pool._replace(states=None) for pool in host.pools]
    return jax.tree.map(lambda *parts: np.stack(parts, axis=1), *found)


def _evenly(cut: BatchLayout) -> BatchLayout:
    """A cut is made for the next power of two, which would leave a quarter of the lanes idle."""
    return cut._replace(chunk=3 * cut.chunk // 4, lanes=3 * cut.lanes // 4) if cut.lanes >= 4 else cut


def _start_from_there(solver: Solver, pool: Pool, shared: Shared) -> Pool:
    """The members again, each with its best point as its start; and the values there in place of the states."""
    best = pool.states.unpack().best
    arrays = lambda own, point: solver.layout.split(solver.task(shared.common, own).expand(point))
    members = Members(jax.vmap(arrays)(pool.own, best.point), pool.own.items, None)
    return pool._replace(own=members, states=jnp.where(best.ending == Ending.NONFINITE, jnp.nan, best.point.value))
