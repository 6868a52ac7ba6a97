"""When a search stops. `effort` decides only that, and never which moves the search takes."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.indexing import diagonal_blocks, take
from .._kernels.linear import factor
from .._kernels.reductions import diagonal_of
from .task import Controls, Ending, Handoff

EXTENSION = 8  # even a search that keeps gaining stops after this multiple of `Patience.work`
PROGRESS, PROGRESS_IN_BATCH = 1e-3, 3e-2
_RETURNS = 8  # at effort 1, the search stops after returning to the best support this many times
# The number of fingerprints that are kept, and the number of moves in a row among known supports that ends a search.
_REMEMBERED, _STALE = 256, 150
_AFTER_ANY_GAIN = 0.25  # the share of the patience that follows any gain, to explore around the new best point
_WARM_SHARE = 0.25  # the share of the patience that a search gets while it has not improved on its start
_WORTH_GROWTH = 0.25  # the share of abs(f) that a gain must reach to justify much larger coefficients
_DEPENDENT = 1e-4  # an eigenvalue below this, under Jacobi scaling, does not count towards the rank


class Spent(NamedTuple):
    work: Any
    renewed: Any  # the work at the last gain that renewed the patience
    last_gain: Any  # the work at the last gain of any size
    milestone: Any  # f at the best point, as of the last renewal
    returns: Any  # how often the search has come back to the best support since finding it
    seen: Any  # fingerprints of supports
    stale: Any  # the number of moves since the last new support

    @staticmethod
    def nothing(value: Array) -> "Spent":
        zero = value.dtype.type(0)
        return Spent(zero, zero, zero, value, np.int32(0), np.zeros(_REMEMBERED, np.uint32), np.int32(0))

    def has_seen(self, fingerprints: Array) -> Array:
        return take(self.seen, _slot(fingerprints)) == fingerprints


def _slot(fingerprints: Array) -> Array:
    return (fingerprints & (_REMEMBERED - 1)).astype(jnp.int32)


@dataclass(frozen=True)
class Patience:
    """At effort 1, a search stops after this much `work` without progress.

    Progress is a fall of f by more than `progress * min(abs(f), the fall since the start)`. Near the limit of
    recovery, an item of a batch gets the `longest` work instead, which is that of a single solve.
    """

    work: float
    progress: float
    longest: float

    def spend(
        self, spent: Spent, best: Handoff, *, work: Any, moves: Any, visited: Array, is_new_best: Array, returned: Any
    ) -> Spent:
        """Adds the `work` of some `moves`, which ended on the support with the fingerprint `visited`."""
        value, work = best.point.merit, spent.work + work
        scale = jnp.minimum(jnp.abs(best.start_value - value), jnp.abs(value))
        renews = is_new_best & ~(jnp.abs(spent.milestone - value) <= self.progress * scale)
        slot = _slot(visited)
        return Spent(
            work=work,
            renewed=jnp.where(renews, work, spent.renewed),
            last_gain=jnp.where(is_new_best, work, spent.last_gain),
            milestone=jnp.where(renews, value, spent.milestone),
            returns=jnp.where(is_new_best, 0, spent.returns + returned),
            seen=jnp.where(np.arange(_REMEMBERED, dtype=np.int32) == slot, visited, spent.seen),
            stale=jnp.where(take(spent.seen, slot) == visited, spent.stale + moves, 0),
        )

    def has_run_out(self, spent: Spent, controls: Controls, best: Handoff) -> Array:
        effort = controls.effort * jnp.where(best.ending == Ending.UNCHANGED, _WARM_SHARE, 1)
        if best.point.violation is not None:  # a feasible point is sought at any effort
            effort = jnp.where(best.point.feasible, effort, jnp.maximum(controls.effort, 1))
        allowed = (
            effort
            * controls.share
            * (self.work if controls.is_hard is None else jnp.where(controls.is_hard, self.longest, self.work))
        )
        deadline = jnp.maximum(spent.renewed + allowed, spent.last_gain + _AFTER_ANY_GAIN * allowed)
        out_of_work = spent.work >= jnp.minimum(deadline, EXTENSION * allowed)
        nothing_new = (spent.returns >= _RETURNS * effort) | (spent.stale >= _STALE)
        return out_of_work | nothing_new | (iterations_left(controls, best) <= 0)


def affordable_steps(count: int, work: float, *, on_cpu: float) -> float:
    """`count`, or as many steps of this `work` as take the time of `count` steps on a CPU, if those are fewer.

    A GPU takes far longer than a CPU over a step of a small problem, since it must launch each kernel.
    """
    return count * min(1, on_cpu / work)


def iterations_left(controls: Controls, best: Handoff) -> Array:
    """How many iterations the search may still take. A few of `max_iter` are reserved for the finish."""
    return controls.max_iter - jnp.minimum(8, controls.max_iter >> 2) - best.tally.iterations


def is_large_gain(new: Array, old: Array) -> Array:
    """Whether a fall of f from `old` justifies much larger coefficients."""
    return ~(old - new < _WORTH_GROWTH * jnp.abs(old))


def is_near_the_limit(hessian: Array, s: int) -> Array:
    """Whether a signal with `s` entries is hard to recover, so that a short search would miss most exact fits.

    That begins where the rank is below about `s * log(n / s)`, or `2 s`, which shows in a sample of so many columns.
    """
    size = min(len(hessian), round(s * max(1.2 * math.log(len(hessian) / s), 2.2)))
    block = diagonal_blocks(hessian, np.random.default_rng(0).permutation(len(hessian))[None, :size].astype(np.int32))[
        0
    ]
    root = factor(block, diagonal_of(block) > 0, _DEPENDENT).root()
    dependent = _DEPENDENT * jnp.sum(root**2 * diagonal_of(block)[None, :])
    return (dependent > size / 12) & (size - dependent > s)
