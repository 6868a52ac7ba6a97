"""From the arrays of a call to its `Result`: places the data, attaches derivatives, and restores the user's shapes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.status import has_failed
from .._kernels.indexing import scatter
from .._methods.formulation import Formulation
from .._methods.task import Solution
from .._runtime.batches import on_item_devices
from .._runtime.devices import upload, without_debug_checks
from .._runtime.driver import Driver
from .._runtime.hosts import synchronised
from .._runtime.solver import Solver
from .call import Call, Inputs
from .derivatives import aux_of, check_differentiable, with_derivatives, with_unrestricted
from .keywords import is_traced
from .memory import check_memory
from .result import Result

_COPIED = 4096  # up to this size, copying a NumPy array costs less than waiting until JAX has finished reading it

_same = jax.jit(lambda value: value)


def in_trace(arrays: Any) -> bool:
    """Whether a JAX transformation is being traced, even if none of `arrays` is a tracer."""
    return is_traced(arrays) or is_traced(_same(False))


Compute = Callable[[Driver, Inputs], Solution]


@without_debug_checks()
def answer(solver: Solver, call: Call, compute: Compute, *, s: Any, results: int = 0) -> Result:
    """Runs `compute`, which finds one solution or a stack of them, and builds the `Result`.

    A path has an `s` for each solution. `results` is the number of them that one device holds.

    Derivatives come from implicit differentiation, and never pass through `compute`. The caller may modify its NumPy
    arrays as soon as this returns, because each was either copied or is no longer being read.
    """
    inputs, traced = call.inputs, in_trace(call.inputs)
    check_memory(solver, call, results=0 if traced else results)  # a trace may drop the dense results
    may_borrow = lambda array: array.size > _COPIED and not traced  # a traced result cannot be waited for

    def detached(value: Any) -> Any:
        if isinstance(value, jax.Array) or not hasattr(value, "__array__"):
            return value
        array = np.asarray(value)
        return array if may_borrow(array) else array.copy()

    def presented(solution: Solution, inputs: Inputs) -> Result:
        program = solver.programs.jit(present, solver, outermost=not traced, is_brief=solver.is_small)
        result = program(solution, inputs.data if solver.description.aux else [], inputs.target)
        given = solver.description.given
        if given == solver.layout:
            return result
        return replace(result, x=given.parted(result.x), support=given.parted(result.support))

    inputs = jax.tree.map(detached, inputs)
    borrowed = any(isinstance(value, np.ndarray) and may_borrow(value) for value in jax.tree.leaves(inputs))
    try:
        if traced:
            run = lambda inputs: with_unrestricted(solver, _run(solver, compute, inputs), s)
            return presented(with_derivatives(solver, run)(inputs), inputs)
        with _from_host(solver, inputs) as (driver, inputs):
            result = presented(compute(driver, inputs), inputs)
    except (TypeError, ValueError, NotImplementedError):
        check_differentiable(solver.formulation)
        raise
    return jax.block_until_ready(result) if borrowed else result


@contextmanager
def _from_host(solver: Solver, inputs: Inputs) -> Iterator[tuple[Driver, Inputs]]:
    with synchronised(inputs) as agree:
        yield Driver(solver, from_host=True, agree=agree), upload(inputs, beside=inputs)


def _run(solver: Solver, compute: Compute, inputs: Inputs) -> Solution:
    if in_trace(inputs):
        return compute(Driver(solver, from_host=False), inputs)
    with _from_host(solver, inputs) as (driver, inputs):
        return compute(driver, inputs)


def present(_: Formulation, solver: Solver, solution: Solution, data: list[Any], target: Any) -> Result:
    """Builds the `Result` from a solution. `data` is needed only for `aux`."""
    count = solver.description.items or 0
    return on_item_devices(
        solver,
        lambda own, rest: _result(solver, own[0], own[1], own[2], rest),
        (solution, target, data[:count]),
        data[count:],
    )


def _result(solver: Solver, solution: Solution, target: Any, items: list[Any], data: list[Any]) -> Result:
    layout, units, program = solver.layout, solver.units, solver.description.program

    def one(solution: Solution) -> Result:
        slots = used = units.slots(solution.chosen)
        if solver.description.paper is None:
            used = units.slots(units.in_use(solution.chosen, solution.z))
        support = jnp.zeros(layout.size, bool).at[used].set(True, mode="drop", wrap_negative_indices=False)
        return Result(
            x=layout.unflatten(scatter(solution.z, slots, layout.size)),
            fun=solution.value.astype(jnp.promote_types(program.types[program.output].dtype, jnp.float16)),
            support=layout.unflatten_mask(support),
            status=solution.status,
            iterations=solution.tally.iterations,
            residual=solution.residual,
            history=solution.tally.history,
            _ending=solution.ending,
        )

    stacked = solution.value.ndim > 0
    result = jax.vmap(one)(solution) if stacked else one(solution)
    result = replace(result, met_target=None if target is None else result.fun <= target)
    if solver.description.aux is None:
        return result
    return replace(
        result, aux=aux_of(solver, jax.tree.leaves(result.x), items, data, sound=~has_failed(solution.status))
    )
