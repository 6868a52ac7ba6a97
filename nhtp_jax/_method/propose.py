"""The next working set, and the next phase.

START fits the projected `x0`. DESCEND is NHTP, with a shorter step after each failure. POLISH takes
Newton steps on the incumbent. Once that rests, the search (MEMORY and SWAP) runs, and POLISH ends it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels.control import pick, when
from .._objective.problem import Problem
from . import search, select
from .escape import escape
from .metric import energy
from .settings import DESCENT_STEPS, Settings
from .state import DESCEND, DONE, MEMORY, POLISH, SHRINKS, START, Outcome, State


def gradient_vanishes(settings: Settings, state: State) -> Array:
    """Whether the incumbent's whole gradient is as small as that on its support can be made."""
    return state.best.whole_residual <= jnp.maximum(
        settings.accuracy, 2 * jnp.minimum(state.best.residual, settings.tol)
    )


def only_finishing(settings: Settings, state: State, limit: Any) -> Array:
    """Whether nothing but the polish is left, so that a full gradient could change nothing."""
    full = state.best.point.filled >= limit
    return (state.phase == POLISH) & full & (state.failures >= SHRINKS) & search.is_over(settings, state)


@jax.named_scope("selection")
def propose(
    settings: Settings,
    problem: Problem,
    state: State,
    outcome: Outcome,
    undefined: Array,
    limit: Any,
    keeps_places: bool,
) -> State:
    """`undefined` says that the gradient just taken is not finite."""
    best, searching = state.best, state.searching
    over, flat, finishing = (
        search.is_over(settings, state),
        gradient_vanishes(settings, state),
        only_finishing(settings, state, limit),
    )
    holds = searching | (state.iterations >= DESCENT_STEPS)
    state = state._replace(failures=jnp.where(holds, jnp.maximum(state.failures, SHRINKS), state.failures))
    pursuit = _pursuit(settings, problem, state, limit)
    repeats = select.summary(pursuit, problem.units.count)[1] == state.current.fingerprint
    if keeps_places:
        pursuit = select.keep_places(state.proposal, pursuit, problem.units.count)

    rests = jnp.where(
        searching,
        over | (flat & outcome.at_best),
        flat | repeats | finishing | (state.failures >= 2 * SHRINKS),
    )
    polishes = ~best.polished & (rests | (state.phase == POLISH))
    polishes |= searching & over & ~flat & (best.point.filled < limit)  # its gradient will fill the empty places
    descent = state._replace(phase=jnp.asarray(DESCEND), proposal=pursuit)
    following = pick(
        (searching | rests) & ~polishes,
        search.propose(settings, problem, state, outcome.moved, pursuit),
        descent,
    )
    following = following._replace(
        phase=jnp.where(polishes, POLISH, jnp.where(rests & (flat | over), DONE, following.phase)),
        proposal=jnp.where(polishes, best.point.chosen, following.proposal),
        current=pick(polishes, best.point, following.current),
    )
    if not settings.model_is_exact:  # a quadratic has no kink, and no minimum if it has a saddle
        following = _off_saddles(settings, problem, state, following, flat, undefined, limit)
    return following._replace(
        phase=jnp.where(state.nonfinite | (state.iterations >= settings.max_iter), DONE, following.phase)
    )


def _pursuit(settings: Settings, problem: Problem, state: State, limit: Any) -> Array:
    """The units that are largest after a gradient step at unit curvature."""
    units, current = problem.units, state.current
    eta = 1 / (1 << jnp.minimum(state.failures, SHRINKS)).astype(problem.dtype)
    if state.search is not None:
        eta = jnp.where(state.searching, search.step_size(settings, state.search), eta)
    x = problem.expand(units.slots(current.chosen), current.z)
    scores = energy(settings, problem, state.metric, x - eta * state.memory)
    if state.stiffening is not None:
        scores = scores.at[current.chosen].multiply(state.stiffening, mode="drop", wrap_negative_indices=False)
    keeps_all = ~state.searching & (state.failures >= SHRINKS)
    return select.top(jnp.where(keeps_all & units.used(x), 2, select.ranked(scores)), settings.places, limit)


def _off_saddles(
    settings: Settings,
    problem: Problem,
    state: State,
    following: State,
    flat: Array,
    undefined: Array,
    limit: Any,
) -> State:
    """Overrides the proposal at a start that is no minimum, and at each cycle of a search that had one."""
    suspect = undefined | (flat & (state.metric.negative | ((state.current.filled == 0) & (limit > 0))))
    first = (state.phase == START) & suspect & ((limit > 0) | (len(problem.units.free) > 0))
    turn, again = jnp.int32(0), jnp.asarray(False)
    if state.search is not None:
        turn = state.search.pursuits
        again = state.from_saddle & (state.phase == MEMORY) & (following.phase == MEMORY) & (turn % search.CYCLE == 0)
    move = lambda point: escape(settings, problem, state.metric, point, state.start_value, limit, turn)
    current = when(first | again, move, following.current)
    return following._replace(
        phase=jnp.where(first, DESCEND, following.phase),
        proposal=jnp.where(first | again, current.chosen, following.proposal),
        current=current,
        memory=jnp.where(first | again, 0, following.memory),
        from_saddle=state.from_saddle | first,
    )
