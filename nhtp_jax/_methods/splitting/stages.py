"""The stages of splitting: a fit on the support of `x0`, and then sweeps of ADMM that look for a better one."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._constraints.region import Region
from ..._core.stage import Pass, Stage
from ..._kernels.control import first_that, pick, when
from ..._kernels.indexing import blank, take
from ..start import first_handoff
from ..task import Ending, Handoff
from .refit import Support
from .task import SplitTask

_SLACK = 1e-3  # the squared gradient that a refit may leave on the support, as a share of that off the support
_MOST_CG_STEPS = 16
_NEARLY_EXACT = 3e-3  # the length of the gradient over that of y
GROWTH = 4  # the factor by which each sweep is longer than the last
MOST_ROUNDS = 2**12  # no further sweep begins after this many rounds


class SplitFit(NamedTuple):
    y: Array
    gradient: Array

    def rise_to(self, other: "SplitFit") -> Array:
        """`q(other) - q(self)` by the trapezoid rule, which is exact and avoids the cancellation in q's formula."""
        return jnp.sum((self.gradient + other.gradient) * (other.y - self.y)) / 2


def _at(task: SplitTask, y: Array) -> SplitFit:
    return SplitFit(y, task.gradient(y))


def _slack(gradient: Array) -> Array:
    """The squared gradient that a refit may leave in each slice. `gradient` estimates the one at the fit."""
    return _SLACK * jnp.sum(gradient**2, axis=-1)


def _refit(task: SplitTask, fit: SplitFit, slack: Array) -> SplitFit:
    """Refits only as accurately as is needed to compare supports. The finish does the rest."""

    def step(y: Array, gradient: Array, slack: Array) -> Array:
        support = Support.of(y != 0, task.spectrum)
        return support.descend(
            task.stored.matrix, task.spectrum, gradient, enough=slack, most_steps=_MOST_CG_STEPS
        ).step

    return _at(task, fit.y + task.slices.each(step)(*fit, slack))


@dataclass(frozen=True, kw_only=True)
class FitStart(Pass):
    """The first incumbent: `x0`, projected and refitted."""

    sees_f = False

    def step(self, task: SplitTask, best: None) -> Handoff:
        first = first_handoff(task.x0, task.sparsity, region=Region(), history=task.controls.history)
        fit, origin = _at(task, task.iterate_of(first.point)), task.terms
        fit = _refit(task, fit, _slack(jnp.where(fit.y == 0, fit.gradient, 0)))
        value = origin.value + SplitFit(jnp.zeros_like(fit.y), origin.slope).rise_to(fit)
        is_finite = task.stored.metric.data_is_finite & jnp.isfinite(value) & (first.ending != Ending.NONFINITE)
        ending = first_that(
            (~is_finite, Ending.NONFINITE), (task.controls.max_iter == 0, Ending.DONE), otherwise=Ending.UNCHANGED
        )
        return _handing_on(task, first, fit, value)._replace(ending=ending)


def _handing_on(task: SplitTask, best: Handoff, fit: SplitFit, value: Array) -> Handoff:
    point = task.point_of(fit.y, value)
    scale = take(task.slices.repeated(task.stored.metric.scale), task.sparsity.units.slots(point.chosen), 1)
    return best._replace(point=point, scale=scale)


class Sweeping(NamedTuple):
    best: Handoff
    z: Any  # the sparse iterate
    multipliers: Any
    rounds: Any  # that this sweep has taken
    length: Any  # of this sweep, in rounds
    is_nearly_exact: Any  # the incumbent is, so that errors in its large entries may have hidden small ones


