"""NHTP's choice of a working set, and what replaces a gradient where there is none."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._constraints.sparsity import FIRST, ranked
from ..._kernels import noise
from ..metric import Metric, energy
from ..task import Task
from .full_gradient import GradientPlan

NUDGE_LENGTH = 1e-2  # of a gradient step


@jax.named_scope("selection")
def hard_threshold(
    plan: GradientPlan,
    task: Task,
    metric: Metric,
    x: Array,
    *,
    step: Array,
    size: Array,
    keeps_all: Array | bool = False,
) -> Array:
    """The paper's T: the `size` largest units of `x - step`, where `step` is eta times the gradient.

    The gradient is divided by the metric, and sizes are under Jacobi scaling.
    With `keeps_all`, the units in use stay whatever their size.
    """
    units = task.objective.units
    sizes = energy(plan.tables, metric, units, task.region.bounds, x - step)
    ranks = ranked(sizes)
    return task.sparsity.best(jnp.where(keeps_all & units.used(x), FIRST, ranks), size)


def way_out(task: Task, metric: Metric, level: Array, *, seed: Array | int) -> Array:
    """What replaces the gradient over the metric on a saddle or a kink. It is longest where f is most concave.

    `level` is a size of f.
    """
    size, bounds = task.objective.size, task.region.bounds
    signs = noise.signs(size, seed, metric.scale.dtype)
    if bounds is not None:
        signs = jnp.where(bounds[1] <= 0, -1, jnp.where(bounds[0] >= 0, 1, signs))
    weight = jnp.where(metric.concave, 0.01 + jnp.maximum(-metric.diagonal, 0) / metric.concavity, 1)
    return -signs * weight * jnp.sqrt(jnp.where(level != 0, jnp.abs(level), 1) / metric.scale)
