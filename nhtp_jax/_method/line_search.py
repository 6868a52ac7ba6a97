"""The Armijo search of the default method, along the projection onto the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._kernels.control import pick
from .._kernels.folds import fold
from .._objective.problem import Bounds

_ARMIJO = 1e-4
_MAX_TRIALS = 50


class Sample(NamedTuple):
    z: Array
    value: Array
    gradient: Array
    products: list[Array]


class _Search(NamedTuple):
    sample: Sample
    taken: Array  # the step size of `sample`, 0 until one is accepted
    next_step: Array  # 0 ends the search
    trials: Array


def line_search(
    evaluate: Callable[[Array], Sample],
    start: Sample,
    direction: Array,
    bounds: Bounds,
    size: Array,
    reach: Array,
    epsilon: float,
) -> tuple[Sample, Array, Array]:
    """The accepted sample, its step size (0 if there is none) and the number of trials.

    `size` and `reach` are the squared lengths of the start and of the direction, at unit curvature.
    """
    noise = 8 * epsilon * (jnp.abs(start.value) + size)
    first_bound = _first_bound(start.z, direction, bounds)

    def attempt(search: _Search) -> _Search:
        step = search.next_step
        z = start.z + step * direction
        # Where an entry cancels, what is left is rounding; zero is exact, and may be the answer.
        z = jnp.where(jnp.abs(z) <= min(epsilon**0.75, 1e-3) * jnp.abs(start.z), 0, z)
        trial = evaluate(z if bounds is None else jnp.clip(z, *bounds))
        move, change = trial.z - start.z, trial.value - start.value
        slope, end_slope = fold([start.gradient * move, trial.gradient * move])
        # Near a minimum f is lost in rounding long before its slope is.
        unresolved = (jnp.abs(change) <= noise) & (jnp.abs(end_slope) <= -0.9 * slope)
        acceptable = jnp.isfinite(trial.value) & (slope < 0) & ((change <= _ARMIJO * slope) | unresolved)
        accept = acceptable & ((search.taken == 0) | (trial.value < search.sample.value))
        # A slope that stays steep means an exponential tail or negative curvature: go further.
        extend = accept & (step >= 1) & (end_slope < 0.25 * slope) & (-change > noise * (step > 1))
        fraction = slope / (2 * (slope - change))
        shorter = step * jnp.where((fraction > 0.1) & (search.trials < 6), jnp.minimum(fraction, 0.5), 0.1)
        if bounds is not None:  # never skip the step that lands on a bound, or z would only creep towards it
            shorter = jnp.where(step > first_bound, jnp.maximum(shorter, first_bound), shorter)
        retry = ~accept & (search.taken == 0) & (shorter**2 * reach > epsilon**2 * size)
        following = jnp.where(extend, 2 * step, jnp.where(retry, shorter, 0))
        return _Search(
            pick(accept, trial, search.sample),
            jnp.where(accept, step, search.taken),
            following,
            search.trials + 1,
        )

    zero = jnp.zeros_like(start.value)
    last = lax.while_loop(
        lambda search: (search.next_step > 0) & (search.trials < _MAX_TRIALS),
        attempt,
        _Search(start, zero, zero + 1, jnp.int32(0)),
    )
    return last.sample, last.taken, last.trials


def _first_bound(z: Array, direction: Array, bounds: Bounds) -> Array | float:
    if bounds is None:
        return jnp.inf
    steps = (jnp.where(direction > 0, bounds[1], bounds[0]) - z) / direction
    return jnp.min(jnp.where(steps > 0, steps, jnp.inf)) * (1 + 8 * float(jnp.finfo(z.dtype).eps))
