"""Derivatives of the solution, by the implicit function theorem on its support.

Let g and H be the gradient and the Hessian on the entries that can move. Then `g(z, data) = 0` gives `H dz = -dg`.
If there are equalities or active inequalities c, with Jacobian J, then g and H are the Lagrangian's, and `J dz = -dc`
settles the part of dz that is normal to the constraints.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._constraints.bounds import Bounds
from ._constraints.region import Region
from ._core.status import has_failed
from ._kernels.checked import ACCURACY, checked_inverse, checked_iterations
from ._kernels.indexing import scatter
from ._kernels.linear import MatVec
from ._kernels.noise import uniform
from ._kernels.row_space import row_space
from ._methods.task import Solution
from ._objective.cost import Cost
from ._objective.jaxpr.program import dependents
from ._objective.objective import Objective
from ._objective.restrict import Restricted
from ._objective.structure import Structure
from ._runtime.solver import Solver

_SMALL = 2**12  # the most entries of an array that may be copied for each member of a batch


class Changes(NamedTuple):
    """The tangents of the data arrays and of the fields of `Bounds` that are differentiated, keyed by position."""

    data: dict[int, Array]
    bounds: dict[int, Array]


def _is_dense(solver: Solver) -> bool:
    """Whether the Hessian on the support is formed."""
    return Cost(solver.structure, solver.hardware).fits(solver.newton.refit.slots, solver.newton.refit.slots)


def derivative_entries(solver: Solver) -> int:
    """About how many numbers `tangents` holds."""
    cost, slots = Cost(solver.structure, solver.hardware), solver.newton.refit.slots
    dense = _is_dense(solver) * slots * (8 * slots + 2 * cost.largest_value)
    return 4 * (solver.formulation.footprint + cost.block_entries(solver.description.places)) + dense


def tangents(
    solver: Solver, solution: Solution, data: list[Any], bounds: Bounds | None, changes: Changes
) -> tuple[Array, Array]:
    """The tangents of `solution.z` and of `solution.value`."""
    sound = ~has_failed(solution.status)
    # A large shared array is not insulated, so a failed item's own data must not bring NaN to it.
    data = [
        jnp.where(sound, value, 1) if i < (solver.description.items or 0) and _is_inexact(value) else value
        for i, value in enumerate(data)
    ]
    moving = {i: jnp.asarray(data[i]) for i in changes.data}
    slots, z = solver.units.slots(solution.chosen), solution.z
    movable, pinned_change = (slots < solver.layout.size) & sound, jnp.zeros_like(z)
    if bounds is not None:
        box = lambda moved: Region(Bounds(*(moved.get(k, part) for k, part in enumerate(bounds))))
        local_box = lambda moved: box(moved).on(slots, solver.layout.size).on_side_of(z)
        given = {k: jnp.asarray(bounds[k]) for k in changes.bounds}
        _, of_bounds = jax.jvp(lambda moved: local_box(moved).bound_at(z), (given,), (changes.bounds,))
        pinned = movable & ~local_box({}).inside(z)
        movable, pinned_change = movable & ~pinned, jnp.where(pinned, of_bounds, 0)

    with_moved = lambda moved: [_insulate(moved.get(i, value), sound) for i, value in enumerate(data)]
    restrict = lambda moved: _insulated(solver.structure, with_moved(moved), moved, solution.chosen, sound)
    value_and_slope = lambda z, moved: jax.value_and_grad(restrict(moved).value)(z)
    (_, slope), (value_change, slope_change) = jax.jvp(value_and_slope, (z, moving), (pinned_change, changes.data))
    local, mask = restrict(moving), lambda v: jnp.where(movable, v, 0)
    curve = local.hessian_product(z)
    if solver.formulation.counts.rows:
        flat = lambda z: scatter(z, slots, solver.layout.size)
        general = solver.formulation.general(lax.stop_gradient(data))
        active = general.active_part(lax.stop_gradient(flat(z)))
        constraint = lambda z, moved: active(solver.formulation.constraints(with_moved(moved))(flat(z)))
        surface = _Surface(constraint, z, moving, weight=mask(lax.rsqrt(lax.stop_gradient(solution.scale))))
        change = surface.change(solver, curve, mask(slope), mask(slope_change), moves=(pinned_change, changes.data))
    else:
        rows = lambda basis: mask(local.hessian(z, basis))
        change = _inverse(solver, lambda v: mask(curve(mask(v))), rows, movable, solution.scale)(-mask(slope_change))
    change = mask(change)
    return change + pinned_change, jnp.where(sound, value_change + mask(slope) @ change, 0)


def _inverse(solver: Solver, product: MatVec, rows: Callable[[Any], Array], active: Array, scale: Array) -> MatVec:
    """A differentiable solve with the symmetric matrix that `product` multiplies by.

    `rows(basis)` multiplies each row of `basis` by that matrix, and `rows(None)` is the matrix itself.
    """
    epsilon = solver.structure.epsilon
    if _is_dense(solver):
        solve = checked_inverse(lambda basis: lax.stop_gradient(rows(basis)), active, epsilon)
    else:
        solve = checked_iterations(lax.stop_gradient(scale), active, epsilon, 8 * solver.newton.refit.most_cg_steps)
    return lambda rhs: lax.custom_linear_solve(product, rhs, solve, symmetric=True)


class _Surface:
    """The active constraints at z. Vectors are under Jacobi scaling, and `weight` is zero for a pinned entry."""

    def __init__(self, constraint: Callable[[Array, Any], Array], z: Array, moving: Any, *, weight: Array) -> None:
        self.constraint, self.z, self.moving, self.weight = constraint, z, moving, weight
        self.normals = jax.jacrev(constraint)(z, moving) * weight[None, :]
        self._by_rows = row_space(lax.stop_gradient(self.normals))

    def _fit(self, values: Array) -> Array:
        gram = lambda u: self.normals @ (u @ self.normals)
        return lax.custom_linear_solve(gram, values, lambda _, v: self._by_rows.solve_gram(v), symmetric=True)

    def _tangent(self, v: Array) -> Array:
        return v - self._fit(self.normals @ v) @ self.normals

    def _values_and_pull(self, multipliers: Array, z: Array, moved: Any) -> tuple[Array, Array]:
        values, pull = jax.vjp(lambda z: self.constraint(z, moved), z)
        return values, pull(multipliers)[0]

    def _constraint_curvature(self, multipliers: Array) -> MatVec:
        product = jax.linearize(lambda z: self._values_and_pull(multipliers, z, self.moving)[1], self.z)[1]
        return lambda v: self.weight * product(self.weight * v)

    def change(self, solver: Solver, curve: MatVec, slope: Array, slope_change: Array, *, moves: Any) -> Array:
        """The tangent of z, without the Jacobi scaling. `curve` multiplies by the Hessian of f."""
        weight, tangent, active, epsilon = self.weight, self._tangent, self.weight > 0, solver.structure.epsilon
        probe = lax.stop_gradient(tangent(jnp.where(active, uniform(jnp.arange(len(weight)), 0) - 0.5, 0 * weight)))

        def system(multipliers: Array) -> tuple[MatVec, MatVec, Array, Array]:
            """The Lagrangian's Hessian, its inverse on the tangent space, a curvature there, and if there is one."""
            of_constraints = self._constraint_curvature(multipliers)
            hessian = lambda v: weight * curve(weight * v) + of_constraints(v)
            # The normal directions are given a curvature typical of the tangent space. A far larger one would round the
            # tangent space's curvature away.
            typical = lax.stop_gradient(jnp.abs(probe @ hessian(probe)) / (probe @ probe))
            has_tangents = (typical > 0) & (probe @ probe > 1e-6)
            filler = jnp.where(has_tangents, typical, 1)

            def product(v: Array) -> Array:
                along = tangent(v)
                across = jnp.where(active, v - along, 0)  # projected twice, or its rounding would count as curvature
                return tangent(hessian(along)) + filler * (across - tangent(across))

            rows = lambda basis: jax.vmap(product)(jnp.eye(len(weight), dtype=weight.dtype) if basis is None else basis)
            return hessian, _inverse(solver, product, rows, active, jnp.ones_like(weight)), filler, has_tangents

        multipliers = -self._fit(self.normals @ (weight * slope))
        hessian, inverse, filler, has_tangents = system(multipliers)
        if solver.formulation.counts.curved:  # the slope that rounding z leaves would spoil the multipliers
            removed = jnp.nan_to_num(hessian(tangent(inverse(tangent(weight * slope)))))
            multipliers += lax.stop_gradient(self._fit(self.normals @ removed))
            hessian, inverse, filler, has_tangents = system(multipliers)
        values_change, pull_change = jax.jvp(partial(self._values_and_pull, multipliers), (self.z, self.moving), moves)[
            1
        ]
        normal_change = -self._fit(values_change) @ self.normals
        rhs = -tangent(tangent(weight * (slope_change + pull_change) + hessian(normal_change)))

        # The linear solve checks only its residual, which shows neither the rounding error of the projection nor the
        # error of the multipliers. Both are estimated here.
        error = 4 * epsilon * lax.rsqrt(filler)
        if solver.formulation.counts.curved:
            # The correction of the multipliers is trusted to remove most of their error, but not all.
            left = jnp.linalg.norm(tangent(weight * slope - 15 / 16 * removed))
            left += epsilon * jnp.linalg.norm(weight * slope)
            lengths, weakest = jnp.linalg.norm(self.normals, axis=1), inverse(probe)
            drift = inverse(tangent(self._constraint_curvature(jnp.where(lengths > 0, left / lengths, 0))(weakest)))
            error += jnp.where(has_tangents, jnp.linalg.norm(drift) / jnp.linalg.norm(weakest), 0)
        trusted = jnp.where(lax.stop_gradient(error) <= ACCURACY, 1, jnp.nan)
        return trusted * weight * (normal_change + tangent(inverse(rhs)))


