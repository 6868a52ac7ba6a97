"""NHTP's choice of a working set, and what replaces a gradient where there is none."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._constraints.sparsity import FIRST, ranked
from ..._kernels import noise
from ..full_gradient import GradientPlan
from ..metric import Metric, energy
from ..task import Task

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
    kept: Array | None = None,
) -> Array:
    """The paper's T: the `size` largest units of `x - step`, where `step` is eta times the gradient.

    The gradient is divided by the metric, and sizes are under Jacobi scaling.
    The units that `kept` marks stay whatever their size.
    """
    region = task.region
    if region.rows and kept is not None:  # ignore minimums: the kept units can shift to let an entry reach its own
        region = region.without_minimum(kept.any())
    ranks = ranked(energy(plan.tables, metric, task.objective.units, region, x - step))
    return task.sparsity.best(ranks if kept is None else jnp.where(kept, FIRST, ranks), size)


def way_out(task: Task, metric: Metric, level: Array, *, seed: Array | int) -> Array:
    """A direction to use in place of the scaled gradient on a saddle or a kink. It is longest where f is most concave.

    `level` is a typical magnitude of f, and sets the length.
    """
    signs = noise.signs(task.objective.size, seed, metric.scale.dtype)
    signs = task.region.turned_inwards(signs, jnp.zeros_like(signs))
    weight = jnp.where(metric.concave, 0.01 + jnp.maximum(-metric.diagonal, 0) / metric.concavity, 1)
    return -signs * weight * jnp.sqrt(jnp.where((level != 0) & jnp.isfinite(level), jnp.abs(level), 1) / metric.scale)
