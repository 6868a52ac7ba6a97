"""Newton steps on the best support, until the status is clear."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._constraints.general import Counts
from ..._core.stage import Stage
from ..._core.status import Status
from ..._kernels.control import first_that, pick, when
from ..._kernels.indexing import take
from ..._objective.terms import is_surely_convex
from ..full_gradient import GradientPlan, fits_exactly, full_gradient
from ..patience import iterations_left
from ..refit.direction import INDEFINITE
from ..refit.newton import Fit, Newton, first_fit
from ..refit.plan import RefitPlan
from ..task import MAYBE_SADDLE, NEEDS_CARE, UNDECIDED, Ending, Handoff, Task
from .criteria import (
    STALL_RATIO,
    Doubt,
    Outlook,
    doubt_about,
    is_stationary,
    negligible_gain,
    outlook_at,
    reported_residual,
)

MOST_TRIALS = 400
_CREEP = 1e-2  # a step that lowers f by less than this share of abs(f) only creeps


class Polishing(NamedTuple):
    best: Handoff
    fit: Fit
    last_gain: Array  # at the point before the last step
    trials: Any
    walk: Any = None  # of `Reconsider`


@dataclass(frozen=True, kw_only=True)
class Polish(Stage):
    """The Newton iteration of the finish.

    Only with `careful` set does it resolve an ill-conditioned Hessian, or multipliers that the support does not
    determine. Otherwise it compiles far more quickly, and stops with `NEEDS_CARE` when it meets either, or a `Doubt`.
    """

    refit: RefitPlan
    gradient: GradientPlan
    counts: Counts
    is_tight: bool
    careful: bool
    can_swap: bool  # whether the careful finish could choose among ill-conditioned columns

    def init(self, best: Handoff) -> Polishing:
        return Polishing(best, *self.fresh_fit(best.point.z))

    def fresh_fit(self, z: Array) -> tuple[Fit, Any, Any]:
        """The fields of `Polishing` with which a fit starts from `z`."""
        fit = first_fit(self.refit.structure, z, counts=self.counts)
        direction = fit.direction._replace(weak=np.False_, spare=fit.direction.step if self.careful else None)
        return fit._replace(direction=direction), z.dtype.type(np.inf), np.int32(0)

    def done(self, best: Handoff) -> Any:
        return best.status >= 0 if self.careful else best.status != UNDECIDED

    def step(self, task: Task, state: Polishing) -> Polishing:
        return self.fit_step(task, state, is_first=True, most_trials=MOST_TRIALS)[1]

    def fit_step(
        self, task: Task, state: Polishing, *, is_first: Any, most_trials: Any
    ) -> tuple[Newton, Polishing, Doubt]:
        """Unless the fit `is_first`, it goes on even if the gradient is as small as at an exact fit."""
        best, epsilon, tol = state.best, task.epsilon, task.controls.tol
        (chosen, z, *_), cg_steps = best.point, self._cg_steps(task, best, is_first=is_first)
        newton = Newton(self.refit, task, task.metric(best), chosen, best.memory, start=z, cg_steps=cg_steps)
        fit, trial = newton.try_step(state.fit)  # the first trial has length 0, and only evaluates z
        is_exact = fits_exactly(newton, fit) & is_first
        due = trial.arrived & ~is_exact
        find_direction = lambda fit: newton.find_direction(fit, exact=True, careful=self.careful)
        fit = when(due, find_direction, fit) if self.refit.is_costly else pick(due, find_direction(fit), fit)
        fit = fit._replace(direction=fit.direction._replace(gain=jnp.where(is_exact, 0, fit.direction.gain)))
        point, value, gain = newton.point(fit), fit.sample.value, fit.direction.gain
        residual = newton.residual(fit, gain)
        tally = best.tally.record(trial.moved, fun=value, residual=residual, step_size=fit.last_length)

        lower = value < best.point.value - 4 * epsilon * jnp.abs(value)
        # A short step may just have hit a bound. It shows a stall only if little was left to gain.
        telling = (fit.last_length > 1e-3) | (gain <= task.default_tol * jnp.abs(value))
        in_vain = trial.moved & ~lower & (gain >= STALL_RATIO * state.last_gain) & (gain < jnp.inf) & telling
        if self.refit.only_iterates:  # on an ill-posed problem, CG runs out of steps each time and gains ever less
            creeps = (value > best.point.value - _CREEP * jnp.abs(value)) & (gain >= STALL_RATIO * state.last_gain)
            in_vain |= trial.moved & fit.direction.weak & state.fit.direction.weak & creeps
        stalled = (trial.stuck & ~trial.arrived) | in_vain | is_exact
        polished = (gain <= (4 * epsilon) ** 2 * jnp.abs(value)) | ((residual <= tol) & (gain <= tol * jnp.abs(value)))
        # Even with no iteration left, the gain must be known before the status is.
        out_of_steps = ((tally.iterations >= task.controls.max_iter) & (gain < jnp.inf)) | (state.trials >= most_trials)
        # Rounding can outweigh the multiplier of a curved constraint, and so distort the Hessian.
        is_doubtful = fit.direction.weak | (task.region.curved & stalled & (gain > 2 * epsilon * jnp.abs(value)))
        is_undefined = ~jnp.isfinite(value)
        if task.region.rows:  # f may be undefined at an infeasible point, so the data is checked separately
            is_undefined = (is_undefined & point.feasible) | ~task.metric(best).data_is_finite
        status = first_that(
            ((best.ending == Ending.NONFINITE) | is_undefined, Status.NONFINITE),
            (~(point.feasible & task.region.has_valid_minimum(task.objective.units)), Status.INFEASIBLE),
            (is_doubtful & (not self.careful), NEEDS_CARE),
            (stalled | polished, Status.STALLED),
            (out_of_steps, Status.MAX_ITER),
            otherwise=UNDECIDED,
        )
        best = best._replace(point=point, memory=newton.blocks, tally=tally, status=status, residual=residual)
        # Where Newton's method only creeps along a curved constraint, its predictions say little.
        creeps = (
            task.region.curved
            & fit.direction.weak
            & (state.trials > MOST_TRIALS / 4)
            & (gain > epsilon * jnp.abs(value))
        )
        judged, doubt = self._verdict(task, newton, fit, best, stalled=stalled, is_exact=is_exact, creeps=creeps)
        best, last_gain = pick(status >= 0, judged, best), jnp.where(gain < jnp.inf, gain, state.last_gain)
        return newton, Polishing(best, fit, last_gain, state.trials + 1, state.walk), doubt

    def _cg_steps(self, task: Task, best: Handoff, *, is_first: Any) -> Array:
        """The limit on CG's steps, pooled over the iterations left: one long run gains far more than short ones."""
        if not self.refit.only_iterates:  # CG can miss soft directions beside a stiff one, so doubtful fits factorise
            return jnp.where(is_first & (task.stored is None), self.refit.cg_steps, 0)
        left = jnp.clip(task.controls.max_iter - best.tally.iterations, 1, self.refit.most_cg_steps)
        return jnp.minimum(left * self.refit.cg_steps, self.refit.most_cg_steps)

    def _verdict(
        self, task: Task, newton: Newton, fit: Fit, best: Handoff, *, stalled: Array, is_exact: Array, creeps: Array
    ) -> tuple[Handoff, Doubt]:
        """The final handoff. `STALLED` and `MAX_ITER` become `CONVERGED` or `MAYBE_SADDLE` at a stationary point."""
        point, metric, units = best.point, task.metric(best), task.objective.units

        def look_outside(_: tuple[Outlook, Array]) -> tuple[Outlook, Array]:
            """What units gain by their slopes, and whether one might by negative curvature."""
            # This rescales the metric, which the search may have measured far away.
            full = full_gradient(self.gradient, newton, fit, metric, measures=False)
            found = outlook_at(
                task, point, full.metric, full.gradient, fit.sample.constraints if self.careful else None
            )
            found = found._replace(certain=jnp.where(full.undefined, jnp.inf, found.certain))
            return found, ~is_surely_convex(task.objective, full.x, fit.sample.products) | task.region.curved

        stopped = (best.status == Status.STALLED) | (best.status == Status.MAX_ITER)
        is_general_quadratic = jnp.asarray(False)  # a quadratic that is not known to be a convex sum of squares
        if task.objective.structure.quadratic:
            is_general_quadratic = ~is_surely_convex(task.objective, *task.objective.origin())
        is_fitted = stopped & ~creeps & is_stationary(newton, fit, stalled=stalled, may_cancel=is_general_quadratic)
        level = Outlook(*[jnp.zeros_like(point.value)] * 3), jnp.asarray(False)
        outlook, may_curve = when(is_fitted & task.has_room(point), look_outside, level)
        converged = is_fitted & (outlook.certain <= negligible_gain(task, point, fit.norm_squared))
        is_weak = (fit.direction.weak | (task.stored is not None and task.stored.has_copies)) & self.can_swap
        doubt = doubt_about(
            task, point, fit.norm_squared, outlook, gain=fit.direction.gain, is_clear=is_exact, is_weak=is_weak
        )
        doubt = Doubt(*(part & is_fitted for part in doubt))
        may_curve |= (fit.direction.shift > INDEFINITE) | (is_general_quadratic & self.refit.is_plain)
        status = first_that(
            (converged & may_curve, MAYBE_SADDLE),
            (converged, Status.CONVERGED),
            (stopped & (best.tally.iterations >= task.controls.max_iter), Status.MAX_ITER),
            otherwise=best.status,
        )
        if not self.careful:
            status = jnp.where(doubt.any | (is_fitted & ~converged), NEEDS_CARE, status)
        residual = jnp.where(converged, reported_residual(task, best.residual), best.residual)

        # Rounding can leave f above its value at the start, which is then reported instead. If the data is not finite,
        # the value is set to NaN, since f on a support does not read the other columns.
        rose = (point.value > best.start_value) & (not task.region.rows) & ~task.meets_target(point)
        value = jnp.where(metric.data_is_finite, jnp.where(rose, best.start_value, point.value), jnp.nan)
        used = task.used(point)
        z = point.z if units.equal else take(task.expand(point), units.slots(used))
        return best._replace(
            point=point._replace(chosen=used, z=z, value=value),
            status=status,
            ending=_with_cause(task, best, status, fit, is_tight=self.is_tight),
            residual=jnp.where(status == Status.NONFINITE, jnp.nan, residual),
            scale=take(
                jnp.fmax(metric.scale, metric.diagonal) if task.region.rows else metric.scale, units.slots(used), 1
            ),
        ), doubt


