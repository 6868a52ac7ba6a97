"""Newton's method on one working set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._problem.problem import Bounds
from .._problem.restrict import Restricted
from . import residual
from .line_search import Sample, line_search
from .linear import conjugate_gradients, factor
from .settings import Settings


class Goal(NamedTuple):
    """Steps go on while the residual is above `residual`: `least` of them, then while `rival` looks within reach."""

    residual: Array
    least: Array
    most: Array
    rival: Array
    reduction: Array  # of the gradient, by an inexact solve


class Fit(NamedTuple):
    sample: Sample
    first_value: Array
    curvature: Array  # the size of the Hessian's diagonal
    residual: Array
    at_noise: Array  # whether the gradient is no more than the rounding of f explains
    decrease: Array  # by the last step
    step_size: Array
    steps: Array
    work: Array


def direction(
    settings: Settings, local: Restricted, z: Array, rhs: Array, active: Array, scale: Array, reduction: Array | float
) -> tuple[Array, Array, Array | float]:
    """Solves `H d = rhs` on the active slots. Also gives the size of H's diagonal, and the work done."""
    if settings.direct:
        hessian = local.hessian(z)
        return factor(hessian, active, scale).solve(rhs), jnp.abs(jnp.diagonal(hessian)), settings.hessian_work
    weight, product = jnp.where(active, lax.rsqrt(scale), 0), local.hessian_product(z)
    found = conjugate_gradients(lambda v: weight * product(weight * v), weight * rhs, reduction, settings.cg_limit)
    return weight * found.solution, scale * found.curvature, found.steps * settings.product_work


def refit(settings: Settings, local: Restricted, bounds: Bounds, z: Array, scale: Array, known: Array, goal: Goal) -> Fit:
    """`scale` is a positive guess of the Hessian's diagonal, and `known` its true size, or NaN."""

    def evaluate(z: Array) -> Sample:
        value, gradient = jax.value_and_grad(local.value)(z)
        return Sample(z, value, jnp.where(local.live, gradient, 0))

    def step(fit: Fit) -> Fit:
        z, value, gradient = fit.sample
        slope = residual.projected(gradient, z, bounds)
        active = local.live & ~_held(z, gradient, bounds)
        reduction = jnp.clip(goal.residual / (2 * fit.residual), goal.reduction, 0.5)
        newton, curvature, work = direction(settings, local, z, -slope, active, scale, reduction)
        curvature = jnp.where(local.live, jnp.where(jnp.isnan(known), curvature, known), 0)
        metric = jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, scale)
        # The safeguard: a step against the gradient wherever Newton's does not descend.
        descends = (newton @ slope < 0) & jnp.isfinite(newton @ slope)
        path = jnp.where(descends, newton, -slope / metric)
        sample, step_size, trials = line_search(evaluate, fit.sample, path, bounds, metric, settings.epsilon)

        size = residual.length(sample.z, curvature)
        steepness = jnp.linalg.norm(residual.scaled(residual.projected(sample.gradient, sample.z, bounds), curvature))
        distance = residual.relative(steepness, size)
        if not settings.quadratic:  # the curvature is from before the step, so a long one proves nothing
            stride = residual.relative(residual.length(sample.z - z, curvature), size)
            distance = jnp.where(distance > 0, jnp.maximum(distance, stride**2), 0)
        noise = 16 * settings.epsilon * jnp.sqrt(jnp.abs(sample.value))
        at_noise = (steepness <= noise) & (size * settings.tol <= noise)
        work = fit.work + work + trials * settings.product_work
        return Fit(sample, fit.first_value, curvature, distance, at_noise, value - sample.value, step_size, fit.steps + 1, work)

    def unfinished(fit: Fit) -> Array:
        promising = (fit.decrease > 0) & (fit.sample.value - 2 * fit.decrease < goal.rival)
        moving = (fit.step_size > 0) & jnp.isfinite(fit.sample.value) & (fit.steps < goal.most)
        return moving & (fit.residual > goal.residual) & ((fit.steps < goal.least) | promising)

    sample = evaluate(z)
    zero = jnp.zeros_like(sample.value)
    sloped = (residual.projected(sample.gradient, z, bounds) != 0).any()
    start = Fit(sample, sample.value, scale, zero + sloped, jnp.asarray(False), zero, zero + 1, jnp.int32(0), zero + settings.product_work)
    return lax.while_loop(unfinished, step, start)


def _held(z: Array, gradient: Array, bounds: Bounds) -> Array:
    if bounds is None:
        return jnp.zeros(z.shape, bool)
    return ((z <= bounds[0]) & (gradient >= 0)) | ((z >= bounds[1]) & (gradient <= 0))
