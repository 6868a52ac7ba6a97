"""`solve_batch`: many problems of one shape."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._methods.task import Solution
from .._runtime.batch_layout import layout_for
from .._runtime.batches import solve_items
from .._runtime.devices import spread_of
from .._runtime.driver import Driver
from .._runtime.solver import solver_for
from .answer import answer
from .call import Call, Inputs, Keywords, describe, one_member
from .data import as_arrays, check_unmasked
from .keywords import read_start
from .options import Options
from .progress import progress_bar
from .result import Result
from .rival import with_rival
from .setup import data_for, searches


def solve_batch(
    f: Callable[..., Any],
    x0: Any,
    s: Any,
    batch: Any,
    *,
    x0_axis: int | None = None,
    progress: bool = False,
    args: tuple[Any, ...] = (),
    free: Any = None,
    groups: Any = None,
    bounds: tuple[Any, Any] | None = None,
    limits: tuple[Any, Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
    min_magnitude: Any = None,
    target: Any = None,
    has_aux: bool = False,
    options: Options | None = None,
) -> Result:
    """Minimises `f(x, item, *args)` for each item of `batch`.

    Unlike with `vmap(solve)`, no problem waits for a slower one, and memory is bounded for any batch size. A small
    problem gets a far shorter search than `solve` would give it; raise `effort` for a longer one. It gets the full
    search near the limit of recovery, with `inequalities`, or with both `equalities` and `min_magnitude`.

    An item's answer depends neither on the size of the batch nor on the other items. A batch that is sharded along its
    leading axis runs on all its devices.

    Args:
        f: As in `solve`, with the item as its second argument.
        x0: One start for all the items, or one for each.
        s: As in `solve`.
        batch: A pytree of arrays whose shared leading axis runs over the items. To solve one problem from many starts,
            pass None with `x0_axis=0`; `f` then gets no item.
        x0_axis: 0 if `x0` holds a start for each item, None if they share it.
        progress: Whether to show a tqdm bar. No bar is shown inside a trace.
        args: As in `solve`. All items share them.
        free: As in `solve`, for one item.
        groups: As in `solve`, for one item.
        bounds: As in `solve`, for one item.
        limits: As in `solve`, for one item.
        equalities: As in `solve`. It gets the item too.
        inequalities: As in `solve`. It gets the item too.
        min_magnitude: As in `solve`, for one item.
        target: As in `solve`: a scalar, or one for each item. Unless `effort` is above 1, an item's search ends once it
            meets the target, so its support may be larger than `solve` would find.
        has_aux: As in `solve`.
        options: As in `solve`.

    Returns:
        A `Result` whose fields have a leading axis over the items.

    Examples:
        >>> signals = jnp.array([[3.0, -5.0], [2.0, 1.0]])
        >>> solve_batch(lambda x, c: jnp.sum((x - c) ** 2), jnp.zeros(2), 1, signals).x.round(3).tolist()
        [[0.0, -5.0], [2.0, 0.0]]
    """
    keywords = Keywords(
        args=args,
        free=free,
        groups=groups,
        bounds=bounds,
        limits=limits,
        equalities=equalities,
        inequalities=inequalities,
        min_magnitude=min_magnitude,
        target=target,
        has_aux=has_aux,
        options=options,
    )
    call, count = describe_batch(f, x0, s, as_arrays("batch", batch), x0_axis, keywords)

    def by_method(inputs: Inputs, driver: Driver, call: Call) -> Solution:
        solver, (shared, items) = driver.solver, data_for(driver, call, inputs)
        if x0_axis == 0:
            shared, items = shared._replace(x0=None), items._replace(x0=shared.x0)
        from_host = driver.from_host and count > 0
        spread = spread_of(jax.tree.leaves(items)) if count else None
        layout = layout_for(solver, count, spread=spread, history=shared.controls.history, threaded=from_host)
        driver = replace(driver, from_host=from_host, layout=layout)
        stages = driver.needed_of(solver.method.stages + solver.method.deferred, searches=searches(call))
        with progress_bar(progress and from_host, total=count, unit="problem") as move:
            return solve_items(driver, stages, shared, items, report=move)

    compute = lambda driver, inputs: with_rival(driver, call, partial(by_method, inputs))
    spread = spread_of(call.inputs.data[: call.description.items]) if count else None
    return answer(
        solver_for(call.description), call, compute, s=call.s, results=count // (spread.parts if spread else 1)
    )


def describe_batch(
    f: Callable[..., Any], x0: Any, s: Any, batch: Any, x0_axis: Any, keywords: Keywords
) -> tuple[Call, int]:
    """Returns the call and the number of items. Inputs that differ between items keep their leading axis."""
    if not (x0_axis is None or (type(x0_axis) is int and x0_axis == 0)):
        raise ValueError(f"x0_axis must be None or 0, not {x0_axis!r}. Move the axis of the starts to the front.")
    items = jax.tree.leaves(batch)
    if not items and (x0_axis is None or batch is not None):
        raise ValueError(
            "batch holds no array. Pass one with a leading axis, or batch=None and x0_axis=0 for many starts."
        )
    check_unmasked("x0", x0)
    starts, tree = ([], None) if x0_axis is None else read_start(x0, may_be_empty=True)
    lengths = {np.shape(array)[:1] if isinstance(array, np.ndarray | jax.Array) else () for array in items + starts}
    if () in lengths or len(lengths) > 1:
        names = "batch" if not starts else "batch and x0 (as x0_axis=0)"
        if any(hasattr(leaf, "tocsc") for leaf in items):
            raise TypeError("batch holds a SciPy sparse matrix. Pass its rows as a dense array, from .toarray().")
        shapes = [np.shape(array) for array in items + starts]
        raise ValueError(
            f"Each leaf of {names} must be an array with the same leading axis, but the shapes are {shapes}."
        )
    ((count,),) = lengths
    start = jax.tree.unflatten(tree, map(one_member, starts)) if starts else x0
    call = describe(f, start, s, keywords, batch=batch, in_batch=True)
    target = call.inputs.target
    if target is not None and target.shape not in ((), (count,)):
        raise ValueError(f"target must be a scalar or have one entry for each of the {count} items, not {len(target)}.")
    if target is not None and not target.ndim:
        target = (jnp if isinstance(target, jax.Array) else np).broadcast_to(target, (count,))
    return call._replace(inputs=call.inputs._replace(x0=starts or call.inputs.x0, target=target)), count
