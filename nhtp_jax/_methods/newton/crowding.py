"""Near copies among the units that the gradient favours, such as the pixels under one blurred spot.

Hard thresholding takes all of them, though the best one alone explains as much. Each unit is represented by its own
Newton step, so that groups and complex entries are compared in the same way as single entries.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._constraints.region import Region
from ..._constraints.sparsity import ranked, top
from ..._kernels.indexing import take
from ..._kernels.noise import signs
from ..._kernels.reductions import fused_reduce
from ..._objective.cost import Cost
from ..._objective.linearised import Linearised
from ..._objective.probes import chunk_for
from ..full_gradient import GradientPlan
from ..metric import Metric, energy
from ..refit.newton import Fit, Newton
from ..task import Task

COMPARED = 64  # the number of units that are compared with the best one
PROBES = 64
_NEAR = 0.5  # the least squared cosine, in the Hessian's inner product, between the steps of near copies
_COPIES = 2  # a problem is crowded if the best unit has this many near copies with at least half its gain
_NEAR_IN_PROBES = 0.6  # the least cosine of near copies as estimated by `PROBES` probes: five times their noise
# A unit joins only if it has this share of the best gain, since a lower peak may be a side lobe of a higher one.
_LEAST_SHARE = 0.25


def _gains(plan: GradientPlan, task: Task, metric: Metric, x: Array, steps: Array) -> Array:
    units = task.objective.units
    return jnp.where(units.used(x), 0, energy(plan.tables, metric, units, Region(), steps))


def is_crowded(plan: GradientPlan, newton: Newton, fit: Fit, metric: Metric, steps: Array) -> Array:
    """Tests on a few columns whether the best unit to add has near copies. `steps` is the scaled gradient."""
    task, objective, units = newton.task, newton.task.objective, newton.task.objective.units
    x = objective.expand(newton.local.slots, fit.sample.z)
    if not (plan.curvature.exact or plan.tables):  # among near copies, an estimate of the metric is mostly noise
        steps, metric = steps * metric.scale, metric._replace(scale=jnp.ones_like(x))
        steps /= jnp.abs(steps).max()
    gains = _gains(plan, task, metric, x, steps)
    favoured = top(ranked(gains), min(COMPARED, units.count), COMPARED)
    is_best = units.coordinates(lax.iota(jnp.int32, units.count) == favoured[0])
    move = task.with_free_refitted(metric, jnp.where(is_best, steps, 0))

    local = objective.restrict(favoured)
    image, pull = jax.vjp(local.products, take(move, local.slots))
    direct, slopes = Linearised(objective.outer, x, fit.sample.products).change(move, image)
    overlaps = units.total(steps * (direct + objective.expand(local.slots, pull(slopes)[0])))
    overlaps, gains = overlaps / take(overlaps, favoured[0]), gains / take(gains, favoured[0])
    return fused_reduce([(overlaps**2 >= _NEAR * gains) & (gains >= 0.5)])[0] > _COPIES


def _candidate_count(places: int, count: int) -> int:
    """The number of units that `peaks_only` compares."""
    return min(count, int(np.clip(8 * places, 256, 2048)))


def peaks_footprint(cost: Cost) -> int:
    """About how many numbers `peaks_only` holds: three arrays for each probe in a chunk, and the sketch."""
    count = _candidate_count(cost.structure.places, cost.structure.units.count)
    return 3 * _probes_together(cost) * _probe_entries(cost) + 4 * PROBES * count


def _probe_entries(cost: Cost) -> int:
    return max(cost.largest_value, cost.structure.layout.size)


def _probes_together(cost: Cost) -> int:
    """Probes that are taken together share a pass over f's matrices. Without a matrix there is nothing to share."""
    return chunk_for(_probe_entries(cost), PROBES) if cost.structure.products else 1


def peaks_only(plan: GradientPlan, task: Task, metric: Metric, x: Array, steps: Array) -> Array:
    """Sets `steps` to zero, except on the units in use and on the favoured ones that have no better near copy."""
    objective, units = task.objective, task.objective.units
    gains, count = _gains(plan, task, metric, x, steps), _candidate_count(task.sparsity.places, units.count)
    favoured = top(ranked(jnp.where(gains >= _LEAST_SHARE * gains.max(), gains, 0)), count, count)
    around = Linearised(objective.outer, x, objective.full_products(x))

    def probe(seed: Array) -> Array:
        move = task.with_free_refitted(metric, signs(len(x), seed, x.dtype) * lax.rsqrt(metric.scale))
        image = objective.pull_back(around.change(move, objective.full_products(move)))
        return take(units.total(steps * image), favoured)

    sketch = lax.map(probe, np.arange(PROBES, dtype=np.int32), batch_size=_probes_together(plan.curvature.cost))
    sketch /= jnp.abs(sketch).max(axis=0)
    sketch = (sketch / jnp.linalg.norm(sketch, axis=0)).astype(jnp.float32)
    ranks = lax.iota(jnp.int32, count)
    has_better_copy = lambda unit: ((jnp.abs(unit[0] @ sketch) > _NEAR_IN_PROBES) & (ranks < unit[1])).any()
    is_copy = lax.map(has_better_copy, (sketch.T, ranks), batch_size=chunk_for(4 * count, count))
    peaks = task.sparsity.members(jnp.where(is_copy, units.count, favoured))
    return jnp.where(units.coordinates(peaks | units.used(x)), steps, 0)
