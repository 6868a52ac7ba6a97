"""The careful finish: where rounding may have misled the choice of a support, other supports are tried on f itself."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.status import Status
from ..._kernels.control import pick, when
from ..._kernels.indexing import take
from ..._kernels.reductions import fused_reduce
from ..full_gradient import full_gradient
from ..moves import tabu_tenure
from ..newton.search.plan import SwapPlan
from ..newton.search.swaps import Situation, rank_swaps
from ..newton.threshold import hard_threshold
from ..patience import EXTENSION
from ..refit.newton import Newton
from ..task import MAYBE_SADDLE, UNDECIDED, Handoff, Point, Task
from .criteria import MATTERS, Doubt, floor_of_f, noise_of_f
from .polish import MOST_TRIALS, Polish, Polishing

_TRIALS_TO_WIN = 40  # the fit after a swap is abandoned if so many trial points leave it above the incumbent
_OTHER_ADDITIONS = 2  # units that are tried for a spare place after the best one has failed
_GROWTH_STEPS = 4  # without swaps, each trial fills one in so many of the spare places
_LONGEST_TABU, _MOVES_FOR_EACH_PLACE, _USUAL_STEPS_IN_FIT = 9, 4, 8


class Walk(NamedTuple):
    kept: Handoff  # the incumbent, with its verdict
    doubt: Doubt  # about the incumbent
    shortens: Any  # the trial is the incumbent without its part along which f is constant
    tabu_until: Any
    moves: Any
    idle: Any  # moves since the last progress


@dataclass(frozen=True, kw_only=True)
class Reconsider(Polish):
    """After a careful fit that leaves a `Doubt`, it fits one trial support after another, and keeps the best.

    Attributes:
        swaps: The plan for tabu swaps on a sharp model. Without one, the trials are NHTP's steps.
        patience: The number of swaps that may pass without progress, at effort 1.
        progress: The share of abs(f) by which f must fall for that.
    """

    swaps: SwapPlan | None
    patience: float
    progress: float

    def most_moves(self, effort: Any) -> Any:
        return _MOVES_FOR_EACH_PLACE * self.refit.structure.places + EXTENSION * self.patience * effort

    def most_iterations(self, effort: float) -> int:
        return MOST_TRIALS + _USUAL_STEPS_IN_FIT * int(self.most_moves(effort))

    def init(self, best: Handoff) -> Polishing:
        zero, tabu = np.int32(0), np.zeros(self.refit.structure.units.count * self.can_swap, np.int32)
        return super().init(best)._replace(walk=Walk(_bare(best), Doubt.none(), np.False_, tabu, zero, zero))

    def step(self, task: Task, state: Polishing) -> Polishing:
        is_first, is_losing = state.walk.moves == 0, state.best.point.value > state.walk.kept.point.value
        most_trials = jnp.where(is_losing & ~is_first & ~state.walk.doubt.about_room, _TRIALS_TO_WIN, MOST_TRIALS)
        newton, state, doubt = self.fit_step(task, state, is_first=is_first, most_trials=most_trials)
        is_due = (state.best.status >= 0) & (~is_first | doubt.any | (state.fit.direction.spare != 0).any())
        go_on = lambda pair: self._go_on(newton, state, doubt)
        ahead, walk = when(is_due, go_on, (_bare(state.best), state.walk))
        best = ahead._replace(tally=state.best.tally, metric=state.best.metric, memory=state.best.memory)
        fresh = self.fresh_fit(best.point.z)
        return Polishing(best, *pick(is_due, fresh, state[1:4]), walk)

    def _go_on(self, newton: Newton, state: Polishing, doubt: Doubt) -> tuple[Handoff, Walk]:
        """Judges the fitted trial. Returns the next one, or else the incumbent with its verdict."""
        task, trial, walk, controls = newton.task, _bare(state.best), state.walk, newton.task.controls
        is_better = (walk.moves == 0) | self._is_better(newton, state)
        kept, doubt = pick(is_better, (trial, doubt), (walk.kept, walk.doubt))
        has_grown = task.filled(kept.point) > task.filled(walk.kept.point)
        gains_much = walk.kept.point.value - kept.point.value > self.progress * jnp.abs(kept.point.value)
        idle = jnp.where((walk.moves == 0) | has_grown | gains_much, 0, walk.idle + ~walk.shortens)
        patience = doubt.is_weak * controls.effort * controls.share * self.patience
        patience = jnp.where(task.has_room(kept.point), _OTHER_ADDITIONS, patience)
        # If an added unit promises much and the fit cannot get there, the incumbent is not known to be complete.
        promises = state.fit.direction.gain > MATTERS * jnp.abs(kept.point.value)
        is_unclear = doubt.about_room & promises & ~_is_stationary(trial) & ~is_better
        kept = pick(is_unclear, kept._replace(status=jnp.int32(Status.STALLED), residual=trial.residual), kept)
        shortens = is_better & ~walk.shortens & (state.fit.direction.spare != 0).any()
        goes_on = (shortens | (doubt.any & (idle <= patience))) & (walk.moves < self.most_moves(controls.effort))
        goes_on &= state.best.tally.iterations < controls.max_iter

        chosen, x = self._proposal(newton, state, kept.point, only_adds=doubt.about_room)
        shorter = task.objective.expand(newton.local.slots, state.fit.sample.z - state.fit.direction.spare)
        chosen, x = pick(shortens, (trial.point.chosen, shorter), (chosen, x))
        point = trial.point._replace(chosen=chosen, z=take(x, task.objective.units.slots(chosen)))
        tabu, moves, count = walk.tabu_until, walk.moves + 1, task.objective.units.count
        if self.swaps is not None:
            old, new = map(task.sparsity.members, (trial.point.chosen, chosen))
            until = moves + tabu_tenure(moves, _LONGEST_TABU, outside=count - controls.s)
            tabu = jnp.where(jnp.where(doubt.about_room, new & ~old, old & ~new), until, tabu)
        following = kept._replace(point=point, status=jnp.asarray(UNDECIDED))
        return pick(goes_on, following, kept), Walk(kept, doubt, shortens, tabu, moves, idle)

    def _is_better(self, newton: Newton, state: Polishing) -> Array:
        """Whether f fell by more than its rounding, and not through entries that only fit the rounding of the rest."""
        task, fit, walk, new, old = newton.task, state.fit, state.walk, state.best.point, state.walk.kept.point
        is_new = take(task.expand(old), newton.local.slots) == 0
        (joined,) = fused_reduce([jnp.where(is_new, newton.diagonal * fit.sample.z**2, 0)])
        floor, fall = jnp.where(walk.doubt.is_apart, 0, floor_of_f(task, fit.norm_squared)), old.value - new.value
        noise = noise_of_f(task, jnp.abs(new.value), fit.norm_squared) + newton.region.noise_in_f(
            fit.sample.constraints
        )
        falls = (fall > noise / 8) & ((joined > floor) | (fall > 16 * floor + jnp.abs(new.value)))
        stays = (-fall <= noise + floor) & _is_stationary(state.best)
        return jnp.where(walk.shortens, stays, falls) & new.feasible & jnp.isfinite(new.value)

    def _proposal(self, newton: Newton, state: Polishing, incumbent: Point, *, only_adds: Array) -> tuple[Array, Array]:
        """The next working set, and a vector that holds its start."""
        task, walk, s = newton.task, state.walk, newton.task.controls.s
        fit = newton.with_better_multipliers(state.fit) if task.region.curved else state.fit
        full = full_gradient(self.gradient, newton, fit, task.metric(state.best), measures=False, after_step=True)
        if self.swaps is not None:
            # An addition gives its place to another once its fit has shown that it gains nothing.
            is_used = task.objective.units.used(full.x)
            stays = task.sparsity.members(task.used(incumbent)) | ~_is_stationary(state.best)
            tabu = jnp.where(only_adds & is_used, stays, walk.tabu_until > walk.moves)
            here = Situation(newton, fit, full, tabu=tabu, aspiration=None, spent=None, size=s)
            (chosen,), _, goal = rank_swaps(self.swaps, self.gradient, here)
            return chosen, task.region.entered(full.x, goal)
        filled, step = task.filled(newton.point(fit)), full.scaled_gradient
        size, kept = (
            s - (s - filled) * (_GROWTH_STEPS - 1) // _GROWTH_STEPS,
            task.objective.units.used(full.x) & (filled < s),
        )
        chosen = hard_threshold(self.gradient, task, full.metric, full.x, step=step, size=size, kept=kept)
        return chosen, task.region.entered(full.x, -step)


def _bare(best: Handoff) -> Handoff:
    """Without the large arrays, which all trials share."""
    return best._replace(tally=None, metric=None, memory=None)  # type: ignore[arg-type]


def _is_stationary(best: Handoff) -> Array:
    return (best.status == Status.CONVERGED) | (best.status == MAYBE_SADDLE)
