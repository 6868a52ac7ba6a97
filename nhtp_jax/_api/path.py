"""`path`: one problem at several sizes."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernels.control import pick
from .._kernels.indexing import scatter, take
from .._method import select
from .._method.loop import method_for, minimise
from .._method.state import Solution
from .._runtime.solver import Solver, run, solver_for
from .call import Inputs, describe
from .keywords import is_traced
from .options import Options, PaperOptions, read_count
from .result import Result, Status

_SHARED_SEARCHES = 8  # a path spends about the budgets of so many solves
_LEAST_SHARE = 0.05


def path(
    f: Callable[..., Any],
    x0: Any,
    sizes: Iterable[int],
    *,
    args: tuple[Any, ...] = (),
    free: Any = None,
    groups: Any = None,
    bounds: tuple[Any, Any] | None = None,
    options: Options | None = None,
) -> Result:
    """Solves for each `s` in `sizes`, with one compilation. `fun` never rises with the size.

    Each size is started from its larger and then from its smaller neighbour, and keeps the better
    answer. The other arguments are those of `solve`.

    Returns:
        A `Result` whose fields have a leading axis, in the order of `sizes`.

    >>> c = jnp.array([3.0, -5.0, 1.0])
    >>> path(lambda x: jnp.sum((x - c) ** 2), jnp.zeros(3), [0, 1, 2]).fun.round(3).tolist()
    [35.0, 10.0, 1.0]
    """
    if isinstance(options, PaperOptions):
        raise ValueError("Paper mode has no meaning for path, which shares starts between sizes. Call solve for each.")
    if is_traced(sizes):
        raise TypeError("sizes must be concrete, but is traced. Pass a list or a range.")
    if isinstance(sizes, dict | str) or not isinstance(sizes, Iterable) or getattr(sizes, "ndim", 1) != 1:
        raise TypeError(f"sizes must be a sequence of integers, such as range(1, 11), not {sizes!r}.")
    counts = [
        read_count("each of sizes", size) for size in (np.asarray(sizes) if isinstance(sizes, jax.Array) else sizes)
    ]
    if not counts:
        raise ValueError("sizes is empty. Pass at least one size.")
    keywords = {"args": args, "free": free, "groups": groups, "bounds": bounds, "options": options}
    return follow_path(f, x0, counts, keywords, places=max(counts), room=len(counts), share=1.0)


def follow_path(
    f: Callable[..., Any],
    x0: Any,
    counts: list[int],
    keywords: dict[str, Any],
    *,
    places: int,
    room: int,
    share: float,
    both_ways: bool = True,
) -> Result:
    """The path, padded to `room` sizes of at most `places`, at a `share` of its effort. The padding sets shapes."""
    description, inputs = describe(f, x0, places, **keywords)
    solver = solver_for(description)
    ascending, order = np.unique([min(count, solver.limit) for count in counts], return_inverse=True)
    padded = [np.pad(values, (0, room - len(values)), mode="edge").astype(np.int32) for values in (ascending, order)]
    shares = share * np.array(
        [1, np.clip(_SHARED_SEARCHES / (2 * len(ascending)), _LEAST_SHARE, 1)], solver.layout.dtype
    )
    return run(
        solver,
        inputs,
        lambda inputs: solver.whole(nhtp_path, inputs)(
            inputs, *padded, np.array([0 if both_ways else len(ascending), len(ascending)], np.int32), shares
        ),
    )


def nhtp_path(solver: Solver, inputs: Inputs, ascending: Array, order: Array, turns: Array, shares: Array) -> Result:
    """`turns` holds the first turn and the number of sizes. `shares` holds the share of a solve's budget for
    turn 0, which starts cold, and for the others.
    """
    first_turn, count = turns
    settings, problem, x0 = solver.settings, solver.problem(inputs), solver.start(inputs)
    least_to_hold_x0 = jnp.sum(ascending < jnp.sum(solver.units.used(x0)))

    def visit(turn: Array, kept: Solution) -> Solution:
        """Goes down the sizes and up again. Going up is what makes `fun` monotone."""
        rising = turn >= count
        index = jnp.where(rising, turn - count, count - 1 - turn)
        at = lambda i: jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, i, keepdims=False), kept)
        neighbour, earlier = at(jnp.clip(jnp.where(rising, index - 1, index + 1), 0, count - 1)), at(index)
        # The smallest size that holds x0 starts from it once, so that no larger size ends above f(x0).
        afresh = (turn == 0) | (turn == count) | (~rising & (index > 0) & (index == least_to_hold_x0))
        start = jnp.where(
            afresh | (neighbour.status == Status.NONFINITE), x0, _pruned(solver, neighbour, ascending[index])
        )
        found = minimise(
            method_for(settings, problem, ascending[index], jnp.where(turn == 0, shares[0], shares[1])), start
        )
        # Between values that differ by rounding, a converged point wins.
        margin = 4 * settings.epsilon * jnp.abs(found.value)
        better = found.value < earlier.value + jnp.where(earlier.status == Status.CONVERGED, -margin, margin)
        best = pick(~rising | better | (earlier.status == Status.NONFINITE), found, earlier)
        return jax.tree.map(lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0), kept, best)

    method = method_for(settings, problem)
    shapes = jax.eval_shape(lambda: method.finish(method.init(x0)))
    blank = jax.tree.map(lambda a: jnp.zeros((len(ascending), *a.shape), a.dtype), shapes)
    kept = lax.fori_loop(first_turn, 2 * count, visit, blank._replace(status=blank.status + np.int32(Status.NONFINITE)))
    # Where a larger size gains nothing, rounding must not make it look worse.
    floor = lax.cummin(jnp.where(jnp.isnan(kept.value), jnp.inf, kept.value))
    kept = kept._replace(value=jnp.where(kept.status == Status.NONFINITE, kept.value, floor))
    return jax.vmap(lambda solution: solver.result(inputs, solution))(jax.tree.map(lambda a: a[order], kept))


def _pruned(solver: Solver, solution: Solution, limit: Array) -> Array:
    """The solution's `x`, cut down to the `limit` units that matter most at unit curvature."""
    units, size = solver.units, solver.layout.size
    slots = units.slots(solution.chosen)
    energy = units.total(scatter(solution.scale * take(solution.x, slots) ** 2, slots, size))
    slots = units.slots(select.top(select.ranked(energy), len(solution.chosen), limit))
    return scatter(take(solution.x, slots), slots, size)
