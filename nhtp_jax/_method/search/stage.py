"""The search's loop. Rounds of tabu swaps alternate with rounds of pursuit with momentum.

Each step refits one proposal from the agenda. The walk moves there if that is downhill, or if the agenda has no
other, and then draws up the next agenda. The best point is kept aside.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels import noise
from ..._kernels.control import pick, when
from ..._kernels.folds import fold
from ..._kernels.indexing import take
from ..pursuit import hard_threshold, way_out
from ..refit.minimise import refit
from ..refit.newton import Fit, Newton
from ..survey import fits_exactly, survey
from ..task import FROM_SADDLE, IMPROVED, SETTLED, UNCHANGED, Handoff, Point, Task
from .budget import Budget, is_spent, spend, unspent
from .plan import SearchPlan
from .swaps import Situation, proposals_for, rank_swaps

MOMENTUM = 0.8
_CYCLE = 20  # moves, over which eta falls: long steps explore, and short ones settle
_BOLD_ETA, _GENTLE_ETA = (2.25, 1.25), (0.6, 0.25)
LONGEST_TABU = 8
PATIENCE = 15  # swaps without a gain, after which the walk restarts near the best point


class Agenda(NamedTuple):
    """Working sets to try in turn. The last is taken whatever it gives, and is the least bad of the others."""

    proposals: Any
    turn: Any
    least_value: Any


class Walk(NamedTuple):
    point: Point
    moves: Any
    momentum: Any  # the leaky sum of gradients at unit curvature
    tabu_until: Any  # for each unit, the move until which it neither enters nor leaves
    lowest: Any  # the least value since the last restart
    idle: Any  # moves since then


class Searching(NamedTuple):
    best: Handoff
    rival: Point | None  # with a target, the best point of the size that is searched: one less than has met it
    walk: Walk
    agenda: Agenda
    budget: Budget


class Search:
    def __init__(self, plan: SearchPlan, task: Task) -> None:
        self.plan, self.task = plan, task

    @staticmethod
    def begin(plan: SearchPlan, best: Handoff, *, has_target: bool) -> Searching:
        point, structure, zero = best.point, plan.structure, np.int32(0)
        unknown = point.z.dtype.type(np.inf)
        momentum, tabu = np.zeros(structure.layout.size, point.z.dtype), np.zeros(structure.units.count, np.int32)
        rows = 1 if plan.swaps is None else proposals_for(plan.swaps)
        agenda = Agenda(np.zeros((rows, structure.places), np.int32), np.int32(rows - 1), unknown)
        walk = Walk(point, zero, momentum, tabu, unknown, zero)
        return Searching(best, point if has_target else None, walk, agenda, unspent(point.value))

    def running(self, state: Searching) -> Array:
        return (state.best.ending < SETTLED) & (self.task.controls.effort > 0)

    def step(self, state: Searching) -> Searching:
        plan, task, (best, _, walk, agenda, budget) = self.plan, self.task, state
        rival, first = state.rival or best.point, walk.moves == 0
        proposal = jnp.where(first, best.point.chosen, agenda.proposals[agenda.turn])
        newton = Newton(plan.refit, task, task.metric(best.metric), proposal, best.blocks)
        record = jnp.where(first, jnp.inf, rival.value)
        found = refit(newton, self._start(state, newton), rival=walk.point.value, record=record)
        point = newton.point(found.fit)

        fingerprint = task.sparsity.fingerprint(task.used(point))
        is_known = fingerprint == task.sparsity.fingerprint(task.used(rival))
        gained = task.improves(point, rival) & ~is_known
        leads = gained | (is_known & task.improves(point, rival))
        rival = pick(leads, point, rival)
        wins = leads & (task.meets_target(point) | ~task.meets_target(best.point))
        residual = newton.residual(found.fit, found.left)
        best = best._replace(
            point=pick(wins, point, best.point),
            blocks=newton.blocks,
            tally=best.tally.record(~first, fun=point.value, residual=residual, step_size=found.fit.last_length),
            ending=jnp.where(gained & (best.ending == UNCHANGED), IMPROVED, best.ending),
        )
        moves = (agenda.turn == len(agenda.proposals) - 1) | task.improves(point, walk.point)
        work = plan.refit.fixed_work + moves * self._planning_work(walk.moves + 1)
        work += found.trips * plan.refit.trial_work + (found.trips - 1) * plan.refit.direction_work
        returned = moves & is_known & (walk.lowest > point.value) & ~first & self._swaps_at(walk.moves)
        budget = spend(plan, budget, best, work=work, fingerprint=fingerprint, gained=gained, returned=returned)

        state = Searching(best, state.rival and rival, walk, _next_turn(agenda, proposal, point), budget)
        move = lambda state: self._move(state, newton, found.fit, leads | first)
        state = move(state) if len(agenda.proposals) == 1 else when(moves, move, state)
        ending = jnp.where(is_spent(plan, state.budget, task, state.best), SETTLED, state.best.ending)
        return state._replace(best=state.best._replace(ending=ending))

    def _start(self, state: Searching, newton: Newton) -> Array:
        task, best = self.task, state.best
        z = take(task.expand(state.walk.point), newton.local.slots)
        if task.problem.structure.quadratic:
            return z
        away = -0.01 * take(
            way_out(task, task.metric(best.metric), best.start_value, seed=state.walk.moves), newton.local.slots
        )
        return jnp.where((best.ending == FROM_SADDLE) & (fold([z != 0])[0] == 0), away, z)

    def _swaps_at(self, moves: Array) -> Array:
        """Whether this move is a swap. Move 0 is the refit of the start."""
        plan = self.plan
        return jnp.asarray(plan.swaps is not None) & ((moves - 1) % (plan.swap_round + plan.round) < plan.swap_round)

    def _planning_work(self, moves: Array) -> Array:
        ranking = 0.0 if self.plan.swaps is None else self.plan.swaps.work
        return (self.plan.survey.work + self._swaps_at(moves) * ranking).astype(self.task.problem.dtype)

    def _move(self, state: Searching, newton: Newton, fit: Fit, leads: Array) -> Searching:
        """Goes to the fitted point, and draws up the agenda there."""
        plan, task, best = self.plan, self.task, state.best
        walk = self._arrive(state.walk, newton.point(fit))
        view = survey(plan.survey, newton, fit, best.metric, None if plan.structure.quadratic else walk.moves + 3)
        metric, x = task.metric(view.metric), task.expand(walk.point)
        size, rival = self._size(best), state.rival or best.point
        shrinks = task.meets_target(rival) & (task.filled(rival) > size)
        if state.rival is not None:
            rival = rival._replace(value=jnp.where(shrinks, jnp.inf, rival.value))

        swapping = self._swaps_at(walk.moves) & ~shrinks
        momentum = jnp.where(swapping | shrinks, 0, MOMENTUM * walk.momentum + view.direction)
        walk = walk._replace(momentum=momentum)

        def pursue(agenda: Agenda) -> Agenda:
            chosen = hard_threshold(plan.survey, task, metric, x, step=self._eta(walk.moves) * momentum, size=size)
            return _only(agenda, task.sparsity.keep_places(newton.chosen, chosen) if best.blocks else chosen)

        # A round of swaps starts from where the momentum has wandered. A restart is from the best point.
        restarts = ~jnp.isfinite(walk.point.value) | (swapping & (walk.idle >= PATIENCE))
        agenda = when(~swapping, pursue, state.agenda)
        if plan.swaps is not None:
            record = rival.value - walk.point.value - task.epsilon**0.5 * jnp.abs(walk.point.value)
            here = Situation(newton, fit, view.gradient, metric, walk.tabu_until > walk.moves, record, size, walk.moves)
            rank = lambda agenda: Agenda(*rank_swaps(plan.swaps, plan.survey, here), jnp.full_like(record, jnp.inf))
            agenda = when(swapping & ~restarts, rank, agenda)
        restarted = walk._replace(
            point=rival, lowest=jnp.full_like(walk.lowest, jnp.inf), idle=jnp.zeros_like(walk.idle)
        )
        walk, agenda = pick(restarts, (restarted, _only(agenda, self._kick(rival, walk.moves))), (walk, agenda))

        solved = leads & (view.flat | fits_exactly(newton, fit)) & walk.point.feasible & (task.target is None)
        best = best._replace(metric=view.metric, ending=jnp.where(solved | (size == 0), SETTLED, best.ending))
        return state._replace(best=best, rival=state.rival and rival, walk=walk, agenda=agenda)

    def _size(self, best: Handoff) -> Array:
        task = self.task
        return jnp.where(task.meets_target(best.point), task.filled(best.point) - 1, task.controls.limit)

    def _arrive(self, walk: Walk, point: Point) -> Walk:
        """After a swap, the unit that left stays out for a few moves, and the one that entered stays in for one."""
        count, moves, was_swap = self.task.problem.units.count, walk.moves + 1, self._swaps_at(walk.moves)
        old, new, filled = walk.point.chosen, point.chosen, self.task.controls.limit
        tenure = jnp.minimum(2 + (noise.mix(moves) % LONGEST_TABU).astype(jnp.int32), 1 + (count - filled) // 2)
        units = jnp.where((was_swap & (old != new))[None, :], jnp.stack([old, new]), count)
        until = moves + jnp.where(jnp.arange(2)[:, None] == 0, tenure, filled > 2)
        tabu = walk.tabu_until.at[units].set(until, mode="drop", wrap_negative_indices=False)
        lower = ~was_swap | (point.value < walk.lowest - 4 * self.task.epsilon * jnp.abs(point.value)) & point.feasible
        lowest, idle = jnp.where(lower, point.value, walk.lowest), jnp.where(lower, 0, walk.idle + 1)
        return Walk(point, moves, walk.momentum, tabu, lowest, idle)

    def _eta(self, moves: Array) -> Array:
        """A quadratic model that is only local bears less, so there every other cycle is gentler."""
        plan = self.plan
        if plan.swaps is not None:
            rounds, within = jnp.divmod(moves - 1, plan.swap_round + plan.round)
            moves = rounds * plan.round + within - plan.swap_round
        progress = (moves % _CYCLE).astype(self.task.problem.dtype) / (_CYCLE - 1)
        bold, gentle = (first + (last - first) * progress for first, last in (_BOLD_ETA, _GENTLE_ETA))
        return bold if plan.structure.quadratic else jnp.where(moves // _CYCLE % 2 == 0, gentle, bold)

    def _kick(self, point: Point, seed: Array) -> Array:
        """The working set without a few random units, at least one."""
        count, used = self.task.problem.units.count, self.task.used(point)
        draws = jnp.where(used < count, noise.uniform(used, seed), 0)
        filled, highest = fold([used < count], [draws])
        most = jnp.clip(filled * jnp.float32(0.6), 3, lax.max(jnp.float32(8), filled / jnp.float32(4)))
        share = noise.uniform(jnp.int32(-1), seed) * most / jnp.maximum(filled, 1)
        return jnp.where(draws >= jnp.minimum(highest, 1 - share), count, point.chosen)


def _only(agenda: Agenda, proposal: Array) -> Agenda:
    last = jnp.full_like(agenda.turn, len(agenda.proposals) - 1)
    return Agenda(jnp.broadcast_to(proposal, agenda.proposals.shape), last, agenda.least_value)


def _next_turn(agenda: Agenda, proposal: Array, point: Point) -> Agenda:
    """The agenda after a proposal that is not taken."""
    less_bad = (point.value < agenda.least_value) & point.feasible
    is_last = jnp.arange(len(agenda.proposals))[:, None] == len(agenda.proposals) - 1
    proposals = jnp.where(is_last & less_bad, proposal[None, :], agenda.proposals)
    return Agenda(proposals, agenda.turn + 1, jnp.where(less_bad, point.value, agenda.least_value))
