"""A few steps of FISTA on the perspective relaxation of many nodes.

The relaxation gives each open unit a share between 0 and 1, and divides its ridge by that share. The shares add up to
`s` less the number of IN units. Nothing here needs to be exact, since any point gives a valid bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._constraints.units import Units
from .._kernels.control import pick
from .._objective.jaxpr.program import Values
from .._objective.objective import Objective
from .._objective.structure import Structure
from .nodes import IN, OPEN, OUT

_ROOT_STEPS = 4  # the Newton steps of `_inverse_price` in each proximal step, which start from the previous `tau`
_DECAY = 0.93  # each step shrinks the Lipschitz estimate by this factor, so that it can follow a falling curvature


class Setting(NamedTuple):
    """What all the nodes share."""

    s: Any
    ridge: Any  # for each unit, the user's ridge plus `hidden`
    hidden: Any  # for each coordinate, the ridge that is subtracted from f
    metric: Any  # of each unit: the diagonal preconditioner
    free_metric: Any  # the same for each free coordinate, and zero for the others
    response: Any  # (free, coordinates): minus the derivative of the fitted free entries by the other entries
    lower: Any
    upper: Any
    stored: Any  # for a quadratic f, its gradient at zero and its Hessian; or None


class _Iterate(NamedTuple):
    x: Array
    ahead: Array  # the extrapolated point, at which the next gradient is taken
    last: Array  # the point from which the last step was taken
    gradient: Array  # at `last`
    age: Array  # the number of steps since the momentum was restarted
    tau: Array
    lipschitz: Array


def descend(
    structure: Structure, constants: Values, setting: Setting, steps: Array, states: Array, starts: Array
) -> tuple[Array]:
    """Takes `steps` steps for each node. A row of `starts`, or of the result, is a point and its Lipschitz estimate."""
    units, free = structure.units, structure.units.free
    # A change of variables decouples the free entries from the others, as centring the columns does for an intercept.
    shifted = lambda x, sign: x.at[free].add(sign * (setting.response @ x)) if len(free) else x

    def gradient(u: Array) -> Array:
        x = shifted(u, -1)
        if setting.stored is None:
            slopes = Objective(structure, constants).value_and_gradient(x)[1]
        else:
            slopes = setting.stored[0] + x @ setting.stored[1] - setting.hidden * x
        return slopes - slopes[free] @ setting.response if len(free) else slopes

    def one(state: Array, start: Array) -> Array:
        x = jnp.where(units.coordinates(state != OUT), start[:-1], 0)
        last = _fista(units, setting, gradient, state=state, x=shifted(x, 1), lipschitz=start[-1], steps=steps)
        return jnp.append(shifted(last.x, -1), last.lipschitz)

    return (jax.vmap(one)(states, starts.astype(float)),)


def _fista(
    units: Units,
    setting: Setting,
    gradient: Callable[[Array], Array],
    *,
    state: Array,
    x: Array,
    lipschitz: Array,
    steps: Array,
) -> _Iterate:
    metric, room = units.with_free_at_zero(setting.metric) + setting.free_metric, setting.s - jnp.sum(state == IN)
    clip = lambda x: x if setting.lower is None else jnp.clip(x, setting.lower, setting.upper)
    lengths = lambda x: jnp.abs(units.total(x)) if units.width == 1 else jnp.sqrt(units.total(x**2))
    sizes_of = lambda x: jnp.where(state == OPEN, jnp.sqrt(setting.ridge) * lengths(x), 0)

    def prox(v: Array, tau: Array, lipschitz: Array) -> tuple[Array, Array]:
        if setting.lower is not None:  # an entry that the bounds would clip to zero must not take a share
            v = jnp.where(clip(v) == 0, 0, v)
        sizes, offsets = sizes_of(v), setting.ridge / setting.metric / lipschitz
        tau = _inverse_price(sizes, offsets, room, tau)
        shares = jnp.where(state == IN, 1, jnp.clip(tau * sizes - offsets, 0, 1))
        return clip(v * (1 - units.with_free_at_zero(offsets / (shares + offsets)))), tau

    def step(k: Array, it: _Iterate) -> _Iterate:
        slopes, moved = gradient(it.ahead), it.ahead - it.last
        curvature = (slopes - it.gradient) @ moved / (metric @ moved**2 + jnp.finfo(float).tiny)
        is_safe = (curvature <= it.lipschitz) | (k == 0)
        lipschitz = jnp.where(
            is_safe, _DECAY * it.lipschitz, jnp.fmin(jnp.maximum(curvature, 1.5 * it.lipschitz), 8 * it.lipschitz)
        )
        point, slopes = pick((curvature <= 4 * it.lipschitz) | (k == 0), (it.ahead, slopes), (it.last, it.gradient))
        new, tau = prox(point - slopes / (lipschitz * metric), it.tau, lipschitz)
        age = jnp.where(((metric * (point - new)) @ (new - it.x) > 0) | ~(curvature <= 4 * it.lipschitz), 1, it.age + 1)
        return _Iterate(new, clip(new + (age - 1) / (age + 2) * (new - it.x)), point, slopes, age, tau, lipschitz)

    total = sizes_of(x).sum()
    tau = jnp.where(total > 0, jnp.maximum(room, 1) / total, 1)
    return lax.fori_loop(0, steps, step, _Iterate(x, x, x, jnp.zeros_like(x), jnp.zeros(()), tau, lipschitz))


def _inverse_price(sizes: Array, offsets: Array, room: Array, tau: Array) -> Array:
    """The `tau` at which the shares `clip(tau * sizes - offsets, 0, 1)` add up to `room`."""

    def newton(_: Array, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tau, low, high = bracket
        shares = tau * sizes - offsets
        excess, slope = jnp.clip(shares, 0, 1).sum() - room, jnp.where((shares > 0) & (shares < 1), sizes, 0).sum()
        low, high = jnp.where(excess <= 0, tau, low), jnp.where(excess < 0, high, tau)
        guess, bisection = tau - excess / slope, jnp.where(high < jnp.inf, (low + high) / 2, 2 * tau)
        return jnp.where((guess >= low) & (guess <= high), guess, bisection), low, high

    return lax.fori_loop(0, _ROOT_STEPS, newton, (tau, jnp.zeros_like(tau), jnp.full_like(tau, jnp.inf)))[0]