def _with_cause(task: Task, best: Handoff, status: Array, fit: Fit, *, is_tight: bool) -> Array:
    """The ending, which names the cause if the constraints explain a failure."""
    controls, constraints, causes = task.controls, fit.sample.constraints, []
    if task.region.has_minimum:
        causes += [(~task.region.has_valid_minimum(task.objective.units), Ending.INVALID_MINIMUM)]
    if constraints is not None:
        is_infeasible = status == Status.INFEASIBLE
        is_cut_short = ((controls.effort == 0) & (not is_tight)) | (iterations_left(controls, best) <= 0)
        has_choice = (controls.s > 0) & ((controls.s < task.objective.units.count) | task.region.has_minimum)
        is_full = task.filled(best.point) >= controls.s
        causes += [
            (is_infeasible & ~(constraints.values < jnp.inf).all(), Ending.UNDEFINED),
            (is_infeasible & is_cut_short & has_choice, Ending.CUT_SHORT),
            (is_infeasible & is_full & (controls.s < task.objective.units.count), Ending.NO_ROOM),
            (is_infeasible, Ending.CONTRADICTION),
            ((status == Status.STALLED) & constraints.is_active.any(), Ending.ON_CONSTRAINTS),
        ]
    return first_that(*causes, otherwise=best.ending)
