"""A cheap proof that the Hessian of f is positive semidefinite at a point.

Most objectives are sums of terms `phi(u[i])`, where each array u is affine in x. The Hessian is then the sum of
`J.T @ diag(phi'') @ J` over those arrays, so it is enough that no `phi''` is negative.
"""

from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from .jaxpr.program import Values, apply, is_inner_product
from .objective import Objective
from .structure import Structure, is_entrywise


def affine_arguments(structure: Structure) -> list[int] | None:
    """The variables that hold those arrays u, or None if f has another form."""
    program, types = structure.program, structure.program.types
    affine, arguments = set(program.leaves), set()
    origin = {leaf: leaf for leaf in program.leaves}  # of which affine array a variable is an entrywise function
    for op in structure.ops:
        if not (moving := [v for v in op.inputs if v in structure.varying]):
            continue
        origins, is_linear = {origin.get(v) for v in moving}, not structure.is_nonlinear(op)
        source = origins.pop() if len(origins) == 1 else None
        if is_linear and affine.issuperset(moving):
            affine.update(op.outputs)
            origin.update((v, v) for v in op.outputs)
        keeps_entries = is_entrywise(op) and len({types[v].size for v in (*moving, *op.outputs)}) == 1
        if source is not None and keeps_entries:
            origin.update(dict.fromkeys(op.outputs, source))
        if not is_linear:
            if source is None or not (keeps_entries or is_inner_product(op, types)):
                return None
            arguments.add(source)
    return sorted(arguments)


def is_surely_convex(objective: Objective, x: Array, ys: Sequence[Array]) -> Array:
    """At `x`, where the results of f's products are `ys`. False proves nothing."""
    structure, arguments = objective.structure, affine_arguments(objective.structure)
    if not arguments:
        return jnp.asarray(arguments is not None)
    known = objective.values(x, ys)

    def f(real: Values, imaginary: Values) -> Array:
        given = {v: real[v] + 1j * imaginary[v] if v in imaginary else real[v] for v in arguments}
        values = known | given
        for op in structure.ops:
            if not structure.varying.isdisjoint(op.inputs) and not given.keys() >= set(op.outputs):
                found = zip(op.outputs, apply(op, [values[v] for v in op.inputs]))
                values.update((v, given.get(v, value)) for v, value in found)
        return values[structure.program.output]

    real = {v: jnp.real(known[v]) for v in arguments}
    imaginary = {v: jnp.imag(known[v]) for v in arguments if jnp.iscomplexobj(known[v])}
    along = jax.linearize(jax.grad(f, (0, 1)), real, imaginary)[1]
    filled = lambda parts, value: {v: jnp.full_like(part, value) for v, part in parts.items()}
    curvatures, mixed = along(filled(real, 1), filled(imaginary, 0))
    checks = [curvature >= 0 for curvature in curvatures.values()]
    if imaginary:  # a complex entry has a 2 x 2 block
        across = along(filled(real, 0), filled(imaginary, 1))[1]
        checks += [jnp.sqrt(curvatures[v]) * jnp.sqrt(across[v]) >= jnp.abs(mixed[v]) for v in imaginary]
    return reduce(jnp.logical_and, (check.all() for check in checks))