def _is_inexact(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.inexact)


def _insulate(value: Any, sound: Array, *, however_large: bool = False) -> Any:
    """Stops derivatives unless the solution is `sound`. A later mask would not do, since zero times NaN is NaN.

    An array of more than `_SMALL` entries is returned unchanged, unless `however_large` is set.
    """
    if not (_is_inexact(value) and (however_large or jnp.size(value) <= _SMALL)):
        return value
    return jnp.where(sound, value, lax.stop_gradient(value))


def _insulated(
    structure: Structure, data: list[Any], moved: dict[int, Array], chosen: Array, sound: Array
) -> Restricted:
    """f on the support, with `_insulate` applied to its data.

    Of a large matrix, only the gathered columns are insulated: a batch cannot afford to copy all of it for each member.
    """
    program, constants = structure.program, structure.prepare(data)
    changing = dependents(program.ops, [program.data[i] for i in moved])
    restricted = {product.op for product in structure.products}
    elsewhere = {v for op in structure.ops if op not in restricted for v in op.inputs}
    local = Objective(structure, constants).restrict(chosen)
    return replace(
        local,
        constants={
            v: _insulate(value, sound, however_large=v in changing & elsewhere) for v, value in local.constants.items()
        },
        blocks=tuple(
            block._replace(columns=_insulate(block.columns, sound, however_large=True)) for block in local.blocks
        ),
    )
