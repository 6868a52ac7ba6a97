"""The gradient over all coordinates at a fitted point, and the metric when it is due."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._constraints.general import Counts
from .._kernels.control import pick, when
from .._kernels.indexing import take
from .._kernels.linear import factor
from .._kernels.reductions import diagonal_of, fused_reduce
from .._objective.cost import Cost
from .._objective.curvature import Curvature, CurvaturePlan
from .._objective.objective import Objective
from .._objective.row_curvature import gradient_bound
from .metric import Metric, assemble, collinear, displacement, squared_slopes
from .refit.newton import Fit, Newton
from .refit.plan import RefitPlan

_MOST_ABSORBED = 64  # with more free entries than this, they are not eliminated from the metric


class GradientPlan:
    """How the metric is measured.

    Attributes:
        tables: The members of the groups that get a block of the metric.
        absorbs_free: Whether the free entries are eliminated from the metric, by the Schur complement.
        always_measures: Whether the metric is measured at every step, because it changes and is cheap to measure.
        work: The cost of one full gradient in the descent.
    """

    def __init__(self, cost: Cost, refit: RefitPlan, *, counts: Counts, coherent: bool = False) -> None:
        structure, free = cost.structure, len(cost.structure.units.free)
        self.curvature, self.has_constraints = CurvaturePlan(cost, coherent=coherent), counts.rows > 0
        self.size, self.tables = structure.layout.size, self.curvature.tables
        affordable = free <= _MOST_ABSORBED and free * structure.layout.size <= 2**24
        self.absorbs_free = free > 0 and affordable and (counts.curved or not counts.rows)
        measuring = self.curvature.work + self.absorbs_free * (cost.gradient + free * cost.gradient_of_many)
        cheap = measuring <= min(2 * (refit.work + cost.gradient), cost.hardware.search / 10)
        self.always_measures = cheap and not structure.quadratic
        self.work = cost.gradient + self.always_measures * measuring

    def is_due(self, step: Array) -> Array | bool:
        """Whether the descent measures now: once for a quadratic, and otherwise always or at steps 0, 1, 2, 4, ..."""
        return self.always_measures or (step == 0 if self.curvature.structure.quadratic else (step & (step - 1)) == 0)

    def unmeasured(self, objective: Objective) -> Metric:
        blocks = tuple(jnp.zeros((*t.shape, t.shape[1]), objective.dtype) for t in self.tables)
        ones = jnp.ones(objective.size, objective.dtype)
        absorbed = (
            jnp.zeros((len(objective.units.free), objective.size), objective.dtype) if self.absorbs_free else None
        )
        return Metric(ones, ones, absorbed, blocks, blocks, jnp.zeros((), objective.dtype), jnp.asarray(True))


class FullGradient(NamedTuple):
    x: Array
    gradient: Array  # of the Lagrangian, with the free entries eliminated if the metric eliminates them
    scaled_gradient: Array  # the same, projected and divided by the metric
    metric: Metric
    undefined: Array  # the gradient is not finite
    flat: Array  # rounding explains every slope, on the support and off it
    curvature: Curvature | None  # None unless `measures` is the constant True


def full_gradient(
    plan: GradientPlan, newton: Newton, fit: Fit, metric: Metric, *, measures: Array | bool, after_step: bool = False
) -> FullGradient:
    """`after_step` predicts the gradient after the Newton step, which removes the slopes that rounding z causes."""
    task, (z, value, _, products, constraints, _), curvature = newton.task, fit.sample, None
    x, region, free = task.objective.expand(newton.local.slots, z), task.region, task.objective.units.free
    before = metric
    if measures is False:
        metric, gradient = _rescaled(metric, newton, fit), task.objective.gradient_given(x, products)
    elif measures is True:
        curvature = curvature_at(plan, newton, fit, x)
        metric, gradient = _measure(plan, curvature)
    else:
        metric, gradient = _measure_if(measures, plan, newton, fit, x, _rescaled(metric, newton, fit))
    if after_step:
        gradient += curvature_at(plan, newton, fit, x).times_through_f(fit.direction.step)
    if constraints is not None:
        metric = pick(jnp.isfinite(value), metric, before)  # f may be undefined at an infeasible point
        gradient = region.guiding_gradient(gradient, x, constraints, metric.scale)
    if metric.absorbed is not None:
        gradient -= region.projected(gradient, x)[free] @ metric.absorbed

    slopes = squared_slopes(region.projected(gradient, x), metric.scale)
    fitted = (x != 0) | np.isin(np.arange(len(x)), free)
    flaws, norm_squared, inside, outside = fused_reduce(
        [~jnp.isfinite(gradient), metric.scale * x * x], [jnp.where(fitted, slopes, 0), jnp.where(fitted, 0, slopes)]
    )
    # The slopes and `noise` are squared. A coherent column can hide a large gain behind a small slope, so the slopes
    # off the support must also be near those on it, unless f itself is zero up to rounding.
    noise = task.epsilon**2 * (norm_squared + 16 * jnp.abs(value))
    explained = (outside <= 4 * inside + noise) | (jnp.abs(value) <= 16**2 * noise)
    flat = (flaws == 0) & (jnp.maximum(inside, outside) <= 64**2 * noise) & explained
    if constraints is not None:
        flat = jnp.where(constraints.violation > 0, (flaws == 0) & (inside + outside == 0), flat)
    gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
    scaled_gradient = displacement(plan.tables, metric, region.projected(gradient, x))
    return FullGradient(x, gradient, scaled_gradient, metric, flaws > 0, flat, curvature)


def fits_exactly(newton: Newton, fit: Fit) -> Array:
    """Whether h has a zero gradient, for `f(x) = h(A @ x)`. The full gradient is then zero, without reading A."""
    if not newton.plan.bounds_gradient:
        return jnp.asarray(False)
    slope = gradient_bound(newton.local, fit.sample.z, fit.sample.products)
    return (slope <= 16 * newton.task.epsilon * jnp.sqrt(fit.norm_squared)) & newton.point(fit).feasible


def curvature_at(plan: GradientPlan, newton: Newton, fit: Fit, x: Array) -> Curvature:
    return Curvature(plan.curvature, newton.task.objective, newton.local, x, fit.sample.products)


def _rescaled(metric: Metric, newton: Newton, fit: Fit) -> Metric:
    """Between measurements, the metric is rescaled to match the total curvature on the working set."""
    if newton.local.structure.quadratic:
        return metric
    now, before = fused_reduce([fit.direction.curvature, newton.diagonal])
    return metric.times(jnp.where((now > 0) & (now / before < jnp.inf), now / before, 1))


def _measure_if(
    due: Any, plan: GradientPlan, newton: Newton, fit: Fit, x: Array, metric: Metric
) -> tuple[Metric, Array]:
    slope = lambda _: newton.task.objective.gradient_given(x, fit.sample.products)
    measure = lambda _: _measure(plan, curvature_at(plan, newton, fit, x))
    if not plan.curvature.brings_gradient:
        return when(due, lambda _: measure(None)[0], metric), slope(None)
    metric, gradient = when(due, measure, (metric, jnp.zeros_like(x)))
    return metric, when(~due, slope, gradient)


def _measure(plan: GradientPlan, curvature: Curvature) -> tuple[Metric, Array]:
    """The metric, and the full gradient."""
    objective, epsilon, free = curvature.objective, curvature.structure.epsilon, curvature.objective.units.free
    diagonal, blocks, flawed, gradient = curvature.diagonal()
    diagonal = jnp.where(jnp.isfinite(diagonal), diagonal, 0)
    net, absorbed = jnp.abs(diagonal), None
    if plan.absorbs_free:
        rows = jnp.nan_to_num(curvature.rows(len(free)), nan=0, posinf=0, neginf=0)
        # The shift is wide, since free entries may be redundant, as the intercepts of a softmax are.
        own, shift = rows[:, free], max(collinear(epsilon) / 16, 1e-12)
        absorbed = jnp.nan_to_num(factor(own, diagonal_of(own) > 0, shift).inverse()) @ rows
        left = jnp.fmax(jnp.abs(diagonal - jnp.sum(rows * absorbed, axis=0)), collinear(epsilon) / 16 * net)
        net = jnp.where(np.isin(np.arange(objective.size), free), net, left)
        blocks = tuple(
            block - jnp.einsum("gaf,gbf->gab", take(rows.T, table), take(absorbed.T, table))
            for block, table in zip(blocks, plan.tables)
        )
    return assemble(diagonal, net, blocks, plan.tables, absorbed=absorbed, flawed=flawed, epsilon=epsilon), gradient
