"""The search for a better support. Each step is a round: a walk by pursuit, and then one by swaps."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.stage import Stage
from ..._kernels.control import first_that, pick
from ..._kernels.indexing import select
from ..._kernels.reductions import argmax
from ..moves import falling_eta, tabu_tenure
from ..patience import Patience, Spent, is_large_gain, iterations_left
from ..task import Ending, Handoff, Point
from .forward import drop_cheapest
from .quadratic import Reference, is_flat, reference_at
from .task import PivotTask
from .walks import Visits, walk_by_pursuit, walk_by_swaps

_STALE_MOVES = 15  # a round that ends on a known support adds at most this to `Spent.stale`, however long it is


class Searching(NamedTuple):
    best: Handoff
    smaller: Point | None  # with a target, the best point of the size being searched: one entry below the answer's
    pursued: Array  # the support from which the pursuit goes on
    velocity: Any
    rounds: Any
    spent: Spent
    usual_norm: Any  # the squared norm of the coefficients at the last large gain


@dataclass(frozen=True, kw_only=True)
class PivotSearch(Stage):
    """
    Attributes:
        count: The number of entries.
        pursuits: The number of pursuit moves in a round.
        swaps: The number of swaps in a round.
        etas: The step size of pursuit at the start and at the end of each cycle.
        momentum: The share of the earlier gradients that a step of pursuit keeps.
        longest_tabu: The most moves for which an entry that left stays out.
        most_growth: The factor by which a small gain may increase the norm of the coefficients, or None for no limit.
    """

    sees_f = False
    searches: ClassVar[bool] = True
    count: int
    has_target: bool
    patience: Patience
    pursuits: int
    swaps: int
    most_growth: float | None
    etas: tuple[float, float] = (2.5, 1.5)
    momentum: float = 0.8
    longest_tabu: int = 9

    def init(self, best: Handoff) -> Searching:
        point, dtype = best.point, best.point.z.dtype
        smaller, velocity = point if self.has_target else None, np.zeros(self.count, dtype)
        return Searching(best, smaller, point.chosen, velocity, np.int32(0), Spent.nothing(point.value), dtype.type(0))

    def done(self, best: Handoff) -> Any:
        return best.ending >= Ending.DONE

    def step(self, task: PivotTask, state: Searching) -> Searching:
        q, best, sparsity = task.quadratic, state.best, task.sparsity
        at = reference_at(q, task.fit_of(state.smaller or best.point, best.memory))
        # A large constant in f would round away the differences between supports.
        constant = (
            0 if self.has_target else at.fit.value - jnp.clip(at.fit.value, -at.fit.z @ at.fit.z, at.fit.z @ at.fit.z)
        )
        at = at._replace(fit=at.fit._replace(value=at.fit.value - constant))
        if self.has_target:
            at, size = self._one_smaller(task, at, best.point)
            sparsity = replace(sparsity, s=size)
        usual_norm = jnp.where(state.rounds == 0, at.fit.z @ at.fit.z, state.usual_norm)
        visits, state = self._walk(replace(task, sparsity=sparsity), at, state)

        moves = jnp.clip(iterations_left(task.controls, best), 0, len(visits.values))
        counts = lax.iota(jnp.int32, len(visits.values)) < moves
        if self.most_growth is not None:
            is_modest = jnp.sum(visits.z**2, axis=1) <= self.most_growth**2 * usual_norm
            counts &= is_modest | is_large_gain(visits.values + constant, at.fit.value + constant)
        # The lowest point is fitted afresh, since rank-one updates drift.
        found = at.refit(q, _lowest(visits, counts))
        is_new_best = task.improves(found.fit.value, at.fit.value) & counts.any()
        returned = jnp.equal(*sparsity.fingerprints(found.fit.support, at.fit.support))
        is_milestone = is_new_best & is_large_gain(found.fit.value + constant, at.fit.value + constant)
        usual_norm = jnp.where(is_milestone, found.fit.z @ found.fit.z, usual_norm)
        at = pick(is_new_best, found, at)
        at = at._replace(fit=at.fit._replace(value=at.fit.value + constant))

        is_answer = task.meets_target(at.fit.value) | ~task.meets_target(best.point.value)
        best = pick(is_answer, task.handing_on(best, at.fit), best)._replace(
            tally=best.tally.record_fits(visits.values + constant, visits.residuals, moves),
            ending=jnp.where(is_new_best, Ending.IMPROVED, best.ending),
        )
        spent = self.patience.spend(
            state.spent,
            best,
            work=self.work,
            moves=jnp.minimum(moves, _STALE_MOVES),
            visited=sparsity.fingerprints(visits.supports[-1])[0],
            is_new_best=is_new_best,
            returned=returned,
        )
        is_settled = jnp.where(
            task.meets_target(best.point.value),
            ~task.controls.trims | (sparsity.filled(best.point.chosen) <= 1),
            is_flat(q, at.fit, at.gradient, task.epsilon),
        )
        is_over = is_settled | self.patience.has_run_out(spent, task.controls, best)
        return state._replace(
            best=best._replace(ending=first_that((is_over, Ending.DONE), otherwise=best.ending)),
            smaller=state.smaller and task.point_of(at.fit),
            rounds=state.rounds + 1,
            spent=spent,
            usual_norm=usual_norm,
        )

    def _one_smaller(self, task: PivotTask, at: Reference, answer: Point) -> tuple[Reference, Array]:
        """The incumbent and the size to search. Each time the target is met, both lose one entry."""
        q = task.quadratic
        fit = at.refit(q, at.fit.support).fit
        fit = pick(task.meets_target(fit.value), drop_cheapest(fit, self.count), fit)
        size = jnp.where(task.meets_target(answer.value), task.sparsity.filled(answer.chosen) - 1, task.sparsity.s)
        return reference_at(q, fit), size

    def _walk(self, task: PivotTask, at: Reference, state: Searching) -> tuple[Visits, Searching]:
        """The points that one round visits."""
        q, sparsity = task.quadratic, task.sparsity
        # The pursuit goes on where it was, unless that support is now too large.
        support = jnp.where(sparsity.filled(state.pursued) <= sparsity.s, state.pursued, at.fit.support)
        turns = state.rounds * self.pursuits + lax.iota(jnp.int32, self.pursuits)
        etas = falling_eta(turns, self.etas, q.slope.dtype)
        pursued, support, velocity = walk_by_pursuit(
            q, sparsity, at, support, state.velocity, etas=etas, momentum=self.momentum
        )
        # Swaps from the incumbent itself would retrace an earlier round.
        start = _lowest(pursued, (pursued.values != at.fit.value) | (pursued.values == at.fit.value).all())
        moves = state.rounds * self.swaps + lax.iota(jnp.int32, self.swaps)
        swapped = walk_by_swaps(
            q,
            sparsity,
            at.refit(q, start),
            tenures=tabu_tenure(moves, self.longest_tabu, outside=self.count - sparsity.s),
            incumbent=at.fit.value,
        )
        visits = jax.tree.map(lambda *parts: jnp.concatenate(parts), pursued, swapped)
        return visits, state._replace(pursued=support, velocity=velocity)


def _lowest(visits: Visits, counts: Array) -> Array:
    """The support with the least value among those that count."""
    return select(visits.supports, argmax(jnp.where(counts & jnp.isfinite(visits.values), -visits.values, -jnp.inf)))
