"""What `CONVERGED` means."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._constraints.general import ConstraintState
from ..._constraints.sparsity import FIRST, ranked
from ..._kernels.reductions import fused_reduce
from ..metric import Metric, collinear, squared_slopes
from ..refit.newton import Fit, Newton
from ..task import Point, Task

STALL_RATIO = 0.25  # a step makes no progress if it does not lower f, and leaves at least this share of the gain
STALLED_BLUR = 32  # once steps make no progress, this multiple of the effect of rounding x still counts as rounding
_SLACK = 64  # the methods dismiss a slope below this multiple of the effect of rounding x
MATTERS = 1e-3  # a gain that rounding may hide is looked for if it can reach this share of abs(f)
_APART = 1e3  # rounding that leaves slopes off the support leaves slopes on it too, which are not this much smaller


class Doubt(NamedTuple):
    """Why rounding may have misled the choice of a support."""

    about_room: Any  # there is a place to spare, and a slope from which f could show a gain
    about_swaps: Any  # the methods' allowance for rounding is a large share of f
    is_weak: Any  # that is because the Hessian is ill-conditioned, which misleads the whole of a search
    is_apart: Any  # a unit has a slope that the rounding of those in use does not reach

    @staticmethod
    def none() -> "Doubt":
        return Doubt(*[np.False_] * 4)

    @property
    def any(self) -> Any:
        return self.about_room | self.about_swaps


class Outlook(NamedTuple):
    """The most that one unit gains by its own Newton step: of those that may join, and of those in use."""

    outside: Array
    inside: Array
    certain: Array  # `outside`, with the multipliers that best explain the slopes


def reported_residual(task: Task, residual: Array) -> Array:
    """Replaces a residual above the tolerance by 0, since at a converged point only rounding makes it so large."""
    return jnp.where(residual > jnp.where(task.controls.tol < 0, task.default_tol, task.controls.tol), 0, residual)


def noise_of_f(task: Task, level: Array, norm_squared: Array) -> Array:
    """The rounding error of f, where `abs(f)` is `level`. Rounding z changes each term of f to first order."""
    noise = task.epsilon * (STALLED_BLUR * level + jnp.sqrt(level) * jnp.sqrt(norm_squared))
    return jnp.minimum(noise, task.default_tol * level)


def floor_of_f(task: Task, norm_squared: Array) -> Array:
    """What is left of f at an exact fit, from rounding z and from adding up its terms."""
    return (2 + task.controls.s.astype(norm_squared.dtype) / 8) * task.epsilon**2 * norm_squared


def doubt_about(
    task: Task, point: Point, norm_squared: Array, outlook: Outlook, *, gain: Array, is_clear: Any, is_weak: Any
) -> Doubt:
    """`point` is stationary but for `gain`. It `is_weak` if one factorisation cannot resolve the curvature around it.

    It `is_clear` if the caller knows that rounding hides no better swap.

    A slope alone does not limit a gain, since refitting the support can cancel nearly all the curvature. But a convex f
    falls by at most the slope times the distance moved, which is taken to be the length of x, or the root of abs(f).
    """
    level, (outside, inside, _) = jnp.minimum(jnp.abs(point.value), jnp.abs(point.value - gain)), outlook
    is_apart = outside > _APART**2 * inside
    most_gain = outside + jnp.sqrt(2 * outside) * jnp.sqrt(norm_squared + level)
    is_above_floor = level > floor_of_f(task, norm_squared)
    about_room = (most_gain > 16 * task.epsilon * level) & (is_above_floor | is_apart) & task.has_room(point)
    hidden = jnp.where(is_weak, collinear(task.epsilon) / 16, (_SLACK * task.epsilon) ** 2 / 8) * norm_squared
    about_swaps = (hidden > MATTERS * level) & is_above_floor & ~is_clear & ~task.meets_target(point)
    about_swaps &= task.controls.s < task.objective.units.count
    return Doubt(about_room, about_swaps, about_swaps & is_weak, is_apart)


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
    # On a singular Hessian `gain` is noise, and along a stiff direction the errors of all the entries add up.
    blurs = STALLED_BLUR + 4 * fit.direction.weak * jnp.sum(z != 0)
    left = jnp.where(stalled, jnp.minimum(gain, level) / blurs, gain)
    lost_in_z = (left <= blur) & (blur <= 1e-3 * jnp.abs(halved - value))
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


def outlook_at(
    task: Task, point: Point, metric: Metric, gradient: Array, local: ConstraintState | None = None
) -> Outlook:
    """The gains of the units that `limits` would admit by a small step, and of those in use.

    `gradient` is the Lagrangian's. If `local`, the state that holds its multipliers, is given, others are tried too.
    """
    units, x, used = task.objective.units, task.expand(point), task.used(point)
    region, may_join, is_used = task.region.around(x), task.sparsity.may_join(used), units.used(x)
    if task.region.has_minimum:
        may_join &= ~units.used(task.region.jumps(x))
    gains = lambda gradient: units.total(squared_slopes(region.projected(gradient, x), metric.scale)) / 2
    found = gains(gradient)
    outside, inside = fused_reduce(peaks=[jnp.where(may_join & ~is_used, found, 0), jnp.where(is_used, found, 0)])
    if local is None:
        return Outlook(outside, inside, outside)
    # If the support does not determine the multipliers, a nonzero slope proves nothing. So they are fitted again:
    # first over every unit that may join, and then over the best ones that there is room for.
    everywhere = region.constraints_at(x)
    assert everywhere is not None
    everywhere = everywhere._replace(multipliers=local.multipliers)

    def narrow(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        joining = state[2]
        weight = lax.rsqrt(metric.scale) * units.coordinates(is_used | joining)
        slopes = region.lagrangian(gradient, x, everywhere, weight)[0]
        ranks = jnp.where(is_used, FIRST, jnp.where(joining, ranked(gains(slopes)), 0))
        return slopes, joining, task.sparsity.members(task.sparsity.best(ranks, task.controls.s))

    gradient, may_join, _ = lax.fori_loop(0, 2, narrow, (gradient, may_join, may_join))
    return Outlook(outside, inside, fused_reduce(peaks=[jnp.where(may_join, gains(gradient), 0)])[0])


def negligible_gain(task: Task, point: Point, norm_squared: Array) -> Array:
    """The largest gain that is no reason for another unit to join."""
    share = jnp.maximum(task.default_tol, task.controls.tol)
    return share * jnp.abs(point.value) + (_SLACK * task.epsilon) ** 2 * norm_squared
