"""`solve_batch`: many problems of one shape."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._call import Inputs, describe
from ._devices import Spread, on_automatic_axes, spread_of
from ._lanes import Lanes, Members, Pool, Shared, chunk_limit, inputs_of, transposes
from ._options import Options, read_count
from ._problem.keywords import is_traced, read_start
from ._result import Result
from ._solver import Solver, in_trace, run, solver_for

_ACCELERATOR_LANES = 512
_LANE_BYTES = 2**28  # for the temporaries of all lanes together


def solve_batch(
    f: Callable[..., Any],
    x0: Any,
    s: int,
    batch: Any,
    *,
    x0_axis: int | None = None,
    progress: bool = False,
    args: tuple[Any, ...] = (),
    free: Any = None,
    groups: Any = None,
    bounds: tuple[Any, Any] | None = None,
    options: Options | None = None,
) -> Result:
    """Minimises `f(x, item, *args)` for each item of `batch`, as `solve` would.

    Unlike `vmap(solve)`, no problem waits for a slower one, and memory is bounded for any batch size.
    A batch that is sharded along its leading axis runs on all its devices.

    Args:
        batch: A pytree of arrays with one leading axis. None means many starts, and `f` then gets no item.
        x0_axis: 0 if `x0` holds a start for each item, None if they share it.
        progress: Whether to show a tqdm bar. There is none inside a trace.

    The other arguments are those of `solve`, and describe one item.

    Returns:
        A `Result` whose fields have a leading axis.

    >>> targets = jnp.array([[3.0, -5.0], [2.0, 1.0]])
    >>> solve_batch(lambda x, c: jnp.sum((x - c) ** 2), jnp.zeros(2), 1, targets).x.round(3).tolist()
    [[0.0, -5.0], [2.0, 0.0]]
    """
    limit = read_count("s", s)
    items, item, starts, start = _read_members(batch, x0, x0_axis)
    description, inputs = describe(
        f, start, limit, args=args, free=free, groups=groups, bounds=bounds, options=options, item=item
    )
    solver = solver_for(description)

    def compute(inputs: Inputs) -> Result:
        members = Members(inputs.x0 if starts else None, inputs.data[: len(items)])
        shared = Shared(None if starts else inputs.x0, inputs.data[len(items) :], inputs.bounds, {})
        shape = _shape(solver, members, shared)
        count = len(jax.tree.leaves(members)[0])
        if not count or in_trace((members, shared)):
            return solver.compiled(nhtp_solve_batch, shape, automatic=False)(members, shared)
        members, shared = jax.tree.map(jnp.asarray, (members, shared))
        return _from_host(solver, shape, members, shared, progress)

    return run(solver, Inputs(starts or inputs.x0, items + inputs.data[len(items) :], inputs.bounds), compute)


def _read_members(batch: Any, x0: Any, x0_axis: Any) -> tuple[list[Any], Any, list[Any], Any]:
    """The arrays of the batch and the shapes of one item, then the same for the starts."""
    if not (x0_axis is None or (type(x0_axis) is int and x0_axis == 0)):
        raise ValueError(f"x0_axis must be None or 0, not {x0_axis!r}. Move the axis of the starts to the front.")
    items, tree = jax.tree.flatten(batch)
    if not items and (x0_axis is None or batch is not None):
        raise ValueError(
            "batch holds no array. Pass one with a leading axis, or batch=None and x0_axis=0 for many starts."
        )
    starts, start_tree = ([], None) if x0_axis is None else read_start(x0, may_be_empty=True)
    lengths = {np.shape(array)[:1] if hasattr(array, "dtype") else () for array in items + starts}
    if () in lengths or len(lengths) > 1:
        names = "batch" if not starts else "batch and x0 (as x0_axis=0)"
        shapes = [np.shape(array) for array in items + starts]
        raise ValueError(
            f"Each leaf of {names} must be an array with the same leading axis, but the shapes are {shapes}."
        )
    one = lambda array: jax.ShapeDtypeStruct(
        array.shape[1:], jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    )
    item = jax.tree.unflatten(tree, [one(array) for array in items])
    return (
        items,
        item,
        starts,
        jax.tree.unflatten(start_tree, [one(array) for array in starts]) if starts else x0,
    )


class _Shape(NamedTuple):
    """How a batch is cut up. `chunk` counts the members on one device."""

    spread: Spread | None
    chunk: int
    lanes: int

    def on_devices(self, function: Callable[[Any, Any], Any], batched: Any, shared: Any) -> Any:
        if self.spread is None:
            return on_automatic_axes(function, (batched, shared))
        return self.spread.map(function, batched, shared)


def _shape(solver: Solver, members: Members, shared: Shared) -> _Shape:
    arrays = jax.tree.leaves(members)
    spread = spread_of(arrays) if len(arrays[0]) else None
    count = len(arrays[0]) // (spread.parts if spread else 1)
    placed = [a for a in jax.tree.leaves((members, shared)) if isinstance(a, jax.Array) and not is_traced(a)]
    platform = next(iter(placed[0].devices())).platform if placed else jax.default_backend()
    lanes = min(
        _cpu_lanes(solver) if platform == "cpu" else _ACCELERATOR_LANES,
        max(1, _LANE_BYTES // solver.settings.memory),
    )
    # Powers of two, so that batches of nearby sizes share a compilation.
    return _Shape(spread, min(chunk_limit(solver, len(members.items)), 1 << max(0, count - 1).bit_length()), lanes)


def _cpu_lanes(solver: Solver) -> int:
    """Many lanes share one read of a large matrix. With a small one, few keep the last stragglers cheap."""
    return 32 if solver.settings.cost.gradient > 1e5 else 8


def _take_chunk(members: Any, first: Array, chunk: int) -> Any:
    return jax.tree.map(lambda a: jnp.take(a, first + jnp.arange(chunk), 0, mode="clip"), members)


def nhtp_solve_batch(solver: Solver, shape: _Shape, members: Members, shared: Shared) -> Result:
    """The whole batch as one differentiable program."""

    def solve_part(members: Members, shared: Shared) -> Result:
        count = len(jax.tree.leaves(members)[0])
        if not count:
            blank = jax.tree.map(lambda a: jnp.zeros((1, *a.shape[1:]), a.dtype), members)
            return jax.tree.map(
                lambda a: jnp.zeros((0, *a.shape[1:]), a.dtype), jax.eval_shape(solve_part, blank, shared)
            )
        chunks = -(-count // shape.chunk)
        chunk = -(-count // chunks)
        fast = shared._replace(transposes=transposes(solver, _take_chunk(members, jnp.int32(0), 1), shared))

        def solve_chunk(first: Array) -> Result:
            part = _take_chunk(members, first, chunk)
            lanes = Lanes(solver, shape.lanes, part, fast)
            solutions = lanes.finish(lanes.advance(lanes.begin(count - first), to_the_end=True))
            result = lambda pair: solver.result(inputs_of(pair[0], shared), pair[1])
            group = max(1, min(chunk, _LANE_BYTES // solver.settings.memory))
            return (
                jax.vmap(result)((part, solutions))
                if group == chunk
                else lax.map(jax.checkpoint(result), (part, solutions), batch_size=group)
            )

        if chunks == 1:
            return solve_chunk(jnp.int32(0))
        results = lax.map(solve_chunk, chunk * jnp.arange(chunks, dtype=jnp.int32))
        return jax.tree.map(lambda a: a.reshape(chunks * chunk, *a.shape[2:])[:count], results)

    return shape.on_devices(solve_part, members, shared)


def _from_host(solver: Solver, shape: _Shape, members: Members, shared: Shared, progress: bool) -> Result:
    """Runs the batch in short slices, between which the bar moves and Ctrl-C is heard."""
    total = len(jax.tree.leaves(members)[0])
    parts = shape.spread.parts if shape.spread else 1
    count = total // parts
    begin, advance, finish, join = (
        solver.compiled(stage, shape, automatic=False) for stage in (_begin, _advance, _finish, _join)
    )
    results = []
    with _progress_bar(total, progress) as report:
        for first in range(0, count, shape.chunk):
            chunk, pool = begin(members, shared, np.int32(first))
            if not first:
                shared = shared._replace(transposes=solver.compiled(transposes)(chunk, shared))
            waiting = 1
            while waiting:
                pool, remaining = advance(chunk, pool, shared)
                waiting = int(remaining)
                report(parts * min(count, first + shape.chunk) - waiting)
            results.append(finish(chunk, pool, shared))
    return join(results, members)


def _begin(solver: Solver, shape: _Shape, members: Members, shared: Shared, first: Array) -> tuple[Members, Pool]:
    def begin(members: Members, rest: tuple[Shared, Array]) -> tuple[Members, Pool]:
        chunk = _take_chunk(members, rest[1], shape.chunk)
        return chunk, Lanes(solver, shape.lanes, chunk, rest[0]).begin(len(jax.tree.leaves(members)[0]) - rest[1])

    return shape.on_devices(begin, members, (shared._replace(transposes={}), first))


def _advance(solver: Solver, shape: _Shape, chunk: Members, pool: Pool, shared: Shared) -> tuple[Pool, Array]:
    advance = lambda own, shared: Lanes(solver, shape.lanes, own[0], shared).advance(own[1], to_the_end=False)
    pool = shape.on_devices(advance, (chunk, pool), shared)
    return pool, pool.waiting.sum()


def _finish(solver: Solver, shape: _Shape, chunk: Members, pool: Pool, shared: Shared) -> Result:
    def finish(own: tuple[Members, Pool], shared: Shared) -> Result:
        solutions = Lanes(solver, shape.lanes, own[0], shared).finish(own[1])
        return jax.vmap(lambda member, solution: solver.result(inputs_of(member, shared), solution))(own[0], solutions)

    return shape.on_devices(finish, (chunk, pool), shared)


def _join(solver: Solver, shape: _Shape, results: list[Result], members: Members) -> Result:
    def join(own: tuple[list[Result], Members], _: None) -> Result:
        count = len(jax.tree.leaves(own[1])[0])
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *own[0])

    return shape.on_devices(join, (results, members), None)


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
