"""Minimises f on one working set, only as exactly as the caller's next decision needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._kernels.control import repeat_while, when
from ..._kernels.reductions import fused_reduce
from ..metric import squared_slopes
from .newton import Fit, Newton, first_fit, moved

_MOST_TRIALS = 60
_BELOW_CUTOFF, _ABOVE_CUTOFF = 0.05, 0.3  # what may be left to gain, as a share of the distance from the cutoff
_SAFE_SHIFT = 4  # times the least shift, since `_by_one_step` cannot try again with a larger one


class Refit(NamedTuple):
    fit: Fit
    gain_left: Array  # an estimate; 0 if that is only rounding
    first_value: Array
    trials: Any  # evaluations of f
    done: Any


@jax.named_scope("newton")
def refit(
    newton: Newton, z: Array, *, cutoff: Array, polish_below: Array, slack: Any = 0.0, may_move: Any = np.True_
) -> Refit:
    """Starts from `z`, and stops once it is clear how the result compares with the value `cutoff`.

    If f is below `polish_below`, it goes on until the gain left is only rounding, or at most `slack * abs(f)`.
    """
    start = first_fit(newton.local.structure, z, counts=newton.task.region.counts)
    if newton.plan.is_plain:
        return _by_one_step(newton, start, exact=polish_below == jnp.inf, may_move=may_move)

    def attempt(state: Refit) -> Refit:
        fit, trial = newton.try_step(state.fit)  # the first trial has length 0, and only evaluates z
        value, exact = fit.sample.value, fit.sample.value < polish_below
        undecided = jnp.maximum(_BELOW_CUTOFF * (cutoff - value), _ABOVE_CUTOFF * (value - cutoff))
        gain_left = jnp.where(trial.gain_left <= newton.rounding(fit), 0, trial.gain_left)
        enough = gain_left <= jnp.fmax(0, jnp.where(exact, slack * jnp.abs(value), undecided))
        # A shortened step that lands on a bound may gain nothing, and still let the next step gain.
        in_vain = trial.moved & ~(value < state.fit.sample.value) & (fit.last_length >= 1)
        state = Refit(
            fit=fit,
            gain_left=jnp.where(trial.stuck | in_vain, 0, jnp.where(trial.moved, gain_left, state.gain_left)),
            first_value=jnp.where(state.trials == 0, value, state.first_value),
            trials=state.trials + 1,
            done=trial.stuck | (trial.moved & enough) | in_vain | (state.trials >= _MOST_TRIALS) | ~may_move,
        )
        direction = lambda state: state._replace(fit=newton.find_direction(state.fit, exact=exact, centred=True))
        return when(trial.arrived & ~state.done, direction, state)

    unknown = z.dtype.type(np.inf)
    return repeat_while(lambda state: ~state.done, attempt, Refit(start, unknown, unknown, np.int32(0), np.False_))


def _by_one_step(newton: Newton, start: Fit, *, exact: Array, may_move: Any) -> Refit:
    """A quadratic without constraints needs no line search, and one step."""
    before = newton.evaluate(start.sample.z)
    direction = start.direction._replace(shift=_SAFE_SHIFT * start.direction.shift)
    step = newton.solve_system(Fit(before, direction, *start[2:]), exact=exact, centred=True).step
    after = newton.evaluate(moved(before.z, jnp.where(jnp.isfinite(step) & may_move, step, 0), newton.task.epsilon))
    move = after.z - before.z
    end_slope, sloping, changed, norm_squared = fused_reduce(
        [after.gradient * move, squared_slopes(after.gradient, newton.scale), move != 0, newton.diagonal * after.z**2]
    )
    fit = Fit(after, direction, start.length, (changed > 0).astype(move.dtype), norm_squared)
    gain_left = jnp.abs(end_slope) + sloping / 2
    return Refit(fit, jnp.where(gain_left <= newton.rounding(fit), 0, gain_left), before.value, np.int32(2), np.True_)
