"""How hard a step refits, and what becomes of the point that it finds."""

import jax.numpy as jnp

from .._kernels.control import pick
from .._objective.problem import Problem
from . import search
from .newton import Fit, Goal
from .settings import Settings
from .state import DESCEND, POLISH, SHRINKS, START, SWAP, Incumbent, Outcome, Point, State, record

_STRIKES = 3  # steps of the polish without progress, before it gives up above tol
_NEWTON_STEPS, _MOST_NEWTON_STEPS = 2, 30
_REDUCTION = 0.1  # of the gradient by CG, while the support still moves


def goal(settings: Settings, state: State) -> Goal:
    zero, polishing = jnp.zeros_like(state.start_value), state.phase == POLISH
    least = jnp.where(polishing | (state.phase == SWAP), 1, 1 if settings.model_is_exact else _NEWTON_STEPS)
    most = jnp.where(state.searching, _MOST_NEWTON_STEPS, least) * (state.iterations < settings.max_iter)
    # The search must know its incumbent's value to rounding, which takes half the digits of z.
    residual = jnp.where(polishing, settings.accuracy, zero + max(settings.accuracy, settings.epsilon**0.5))
    rival = state.best.point.value
    if not settings.model_is_exact:
        rival = jnp.where(state.phase == SWAP, state.current.value, rival)
    finishing = 0 if settings.quadratic else jnp.minimum(jnp.sqrt(state.best.residual), _REDUCTION)
    return Goal(
        residual,
        least,
        most,
        rival,
        state.best.point.value,
        jnp.where(polishing, finishing, zero + _REDUCTION),
    )


def verdict(settings: Settings, state: State, point: Point) -> Outcome:
    phase, best, value = state.phase, state.best.point, point.value
    margin, finite = 4 * settings.epsilon * jnp.abs(value), jnp.isfinite(value)
    gained = (value < best.value - margin) & ~(state.searching & (point.fingerprint == best.fingerprint))
    # A descent that keeps every unit cannot go uphill, even if f is too coarse to show it.
    filling = (phase == DESCEND) & (state.failures >= SHRINKS) & (value <= best.value + margin)
    at_best = (phase == START) | (finite & (gained | filling | (phase == POLISH)))
    return Outcome(
        finite & (at_best | (value < state.current.value - margin) | search.must_take(settings, state)),
        at_best,
    )


def take_in(settings: Settings, problem: Problem, state: State, fit: Fit, point: Point, outcome: Outcome) -> State:
    phase, best, value = state.phase, state.best, point.value
    margin, finite = 4 * settings.epsilon * jnp.abs(value), jnp.isfinite(value)
    rough = fit.residual > settings.tol
    sharper = fit.residual < jnp.where(rough, 0.9 * best.residual, 0.5 * best.residual)
    progress = sharper | (rough & (fit.decrease > margin) & ~fit.at_noise)
    strikes = jnp.where(phase == POLISH, state.strikes + ~progress, 0)
    stalled = (phase == POLISH) & ((strikes >= jnp.where(rough, _STRIKES, 1)) | (fit.step_size == 0) | ~finite)
    residual = jnp.where(stalled & rough & fit.at_noise, 0, fit.residual)
    best = pick(outcome.at_best, Incumbent(point, residual, jnp.ones_like(value), residual <= settings.accuracy), best)
    counted = (phase != START) | (fit.steps > 0)
    index = jnp.where(counted, state.iterations, settings.max_iter)
    return state._replace(
        current=pick(outcome.moved, point, state.current),
        best=best._replace(polished=best.polished | stalled),
        start_value=jnp.where(phase == START, fit.first_value, state.start_value),
        failures=state.failures + ((phase == DESCEND) & ~(value < state.current.value - margin)),
        strikes=strikes,
        nonfinite=(phase == START) & ~finite,
        iterations=state.iterations + counted,
        history=record(state.history, index, value, residual, fit.step_size),
    )
