"""Attaches the implicit derivatives to a solve, and checks that the user's functions can be differentiated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._implicit import Changes, derivative_entries, tangents
from .._kernels.indexing import scatter, take
from .._kernels.selection import marked_indices
from .._methods.formulation import Formulation
from .._methods.task import Solution
from .._objective.objective import Objective
from .._runtime.batches import for_each, on_item_devices
from .._runtime.solver import Solver
from .call import Inputs


def _moving(changes: Any) -> dict[int, Any]:
    """The tangents that are not known to be zero, by position."""
    is_zero = lambda t: isinstance(t, SymbolicZero | None) or jnp.result_type(t) == jax.dtypes.float0
    return {i: change for i, change in enumerate(changes) if not is_zero(change)}


def with_derivatives(solver: Solver, run: Callable[[Inputs], Solution]) -> Callable[[Inputs], Solution]:
    @jax.custom_jvp
    def solved(inputs: Inputs) -> Solution:
        return run(inputs)

    def rule(primals: tuple[Inputs], given: tuple[Inputs]) -> tuple[Solution, Solution]:
        (inputs,), (moves,) = primals, given
        solution = solved(inputs)  # calling the custom_jvp function again gives higher derivatives
        changes = Changes(_moving(moves.data), _moving(moves.bounds or ()))
        zero = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), solution)
        if not (changes.data or changes.bounds):
            return solution, zero
        z, value = solver.programs.jit(differentiate, solver, outermost=False)(
            solution, inputs.data, inputs.bounds, changes
        )
        return solution, zero._replace(z=z, value=value)

    solved.defjvp(rule, symbolic_zeros=True)
    return solved


def with_unrestricted(solver: Solver, solution: Solution, s: Any) -> Solution:
    """Adds to the working set the units that are zero though nothing restricts them, since they move with the data."""
    d, units = solver.description, solver.units
    is_slack = np.asarray(s) >= (units.count if d.limits is None else d.limits.counts.sum())
    if d.has_target or d.has_minimum or d.paper or not (is_slack.any() and units.count):
        return solution
    return solver.programs.jit(_widened, solver, outermost=False)(solution, is_slack)


def _widened(_: Formulation, solver: Solver, solution: Solution, is_slack: Any) -> Solution:
    d, units = solver.description, solver.units
    is_unrestricted = True if d.limits is None else (d.limits.counts >= np.bincount(d.limits.labels))[d.limits.labels]

    def one(solution: Solution, is_slack: Any) -> Solution:
        spread = lambda values: scatter(values, units.slots(solution.chosen), units.size)
        x, scale = spread(solution.z), spread(solution.scale)
        chosen = marked_indices(units.used(x) | (is_slack & is_unrestricted), d.places)
        slots = units.slots(chosen)
        return solution._replace(
            chosen=chosen, z=take(x, slots), scale=take(jnp.where(scale > 0, scale, solution.scale.max()), slots, 1)
        )

    each = jax.vmap(one, (0, 0 if is_slack.ndim else None)) if solution.value.ndim else one
    return on_item_devices(solver, lambda own, is_slack: each(own[0], is_slack), (solution,), is_slack)


def differentiate(
    _: Formulation, solver: Solver, solution: Solution, data: list[Any], bounds: Any, changes: Changes
) -> Any:
    count = solver.description.items or 0
    of_items = {i: change for i, change in changes.data.items() if i < count}
    of_rest = changes._replace(data={i: change for i, change in changes.data.items() if i >= count})

    def of_all(members: tuple[Solution, list[Any], dict[int, Any]], shared: Any) -> Any:
        rest, bounds, changes = shared
        one = lambda own: tangents(solver, own[0], own[1] + rest, bounds, changes._replace(data=changes.data | own[2]))
        return for_each(solver, one, members, derivative_entries(solver)) if solution.value.ndim else one(members)

    solution = solution._replace(tally=solution.tally._replace(history=None))
    return on_item_devices(solver, of_all, (solution, data[:count], of_items), (data[count:], bounds, of_rest))


def aux_of(solver: Solver, x: list[Any], items: list[Any], shared: list[Any], *, sound: Any) -> Any:
    """`aux` at one answer, or at each of a stack. Its derivative is zero where the answer is not `sound`."""
    program, side = solver.description.program, solver.description.aux
    assert side is not None
    at = lambda own, shared: program.evaluate(side, own[: len(x)], own[len(x) :] + shared)

    def each(function: Callable[[Any], Any], members: Any, entries: int = 0) -> Any:
        entries += solver.formulation.footprint
        return for_each(solver, function, members, entries) if sound.ndim else function(members)

    @jax.custom_jvp
    def evaluate(own: list[Any], shared: list[Any], sound: Any) -> Any:
        return each(lambda own: at(own, shared), own)

    def rule(primals: Any, moves: Any) -> tuple[Any, Any]:
        (own, shared, sound), of_shared = primals, _moving(moves[1])
        placed = lambda parts, moved: [moved.get(i, part) for i, part in enumerate(parts)]

        def one(member: Any) -> tuple[Any, Any]:
            own, of_own, sound = member
            # Zero times NaN is NaN, so the changes are masked on both sides of `aux`, for the two modes.
            masked = lambda tree: jax.tree.map(
                lambda t: t if t.dtype == jax.dtypes.float0 else jnp.where(sound, t, 0), tree
            )
            given = {i: own[i] for i in of_own}, {i: shared[i] for i in of_shared}
            aux, change = jax.jvp(
                lambda a, b: at(placed(own, a), placed(shared, b)), given, masked((of_own, of_shared))
            )
            return aux, masked(change)

        return each(one, (own, _moving(moves[0]), sound), sum(change.size for change in of_shared.values()))

    evaluate.defjvp(rule, symbolic_zeros=True)
    return evaluate(x + items, shared, sound)


def check_differentiable(formulation: Formulation) -> None:
    """Raises a clear error if the failure to build a solver lies in the derivatives of the user's functions."""
    structure, counts = formulation.structure, formulation.counts
    layout, program = formulation.description.layout, formulation.program
    functions = {"f": lambda x, data: Objective(structure, structure.prepare(data)).value(x)}
    if counts.rows:
        names = " and ".join(name for name in ("equalities", "inequalities") if getattr(counts, name))
        functions[names] = lambda x, data: formulation.constraints(data)(x).sum()
    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    data = [jax.ShapeDtypeStruct(*program.types[v]) for v in program.data]
    for name, function in functions.items():
        twice = lambda x, data, function=function: jax.jvp(lambda x: jax.grad(function)(x, data), (x,), (x,))
        try:
            jax.eval_shape(twice, x, data)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise TypeError(
                f"{name} must be twice differentiable in reverse mode. Replace a while_loop by scan, and give a "
                f"callback a rule written in JAX. JAX says: {error}"
            ) from error
