"""The greedy stages of pivoting: forward selection, NHTP's steps, and backward elimination."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._constraints.region import Region
from ..._core.stage import Pass
from ..._kernels.control import first_that, pick, repeat_at_most, when
from ..._kernels.reductions import fused_reduce
from ..finish.stored_steps import with_free_fitted
from ..start import first_handoff
from ..stored_hessian import rounded_up
from ..task import Ending, Handoff, Tally, Task
from .forward import drop_cheapest, select_forwards
from .quadratic import PivotFit, Reference, is_flat, reference_at, residual
from .task import PivotTask
from .walks import threshold


@dataclass(frozen=True, kw_only=True)
class ForwardSelection(Pass):
    """Grows the support of `x0` up to `s`, one entry at a time.

    Attributes:
        damping: What is added to each pivot when entries are ranked. Without it, a column that is nearly collinear
            with the chosen ones can win by fitting noise, with huge coefficients that cancel.
        stops_early: Whether loops end as soon as they can, which suits a CPU.
    """

    sees_f = False
    stops_early: bool
    damping: float = 0.1

    def workload(self, task: PivotTask, best: None) -> Any:
        return None if task.target is None else task.quadratic.value - task.target

    def step(self, task: PivotTask, best: None) -> Handoff:
        q, sparsity = task.quadratic, task.sparsity
        first = first_handoff(task.x0, sparsity, region=Region(), history=task.controls.history)
        given, may_move = first.point.chosen, task.controls.max_iter > 0
        fit, gradient = select_forwards(
            q, sparsity, given, target=task.target, damping=self.damping, stops_early=self.stops_early
        )
        has_grown = sparsity.filled(fit.support) > sparsity.filled(given)
        tally = _recorded(first.tally, Reference(fit, gradient), counts=may_move)
        is_finite = task.is_finite & jnp.isfinite(fit.value) & (first.ending != Ending.NONFINITE)
        ending = _ending(task, Reference(fit, gradient), tally, has_improved=has_grown)
        if sparsity.limits is None:  # if no entry is worth a spare place, none is worth a swap
            has_room = (sparsity.filled(fit.support) < sparsity.s) & ~task.meets_target(fit.value)
            ending = jnp.where(has_room, Ending.DONE, ending)
        return task.handing_on(first, fit)._replace(
            tally=tally, start_value=q.value, ending=jnp.where(is_finite, ending, Ending.NONFINITE)
        )


class _Thresholding(NamedTuple):
    at: Reference
    tally: Tally
    ending: Array


@dataclass(frozen=True, kw_only=True)
class HardThresholding(Pass):
    """NHTP's iteration: the exact fit on the `s` largest entries of `x - gradient`, for as long as that gains."""

    sees_f = False
    stops_early: bool
    most_steps: int = 4

    def workload(self, task: PivotTask, best: Handoff) -> Any:
        return best.ending == Ending.RUNNING

    def step(self, task: PivotTask, best: Handoff) -> Handoff:
        # The host does not skip this stage, or a later call with other data could pause to compile it.
        return when(best.ending == Ending.RUNNING, lambda best: self._iterate(task, best), best)

    def _iterate(self, task: PivotTask, best: Handoff) -> Handoff:
        q = task.quadratic

        def nhtp_step(turn: Array, state: _Thresholding) -> _Thresholding:
            (support, z, value, _), gradient = state.at
            new = state.at.refit(q, threshold(q, task.sparsity, support, z, gradient))
            gains = task.improves(new.fit.value, value)
            at, tally = pick(gains, new, state.at), _recorded(state.tally, new, counts=True)
            is_last = ~gains | (turn == self.most_steps - 1)
            following = _Thresholding(at, tally, _ending(task, at, tally, has_improved=True, may_go_on=~is_last))
            return pick(state.ending == Ending.RUNNING, following, state)

        first = _Thresholding(reference_at(q, task.fit_of(best.point, best.memory)), best.tally, best.ending)
        unfinished = (lambda turn, state: state.ending == Ending.RUNNING) if self.stops_early else None
        at, tally, ending = repeat_at_most(self.most_steps, nhtp_step, first, unfinished=unfinished)
        return task.handing_on(best, at.fit)._replace(tally=tally, ending=ending)


def _recorded(tally: Tally, at: Reference, *, counts: Any) -> Tally:
    support, z, value, _ = at.fit
    return tally.record(counts, fun=value, residual=residual(support, z, at.gradient), step_size=jnp.ones_like(value))


def _ending(task: PivotTask, at: Reference, tally: Tally, *, has_improved: Any, may_go_on: Any = True) -> Array:
    """`RUNNING` if hard thresholding would change the support."""
    controls, fit = task.controls, at.fit
    (steepest,) = fused_reduce(peaks=[jnp.abs(at.gradient)])
    (outranked,) = fused_reduce([(fit.support < len(at.gradient)) & (jnp.abs(fit.z) < steepest)])
    is_over = is_flat(task.quadratic, fit, at.gradient, task.epsilon) | (tally.iterations >= controls.max_iter)
    return first_that(
        (is_over | (controls.s == 0), Ending.DONE),
        ((outranked > 0) & ~task.meets_target(fit.value) & may_go_on, Ending.RUNNING),
        (controls.effort == 0, Ending.DONE),
        (has_improved, Ending.IMPROVED),
        otherwise=Ending.UNCHANGED,
    )


@dataclass(frozen=True, kw_only=True)
class Evaluate(Pass):
    """Replaces pivoting's value by that of f. Near an exact fit, the former is too coarse to compare with a target."""

    def step(self, task: Task, best: Handoff) -> Handoff:
        value = task.objective.value(task.expand(with_free_fitted(task, best.point)))
        return best._replace(point=best.point._replace(value=rounded_up(value)))


@dataclass(frozen=True, kw_only=True)
class BackwardElimination(Pass):
    """Drops entries for as long as `target` stays met."""

    sees_f = False

    def step(self, task: PivotTask, best: Handoff) -> Handoff:
        controls, count = task.controls, task.sparsity.units.count
        is_sound = (best.ending != Ending.NONFINITE) & task.meets_target(best.point.value)

        def drop(turn: Array, state: tuple[PivotFit, Array]) -> tuple[PivotFit, Array]:
            smaller = drop_cheapest(state[0], count)
            goes_on = state[1] & task.meets_target(smaller.value)
            return pick(goes_on, smaller, state[0]), goes_on

        first = task.fit_of(best.point, best.memory), is_sound
        fit, _ = repeat_at_most(task.sparsity.places, drop, first, unfinished=lambda turn, state: state[1])
        searches_on = controls.trims & (controls.effort > 0) & (task.sparsity.filled(fit.support) > 1)
        ending = first_that((~is_sound, best.ending), (searches_on, Ending.IMPROVED), otherwise=Ending.DONE)
        return task.handing_on(best, fit)._replace(ending=ending)
