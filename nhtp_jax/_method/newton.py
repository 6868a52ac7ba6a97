"""Newton's method on one working set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels.control import when
from .._kernels.folds import diagonal_of, fold
from .._objective.curvature import slot_diagonal
from .._objective.problem import Bounds
from .._objective.restrict import Restricted
from .._objective.rows import result_curvatures
from . import residual
from .line_search import Sample, line_search
from .linear import Iterate, conjugate_gradients, factor
from .settings import Settings

_EXPLAINED, _MOST_EXPLAINING_STEPS = 0.2, 20


class Goal(NamedTuple):
    """When a refit ends. It takes `least` steps, and up to `most` while a value below `rival` looks within reach."""

    residual: Array  # always enough
    least: Array
    most: Array
    rival: Array
    record: Array  # a value below this is fitted in full, and any other only roughly
    reduction: Array  # of the gradient, by an inexact solve


class Fit(NamedTuple):
    sample: Sample
    first_value: Array
    curvature: Array  # the size of the Hessian's diagonal
    size: Array  # the length of z at unit curvature
    residual: Array
    outer_slope: Array  # a bound on the slope of every coordinate, or inf
    at_noise: Array  # whether the gradient is no more than the rounding of f explains
    decrease: Array  # by the last step
    step_size: Array
    steps: Array
    work: Array

    @property
    def slack(self) -> Array:
        """A bound on the residual over all coordinates."""
        return residual.relative(self.outer_slope, self.size)


class _Direction(NamedTuple):
    step: Array
    curvature: Array  # the size of the Hessian's diagonal
    work: Array


def _direction(
    settings: Settings, local: Restricted, fit: Fit, rhs: Array, active: Array, scale: Array, known: Array, goal: Goal
) -> _Direction:
    """Solves `H d = rhs` on the active slots."""

    def by_cholesky(spent: Array) -> _Direction:
        hessian = local.hessian(fit.sample.z)
        step = factor(hessian, active, scale).solve(rhs)
        return _Direction(step, jnp.abs(diagonal_of(hessian)), spent + settings.hessian_work)

    if settings.direct:
        return by_cholesky(jnp.zeros_like(fit.work))
    found, steps = _by_products(settings, local, fit, rhs, active, scale, known, goal)
    if not settings.hands_over:
        return found
    return when(steps >= settings.newton_cg_limit, lambda tried: by_cholesky(tried.work), found)


def _by_products(
    settings: Settings, local: Restricted, fit: Fit, rhs: Array, active: Array, scale: Array, known: Array, goal: Goal
) -> tuple[_Direction, Array]:
    """The direction by conjugate gradients, and the number of their steps."""
    z, curvature, products = fit.sample.z, known, 0
    if not settings.quadratic and settings.curvature.from_columns:
        # The curvature of one slot can change by orders of magnitude between two full measurements.
        curvature, products = slot_diagonal(local, z, fit.sample.products), 1
        updated = curvature * jnp.where(known > 0, scale / known, 1)
        scale = jnp.where((updated > 0) & (updated < jnp.inf), updated, scale)
    elif not settings.quadratic:
        curvature = jnp.full_like(known, jnp.nan)
    weight, product = jnp.where(active, lax.rsqrt(scale), 0), local.hessian_product(z)

    def explains(it: Iterate, length: Array) -> Array:
        """The rule by which `refit` goes on, kept inside CG, which a restart would slow down."""
        unexplained = (fit.outer_slope / length) ** 2 - it.gain
        return (it.error > _EXPLAINED**2 * unexplained) & (it.error > (settings.accuracy / (8 * fit.residual)) ** 2)

    found = conjugate_gradients(
        lambda v: weight * product(weight * v),
        weight * rhs,
        jnp.clip(goal.residual / (2 * fit.residual), goal.reduction, 0.5),
        settings.newton_cg_limit,
        explains if settings.certifies else None,
    )
    curvature = jnp.where(curvature >= 0, curvature, scale * found.curvature)
    work = (products + found.steps).astype(z.dtype) * settings.product_work
    return _Direction(weight * found.solution, curvature, work), found.steps


def _outer_slope(local: Restricted, z: Array, ys: list[Array]) -> Array:
    """The gradient by the products' results, at unit curvature. By Cauchy-Schwarz no coordinate's exceeds it."""
    pairs = zip(jax.grad(local.outer, 1)(z, ys), result_curvatures(local, z, ys))
    return jnp.sqrt(sum(fold([residual.scaled(slope, jnp.abs(weights)).ravel() ** 2])[0] for slope, weights in pairs))


@jax.named_scope("newton")
def refit(
    settings: Settings, local: Restricted, bounds: Bounds, z: Array, scale: Array, known: Array, goal: Goal
) -> Fit:
    """`scale` is a positive guess of the Hessian's diagonal, and `known` its size when last measured, or NaN."""

    def evaluate(z: Array) -> Sample:
        (value, products), gradient = jax.value_and_grad(local.value_and_products, has_aux=True)(z)
        return Sample(z, value, jnp.where(local.live, gradient, 0), products)

    def step(fit: Fit) -> Fit:
        z, value, gradient, _ = fit.sample
        slope = residual.projected(gradient, z, bounds)
        active = local.live & ~residual.held(gradient, z, bounds)
        newton, curvature, work = _direction(settings, local, fit, -slope, active, scale, known, goal)
        curvature = jnp.where(local.live, curvature, 0)
        metric = jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, scale)
        # The safeguard: a step against the gradient wherever Newton's does not descend.
        descent, *lengths = fold([newton * slope, metric * z * z, metric * newton * newton, slope / metric * slope])
        descends = (descent < 0) & (descent > -jnp.inf)
        path, reach = jnp.where(descends, newton, -slope / metric), jnp.where(descends, lengths[1], lengths[2])
        sample, step_size, trials = line_search(evaluate, fit.sample, path, bounds, lengths[0], reach, settings.epsilon)

        remaining = residual.scaled(residual.projected(sample.gradient, sample.z, bounds), curvature)
        bend = (sample.gradient - gradient) * (sample.z - z)
        squares = fold([curvature * sample.z * sample.z, remaining * remaining, bend])
        size, steepness, stride = (jnp.sqrt(jnp.abs(square)) for square in squares)
        distance = residual.relative(steepness, size)
        if not settings.quadratic:  # the curvature is from before the step, so a long one proves nothing
            distance = jnp.where(distance > 0, jnp.maximum(distance, residual.relative(stride, size) ** 2), 0)
        return fit._replace(
            sample=sample,
            curvature=curvature,
            size=size,
            residual=distance,
            outer_slope=_outer_slope(local, sample.z, sample.products) if settings.certifies else fit.outer_slope,
            at_noise=residual.is_rounding(settings, steepness, size, sample.value),
            decrease=value - sample.value,
            step_size=step_size,
            steps=fit.steps + 1,
            work=fit.work + work + trials * settings.product_work,
        )

    def unfinished(fit: Fit) -> Array:
        value = fit.sample.value
        roughly_done = (value >= goal.record) & (fit.decrease < 0.05 * (goal.rival - value))
        promising = (fit.decrease > 0) & (value - 2 * fit.decrease < goal.rival) & ~roughly_done
        wanted = (fit.steps < goal.most) & (fit.residual > goal.residual) & ((fit.steps < goal.least) | promising)
        if settings.certifies:  # while the working set explains most of what is left, a pass would tell nothing new
            explains = (fit.residual > _EXPLAINED * fit.slack) & (fit.residual > settings.accuracy)
            wanted |= explains & (fit.steps > 0) & (fit.steps < _MOST_EXPLAINING_STEPS) & (fit.decrease > 0)
        return wanted & (fit.step_size > 0) & jnp.isfinite(value)

    sample = evaluate(z)
    zero = jnp.zeros_like(sample.value)
    sloped, size = fold([residual.projected(sample.gradient, z, bounds) != 0, scale * z * z])
    start = Fit(
        sample=sample,
        first_value=sample.value,
        curvature=scale,
        size=jnp.sqrt(size),
        residual=zero + (sloped > 0),
        outer_slope=zero + jnp.inf,
        at_noise=jnp.asarray(False),
        decrease=zero,
        step_size=zero + 1,
        steps=jnp.int32(0),
        work=zero + settings.product_work,
    )
    return lax.while_loop(unfinished, step, start)
