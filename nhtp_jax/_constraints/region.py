"""Where a vector may lie. The methods know of bounds, minimums, equalities and inequalities only through `Region`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.indexing import take
from .._kernels.row_space import row_space
from . import bounds as box
from .bounds import Bounds
from .general import TOLERANCE, ConstraintState, Counts, General, excess
from .multipliers import multiplier_change
from .restoration import restore
from .units import Units


@dataclass(frozen=True)
class Region:
    """The feasible set, sparsity aside, of all of `x` or of the slots of a working set.

    A *face* is a mask of the constraints that a step keeps active. It has one flag for each entry, true if the entry
    stays at its bound, and then one for each general constraint (an equality or an inequality). A `weight` is
    `1 / sqrt(metric)` for each entry, and zero for an entry that cannot move.
    """

    bounds: Bounds | None = None
    general: General | None = None

    @property
    def counts(self) -> Counts:
        return self.general.counts if self.general else Counts(0, 0, curved=False)

    @property
    def rows(self) -> int:
        return self.counts.rows

    @property
    def curved(self) -> bool:
        return self.counts.curved

    @property
    def is_bounded(self) -> bool:
        return self.bounds is not None

    @property
    def has_boundary(self) -> bool:
        """Whether a step can run into a bound or an inequality."""
        return self.bounds is not None or self.counts.inequalities > 0

    @property
    def has_minimum(self) -> bool:
        return self.bounds is not None and self.bounds.minimum is not None

    @property
    def is_everywhere(self) -> bool:
        return self.bounds is None and self.general is None

    def has_valid_bounds(self, units: Units) -> Array | bool:
        return self.bounds is None or jnp.all(box.valid_bounds(units, self.bounds.lower, self.bounds.upper))

    def has_valid_minimum(self, units: Units) -> Array | np.bool_:
        minimum = self.bounds and self.bounds.minimum
        return np.True_ if minimum is None else box.valid_minimum(units, minimum)

    # Other regions from this one.

    def of_entries(self, arrange: Callable[[Array], Array]) -> "Region":
        """The region with `arrange` applied to the bounds and the minimums, and without the general constraints."""
        return Region(jax.tree.map(arrange, self.bounds))

    def on(self, slots: Array, size: int) -> "Region":
        """The region of these slots, with the rest of the `size` coordinates at zero."""
        bounds = self.of_entries(lambda values: take(values, slots)).bounds
        return Region(bounds, self.general and self.general.on(slots, size))

    def on_side_of(self, z: Array) -> "Region":
        """The part of the region in which each entry with a minimum is nonzero and has its sign in `z`.

        There the minimums become ordinary bounds.
        """
        return replace(self, bounds=box.on_side_of(z, self.bounds))

    def without_minimum(self, where: Array) -> "Region":
        if self.bounds is None or self.bounds.minimum is None:
            return self
        return replace(self, bounds=self.bounds._replace(minimum=jnp.where(where, 0, self.bounds.minimum)))

    def around(self, x: Array) -> "Region":
        """Applies `on_side_of` to the nonzero entries of `x`, and drops the minimums of the zero entries."""
        return self.without_minimum(x == 0).on_side_of(x) if self.has_minimum else self

    # Entry by entry.

    def clip(self, z: Array) -> Array:
        """Projects `z` onto the bounds, ignoring the minimums and the general constraints."""
        return box.clip(z, self.bounds)

    def nearest_nonzero(self, z: Array) -> Array:
        """Clips `z` to the bounds, and moves each entry that is below its minimum magnitude out to that magnitude."""
        return self.on_side_of(z).clip(z)

    def nearest(self, z: Array) -> Array:
        """Like `nearest_nonzero`, but an entry with a minimum becomes zero if zero is at least as near."""
        nonzero = self.nearest_nonzero(z)
        if not self.has_minimum:
            return nonzero
        return jnp.where(self.jumps(0 * z) & (jnp.abs(nonzero - z) >= jnp.abs(z)), 0, nonzero)

    def entered(self, x: Array, goal: Array) -> Array:
        """Returns `x` with each zero entry that has a minimum set to the allowed nonzero value nearest to `goal`."""
        return jnp.where(self.jumps(x), self.nearest_nonzero(goal), x) if self.has_minimum else x

    def jumps(self, x: Array) -> Array:
        """Which entries are zero, and cannot leave it by a small step because of their minimum."""
        if self.bounds is None or self.bounds.minimum is None:
            return jnp.zeros(x.shape, bool)
        return (x == 0) & (self.bounds.minimum > 0)

    def inside(self, z: Array) -> Array:
        return box.inside(z, self.bounds)

    def bound_at(self, z: Array) -> Array:
        """The lower bound of an entry that is at it, and the upper bound of any other."""
        assert self.bounds is not None
        return jnp.where(z <= self.bounds.lower, self.bounds.lower, self.bounds.upper)

    def holds_back(self, gradient: Array, z: Array) -> Array:
        """Which entries are at a bound that the gradient does not pull them away from."""
        return box.held(gradient, z, self.bounds)

    def projected(self, gradient: Array, z: Array) -> Array:
        """The gradient without the parts that push against a bound."""
        return gradient if self.bounds is None else jnp.where(self.holds_back(gradient, z), 0, gradient)

    def turned_inwards(self, direction: Array, z: Array) -> Array:
        if self.bounds is None:
            return direction
        return jnp.where(box.blocked(direction, z, self.bounds), -direction, direction)

    def distances(self, z: Array, step: Array) -> Array:
        """For each entry, the multiple of `step` at which it meets a bound."""
        return jnp.full_like(z, jnp.inf) if self.bounds is None else box.distances(z, step, self.bounds)

    def reach(self, length: Array, *, to_bounds: bool) -> list[Array]:
        """The lowest and the highest value to try for each entry, starting from zero.

        They are `-length` and `length`, clipped to the bounds. With `to_bounds`, each finite bound is used instead.
        """
        if self.bounds is None or not to_bounds:
            return [self.clip(-length), self.clip(length)]
        return [jnp.where(jnp.isfinite(bound), bound, jnp.sign(bound) * length) for bound in self.bounds[:2]]

    # With the general constraints.

    def constraints_at(self, z: Array) -> ConstraintState | None:
        return None if self.general is None else self.general.at(z)

    def project(self, z: Array, weight: Array, face: Array | None = None) -> tuple[Array, ConstraintState | None]:
        """Returns a nearby feasible point, or else one of least violation, and the state of the constraints there.

        The inequalities in `face` are treated as equalities.
        """
        if self.general is None:
            return self.clip(z), None
        is_equality = self.counts.is_equality
        if face is not None and self.counts.inequalities:
            is_equality = is_equality | face[len(z) :]
        return restore(self.general, z, self.bounds, weight, is_equality)

    def lagrangian(
        self, gradient: Array, z: Array, constraints: ConstraintState | None, weight: Array
    ) -> tuple[Array, ConstraintState | None]:
        """Returns the gradient of the Lagrangian, and `constraints` with least-squares multipliers.

        `gradient` must be the gradient of the Lagrangian for the multipliers already in `constraints`. If those are
        zero, it is the gradient of f.
        """
        if constraints is None:
            return gradient, None
        # Rows of zero weight are masked, since they may hold NaN.
        pull = lambda weights: weights @ jnp.where(weights[:, None] == 0, 0, constraints.jacobian)
        change = multiplier_change(self.counts, constraints, gradient, z, self.bounds, weight)
        return gradient + pull(change), constraints._replace(multipliers=constraints.multipliers + change)

    def face(self, gradient: Array, z: Array, constraints: ConstraintState | None) -> Array:
        """The face of the binding constraints, given the `gradient` of the Lagrangian."""
        if constraints is None:
            return self.holds_back(gradient, z)
        return jnp.concatenate([self.holds_back(gradient, z), self._is_binding(constraints)])

    def _is_binding(self, constraints: ConstraintState) -> Array:
        if not self.counts.inequalities:
            return jnp.ones(self.rows, bool)
        return (constraints.multipliers > 0) | self.counts.is_equality

    def parts(self, face: Array, constraints: ConstraintState | None) -> tuple[Array, Array | None]:
        """Splits `face` into the mask of fixed entries, and the Jacobian with the rows outside the face set to zero."""
        if constraints is None:
            return face, None
        if not self.counts.inequalities:
            return face[: -self.rows], constraints.jacobian
        return face[: -self.rows], jnp.where(face[-self.rows :, None], constraints.jacobian, 0)

    def crossed(self, step: Array, z: Array, constraints: ConstraintState | None) -> Array:
        """The face of the active constraints that `step` would break at once."""
        entries = box.blocked(step, z, self.bounds)
        if constraints is None:
            return entries
        rounding = TOLERANCE * jnp.finfo(z.dtype).eps * (jnp.abs(constraints.jacobian) @ jnp.abs(step))
        rises = (constraints.jacobian @ step > rounding) & ~self._is_binding(constraints)
        return jnp.concatenate([entries, constraints.is_active & rises])

    def landing(self, step: Array, z: Array, constraints: ConstraintState | None) -> Array:
        """The multiple of `step` that just reaches the nearest bound or inequality ahead."""
        lengths = self.distances(z, step)
        if constraints is not None and self.counts.inequalities:
            to_rows = jnp.where(constraints.is_active, jnp.inf, -constraints.values / (constraints.jacobian @ step))
            lengths = jnp.concatenate([lengths, to_rows])
        return box.landing(lengths)

    def feasible_part(self, v: Array, z: Array, constraints: ConstraintState | None, weight: Array) -> Array:
        """Drops the entries of `v` that would cross a bound, and projects it onto the binding constraints' null space.

        `v` and the result are in scaled variables: the step in `z` is `weight * v`.
        """
        is_open = (weight > 0) & ~box.blocked(v, z, self.bounds)
        v = jnp.where(is_open, v, 0)
        if constraints is None:
            return v
        rows = jnp.where(self._is_binding(constraints)[:, None] & is_open[None, :], constraints.jacobian * weight, 0)
        return v - row_space(rows).project(v)

    def constraint_curvature(self, z: Array, constraints: ConstraintState | None, directions: Array) -> Array | float:
        """The constraints' term in the Hessian of the Lagrangian, times one direction or each row of `directions`."""
        general = self.general
        if general is None or constraints is None or not self.curved:
            return 0.0
        product = jax.linearize(lambda z: general.pull(z, constraints.multipliers), z)[1]
        return product(directions) if directions.ndim == 1 else jax.vmap(product)(directions)

    def noise_in_f(self, constraints: ConstraintState | None) -> Array | float:
        """The error in f that comes from meeting the constraints only up to rounding."""
        return 0.0 if constraints is None else jnp.nansum(jnp.abs(constraints.multipliers) * constraints.rounding)

    def guiding_gradient(self, gradient: Array, x: Array, local: ConstraintState, scale: Array) -> Array:
        """The gradient of the Lagrangian over all of `x`, given the `gradient` of f.

        `local` is the state of the constraints on the working set. If it is infeasible, the result is the gradient of
        the violation instead.
        """
        assert self.general is not None
        normals, broken = self.normals(x, local, scale)
        return jnp.where(
            local.violation > 0,
            jnp.nan_to_num(broken @ normals, posinf=0, neginf=0),
            gradient + self.general.pull(x, local.multipliers),
        )

    def normals(self, x: Array, local: ConstraintState, scale: Array) -> tuple[Array, Array]:
        """Returns the Jacobian of the binding or violated constraints, and the violation of each.

        Each row is scaled so that its largest entry is one under Jacobi scaling. At an infeasible point all rows share
        one factor instead: the point minimises the violation under the present weights of the rows, and would not be
        stationary under others.
        """
        assert self.general is not None
        is_equality, is_infeasible = self.counts.is_equality, local.violation > 0
        included = jnp.where(is_infeasible, is_equality | local.is_active, self._is_binding(local))
        jacobian = jnp.where(included[:, None], self.general.at(x).jacobian, 0)
        steepest = jnp.max(jnp.abs(jacobian) * jax.lax.rsqrt(scale)[None, :], axis=1)
        steepest = jnp.where(is_infeasible, steepest.max(), steepest)
        factors = jnp.where(steepest > 0, 1 / steepest, 0)
        return factors[:, None] * jacobian, factors * excess(local.values, is_equality)
