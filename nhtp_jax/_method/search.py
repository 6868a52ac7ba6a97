"""The search for a better support: rounds of pursuit with memory, and of swaps, in turn.

Its course never depends on `effort`, which only says when to stop.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._kernels import noise
from .._kernels.control import pick
from .._kernels.folds import fold
from .._kernels.indexing import take
from .._objective.problem import Problem
from .settings import EXTENSION, Settings
from .state import MEMORY, SWAP, Outcome, Point, Search, State, Swapping
from .swap import Moves

LEAK = 0.8
CYCLE = 20
_BOLD_STEPS, _GENTLE_STEPS = (2.25, 1.25), (0.6, 0.25)  # the first and last of a cycle
_RETURNS = 6  # at effort 1, finding the incumbent again so often ends the search
_PATIENCE = 15  # swaps without a gain that end an episode
_SINGLE_TRIALS = 6
_LONGEST_BAR = 8


def begin(settings: Settings, problem: Problem, budget: Any) -> Search:
    zero, count, no = jnp.zeros((), problem.dtype), jnp.int32(0), jnp.asarray(False)
    nowhere = jnp.zeros(settings.moves, jnp.int32)
    moves = Moves(nowhere, nowhere, count)
    barred, stride = jnp.zeros(problem.units.count, jnp.int32), count + settings.stride
    swapping = Swapping(
        count,
        barred,
        moves,
        stride,
        count,
        count,
        count,
        zero,
        zero,
        count,
        ~no,
        no,
        count,
        zero + settings.first_round,
    )
    return Search(zero, zero + budget, zero + jnp.inf, count, swapping if settings.swaps else None)


def is_over(settings: Settings, state: State) -> Array:
    search = state.search
    if search is None:
        return jnp.asarray(True)
    # Some iterations are held back for the finish.
    over = (search.work >= search.deadline) | (state.iterations >= settings.max_iter - min(8, settings.max_iter // 4))
    if search.swapping is None:
        return over
    return over | (search.swapping.returns >= _RETURNS * settings.options.effort)


def step_size(settings: Settings, search: Search) -> Array:
    """Falls over a cycle, again and again: long steps explore, short ones settle.

    A quadratic model that is only local bears less, so there every other cycle is gentler.
    """
    progress = lax.rem(search.pursuits, jnp.int32(CYCLE)).astype(search.work.dtype) / (CYCLE - 1)
    bold, gentle = (first + (last - first) * progress for first, last in (_BOLD_STEPS, _GENTLE_STEPS))
    return (
        bold if settings.quadratic else jnp.where((lax.div(search.pursuits, jnp.int32(CYCLE)) & 1) == 0, gentle, bold)
    )


def must_take(settings: Settings, state: State) -> Array:
    """Whether the fitted point becomes the current one even if it is uphill."""
    if state.search is None or state.search.swapping is None:
        return state.phase == MEMORY
    return (state.phase == MEMORY) | (
        (state.phase == SWAP) & (state.search.swapping.applied <= int(settings.model_is_exact))
    )


def observe(
    settings: Settings,
    problem: Problem,
    state: State,
    point: Point,
    outcome: Outcome,
    work: Array,
    budget: Any,
) -> Search:
    """Books a step of the search, before the state takes it in."""
    search, (moved, gained), value = state.search, outcome, point.value
    assert search is not None
    is_swap = state.phase == SWAP
    work = (
        search.work
        + work
        + settings.fixed_work
        + moved * (settings.look_work + is_swap * settings.swap_work).astype(work.dtype)
    )
    milestone = jnp.minimum(search.milestone, jnp.where(search.work == 0, state.best.point.value, jnp.inf))
    renews = gained & (milestone - value > settings.progress * (state.start_value - value))
    deadline = jnp.where(renews, jnp.minimum(work + budget, EXTENSION * budget), search.deadline)
    swapping = search.swapping
    if swapping is not None:
        clock = swapping.clock + (moved & is_swap)
        better = moved & (value < swapping.episode_best - 4 * settings.epsilon * jnp.abs(value))
        closer = (swapping.applied == 1) & (value < swapping.runner_up_value)
        stride = jnp.where(moved, 2 * swapping.applied, swapping.applied >> 1)
        swapping = swapping._replace(
            clock=clock,
            barred_until=_bar(
                problem, swapping.barred_until, state.current.chosen, point.chosen, moved & is_swap, clock
            ),
            stride=jnp.where(
                is_swap & (swapping.applied > (~moved)), jnp.minimum(stride, settings.stride), swapping.stride
            ),
            runner_up=jnp.where(closer, swapping.trial, swapping.runner_up),
            runner_up_value=jnp.where(moved, jnp.inf, jnp.where(closer, value, swapping.runner_up_value)),
            episode_best=jnp.where(better, value, swapping.episode_best),
            idle=jnp.where(better, 0, swapping.idle + moved),
            unexplored=(swapping.unexplored | gained) & ~is_swap,
            came_back=~gained & (swapping.came_back | (point.fingerprint == state.best.point.fingerprint)),
            returns=jnp.where(gained, 0, swapping.returns),
            # A kind of round that is gaining keeps its turn.
            round_end=jnp.maximum(swapping.round_end, gained * (work + settings.round_work / 2)),
        )
    return Search(work, deadline, jnp.where(renews, value, milestone), search.pursuits + ~is_swap, swapping)


def _bar(problem: Problem, barred_until: Array, old: Array, new: Array, exchanged: Array, clock: Array) -> Array:
    """A unit that left stays out for a few moves, and one that entered stays in for one."""
    count = problem.units.count
    tenure = jnp.minimum(2 + (noise.mix(clock) % _LONGEST_BAR).astype(jnp.int32), 1 + (count - len(old)) // 2)
    units = jnp.where((exchanged & (old != new))[None, :], jnp.stack([old, new]), count)
    until = clock + jnp.where(jnp.arange(2)[:, None] == 0, tenure, int(len(old) > 2))
    return barred_until.at[units].set(until, mode="drop", wrap_negative_indices=False)


def propose(settings: Settings, problem: Problem, state: State, moved: Array, pursuit: Array) -> State:
    """The next working set and phase, for a search that goes on."""
    search, count = state.search, problem.units.count
    if search is None or search.swapping is None:
        return state._replace(phase=jnp.asarray(MEMORY), proposal=pursuit)
    swapping, moves, was_swap = search.swapping, search.swapping.moves, state.phase == SWAP
    new_round = search.work >= swapping.round_end
    is_swap = was_swap != new_round

    # Several moves at once, then fewer, then each of the best alone, then the least bad of those.
    trial = jnp.where(moved | (swapping.applied > 1), 0, swapping.trial + 1)
    exhausted = take(moves.unit[:_SINGLE_TRIALS], trial, count) == count
    first = jnp.where(exhausted, swapping.runner_up, trial)
    applied = jnp.where((trial == 0) & ~exhausted, jnp.clip(moves.downhill, 1, swapping.stride), 1)
    order = lax.iota(jnp.int32, settings.moves)
    places = jnp.where((order >= first) & (order < first + applied), moves.place, settings.places)
    exchanged = state.current.chosen.at[places].set(moves.unit, mode="drop", wrap_negative_indices=False)

    dead_end = (exhausted & (swapping.runner_up_value == jnp.inf)) | (~moved & (swapping.applied == 0))
    kicks = is_swap & was_swap & (dead_end | (swapping.idle >= _PATIENCE))
    restarts = kicks | (is_swap & ~was_swap)
    swapping = swapping._replace(
        applied=jnp.where(restarts | exhausted, 0, applied),
        clock=swapping.clock + kicks,
        trial=trial,
        episode_best=jnp.where(restarts, jnp.inf, swapping.episode_best),
        came_back=swapping.came_back & ~restarts & (swapping.applied > 0),
        returns=swapping.returns + (kicks & swapping.came_back),
        round_end=jnp.where(
            new_round,
            search.work + jnp.where(is_swap, settings.round_work, settings.memory_work),
            swapping.round_end,
        ),
    )
    # A round of swaps starts from a new incumbent, or else from where the pursuit has wandered.
    origin = pick(kicks | (restarts & swapping.unexplored), state.best.point, state.current)
    kicked = _kick(origin, count, swapping.clock, kicks)
    return state._replace(
        phase=jnp.where(is_swap, SWAP, MEMORY),
        proposal=jnp.where(is_swap, jnp.where(restarts, kicked, exchanged), pursuit),
        current=origin,
        search=search._replace(swapping=swapping),
    )


def _kick(point: Point, count: int, seed: Array, wanted: Array) -> Array:
    """The working set without a few random units, at least one."""
    most = jnp.clip(point.filled * jnp.float32(0.6), 3, max(8, len(point.chosen) / 4))
    share = noise.uniform(jnp.int32(-1), seed) * most / jnp.maximum(point.filled, 1)
    draws = jnp.where(point.chosen < count, noise.uniform(point.chosen, seed), 0)
    return jnp.where(wanted & (draws >= jnp.minimum(fold(peaks=[draws])[0], 1 - share)), count, point.chosen)
