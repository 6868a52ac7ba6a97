"""`path`: one problem at several sizes."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from .._methods.task import Solution
from .._runtime.driver import Driver
from .._runtime.paths import follow
from .._runtime.solver import solver_for_sizes
from .answer import answer
from .call import Inputs, Keywords, describe
from .keywords import is_traced
from .options import Options, PaperOptions, read_count
from .progress import progress_bar
from .result import Result
from .setup import data_for, may_search


def path(
    f: Callable[..., Any],
    x0: Any,
    sizes: Iterable[int],
    *,
    args: tuple[Any, ...] = (),
    free: Any = None,
    groups: Any = None,
    bounds: tuple[Any, Any] | None = None,
    limits: tuple[Any, Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
    min_magnitude: Any = None,
    has_aux: bool = False,
    progress: bool = False,
    options: Options | None = None,
) -> Result:
    """Solves the problem for each `s` in `sizes`. `fun` never rises with the size.

    All sizes share the programs compiled for the largest. Each size is solved twice, warm-started from its larger and
    then from its smaller neighbour, and keeps the better answer. The searches of all sizes together take about as long
    as four calls of `solve`.

    Args:
        f: As in `solve`.
        x0: As in `solve`.
        sizes: Concrete integers, 0 or more, in any order.
        args: As in `solve`.
        free: As in `solve`.
        groups: As in `solve`.
        bounds: As in `solve`.
        limits: As in `solve`. They hold at every size.
        equalities: As in `solve`. A size that is too small to satisfy them is `INFEASIBLE`, and its `fun` may be
            anything.
        inequalities: As in `solve`. A size that is too small is treated as for `equalities`.
        min_magnitude: As in `solve`.
        has_aux: As in `solve`.
        progress: Whether to show a tqdm bar with the best `fun` so far. No bar is shown inside a trace.
        options: As in `solve`, but not paper mode. `max_iter` applies to each of the two solves of a size.

    Returns:
        A `Result` whose fields have a leading axis, in the order of `sizes`.

    Examples:
        >>> import jax.numpy as jnp
        >>> c = jnp.array([3.0, -5.0, 1.0])
        >>> path(lambda x: jnp.sum((x - c) ** 2), jnp.zeros(3), [0, 1, 2]).fun.round(3).tolist()
        [35.0, 10.0, 1.0]
    """
    if isinstance(options, PaperOptions):
        raise ValueError("path does not support Options.paper(). Pass options=Options(), or call solve for each size.")
    counts = read_sizes(sizes)
    keywords = Keywords(
        args=args,
        free=free,
        groups=groups,
        bounds=bounds,
        limits=limits,
        equalities=equalities,
        inequalities=inequalities,
        min_magnitude=min_magnitude,
        has_aux=has_aux,
        options=options,
    )
    call = describe(f, x0, max(counts), keywords)
    solver = solver_for_sizes(call.description)
    ascending, order = np.unique([min(count, call.s) for count in counts], return_inverse=True)

    def compute(driver: Driver, inputs: Inputs) -> Solution:
        data = data_for(driver, call, inputs)
        with progress_bar(progress and driver.from_host, total=2 * len(ascending), unit=" solves") as move:
            return follow(driver, *data, ascending=ascending, order=order, searches=may_search(call), report=move)

    return answer(solver, call, compute, s=ascending[order], results=len(order))


def read_sizes(sizes: Any) -> list[int]:
    if is_traced(sizes):
        raise TypeError("sizes must be concrete, but is traced. Pass a list or a range.")
    if isinstance(sizes, dict | str) or not isinstance(sizes, Iterable) or getattr(sizes, "ndim", 1) != 1:
        raise TypeError(f"sizes must be a sequence of integers, such as range(1, 11), not {sizes!r}.")
    given = np.asarray(sizes) if isinstance(sizes, jax.Array) else sizes
    counts = [read_count("each of sizes", size) for size in given]
    if not counts:
        raise ValueError("sizes is empty. Pass at least one size.")
    return counts
