"""Equalities `c(z) = 0` on a working set: how to reach them, and their multipliers.

Lengths are measured under Jacobi scaling: `weight` is one over the root of the metric, and zero for a dead slot.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels.control import pick, repeat_while
from .._kernels.linear import factor
from .bounds import Bounds, blocked, clip, held, inside

Constraint = Callable[[Array], Array]

_MOST_TRIALS = 60
_ROUNDING = 64  # times the rounding of a row's terms, within which it holds
_ACTIVE_SET_ROUNDS = 4


class ConstraintState(NamedTuple):
    """The equalities at a point."""

    values: Array
    jacobian: Array
    violation: Array  # the sum of squares, or 0 where they hold
    multipliers: Array


def least_squares(rows: Array) -> Callable[[Array], Array]:
    """Solves `rows @ rows.T @ u = v`. Rows that are redundant or zero are fine."""
    gram = rows @ rows.T
    found = factor(gram, jnp.diagonal(gram) > 0, shift=8 * len(rows) * float(jnp.finfo(rows.dtype).eps))

    def solve(v: Array) -> Array:
        u = found.solve(v)
        return u + found.solve(v - gram @ u)  # takes back what the shift cost

    return solve


def touch(constraint: Constraint, z: Array) -> ConstraintState:
    values, pull = jax.vjp(constraint, z)
    (jacobian,) = jax.vmap(pull)(jnp.eye(len(values), dtype=values.dtype))
    # A row whose terms are all zero, such as `x[0] = 0`, is known only as well as the other entries are.
    terms = jnp.abs(jacobian) @ (jnp.abs(z) + jnp.abs(z).max() / _ROUNDING)
    holds = (jnp.abs(values) <= _ROUNDING * jnp.finfo(z.dtype).eps * terms).all()
    return ConstraintState(values, jacobian, jnp.where(holds, 0, values @ values), jnp.zeros_like(values))


class _Restoration(NamedTuple):
    z: Array
    constraints: ConstraintState
    step: Array
    trials: Array
    done: Array


def restore(constraint: Constraint, z: Array, bounds: Bounds, weight: Array) -> tuple[Array, ConstraintState]:
    """A nearby point within the bounds where the equalities hold, or else are broken least: by Gauss-Newton."""

    def least_step(constraints: ConstraintState, movable: Array) -> Array:
        rows = constraints.jacobian * jnp.where(movable, weight, 0)[None, :]
        return -weight * (least_squares(rows)(constraints.values) @ rows)

    def direction(z: Array, constraints: ConstraintState) -> Array:
        step = least_step(constraints, inside(z, bounds))
        if bounds is not None:  # an entry leaves its bound only if the others cannot do without it
            pulled = ~held(constraints.values @ constraints.jacobian, z, bounds)
            wider = least_step(constraints, pulled & ~blocked(least_step(constraints, pulled), z, bounds))
            left = constraints.values + constraints.jacobian @ step
            step = jnp.where(left @ left > 1e-4 * constraints.values @ constraints.values, wider, step)
        # Where they have no slope, as `x @ x - 1` at zero, any move gives them one.
        return jnp.where((constraints.jacobian * weight[None, :] == 0).all(), jnp.sign(weight), step)

    def attempt(state: _Restoration) -> _Restoration:
        z = clip(state.z + state.step, bounds)
        constraints, first = touch(constraint, z), state.trials == 0
        old, new = state.constraints.values @ state.constraints.values, constraints.values @ constraints.values
        closer = first | (new < old)
        # They are taken down to rounding, because what is left of them changes f.
        holds = (jnp.where(closer, constraints.violation, state.constraints.violation) == 0) & ~(new < old / 4)
        stuck = (z == state.z).all() | (closer & (new > (1 - 1e-6) * old))
        done = jnp.where(first, new == 0, holds | stuck) | (state.trials >= _MOST_TRIALS)
        following = pick(
            closer, (z, constraints, direction(z, constraints)), (state.z, state.constraints, state.step / 3)
        )
        return _Restoration(*following, state.trials + 1, done)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: touch(constraint, z)))
    start = _Restoration(z, blank, jnp.zeros_like(z), jnp.int32(0), jnp.asarray(False))
    last = repeat_while(lambda state: ~state.done, attempt, start)
    return last.z, last.constraints


def multipliers(jacobian: Array, gradient: Array, z: Array, bounds: Bounds, weight: Array) -> Array:
    """Those that leave the least of `gradient + multipliers @ jacobian` on the entries that can move."""

    def fitted(movable: Array) -> Array:
        rows = jacobian * movable[None, :]
        return -least_squares(rows)(rows @ (movable * gradient))

    if bounds is None:
        return fitted(weight)

    def refine(_: Array, found: Array) -> Array:
        """An entry at a bound counts once it is pulled away. Until then it only settles what the others leave open."""
        pulled = inside(z, bounds) | ~held(gradient + found @ jacobian, z, bounds)
        rows = jacobian * jnp.where(pulled, weight, 0)[None, :]
        return found - least_squares(rows)(rows @ (weight * (gradient + found @ jacobian)))

    return lax.fori_loop(0, _ACTIVE_SET_ROUNDS, refine, fitted(jnp.where(inside(z, bounds), weight, 0)))
