"""`solve`: one problem."""

from collections.abc import Callable
from typing import Any

from .._method.loop import method_for, minimise
from .._runtime.solver import Solver, run, solver_for
from .call import Inputs, describe
from .options import Options, read_count
from .result import Result


def solve(
    f: Callable[..., Any],
    x0: Any,
    s: int,
    *,
    args: tuple[Any, ...] = (),
    free: Any = None,
    groups: Any = None,
    bounds: tuple[Any, Any] | None = None,
    options: Options | None = None,
) -> Result:
    """Minimises `f(x, *args)` over `x` with at most `s` nonzeros.

    The method is Newton Hard-Thresholding Pursuit (Zhou, Xiu and Qi, JMLR 2021) on unit curvature,
    with a search for a better support. It works under `jit`, `vmap` and `grad`.

    Args:
        f: Returns a real scalar, and is twice differentiable.
        x0: The start: a real or complex array, or a pytree of them. It is projected if it is infeasible.
        s: The number of nonzero entries, or groups, allowed in all of `x`.
        args: Further arguments of `f`. Arrays and floats in it are traced.
        free: Booleans like `x0`. True entries are always fitted and never counted.
        groups: Integer labels like `x0`. Entries with one label enter and leave together.
        bounds: `(lower, upper)`, each like `x0`, a scalar or None. They must hold 0 for counted entries.
        options: An `Options`.

    Returns:
        A `Result`. A numerical failure is its `status`, never an exception.

    >>> import jax.numpy as jnp
    >>> c = jnp.array([3.0, -5.0, 1.0])
    >>> solve(lambda x: jnp.sum((x - c) ** 2), jnp.zeros(3), 1).x.round(3).tolist()
    [0.0, -5.0, 0.0]
    """
    description, inputs = describe(
        f, x0, read_count("s", s), args=args, free=free, groups=groups, bounds=bounds, options=options
    )
    solver = solver_for(description)
    return run(solver, inputs, solver.whole(nhtp_solve, inputs))


def nhtp_solve(solver: Solver, inputs: Inputs) -> Result:
    return solver.result(inputs, minimise(method_for(solver.settings, solver.problem(inputs)), solver.start(inputs)))
