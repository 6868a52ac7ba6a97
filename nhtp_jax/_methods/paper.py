"""NHTP as Zhou, Xiu and Qi (JMLR 2021) give it, with their constants, schedule and stopping rules."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._api.options import PaperOptions
from .._api.result import Status
from .._constraints.sparsity import LAST, ranked
from .._kernels.control import pick, when
from .._kernels.indexing import take
from .._kernels.linear import conjugate_gradients
from .._kernels.triangular import guarded
from .._objective.restrict import Restricted
from .newton.refit.plan import RefitPlan
from .task import Solution, Tally, Task

_RUNNING = -1
_HALVINGS = 6


class PaperState(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    chosen: Array  # the working set for the next step
    support: Array  # the last one, which holds x; empty at the start
    eta: Array
    error: Array  # the paper's Tol
    status: Array
    tally: Tally


class PaperPlan(NamedTuple):
    options: PaperOptions
    refit: RefitPlan


class Paper:
    """A stage that stands for all three. Its working set has exactly `s` places."""

    def __init__(self, plan: PaperPlan, task: Task) -> None:
        self.plan, self.task, self.objective, self.options = plan, task, task.objective, plan.options
        self.limit, self.places = task.controls.s, task.sparsity.places

    def begin(self, x0: Array, tally: Tally) -> PaperState:
        size = self.objective.size
        eta = self.options.eta or 10 * (1 + self.places / size) / min(10, math.log(max(size, 2)))
        # The paper starts from ones where the gradient at zero vanishes.
        value, gradient = self.objective.value_and_gradient(x0)
        to_ones = (x0 == 0).all() & (gradient == 0).all()
        x0 = jnp.where(to_ones, 1, x0)
        value, gradient = when(to_ones, lambda _: self.objective.value_and_gradient(x0), (value, gradient))
        nobody, zero = jnp.full(self.places, size, jnp.int32), jnp.zeros_like(value)
        state = PaperState(x0, value, gradient, nobody, nobody, zero + eta, zero, jnp.int32(_RUNNING), tally)
        return self._assess(state, stalled=jnp.asarray(False))

    def running(self, state: PaperState) -> Array:
        return state.status == _RUNNING

    def _assess(self, state: PaperState, stalled: Array) -> PaperState:
        """The paper's steps 1 and 2: chooses T, and applies the stopping rules."""
        x, gradient, eta, limit = state.x, state.gradient, state.eta, self.limit
        ranks = jnp.maximum(ranked(jnp.abs(x - eta * gradient)), LAST)  # T always has s entries
        chosen = self.task.sparsity.best(ranks, limit)
        inside = self.task.sparsity.members(chosen)
        equations = jnp.linalg.norm(jnp.where(inside, gradient, x))
        smallest = jnp.min(jnp.abs(take(x, chosen, jnp.inf)))
        error = equations + jnp.max(jnp.where(inside, 0, jnp.maximum(jnp.abs(gradient) - smallest / eta, 0)))
        k = state.tally.iterations
        shrinks = equations > jnp.maximum(k, 1).astype(eta.dtype) ** -2
        eta = jnp.where((k > 0) & (k % 10 == 0), jnp.where(shrinks, eta / 1.05, eta * 1.05), eta)
        status = jnp.select(
            [
                ~jnp.isfinite(state.value + error) | ~jnp.isfinite(gradient).all(),
                error <= self.task.controls.tol,
                stalled,
                k >= self.task.controls.max_iter,
            ],
            [Status.NONFINITE, Status.CONVERGED, Status.STALLED, Status.MAX_ITER],
            _RUNNING,
        )
        return state._replace(chosen=chosen, eta=eta, error=error, status=status.astype(jnp.int32))

    def step(self, state: PaperState) -> PaperState:
        """Its steps 3 and 4: the direction and the line search."""
        objective, options, eta = self.objective, self.options, state.eta
        local = objective.restrict(state.chosen)
        z, slope = take(state.x, local.slots), take(state.gradient, local.slots)
        leaving = jnp.where(self.task.sparsity.members(state.chosen), 0, state.x)
        newton = self._newton_direction(state, local, leaving)
        lost = leaving @ leaving
        gamma = jnp.where(lost == 0, 1e-10, 1e-4).astype(eta.dtype)
        descends = slope @ newton <= -gamma * (newton @ newton + lost) + lost / (4 * eta)
        direction = jnp.where(descends & jnp.isfinite(newton).all(), newton, -slope)
        found, step_size = self._armijo(
            local, z, direction, state.value, slope @ direction - state.gradient @ leaving, lost == 0
        )

        # Departure: the printed search can fail when the support changes. The published success rates need
        # the thresholded gradient step that is taken then; monotone=True stays put and shrinks eta instead.
        z = jnp.where(found, z + step_size * direction, z - eta * slope)
        value = local.value(z)
        infeasible = jnp.sum(state.x != 0) > self.limit
        moves = jnp.isfinite(value) & (found | infeasible | (not options.monotone))
        taken = state._replace(
            x=objective.expand(local.slots, z),
            value=value,
            gradient=objective.gradient(local, z),
            support=state.chosen,
        )
        stalled = moves & (jnp.abs(value - state.value) < options.ftol * (1 + jnp.abs(state.value)))
        following = pick(moves, taken, state._replace(eta=eta / 2))
        counted = following._replace(tally=state.tally._replace(iterations=state.tally.iterations + 1))
        following = self._assess(counted, stalled | (following.eta == 0))
        step_size = jnp.where(found, step_size, jnp.where(moves, eta, 0))
        tally = state.tally.record(True, fun=following.value, residual=following.error, step_size=step_size)
        return following._replace(tally=tally)

    def _newton_direction(self, state: PaperState, local: Restricted, leaving: Array) -> Array:
        """Solves `H[T, T] d = H[T, leaving] x[leaving] - g[T]`, with H taken at x."""
        objective, places = self.objective, self.places
        # The leaving entries act on the products as a constant shift. Only a given start may be dense.
        old = objective.restrict(state.support)
        shifts = when(
            (state.support == objective.size).all() & (leaving != 0).any(),
            lambda _: objective.full_products(leaving),
            old.products(take(leaving, old.slots)),
        )
        z = take(state.x, local.slots)

        def shifted(z: Array, amount: Array) -> Array:
            ys = [y + amount.astype(y.dtype) * shift for y, shift in zip(local.products(z), shifts)]
            return objective.outer(objective.expand(local.slots, z) + amount * leaving, ys)

        one = jnp.ones_like(state.value)
        slope, curve = jax.linearize(jax.grad(shifted), z, one)
        rhs = curve(jnp.zeros_like(z), one) - slope
        product = lambda v: curve(v, jnp.zeros_like(one))
        if self.plan.refit.direct:
            hessian = jax.vmap(product)(jnp.eye(places, dtype=z.dtype)) + jnp.diag(~local.live).astype(z.dtype)
            return guarded(jnp.linalg.solve, places**3, hessian, rhs)
        return conjugate_gradients(product, rhs, self.task.epsilon**0.75, self.plan.refit.most_cg_steps).solution

    def _armijo(
        self, local: Restricted, z: Array, direction: Array, value: Array, slope: Array, same_support: Array
    ) -> tuple[Array, Array]:
        """Whether a step passes the test, and its size. On an unchanged support some step must."""
        options = self.options
        limit = jnp.where(same_support, math.log(self.task.epsilon) / math.log(options.beta), _HALVINGS)

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            step = options.beta ** carry[1]
            trial = local.value(z + step * direction)
            return jnp.isfinite(trial) & (trial <= value + options.sigma * step * slope), carry[1] + 1

        found, tried = lax.while_loop(
            lambda c: ~c[0] & (c[1] <= limit), attempt, (jnp.asarray(False), jnp.zeros_like(value))
        )
        return found, options.beta ** (tried - 1)

    def end(self, state: PaperState) -> Solution:
        objective = self.objective
        # A start that no step replaced may still be dense.
        x = jnp.where(jnp.isfinite(state.x), state.x, 0)
        chosen = self.task.sparsity.best(ranked(jnp.abs(x)), self.limit)
        z = take(x, chosen)
        value = when(jnp.sum(x != 0) > self.limit, lambda _: objective.restrict(chosen).value(z), state.value)
        return Solution(chosen, z, value, jnp.ones_like(z), state.status, state.error, state.tally)
