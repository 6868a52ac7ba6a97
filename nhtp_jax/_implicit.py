"""Derivatives of the solution, by the implicit function theorem on its support.

With g the gradient on the entries that can move, `g(z, data) = 0` gives `H dz = -dg`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ._api.result import Status
from ._kernels.control import solver_arithmetic, when
from ._kernels.folds import diagonal_of
from ._kernels.indexing import scatter, take
from ._kernels.triangular import cholesky, guarded
from ._method.linear import Factor, conjugate_gradients
from ._method.settings import Settings
from ._method.state import Solution
from ._objective.jaxpr.program import dependents
from ._objective.problem import Bounds, Problem
from ._objective.restrict import Restricted
from ._objective.structure import Structure

_SMALL = 2**12  # entries of an array that each member of a batch can afford a copy of
_DENSE_SLOTS = 256  # up to here a dense inverse is cheap, even where Newton steps use CG


def with_derivatives(
    settings: Settings, structure: Structure, data: list[Any], bounds: Bounds, solution: Solution
) -> tuple[Array, Array]:
    """The solution's `x` and value, as differentiable functions of the data and the bounds."""

    @jax.custom_jvp
    def solved(data: list[Any], bounds: Bounds, solution: Solution) -> tuple[Array, Array]:
        return solution.x, solution.value

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        x, value = solved(*primals)  # the call to itself gives higher derivatives
        with solver_arithmetic():
            return (x, value), _tangents(settings, structure, x, primals, tangents)

    solved.defjvp(rule, symbolic_zeros=True)
    return solved(data, bounds, solution._replace(history=None))


def _tangents(settings: Settings, structure: Structure, x: Array, primals: Any, tangents: Any) -> tuple[Array, Array]:
    data, bounds, solution = primals
    sound = solution.status != Status.NONFINITE
    changes = {
        i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    }
    moving = {i: jnp.asarray(data[i]) for i in changes}
    slots = structure.units.slots(solution.chosen)
    z, movable = take(x, slots), (slots < len(x)) & sound

    pinned_change = jnp.zeros_like(z)
    for bound, change in zip(bounds or (), tangents[1] or ()):
        pinned = movable & (z == take(bound, slots))
        movable &= ~pinned
        if not isinstance(change, SymbolicZero):
            pinned_change = jnp.where(pinned, take(change, slots), pinned_change)

    restrict = lambda moved: _insulated(structure, data, moved, solution.chosen, sound)
    value_and_slope = lambda z, moved: jax.value_and_grad(restrict(moved).value)(z)
    (_, slope), (value_change, slope_change) = jax.jvp(value_and_slope, (z, moving), (pinned_change, changes))

    local = restrict(moving)
    curve = local.hessian_product(z)
    product = lambda v: jnp.where(movable, curve(jnp.where(movable, v, 0)), 0)
    if settings.direct or len(z) * max(len(z), settings.cost.largest_value // 64) <= _DENSE_SLOTS**2:
        inverse = _pseudo_inverse(lax.stop_gradient(local.hessian(z)), movable)
        solve = lambda _, rhs: inverse @ rhs
    else:
        solve = lambda product, rhs: _least_norm(product, jnp.where(movable, rhs, 0), solution.scale, settings)
    change = lax.custom_linear_solve(product, -jnp.where(movable, slope_change, 0), solve, symmetric=True)
    change = jnp.where(movable, change, 0)
    value_change += jnp.where(movable, slope, 0) @ change
    return scatter(change + pinned_change, slots, len(x)), jnp.where(sound, value_change, 0)


def _insulated(
    structure: Structure, data: list[Any], moved: dict[int, Array], chosen: Array, sound: Array
) -> Restricted:
    """f on the support, with no derivative reaching its inputs unless the solution is sound.

    Zero times NaN is NaN, so masking the output would not do. A matrix is masked in its gathered
    columns, because a mask on all of it would copy it for each member of a batch.
    """

    def insulate(value: Any, wanted: bool = False) -> Any:
        inexact = jnp.issubdtype(value.dtype, jnp.inexact)
        return (
            jnp.where(sound, value, lax.stop_gradient(value)) if inexact and (wanted or value.size <= _SMALL) else value
        )

    program = structure.program
    constants = structure.prepare([insulate(moved.get(i, value)) for i, value in enumerate(data)])
    changing = dependents(program.ops, [program.data[i] for i in moved])
    restricted = {product.op for product in structure.products}
    elsewhere = {v for op in structure.ops if op not in restricted for v in op.inputs}
    local = Problem(structure, constants, None).restrict(chosen)
    return replace(
        local,
        constants={v: insulate(value, v in changing and v in elsewhere) for v, value in constants.items()},
        blocks=tuple(block._replace(columns=insulate(block.columns, True)) for block in local.blocks),
    )


def _pseudo_inverse(hessian: Array, active: Array) -> Array:
    """Moore-Penrose on the active rows. The rank is judged at unit diagonal, so units do not affect it."""
    hessian = jnp.where(active[:, None] & active[None, :] & jnp.isfinite(hessian), hessian, 0)
    size = jnp.abs(jnp.diagonal(hessian))
    scale = lax.rsqrt(jnp.where(size > 0, size, 1))
    scaled, identity = scale[:, None] * hessian * scale[None, :], jnp.eye(len(size), dtype=size.dtype)
    lower = cholesky(scaled + identity * ~active[None, :])
    definite = jnp.all(diagonal_of(lower) > jnp.finfo(size.dtype).eps ** 0.25)
    inverse = Factor(lower, jnp.where(active, scale, 0)).inverse()
    return when(~definite, lambda _: guarded(_spectral_inverse, 20 * len(scale) ** 3, scaled, scale), inverse)


def _spectral_inverse(scaled: Array, scale: Array) -> Array:
    values, vectors = jnp.linalg.eigh(scaled)
    null = jnp.abs(values) <= 4 * len(values) ** 0.5 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    vectors = scale[:, None] * vectors
    order = jnp.argsort(~null)
    basis = jnp.linalg.qr(vectors[:, order])[0] * null[order][None, :]
    vectors = vectors - basis @ (basis.T @ vectors)
    return (vectors * jnp.where(null, 0, 1 / values)[None, :]) @ vectors.T


def _least_norm(product: Callable[[Array], Array], rhs: Array, scale: Array, settings: Settings) -> Array:
    """By CG, or where that fails, as on a singular or an indefinite matrix, by CG on the normal equations."""
    # Scaling changes which solution is least, so it is kept for systems that need it.
    weight = lax.rsqrt(jnp.where(scale.max() > 1e3 * scale.min(), scale, scale.max()))
    scaled = lambda v: weight * product(weight * v)
    reduction, limit = settings.epsilon**0.8, 4 * settings.cg_limit
    first = conjugate_gradients(scaled, weight * rhs, reduction, limit)
    squared = lambda _: (
        conjugate_gradients(lambda v: scaled(scaled(v)), scaled(weight * rhs), reduction, limit).solution
    )
    return weight * when(~(first.error <= reduction**2), squared, first.solution)
