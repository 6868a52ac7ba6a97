"""The search for a better support: rounds of pursuit with memory, and of swaps, in turn.

Its course never depends on `effort`, which only says when to stop.
"""

import jax.numpy as jnp
from jax import Array

from .._problem import noise
from .._problem.problem import Problem
from .._problem.units import take
from . import select
from .control import pick
from .settings import Settings
from .state import MEMORY, SWAP, Point, Search, State
from .swap import Moves

LEAK = 0.8
_CYCLE = 20
_RETURNS = 6  # at effort 1, finding the incumbent again so often ends the search
_PATIENCE = 6  # swaps without a gain that end an episode
import os
_E = lambda k, d: float(os.environ.get(k, d))


def begin(settings: Settings, problem: Problem) -> Search:
    zero, count = jnp.zeros((), problem.dtype), jnp.int32(0)
    moves = Moves(*[jnp.zeros(settings.trials, jnp.int32)] * 2)
    barred = jnp.zeros(problem.units.count, jnp.int32)
    end = zero + settings.round_work
    return Search(zero, end, count, count, jnp.asarray(False), barred, moves, count - 1, count, zero, zero, count)


def is_over(settings: Settings, problem: Problem, state: State) -> Array:
    if state.search is None:
        return jnp.asarray(True)
    # Some iterations are held back for the finish.
    late = state.iterations >= settings.max_iter - min(8, settings.max_iter // 4)
    no_choice = (state.limit == 0) | (state.limit >= problem.units.count)
    confident = state.search.returns >= _RETURNS * settings.options.effort
    return (state.search.work >= state.budget) | confident | late | no_choice


def step_size(settings: Settings, search: Search) -> Array:
    """Falls over a cycle, again and again: long steps explore, short ones settle."""
    high, low = (_E("QH", 2.5), _E("QL", 1.0)) if settings.quadratic else (_E("NH", 1.0), _E("NL", 0.5))
    progress = (search.clock % _CYCLE).astype(search.work.dtype) / (_CYCLE - 1)
    return high + (low - high) * progress


def takes_trial(settings: Settings, search: Search) -> Array | bool:
    """Whether a swap is kept even if it goes uphill."""
    return settings.model_is_exact or search.trial < 0


def restarts(state: State) -> Array:
    """Whether a cycle ends in a search that began on a saddle, and so tries another way off it."""
    assert state.search is not None
    return state.from_saddle & (state.phase == MEMORY) & (state.search.clock % _CYCLE == 0)


def observe(settings: Settings, state: State, value: Array, moved: Array, gained: Array, is_best: Array, work: Array) -> Search:
    """Books a step of the search. `is_best` says that it landed on the incumbent's support."""
    search = state.search
    assert search is not None
    swapping = state.phase == SWAP
    clock = search.clock + jnp.where(swapping, moved, 1)
    better = value < search.episode_best - 4 * settings.epsilon * jnp.abs(value)
    closer = ~moved & (value < search.runner_up_value)
    search = search._replace(
        work=search.work + work,
        clock=clock,
        returns=jnp.where(gained, 0, search.returns),
        came_back=~gained & (search.came_back | is_best),
        runner_up=jnp.where(closer, search.trial, search.runner_up),
        runner_up_value=jnp.where(moved, jnp.inf, jnp.where(closer, value, search.runner_up_value)),
        episode_best=jnp.where(moved & better, value, search.episode_best),
        idle=jnp.where(moved, jnp.where(better, 0, search.idle + 1), search.idle),
    )
    return search


def bar_exchanged(problem: Problem, search: Search, old: Array, new: Array) -> Search:
    """A unit that left stays out for some moves, and one that entered stays in for one."""
    changed = old != new
    tenure = 2 + (noise.mix(search.clock) % int(_E("TEN", 8))).astype(jnp.int32)
    tenure = jnp.minimum(tenure, 1 + (problem.units.count - len(old)) // 2)
    units = jnp.where(jnp.concatenate([changed, changed]), jnp.concatenate([old, new]), problem.units.count)
    until = search.clock + jnp.repeat(jnp.stack([tenure, jnp.int32(_E("STAY", 1) * (len(old) > 2))]), len(old))
    return search._replace(barred_until=search.barred_until.at[units].set(until, mode="drop"))


def propose(settings: Settings, problem: Problem, state: State, moved: Array, pursuit: Array) -> State:
    """The next working set and phase, for a search that goes on."""
    search = state.search
    assert search is not None
    if not settings.swaps:
        return state._replace(phase=jnp.int32(MEMORY), proposal=pursuit)
    count, was_swapping = problem.units.count, state.phase == SWAP
    new_round = search.work >= search.round_end
    swapping = was_swapping != new_round

    trial = jnp.where(moved, 0, search.trial + 1)
    exhausted = take(search.moves.unit, trial, count) == count
    index = jnp.where(exhausted, search.runner_up, trial)
    exchanged = state.current.chosen.at[search.moves.place[index]].set(search.moves.unit[index])
    dead_end = (exhausted & (search.runner_up_value == jnp.inf)) | (~moved & (search.trial < 0))
    kicks = swapping & (~was_swapping | dead_end | (search.idle >= _E("PAT", _PATIENCE)))
    kicked = _kick(problem, state.best.point, search.clock, gently=~was_swapping)

    search = search._replace(
        round_end=jnp.where(new_round, search.work + settings.round_work, search.round_end),
        clock=search.clock + (kicks & was_swapping),
        returns=search.returns + (kicks & was_swapping & search.came_back),
        came_back=search.came_back & ~kicks,
        trial=jnp.where(kicks | exhausted, -1, trial),
        episode_best=jnp.where(kicks, jnp.inf, search.episode_best),
    )
    return state._replace(
        phase=jnp.where(swapping, SWAP, MEMORY).astype(jnp.int32),
        proposal=jnp.where(swapping, jnp.where(kicks, kicked, exchanged), pursuit),
        current=pick(kicks, state.best.point, state.current),
        search=search,
    )


def _kick(problem: Problem, point: Point, seed: Array, gently: Array) -> Array:
    """The working set with a few random units dropped, or with none."""
    count = problem.units.count
    filled = point.chosen < count
    most = jnp.clip(filled.sum(dtype=jnp.float32) * _E("KF", 0.6), 3, _E("KM", 8))
    dropped = jnp.where(gently, 0, 1 + (noise.uniform(jnp.int32(-1), seed) * most).astype(jnp.int32))
    victims = select.top(jnp.where(filled, 1 + noise.uniform(point.chosen, seed), 0), len(filled), dropped)
    return point.chosen.at[victims].set(count, mode="drop")
