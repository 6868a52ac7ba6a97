"""The finish after pivoting or splitting: checks and refines the stored quadratic's answer on the real f."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._constraints.region import Region
from ..._core.stage import Pass
from ..._core.status import Status
from ..._kernels.control import first_that, pick, repeat_at_most, when
from ..._kernels.indexing import take
from ..._kernels.reductions import fused_reduce
from ..refit.newton import moved, residual_of
from ..start import first_handoff
from ..task import MAYBE_SADDLE, UNDECIDED, Ending, Handoff, Point, Task
from .criteria import STALL_RATIO, STALLED_BLUR, doubt_about, negligible_gain, outlook_at, reported_residual
from .stored_steps import ByFactor, ByIteration, with_free_fitted


class _Refinement(NamedTuple):
    point: Point
    gain: Array  # the fall of f that the step to `point` predicted
    residual: Array
    stationary: Array
    converged: Array  # stationary, with no doubt about the support


@dataclass(frozen=True, kw_only=True)
class Confirm(Pass):
    """Newton steps on f with the stored Hessian, after pivoting or splitting.

    It gives `CONVERGED` only where that Hessian can be trusted, and leaves any other fit to `Polish`.
    """

    steps: ByFactor | ByIteration
    can_swap: bool  # whether the careful finish could choose among near copies

    def step(self, task: Task, best: Handoff) -> Handoff:
        start, newton, metric = with_free_fitted(task, best.point), self.steps.on_support(task, best), task.metric(best)
        curvature = jnp.abs(take(metric.diagonal, slots := task.objective.units.slots(start.chosen)))
        assert task.stored is not None
        has_copies = task.stored.has_copies & self.can_swap

        def refine(turn: Array, state: _Refinement) -> _Refinement:
            """One Newton step. If its gain is below the rounding of f, f is not evaluated again after it."""
            value, slope = task.objective.value_and_gradient(task.expand(state.point))
            z, (norm_squared,) = state.point.z, fused_reduce([curvature * state.point.z**2])
            rounding_of_f = partial(self.steps.rounding_of_f, task, jnp.abs(value), norm_squared)
            rounding_of_z = STALLED_BLUR * task.epsilon**2 * norm_squared
            negligible = jnp.maximum(rounding_of_f(stalled=False), rounding_of_z) / 2
            move, gain, gradient = newton.at(slope, jnp.where(state.stationary, jnp.inf, negligible))
            stalled = gain >= STALL_RATIO * state.gain
            lost_in_f = gain <= rounding_of_f(stalled=stalled)
            lost_in_z = (((gain <= rounding_of_z) & (turn > 0)) | (stalled & newton.is_exact(value, gain))) & ~lost_in_f
            after = value + jnp.where(lost_in_f, fused_reduce([take(slope, slots) * move])[0] / 2, 0)
            point = Point(start.chosen, jnp.where(lost_in_z, z, moved(z, move, task.epsilon)), after, None)
            stationary = lost_in_f | lost_in_z
            outlook, is_exact = outlook_at(task, point, metric, gradient), jnp.asarray(newton.is_exact(value, gain))
            # Only a near copy could replace an entry that stands far above the rounding.
            is_clear = jnp.where(z != 0, curvature * z**2, jnp.inf).min() > task.epsilon * norm_squared
            doubt = doubt_about(
                task, point, norm_squared, outlook, gain=gain, is_clear=is_clear & ~has_copies, is_weak=has_copies
            )
            is_complete = ~task.has_room(point) | (outlook.outside <= negligible_gain(task, point, norm_squared))
            is_complete &= ~doubt.any | is_exact
            following = _Refinement(point, gain, residual_of(gain, norm_squared), stationary, stationary & is_complete)
            return pick(state.stationary, state, following)

        unknown = jnp.asarray(False)
        first = _Refinement(start, jnp.full_like(best.residual, jnp.inf), best.residual, unknown, unknown)
        unfinished = (lambda turn, state: ~state.stationary) if self.steps.stops_early else None
        point, _, residual, _, converged = repeat_at_most(
            self.steps.most_evaluations, refine, first, unfinished=unfinished
        )
        is_finite = jnp.isfinite(point.value)
        converged &= (newton.is_trusted | newton.is_exact(point.value, 0)) & is_finite
        point = pick(converged | (newton.descends & is_finite), point, start)
        must_compare = (task.x0 != 0).any() | ~_may_move(task, best)
        if self.steps.completes_a_refit:
            best = best._replace(tally=best.tally.revise(fun=point.value, residual=residual, step_size=1))
        return best._replace(
            point=point._replace(chosen=task.used(point)),
            start_value=jnp.where(must_compare, jnp.nan, jnp.inf).astype(point.value.dtype),
            status=first_that((~converged, UNDECIDED), (newton.is_convex, Status.CONVERGED), otherwise=MAYBE_SADDLE),
            residual=reported_residual(task, residual),
            memory=None,
        )


def _may_move(task: Task, best: Handoff) -> Array:
    return (task.controls.max_iter > 0) & (best.ending != Ending.NONFINITE)


@dataclass(frozen=True, kw_only=True)
class CompareWithStart(Pass):
    """Evaluates f at the projected `x0`, since pivoting and splitting never do.

    `Polish` starts there if that point is lower than their answer, if `max_iter` is 0, or if the data is not finite.
    """

    def done(self, best: Handoff) -> Any:
        return best.start_value > -jnp.inf  # `Confirm` sets NaN where x0 must be evaluated

    def step(self, task: Task, best: Handoff) -> Handoff:
        def compare(best: Handoff) -> Handoff:
            start, found = first_handoff(task.x0, task.sparsity, region=Region(), history=None).point, best.point
            before, after = (task.objective.value(task.expand(point)) for point in (start, found))
            rose = ~(after <= before) & ~task.meets_target(found._replace(value=after))
            is_polished = (best.status != UNDECIDED) & jnp.equal(
                *task.sparsity.fingerprints(start.chosen, found.chosen)
            )
            goes_back = (rose & ~is_polished) | ~_may_move(task, best)
            return best._replace(
                point=pick(goes_back, start, found._replace(value=jnp.where(rose, before, after))),
                start_value=jnp.where(before > -jnp.inf, before, jnp.inf),
                status=jnp.where(goes_back, UNDECIDED, best.status),
            )

        return when(~self.done(best), compare, best)
