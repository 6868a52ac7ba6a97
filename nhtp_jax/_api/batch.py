"""`solve_batch`: many problems of one shape."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.cut import LANE_BYTES, Cut, cut_for, take_chunk
from .._runtime.host import solve_from_host
from .._runtime.lanes import Lanes, Members, Shared, inputs_of, transposes
from .._runtime.solver import Solver, in_trace, run, solver_for
from .call import Inputs, describe
from .keywords import read_start
from .options import Options, read_count
from .result import Result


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
        from_host = len(jax.tree.leaves(members)[0]) > 0 and not in_trace((members, shared))
        cut = cut_for(solver, members, shared, from_host)
        if not from_host:
            return solver.compiled(nhtp_solve_batch, cut, automatic=False)(members, shared)
        members, shared = jax.tree.map(jnp.asarray, (members, shared))
        return solve_from_host(solver, cut, members, shared, progress)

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


def nhtp_solve_batch(solver: Solver, cut: Cut, members: Members, shared: Shared) -> Result:
    """The whole batch as one differentiable program."""

    def solve_part(members: Members, shared: Shared) -> Result:
        count = len(jax.tree.leaves(members)[0])
        if not count:
            blank = jax.tree.map(lambda a: jnp.zeros((1, *a.shape[1:]), a.dtype), members)
            return jax.tree.map(
                lambda a: jnp.zeros((0, *a.shape[1:]), a.dtype), jax.eval_shape(solve_part, blank, shared)
            )
        chunks = -(-count // cut.chunk)
        chunk = -(-count // chunks)
        fast = shared._replace(transposes=transposes(solver, take_chunk(members, jnp.int32(0), 1), shared))

        def solve_chunk(first: Array) -> Result:
            part = take_chunk(members, first, chunk)
            lanes = Lanes(solver, cut.lanes, part, fast)
            solutions = lanes.finish(lanes.advance(lanes.begin(count - first), to_the_end=True))
            result = lambda pair: solver.result(inputs_of(pair[0], shared), pair[1])
            group = max(1, min(chunk, LANE_BYTES // solver.settings.memory))
            return (
                jax.vmap(result)((part, solutions))
                if group == chunk
                else lax.map(jax.checkpoint(result), (part, solutions), batch_size=group)
            )

        if chunks == 1:
            return solve_chunk(jnp.int32(0))
        results = lax.map(solve_chunk, chunk * jnp.arange(chunks, dtype=jnp.int32))
        return jax.tree.map(lambda a: a.reshape(chunks * chunk, *a.shape[2:])[:count], results)

    return cut.on_devices(solve_part, members, shared)
