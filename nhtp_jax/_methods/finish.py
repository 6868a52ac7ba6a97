"""The last stage: Newton steps on the best support, and then the one check that decides the status."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._api.result import Status
from .._constraints.bounds import projected
from .._kernels.control import first_that, pick, when
from .._kernels.indexing import take
from .._kernels.reductions import fused_reduce
from .._objective.structure import Structure
from .newton.full_gradient import GradientPlan, fits_exactly, full_gradient
from .newton.refit.newton import Fit, Newton, first_fit
from .newton.refit.plan import RefitPlan
from .task import Ending, Handoff, Solution, Task

MOST_TRIALS = 400
_PROGRESS = 0.25  # a step that leaves more than this share of the gain, and does not lower f, made none
UNDECIDED, NEEDS_CARE = np.int32(-1), np.int32(-2)  # in place of a status


class FinishPlan(NamedTuple):
    refit: RefitPlan
    gradient: GradientPlan
    structure: Structure
    equalities: int


class Finishing(NamedTuple):
    best: Handoff
    fit: Fit
    last_gain: Array  # at the point before the last step
    trials: Any
    stalled: Any
    status: Any  # which stands unless the check finds the point stationary


class Finish:
    """Only a `careful` finish resolves a badly conditioned Hessian. The other, which is far quicker to compile, stops
    with `NEEDS_CARE` when it meets one.
    """

    def __init__(self, plan: FinishPlan, task: Task, *, careful: bool) -> None:
        self.plan, self.task, self.careful = plan, task, careful
        self.default_tol = task.epsilon**0.6  # a little over half the digits: 7e-5 in float32, and 4e-10 in float64

    @staticmethod
    def begin(plan: FinishPlan, best: Handoff) -> Finishing:
        fit, scalar = first_fit(plan.structure, best.point.z, equalities=plan.equalities), best.point.z.dtype.type
        fit = fit._replace(direction=fit.direction._replace(weak=np.False_))
        return Finishing(best, fit, scalar(np.inf), np.int32(0), np.False_, UNDECIDED)

    def running(self, state: Finishing) -> Array:
        return state.status == UNDECIDED

    def step(self, state: Finishing) -> Finishing:
        task, best, epsilon, tol = self.task, state.best, self.task.epsilon, self.task.controls.tol
        newton = Newton(self.plan.refit, task, task.metric(best.metric), best.point.chosen, best.blocks)
        fit, trial = newton.try_step(state.fit)  # the first trial has length 0, and only evaluates z
        exact = fits_exactly(newton, fit)
        direction, due = (
            lambda fit: newton.find_direction(fit, exact=True, careful=self.careful),
            trial.arrived & ~exact,
        )
        fit = when(due, direction, fit) if self.plan.refit.is_costly else pick(due, direction(fit), fit)
        fit = fit._replace(direction=fit.direction._replace(gain=jnp.where(exact, 0, fit.direction.gain)))
        point, value, gain = newton.point(fit), fit.sample.value, fit.direction.gain
        residual = newton.residual(fit, gain)
        tally = best.tally.record(trial.moved, fun=value, residual=residual, step_size=fit.last_length)

        lower = value < best.point.value - 4 * epsilon * jnp.abs(value)
        # A short step may only have landed on a bound, and so says nothing unless little was to be gained.
        telling = (fit.last_length > 1e-3) | (gain <= self.default_tol * jnp.abs(value))
        in_vain = trial.moved & ~lower & (gain >= _PROGRESS * state.last_gain) & (gain < jnp.inf) & telling
        stalled = (trial.stuck & ~trial.arrived) | in_vain | exact
        polished = (gain <= (4 * epsilon) ** 2 * jnp.abs(value)) | ((residual <= tol) & (gain <= tol * jnp.abs(value)))
        # Even with no iteration left, the gain must be known before the status is.
        out_of_steps = ((tally.iterations >= task.controls.max_iter) & (gain < jnp.inf)) | (state.trials >= MOST_TRIALS)
        nonfinite = (best.ending == Ending.NONFINITE) | ~jnp.isfinite(value)
        # `end` turns STALLED and MAX_ITER into CONVERGED if the point is stationary.
        status = first_that(
            [nonfinite, ~point.feasible, fit.direction.weak & (not self.careful), stalled | polished, out_of_steps],
            [Status.NONFINITE, Status.INFEASIBLE, NEEDS_CARE, Status.STALLED, Status.MAX_ITER],
            otherwise=UNDECIDED,
        )
        return Finishing(
            best=best._replace(point=point, blocks=newton.blocks, tally=tally),
            fit=fit,
            last_gain=jnp.where(gain < jnp.inf, gain, state.last_gain),
            trials=state.trials + 1,
            stalled=stalled,
            status=status,
        )

    def end(self, state: Finishing) -> Solution:
        """The check, and the answer."""
        task, best, fit, point, tol = self.task, state.best, state.fit, state.best.point, self.task.controls.tol
        metric, units, used = task.metric(best.metric), task.objective.units, task.used(point)
        newton, slots = Newton(self.plan.refit, task, metric, point.chosen, None), units.slots(used)
        failed = (state.status == Status.NONFINITE) | (state.status == Status.INFEASIBLE)
        converged = ~failed & self._is_stationary(newton, fit, stalled=state.stalled)
        has_room = (task.filled(point) < task.controls.s) & ~task.meets_target(point)
        converged = when(converged & has_room, lambda _: self._none_can_join(newton, fit, best), converged)

        capped = ~failed & (best.tally.iterations >= task.controls.max_iter)
        status = first_that([converged, capped], [Status.CONVERGED, Status.MAX_ITER], otherwise=state.status)
        residual = newton.residual(fit, fit.direction.gain)
        only_rounding = converged & (residual > jnp.where(tol < 0, self.default_tol, tol))
        residual = jnp.where(status == Status.NONFINITE, jnp.nan, jnp.where(only_rounding, 0, residual))
        # Polishing a minimiser can raise f by rounding; and f on a support cannot see NaN in other columns.
        rose = (point.value > best.start_value) & (task.region.constraint is None) & ~task.meets_target(point)
        value = jnp.where(metric.data_is_finite, jnp.where(rose, best.start_value, point.value), jnp.nan)
        z = point.z if units.equal else take(task.expand(point), slots)
        return Solution(used, z, value, take(metric.scale, slots, 1), status, residual, best.tally)

    def _is_stationary(self, newton: Newton, fit: Fit, *, stalled: Array) -> Array:
        """Whether a Newton step on the support could gain no more than rounding explains, or than `tol` allows.

        Cancelling or runaway coefficients make z long, so its length excuses nothing by itself.
        """
        (z, value, _, products, _), gain = fit.sample, fit.direction.gain
        epsilon, tol = self.task.epsilon, self.task.controls.tol
        level, residual = jnp.abs(value), newton.residual(fit, gain)
        within_tol = (residual <= tol) & (gain <= tol * level)
        lost_in_f = gain <= jnp.where(stalled | (residual <= self.default_tol), self.default_tol, 2 * epsilon) * level
        # An exact fit is known only as well as z is. That blur must be far below f's own range, seen by halving z.
        blur, halved = epsilon**2 * fit.norm_squared, newton.local.outer(z / 2, [y / 2 for y in products])
        lost_in_z = (gain <= jnp.where(stalled, 32, 1) * blur) & (blur <= 1e-3 * jnp.abs(halved - value))
        # Where f falls along a line for ever, any gain is soon lost in f itself.
        falls = jnp.abs(newton.slope(fit) * z)
        fall, straight_fall = fused_reduce([falls, jnp.where(fit.direction.curvature == 0, falls, 0)])
        reach = level + fit.norm_squared
        levels_off = (fall <= 1e-2 * reach) & (straight_fall <= self.default_tol * reach)
        return levels_off & (within_tol | lost_in_f | lost_in_z)

    def _none_can_join(self, newton: Newton, fit: Fit, best: Handoff) -> Array:
        """The same for each unit that there is room for."""
        task, point, bounds = self.task, newton.point(fit), self.task.region.bounds
        full = full_gradient(self.plan.gradient, newton, fit, best.metric, measures=False)
        metric = task.metric(full.metric)  # rescaled to this point, since the search may have measured it far away
        gains = task.objective.units.total(projected(full.gradient, full.x, bounds) ** 2 / metric.scale) / 2
        (most,) = fused_reduce(peaks=[jnp.where(task.sparsity.may_join(task.used(point)), gains, 0)])
        share = jnp.maximum(self.default_tol, task.controls.tol)
        allowed = share * jnp.abs(point.value) + (64 * task.epsilon) ** 2 * fit.norm_squared
        # A plain quadratic that is concave anywhere has no minimum.
        return (most <= allowed) & ~full.undefined & ~(metric.concave & self.plan.refit.is_plain)
