"""What `CONVERGED` means."""

import jax.numpy as jnp
from jax import Array, lax

from ..._constraints.general import ConstraintState
from ..._constraints.sparsity import FIRST, ranked
from ..._kernels.reductions import fused_reduce
from ..metric import Metric
from ..refit.newton import Fit, Newton
from ..task import Point, Task

STALL_RATIO = 0.25  # a step makes no progress if it does not lower f, and leaves at least this share of the gain
STALLED_BLUR = 32  # once steps make no progress, this multiple of the effect of rounding x still counts as rounding


def reported_residual(task: Task, residual: Array) -> Array:
    """Replaces a residual above the tolerance by 0, since at a converged point only rounding makes it so large."""
    return jnp.where(residual > jnp.where(task.controls.tol < 0, task.default_tol, task.controls.tol), 0, residual)


def noise_of_f(task: Task, level: Array, norm_squared: Array) -> Array:
    """The rounding error of f, where `abs(f)` is `level`. Rounding z changes each term of f to first order."""
    noise = task.epsilon * (STALLED_BLUR * level + jnp.sqrt(level) * jnp.sqrt(norm_squared))
    return jnp.minimum(noise, task.default_tol * level)


def is_stationary(newton: Newton, fit: Fit, *, stalled: Array, may_cancel: Array) -> Array:
    """Whether a Newton step on the support could gain no more than rounding explains, or than `tol` allows.

    Cancelling or diverging coefficients make z long, so a step that is short relative to z is not enough. If the terms
    of f `may_cancel`, as in `x @ Q @ x`, the error of f is about `epsilon * norm(z)**2`, not `(epsilon * norm(z))**2`.
    """
    (z, value, _, products, *_), gain = fit.sample, fit.direction.gain
    epsilon, tol, usual_tol = newton.task.epsilon, newton.task.controls.tol, newton.task.default_tol
    level, residual = jnp.abs(value), newton.residual(fit, gain)
    within_tol = (residual <= tol) & (gain <= tol * level)
    noise = noise_of_f(newton.task, level, fit.norm_squared) + newton.region.noise_in_f(fit.sample.constraints)
    lost_in_f = gain <= jnp.where(stalled | (residual <= usual_tol), noise, 2 * epsilon * level)
    # At an exact fit, rounding z changes f by `blur`. That must be far below the change of f when z is halved.
    blur, halved = epsilon**2 * fit.norm_squared, newton.local.outer(z / 2, [y / 2 for y in products])
    lost_in_z = (gain <= jnp.where(stalled, STALLED_BLUR, 1) * blur) & (blur <= 1e-3 * jnp.abs(halved - value))
    # If f is unbounded below along a line, abs(f) grows until every gain looks like rounding.
    falls = jnp.abs(newton.slope(fit) * z)
    fall, straight_fall = fused_reduce([falls, jnp.where(fit.direction.curvature == 0, falls, 0)])
    reach = level + fit.norm_squared
    levels_off = (fall <= 1e-2 * reach) & (straight_fall <= usual_tol * reach)
    # Far enough along a line on which f does not curve, rounding z hides any slope.
    is_resolved = jnp.where(may_cancel, blur / epsilon, blur) <= 1e-2 * (jnp.abs(halved - value) + level)
    # Huge coefficients that cancel make the rounding large, but that does not make a large gain negligible.
    is_slight = gain <= max(1e-3, usual_tol) * (jnp.abs(halved - value) + level)
    return levels_off & is_resolved & (within_tol | (is_slight & (lost_in_f | lost_in_z)))


def none_can_join(
    task: Task, point: Point, metric: Metric, gradient: Array, norm_squared: Array, local: ConstraintState | None = None
) -> Array:
    """Whether no unit that `limits` would admit can gain more than `negligible_gain` by a small step.

    `gradient` is the Lagrangian's, and `norm_squared` is that of x under Jacobi scaling. If `local`, the state that
    holds the gradient's multipliers, is given, other multipliers are tried too.
    """
    units, x, used = task.objective.units, task.expand(point), task.used(point)
    region, may_join = task.region.around(x), task.sparsity.may_join(used)
    if task.region.has_minimum:
        may_join &= ~units.used(task.region.jumps(x))
    gains = lambda gradient: units.total(region.projected(gradient, x) ** 2 / metric.scale) / 2
    if local is not None:
        # If the support does not determine the multipliers, a nonzero slope proves nothing. So they are fitted again:
        # first over every unit that may join, and then over the best ones that there is room for.
        is_used, everywhere = task.sparsity.members(used), region.constraints_at(x)
        assert everywhere is not None
        everywhere = everywhere._replace(multipliers=local.multipliers)

        def narrow(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            joining = state[2]
            weight = lax.rsqrt(metric.scale) * units.coordinates(is_used | joining)
            slopes = region.lagrangian(gradient, x, everywhere, weight)[0]
            ranks = jnp.where(is_used, FIRST, jnp.where(joining, ranked(gains(slopes)), 0))
            return slopes, joining, task.sparsity.members(task.sparsity.best(ranks, task.controls.s))

        gradient, may_join, _ = lax.fori_loop(0, 2, narrow, (gradient, may_join, may_join))
    (most,) = fused_reduce(peaks=[jnp.where(may_join, gains(gradient), 0)])
    return most <= negligible_gain(task, point, norm_squared)


def negligible_gain(task: Task, point: Point, norm_squared: Array) -> Array:
    """The largest gain that is no reason for another unit to join."""
    share = jnp.maximum(task.default_tol, task.controls.tol)
    return share * jnp.abs(point.value) + (64 * task.epsilon) ** 2 * norm_squared
