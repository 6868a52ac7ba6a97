"""Where a vector may lie: within its bounds, and on its equalities."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels.indexing import scatter, take
from . import equalities
from .bounds import Bounds, blocked, clip, held
from .equalities import Constraint, ConstraintState


@dataclass(frozen=True)
class Region:
    """Of all of `x`, or of a working set's slots. There are `rows` equalities, `curved` if nonlinear."""

    bounds: Bounds
    constraint: Constraint | None
    rows: int
    curved: bool

    def on(self, slots: Array, size: int) -> "Region":
        """The region of these slots, with the rest of the `size` coordinates at zero."""
        bounds, whole = self.bounds and (take(self.bounds[0], slots), take(self.bounds[1], slots)), self.constraint
        return Region(bounds, whole and (lambda z: whole(scatter(z, slots, size))), self.rows, self.curved)

    def clip(self, z: Array) -> Array:
        return clip(z, self.bounds)

    def project(self, z: Array, weight: Array) -> tuple[Array, ConstraintState | None]:
        if self.constraint is None:
            return clip(z, self.bounds), None
        return equalities.restore(self.constraint, z, self.bounds, weight)

    @property
    def is_everywhere(self) -> bool:
        return self.bounds is None and self.constraint is None

    def touch(self, z: Array) -> ConstraintState | None:
        return None if self.constraint is None else equalities.touch(self.constraint, z)

    def holds_back(self, gradient: Array, z: Array) -> Array:
        """Which entries are at a bound that the gradient does not pull them away from."""
        return held(gradient, z, self.bounds)

    def turned_inwards(self, direction: Array, z: Array) -> Array:
        return jnp.where(blocked(direction, z, self.bounds), -direction, direction)

    def feasible_part(self, v: Array, z: Array, constraints: ConstraintState | None, weight: Array) -> Array:
        """Of the direction `weight * v`: what crosses no bound at `z`, and is tangent to the equalities."""
        is_open = (weight > 0) & ~blocked(v, z, self.bounds)
        v = jnp.where(is_open, v, 0)
        if constraints is None:
            return v
        rows = constraints.jacobian * jnp.where(is_open, weight, 0)[None, :]
        return v - equalities.least_squares(rows)(rows @ v) @ rows

    def distances(self, z: Array, step: Array) -> Array:
        """For each entry, the multiple of `step` at which it meets a bound."""
        if self.bounds is None:
            return jnp.full_like(z, jnp.inf)
        return (jnp.where(step > 0, self.bounds[1], self.bounds[0]) - z) / step

    def reach(self, length: Array, *, to_bounds: bool) -> list[Array]:
        """How far down and up each entry gets from zero: by `length`, or `to_bounds` wherever they are finite."""
        if self.bounds is None or not to_bounds:
            return [clip(-length, self.bounds), clip(length, self.bounds)]
        return [jnp.where(jnp.isfinite(bound), bound, jnp.sign(bound) * length) for bound in self.bounds]

    def lagrangian(
        self, gradient: Array, z: Array, constraints: ConstraintState | None, weight: Array
    ) -> tuple[Array, ConstraintState | None]:
        """The gradient of the Lagrangian from that of f, and `constraints` with its multipliers."""
        if constraints is None:
            return gradient, None
        found = equalities.multipliers(constraints.jacobian, gradient, z, self.bounds, weight)
        return gradient + found @ constraints.jacobian, constraints._replace(multipliers=found)

    def pull(self, x: Array, weights: Array) -> Array:
        """The gradient of `weights @ c`."""
        assert self.constraint is not None
        return jax.vjp(self.constraint, x)[1](weights)[0]

    def bend(self, z: Array, constraints: ConstraintState | None, directions: Array) -> Array | float:
        """What the equalities add to the product of the Hessian with a direction, or with each row of them."""
        if constraints is None or not self.curved:
            return 0.0
        product = jax.linearize(lambda z: self.pull(z, constraints.multipliers), z)[1]
        return product(directions) if directions.ndim == 1 else jax.vmap(product)(directions)

    def normals(self, x: Array, scale: Array) -> tuple[Array, Array]:
        """The equalities' Jacobian and values, each row scaled to a largest slope of one under Jacobi scaling."""
        assert self.constraint is not None
        values, jacobian = self.constraint(x), jax.jacrev(self.constraint)(x)
        steepest = jnp.max(jnp.abs(jacobian) * jax.lax.rsqrt(scale)[None, :], axis=1)
        factors = jnp.where(steepest > 0, 1 / steepest, 0)
        return factors[:, None] * jacobian, factors * values
