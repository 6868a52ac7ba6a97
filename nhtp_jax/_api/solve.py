"""`solve`: one problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from .._methods.task import Solution
from .._runtime.driver import Driver
from .._runtime.solver import Solver, solver_for
from .answer import answer
from .call import Call, Inputs, Keywords, describe
from .options import Options
from .progress import progress_bar
from .result import Result
from .rival import with_rival
from .setup import data_for, searches


def solve(
    f: Callable[..., Any],
    x0: Any,
    s: Any,
    *,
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
    progress: bool = False,
    options: Options | None = None,
) -> Result:
    """Minimises `f(x, *args)` over `x` with at most `s` nonzeros.

    The method is Newton Hard-Thresholding Pursuit (Zhou, Xiu and Qi, JMLR 2021), with a search for a better support. A
    small convex quadratic is solved by pivoting on its Hessian, and one with a large support by splitting (ADMM).
    `solve` works under `jit`, `vmap` and `grad`. Invalid arguments raise at once.

    `free`, `groups`, each side of `bounds`, `min_magnitude` and the labels of `limits` are each a pytree prefix of
    `x0`. For an array of `x0`, give a scalar, an array of the same rank that broadcasts to it, or None for the default.
    `s`, `free`, `groups`, `limits` and `options` must be concrete, not traced.

    Args:
        f: The objective. It returns a real scalar, and is twice differentiable in reverse mode.
        x0: The start: a real or complex array of any shape, or a pytree of them. It is projected if it is infeasible.
            A flat list of numbers is one array, and a lone integer array becomes float.
        s: The number of nonzero entries, or groups, allowed in all of `x`. If `x0` is a container, `s` may be a pytree
            prefix of it, with a count for each subtree, or None for a subtree that is free. `s` itself may be None if
            `limits` is given.
        args: Further arguments of `f`. Arrays and floats in it are traced; anything else reaches `f` unchanged.
        free: Booleans. True entries are always fitted, and do not count towards `s`; the others are *counted*. A free
            entry ignores its labels in `groups` and `limits`.
        groups: Integer labels, shared across leaves. Entries with the same label enter and leave the support together,
            and count once. Each entry with a negative label is a group of its own.
        bounds: `(lower, upper)`. A counted entry's interval must contain 0, and `(0, 0)` keeps the entry out of the
            support. Complex leaves cannot have bounds. Invalid bounds raise, or give `NONFINITE` if they are traced.
        limits: `(labels, counts)`: at most `counts[k]` nonzero entries, or groups, among those labelled `k`. A
            negative label has no limit. `counts` is one integer for all labels, or a sequence indexed by label. A
            group must lie within one label. 2:4 sparsity is `(np.arange(n) // 4, 2)`.
        equalities: A smooth function with the arguments of `f`. It returns a real scalar or array, which is zero at
            the answer. `x0` need not satisfy it, and `fun` may then exceed `f(x0)`.
        inequalities: Like `equalities`, but each value is at most zero at the answer.
        min_magnitude: Each counted entry must be zero, or at least this large in absolute value. An entry whose bounds
            allow no value that large stays zero. Grouped and complex entries cannot have a minimum. An invalid value
            raises, or gives `INFEASIBLE` if it is traced.
        target: A value of `f` that is good enough, such as the noise level. The answer has the smallest support found
            with `fun <= target`, among those that `s` allows. If no support reaches the target, the answer is the best
            one found. `target` may be traced, and the derivative with respect to it is zero.
        has_aux: Whether `f` returns `(value, aux)`, as in `jax.grad`. `Result.aux` is then `aux` at `Result.x`.
        progress: Whether to show a tqdm bar with the best `fun` so far. No bar is shown inside a trace.
        options: How hard to work, and when to stop.

    Returns:
        A `Result`. A numerical failure is reported in its `status`, and never raises an exception.

    Examples:
        >>> import jax.numpy as jnp
        >>> c = jnp.array([3.0, -5.0, 1.0])
        >>> solve(lambda x: jnp.sum((x - c) ** 2), jnp.zeros(3), 1).x.round(3).tolist()
        [0.0, -5.0, 0.0]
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
    call = describe(f, x0, s, keywords)
    return run(solver_for(call.description), call, progress=progress)


def run(solver: Solver, call: Call, *, progress: bool = False) -> Result:
    def by_method(inputs: Inputs, driver: Driver, call: Call) -> Solution:
        with progress_bar(progress and driver.from_host, unit=" iterations") as move:
            report = lambda best, _: move and move(best.tally.iterations, best.point.value)
            driver, method = replace(driver, report=report), driver.solver.method
            stages = driver.needed_of(method.stages + method.deferred, searches=searches(call))
            best = driver.run(stages, *driver.prepare(stages, *data_for(driver, call, inputs))).unpack()
            report(best, 0)
        return best.solution

    return answer(solver, call, lambda driver, inputs: with_rival(driver, call, partial(by_method, inputs)), s=call.s)
