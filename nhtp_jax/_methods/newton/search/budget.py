"""When the search ends. Its course never depends on `effort`, which only says when to stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._kernels.indexing import take
from ...task import Ending, Handoff, Task
from .plan import EXTENSION, SearchPlan

_RETURNS = 8  # at effort 1, finding the best support again so often ends the search
_REMEMBERED, _STALE = 256, 150  # supports; and so many known ones in a row mean that nothing new is left
_AFTER_ANY_GAIN = 0.25  # of the budget, so that a search does not end before it has looked around its best point
_WARM_SHARE = 0.25  # of the budget, for a start that nothing has improved yet


class Budget(NamedTuple):
    work: Any
    renewed: Any  # the work at the last gain that renewed the budget
    last_gain: Any  # the work at the last gain of any size
    milestone: Any  # the best value at the last renewal
    returns: Any  # to the best support, since it was found
    seen: Any  # fingerprints of supports
    stale: Any  # the number of known supports since the last new one


def unspent(value: Array) -> Budget:
    zero = value.dtype.type(0)
    return Budget(zero, zero, zero, value, np.int32(0), np.zeros(_REMEMBERED, np.uint32), np.int32(0))


def spend(
    plan: SearchPlan,
    budget: Budget,
    best: Handoff,
    *,
    work: Array,
    fingerprint: Array,
    is_new_best: Array,
    returned: Array,
) -> Budget:
    """Books one step, which led to `best`."""
    value, work = best.point.value, budget.work + work
    scale = jnp.minimum(jnp.abs(best.start_value - value), jnp.abs(value))
    renews = is_new_best & ~(jnp.abs(budget.milestone - value) <= plan.progress * scale)
    slot = (fingerprint & (_REMEMBERED - 1)).astype(jnp.int32)
    known = take(budget.seen, slot) == fingerprint
    return Budget(
        work=work,
        renewed=jnp.where(renews, work, budget.renewed),
        last_gain=jnp.where(is_new_best, work, budget.last_gain),
        milestone=jnp.where(renews, value, budget.milestone),
        returns=jnp.where(is_new_best, 0, budget.returns + returned),
        seen=jnp.where(np.arange(_REMEMBERED, dtype=np.int32) == slot, fingerprint, budget.seen),
        stale=jnp.where(known, budget.stale + 1, 0),
    )


def is_spent(plan: SearchPlan, budget: Budget, task: Task, best: Handoff) -> Array:
    controls = task.controls
    effort = controls.effort * jnp.where(best.ending == Ending.UNCHANGED, _WARM_SHARE, 1)
    allowance = effort * controls.share * plan.budget
    held_back = jnp.minimum(8, controls.max_iter >> 2)  # for the finish
    deadline = jnp.maximum(budget.renewed + allowance, budget.last_gain + _AFTER_ANY_GAIN * allowance)
    out_of_work = budget.work >= jnp.minimum(deadline, EXTENSION * allowance)
    nothing_new = (budget.returns >= _RETURNS * effort) | (budget.stale >= _STALE)
    return out_of_work | nothing_new | (best.tally.iterations >= controls.max_iter - held_back)