@dataclass(frozen=True, kw_only=True)
class Sweeps(Stage):
    """ADMM on `q(x)` subject to `x = z`, where z must be sparse. Within a sweep the penalty rises.

    A low penalty lets the support move freely, and a high one makes it settle. Up to an effort of 1 there is one
    sweep. A higher effort only appends sweeps, each four times as long as the last, so its answer is never worse.

    Attributes:
        shape: The shape of the iterates.
        is_always_rivalled: Whether another method is quick enough to be tried too, whatever the problem is like.
        steps: The number of ADMM steps in a round. A round counts as one iteration.
        rounds_per_effort: A new sweep begins while fewer than `rounds_per_effort * effort` rounds have been taken.
        penalties: The first and the last penalty of a sweep, as multiples of a typical pivot.
    """

    sees_f = False
    searches: ClassVar[bool] = True
    shape: tuple[int, ...]
    is_always_rivalled: bool
    steps: int = 6
    rounds_per_effort: int = 4
    penalties: tuple[float, float] = (0.15, 1.5)

    def init(self, best: Handoff) -> Sweeping:
        zeros = blank(self.shape, best.point.z.dtype)
        return Sweeping(best, zeros, zeros, np.int32(0), np.int32(1), np.False_)

    def done(self, best: Handoff) -> Any:
        return best.ending >= Ending.DONE

    def step(self, task: SplitTask, state: Sweeping) -> Sweeping:
        controls = task.controls
        wanted = jnp.ceil(jnp.minimum(self.rounds_per_effort * controls.effort, MOST_ROUNDS)).astype(jnp.int32)
        first_length = jnp.minimum(wanted, jnp.minimum(self.rounds_per_effort, controls.max_iter).astype(jnp.int32))
        state = self._round(task, state._replace(length=jnp.maximum(state.length, first_length)))
        is_complete = state.rounds == state.length
        state = when(is_complete, lambda state: self._end_sweep(task, state), state)
        best = state.best
        tally = best.tally.record(True, fun=best.point.value, residual=best.residual, step_size=1)
        is_over = is_complete & ((tally.iterations >= wanted) | (state.length > controls.max_iter - tally.iterations))
        is_recovery = task.spectrum.shows_recovery(
            controls.s // task.slices.count, unused=jnp.sum(task.stored.weight == 0)
        )
        last = jnp.where(is_recovery | state.is_nearly_exact | self.is_always_rivalled, Ending.RIVALLED, Ending.DONE)
        return state._replace(best=best._replace(tally=tally, ending=jnp.where(is_over, last, best.ending)))

    def _round(self, task: SplitTask, state: Sweeping) -> Sweeping:
        dtype, (first, last) = state.z.dtype, self.penalties
        pivot = task.spectrum.typical_pivot((task.controls.s / np.prod(self.shape, dtype=np.float32)).astype(dtype))

        def admm_step(turn: Array, iterates: tuple[Array, Array]) -> tuple[Array, Array]:
            z, multipliers = iterates
            progress = (state.rounds * self.steps + turn).astype(dtype) / (state.length * self.steps - 1).astype(dtype)
            penalty = pivot * first * (last / first) ** progress
            x = task.spectrum.solve(penalty * z - multipliers - task.terms.slope, penalty)
            z = task.project(x + multipliers / penalty)
            return z, multipliers + penalty * (x - z)

        z, multipliers = lax.fori_loop(jnp.int32(0), jnp.int32(self.steps), admm_step, (state.z, state.multipliers))
        return state._replace(z=z, multipliers=multipliers, rounds=state.rounds + 1)

    def _end_sweep(self, task: SplitTask, state: Sweeping) -> Sweeping:
        """Refits the sweep's support, and keeps it if it beats the incumbent. The next sweep starts from the better."""
        best, found = state.best, _at(task, state.z)
        # ADMM may order near ties wrongly. If the Hessian is diagonal, one step of hard thresholding is optimal.
        thresholded = _at(task, task.project(found.y - found.gradient))
        slack = _slack(state.multipliers)
        found = _refit(task, pick(found.rise_to(thresholded) < 0, thresholded, found), slack)
        incumbent = _at(task, task.iterate_of(best.point))
        rise = incumbent.rise_to(found)
        is_better = rise < -slack.sum()
        kept = pick(is_better, found, incumbent)
        best = _handing_on(task, best, kept, best.point.value + jnp.where(is_better, rise, 0))
        slope, length = jnp.linalg.norm(jnp.where(kept.y != 0, kept.gradient, 0)), jnp.linalg.norm(kept.y)
        best = best._replace(residual=jnp.where(slope == 0, 0, slope / (slope + length)))
        is_nearly_exact = jnp.linalg.norm(kept.gradient) < _NEARLY_EXACT * length
        return Sweeping(best, kept.y, jnp.zeros_like(kept.y), jnp.int32(0), GROWTH * state.length, is_nearly_exact)
