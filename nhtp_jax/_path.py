"""`path`: one problem at several sizes."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._call import Inputs, describe
from ._method import select
from ._control import pick
from ._method.loop import method_for, minimise
from ._method.state import Solution
from ._options import Options, PaperOptions, read_count
from ._problem.keywords import is_traced
from ._problem.units import scatter, take
from ._result import Result, Status
from ._solver import Solver, run, solver_for

_SHARED_SEARCHES = 5  # a path spends about the budgets of so many solves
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
    counts = [read_count("each of sizes", size) for size in (np.asarray(sizes) if isinstance(sizes, jax.Array) else sizes)]
    if not counts:
        raise ValueError("sizes is empty. Pass at least one size.")
    description, inputs = describe(f, x0, max(counts), args=args, free=free, groups=groups, bounds=bounds, options=options)
    solver = solver_for(description)
    ascending, order = np.unique([min(count, solver.limit) for count in counts], return_inverse=True)
    compiled = solver.whole(nhtp_path, inputs)
    return run(solver, inputs, lambda inputs: compiled(inputs, ascending.astype(np.int32), order.astype(np.int32)))


def nhtp_path(solver: Solver, inputs: Inputs, ascending: Array, order: Array) -> Result:
    count, problem, x0 = len(ascending), solver.problem(inputs), solver.start(inputs)
    share = max(_LEAST_SHARE, min(1.0, _SHARED_SEARCHES / (2 * count)))

    def visit(turn: Array, kept: Solution) -> Solution:
        """Goes down the sizes and up again. Going up is what makes `fun` monotone."""
        rising = turn >= count
        index = jnp.where(rising, turn - count, count - 1 - turn)
        at = lambda i: jax.tree.map(lambda a: a[i], kept)
        neighbour, earlier = at(jnp.clip(index + jnp.where(rising, -1, 1), 0, count - 1)), at(index)
        # Each sweep begins at x0, and so does a size that x0 fits and its neighbour serves worse.
        afresh = (turn % count == 0) | (neighbour.status == Status.NONFINITE)
        start = jnp.where(afresh, x0, _pruned(solver, neighbour, ascending[index]))
        found = minimise(method_for(solver.settings, problem, ascending[index], jnp.where(turn == 0, 1.0, share).astype(problem.dtype)), start)
        margin = 4 * solver.settings.epsilon * jnp.abs(found.value)
        better = ~rising | (found.value < earlier.value - margin * (earlier.status == Status.CONVERGED)) | (earlier.status == Status.NONFINITE)
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), kept, pick(better, found, earlier))

    method = method_for(solver.settings, problem)
    shapes = jax.eval_shape(lambda: method.finish(method.init(x0)))
    kept = lax.fori_loop(0, 2 * count, visit, jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), shapes))
    # Where a larger size gains nothing, rounding must not make it look worse.
    floor = lax.cummin(jnp.where(jnp.isnan(kept.value), jnp.inf, kept.value))
    close = kept.value - floor <= solver.settings.epsilon**0.75 * jnp.nanmax(jnp.abs(kept.value))
    kept = kept._replace(value=jnp.where(close, floor, kept.value))
    return jax.vmap(lambda solution: solver.result(inputs, solution))(jax.tree.map(lambda a: a[order], kept))


def _pruned(solver: Solver, solution: Solution, limit: Array) -> Array:
    """The solution's `x`, cut down to the `limit` units that matter most at unit curvature."""
    units, size = solver.units, solver.layout.size
    slots = units.slots(solution.chosen)
    energy = units.total(scatter(solution.scale * take(solution.x, slots) ** 2, slots, size))
    slots = units.slots(select.top(select.ranked(energy), len(solution.chosen), limit))
    return scatter(take(solution.x, slots), slots, size)
