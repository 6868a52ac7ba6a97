"""Least-squares multipliers of the general constraints. `weight` is `1 / sqrt(metric)`, or 0 in an unused slot."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.reductions import fused_reduce
from .._kernels.row_space import row_space
from .active_set import least_excess
from .bounds import Bounds
from .general import ConstraintState, Counts


def multiplier_change(
    counts: Counts, constraints: ConstraintState, gradient: Array, z: Array, bounds: Bounds | None, weight: Array
) -> Array:
    """The `change` of the multipliers that minimises the weighted norm of `gradient + change @ jacobian`.

    Components that push against an active bound are left out of the norm. The multiplier of an inequality stays
    nonnegative, and is zero if the inequality is inactive. The remaining gradient is then the negative of the steepest
    feasible descent direction, however many constraints are active at `z`.
    """
    (peak,) = fused_reduce(peaks=[jnp.abs(weight * gradient)])
    peak = jnp.where((peak > 0) & (peak < jnp.inf), peak, 1)
    slopes = jnp.nan_to_num(weight * gradient / peak, posinf=0, neginf=0)
    in_force = (counts.is_equality | constraints.is_active) & (constraints.violation == 0)  # none if z is infeasible
    columns = jnp.where(in_force[None, :], constraints.jacobian.T * weight[:, None], 0)
    solve = lambda columns, v: row_space(columns.T).solve_transposed(v)
    if bounds is None and not counts.inequalities:
        return -peak * solve(columns, slopes)
    lower, upper, _ = bounds or Bounds(-np.inf, np.inf)
    least, zeros = jnp.where(counts.is_equality, -np.inf, -constraints.multipliers / peak), jnp.zeros_like(slopes)
    found = least_excess(
        columns,
        slopes,
        bounds=Bounds(least, jnp.where(in_force, np.inf, least)),
        allowed=Bounds(jnp.where(z >= upper, -np.inf, zeros), jnp.where(z <= lower, np.inf, zeros)),
        noise=zeros,
        released=jnp.asarray(in_force),
        solve=solve,
    )
    return jnp.where(found == least, -constraints.multipliers, peak * found)
