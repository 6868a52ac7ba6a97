"""The last stage: Newton steps on the best support, and then the one check that decides the status."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._api.result import Status
from .._constraints.bounds import projected
from .._kernels.control import first_that, when
from .._kernels.folds import fold
from .._objective.structure import Structure
from .refit.newton import Fit, Newton, first_fit
from .refit.plan import RefitPlan
from .survey import SurveyPlan, fits_exactly, survey
from .task import NONFINITE, Handoff, Solution, Task

MOST_TRIPS = 400
_PROGRESS = 0.25  # a step that leaves more than this share of the gain, and does not lower f, made none
_RUNNING = np.int32(-1)


class FinishPlan(NamedTuple):
    refit: RefitPlan
    survey: SurveyPlan
    structure: Structure
    equalities: int


class Finishing(NamedTuple):
    best: Handoff
    fit: Fit
    last_gain: Array  # at the point before the last step
    trips: Array
    status: Array
    residual: Array


def default_tolerance(epsilon: float) -> float:
    return epsilon**0.6


class Finish:
    def __init__(self, plan: FinishPlan, task: Task) -> None:
        self.plan, self.task = plan, task

    def _newton(self, best: Handoff) -> Newton:
        return Newton(self.plan.refit, self.task, self.task.metric(best.metric), best.point.chosen, best.blocks)

    @staticmethod
    def begin(plan: FinishPlan, best: Handoff) -> Finishing:
        fit, scalar = first_fit(plan.structure, best.point.z, equalities=plan.equalities), best.point.z.dtype.type
        return Finishing(best, fit, scalar(np.inf), np.int32(0), _RUNNING, scalar(1))

    def running(self, state: Finishing) -> Array:
        return state.status == _RUNNING

    def step(self, state: Finishing) -> Finishing:
        task, best, epsilon = self.task, state.best, self.task.epsilon
        newton, nonfinite = self._newton(best), best.ending == NONFINITE
        fit, trial = newton.try_step(state.fit)
        exact = fits_exactly(newton, fit, tightly=True)
        fit = when(trial.arrived & ~exact, lambda fit: newton.take_aim(fit, tight=True, careful=True), fit)
        value, gain = fit.sample.value, jnp.where(exact, 0, fit.aim.gain)
        residual = newton.residual(fit, gain)
        tally = best.tally.record(trial.moved, fun=value, residual=residual, step_size=fit.last_length)

        lower = value < best.point.value - 4 * epsilon * jnp.abs(value)
        in_vain = trial.moved & ~lower & (gain >= _PROGRESS * state.last_gain) & (gain < jnp.inf)
        stalled = (trial.stuck & ~trial.arrived) | in_vain | exact
        polished = gain <= (4 * epsilon) ** 2 * jnp.abs(value)
        within_tol = (residual <= task.controls.tol) & (gain <= task.controls.tol * jnp.abs(value))
        # Even with no iteration left, the gain must be known before the status is.
        out_of_steps = ((tally.iterations >= task.controls.max_iter) & (gain < jnp.inf)) | (state.trips >= MOST_TRIPS)
        point = newton.point(fit)
        undefined = ~jnp.isfinite(value + fold([fit.sample.gradient * 0])[0])
        ends = stalled | polished | within_tol | out_of_steps | nonfinite | undefined | ~point.feasible

        check = lambda _: self._is_stationary(newton, fit, gain, best, stalled=stalled, within_tol=within_tol)
        stationary = when(ends, check, jnp.asarray(False))
        status = first_that(
            [~ends, nonfinite, ~point.feasible, stationary, out_of_steps & ~stalled],
            [_RUNNING, Status.NONFINITE, Status.INFEASIBLE, Status.CONVERGED, Status.MAX_ITER],
            otherwise=Status.STALLED,
        )
        tolerance = jnp.where(task.controls.tol < 0, default_tolerance(epsilon), task.controls.tol)
        residual = jnp.where(nonfinite, jnp.nan, jnp.where(stationary & (residual > tolerance), 0, residual))
        return Finishing(
            best=best._replace(point=point, blocks=newton.blocks, tally=tally),
            fit=fit,
            last_gain=jnp.where(gain < jnp.inf, gain, state.last_gain),
            trips=state.trips + 1,
            status=status.astype(jnp.int32),
            residual=residual,
        )

    def _is_stationary(
        self, newton: Newton, fit: Fit, gain: Array, best: Handoff, *, stalled: Array, within_tol: Array
    ) -> Array:
        """Whether a Newton step could gain no more than rounding explains, on the support and by any unit that may join.

        Cancelling or runaway coefficients make z long, so its length excuses nothing by itself.
        """
        task, (z, value, *_), epsilon = self.task, fit.sample, self.task.epsilon
        level, size, tolerance = jnp.abs(value), newton.size(fit), default_tolerance(epsilon)
        # Where f falls along a line for ever, any gain is soon lost in f itself.
        levels_off = fold([jnp.abs(newton.slope(fit) * z)])[0] <= 1e-2 * (level + size**2)
        small = stalled | (newton.residual(fit, gain) <= tolerance)
        lost_in_f = gain <= jnp.where(small, tolerance, 2 * epsilon) * level
        # An exact fit is known only as well as z is. That must be far better than f's own range, seen by halving z.
        blur = (epsilon * size) ** 2
        lost_in_z = (gain <= 32 * blur) & (blur <= 1e-3 * jnp.abs(newton.local.value(z / 2) - value))
        on_support = levels_off & (lost_in_f | lost_in_z | within_tol | (gain == 0))

        point = newton.point(fit)
        has_room = (task.filled(point) < task.controls.limit) & ~task.meets_target(point)
        allowed = jnp.maximum(tolerance, task.controls.tol) * level + 64**2 * blur
        return when(on_support & has_room, lambda _: self._best_entry(newton, fit, best) <= allowed, on_support)

    def _best_entry(self, newton: Newton, fit: Fit, best: Handoff) -> Array:
        """The most that one more unit promises."""
        task, point = self.task, newton.point(fit)
        view, metric, x = (
            survey(self.plan.survey, newton, fit, best.metric, None),
            task.metric(best.metric),
            task.expand(point),
        )
        gains = task.problem.units.total(projected(view.gradient, x, task.region.bounds) ** 2 / metric.scale) / 2
        (most,) = fold(peaks=[jnp.where(task.sparsity.may_join(task.used(point)), gains, 0)])
        # With no bounds, a quadratic that is concave anywhere has no minimum.
        unbounded = metric.concave & task.problem.structure.quadratic & (task.region.bounds is None)
        return jnp.where(view.undefined | (unbounded & (task.region.constraint is None)), jnp.inf, most)

    def end(self, state: Finishing) -> Solution:
        best, task = state.best, self.task
        point, metric, units = best.point, task.metric(best.metric), task.problem.units
        used = task.used(point)
        slots = units.slots(used)
        # Polishing a minimiser can raise f by rounding; and f on a support cannot see NaN in other columns.
        rose = (point.value > best.start_value) & (task.region.constraint is None)
        value = jnp.where(metric.data_is_finite, jnp.where(rose, best.start_value, point.value), jnp.nan)
        z = point.z if units.equal else jnp.take(task.expand(point), slots, mode="fill", fill_value=0)
        scale = jnp.take(metric.scale, slots, mode="clip")
        return Solution(used, z, value, scale, state.status, state.residual, best.tally)
