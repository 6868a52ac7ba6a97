"""The default method: NHTP on unit curvature, then the search, then a Newton finish.

Every step refits one working set, judges the result, takes the full gradient if it moved, and
proposes the next working set. The phases differ only in how they judge and propose.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._api.keywords import valid_bounds
from .._api.result import Status
from .._kernels.control import pick, when
from .._kernels.folds import fold
from .._kernels.indexing import take
from .._objective.problem import Problem
from .._objective.restrict import Restricted
from . import judge, residual, search, select
from . import metric as metrics
from .metric import Metric
from .newton import Fit, refit
from .propose import only_finishing, propose
from .settings import Settings
from .state import (
    DESCEND,
    DONE,
    MEMORY,
    POLISH,
    START,
    SWAP,
    Incumbent,
    Outcome,
    Point,
    Solution,
    State,
    empty_history,
)
from .swap import Situation, rank_swaps


class DefaultMethod:
    """Fills at most `limit` places, and spends this `share` of the search's budget. Both may be traced."""

    def __init__(self, settings: Settings, problem: Problem, limit: Any, share: Any, keeps_blocks: bool) -> None:
        self.settings, self.problem, self.limit, self.keeps_blocks = settings, problem, limit, keeps_blocks
        self.budget = share * settings.budget * ((limit > 0) & (limit < problem.units.count))

    def init(self, x0: Array) -> State:
        settings, problem = self.settings, self.problem
        finite = jnp.isfinite(x0)
        x0 = jnp.where(finite, x0, 0)
        flaws, peak = fold([~finite], [jnp.abs(x0)])
        valid = (flaws == 0) & (True if problem.bounds is None else valid_bounds(problem.units, *problem.bounds))
        point = self._project(x0, peak)
        zero, count, no = jnp.zeros((), problem.dtype), jnp.int32(0), jnp.asarray(False)
        return State(
            phase=jnp.where(valid, START, DONE),
            proposal=point.chosen,
            current=point,
            best=Incumbent(point, zero + 1, zero + 1, no),
            start_value=zero + jnp.nan,
            metric=metrics.unmeasured(settings, problem),
            stiffening=jnp.ones(settings.places, problem.dtype) if settings.tests_removals else None,
            memory=jnp.zeros_like(x0),
            blocks=problem.empty_blocks(settings.places) if self.keeps_blocks else None,
            failures=count,
            strikes=count,
            from_saddle=no,
            nonfinite=~valid,
            iterations=count,
            search=search.begin(settings, problem, self.budget) if settings.budget else None,
            history=empty_history(settings.max_iter, zero) if settings.options.history else None,
        )

    def _project(self, x0: Array, peak: Array) -> Point:
        """The nearest feasible point."""
        problem = self.problem
        x = x0 if problem.bounds is None else jnp.nan_to_num(jnp.clip(x0, *problem.bounds), posinf=0, neginf=0)
        closeness = jnp.where(x != 0, jnp.maximum(x / peak * ((2 * x0 - x) / peak), 1e-37), 0)
        chosen = select.top(problem.units.total(closeness).astype(jnp.float32), self.settings.places, self.limit)
        z = take(x, problem.units.slots(chosen))
        return Point(chosen, z, jnp.asarray(jnp.inf, problem.dtype), jnp.int32(0), jnp.uint32(0))

    def running(self, state: State) -> Array:
        return state.phase != DONE

    def is_costly(self, state: State) -> Array:
        """Whether the next step ranks swaps. A batch keeps such members apart from the others."""
        return state.phase == SWAP

    def step(self, state: State) -> State:
        settings, problem = self.settings, self.problem
        local = problem.restrict(state.proposal, state.blocks)
        if state.blocks is not None:
            state = state._replace(blocks=tuple(block._replace(targets=None) for block in local.blocks))
        scale = take(state.metric.scale, local.slots, 1)
        known = jnp.abs(take(state.metric.diagonal, local.slots))
        z = take(self._expand(state.current), local.slots)
        fit = refit(settings, local, problem.bounds_at(local.slots), z, scale, known, judge.goal(settings, state))

        used = problem.units.in_use(state.proposal, fit.sample.z)
        point = Point(state.proposal, fit.sample.z, fit.sample.value, *select.summary(used, problem.units.count))
        outcome = judge.verdict(settings, state, point)
        if state.search is not None:
            observed = search.observe(settings, problem, state, point, outcome, fit.work, self.budget)
            state = state._replace(search=pick(state.searching, observed, state.search))
        state = judge.take_in(settings, problem, state, fit, point, outcome)

        state, gradient, undefined = self._look(state, local, fit, outcome)
        state = self._rank_swaps(state, local, fit, gradient, outcome)
        return propose(settings, problem, state, outcome, undefined, self.limit, self.keeps_blocks)

    def _expand(self, point: Point) -> Array:
        return self.problem.expand(self.problem.units.slots(point.chosen), point.z)

    def _look(self, state: State, local: Restricted, fit: Fit, outcome: Outcome) -> tuple[State, Array, Array]:
        """Takes the full gradient at the fitted point, if it is wanted. Also says whether it is undefined."""
        settings, problem, z = self.settings, self.problem, fit.sample.z
        wanted = (
            outcome.moved
            & ((state.phase != POLISH) | state.best.polished)
            & ~only_finishing(settings, state, self.limit)
        )
        # Where the products' own gradient vanishes so does the whole one, and no pass is needed to see it.
        certified = settings.certifies & (fit.slack <= settings.certain) & (state.phase != START)

        def look(_: tuple[Any, ...]) -> tuple[Any, ...]:
            tested = (
                metrics.stiffening(settings, problem, local, state.proposal, fit) if settings.tests_removals else None
            )
            return *self._gradient_and_metric(state, local, fit), tested

        untested = (state.stiffening, jnp.ones_like(fit.size)) if settings.tests_removals else None
        unseen = (jnp.zeros_like(state.memory), state.metric, untested)
        gradient, metric, tested = when(wanted & ~certified, look, unseen)
        stiffening, softening = tested or (None, 1)
        slope = residual.projected(gradient, problem.expand(local.slots, z), problem.bounds)
        curvature = jnp.abs(metric.diagonal)
        flaws, steepest = fold([~jnp.isfinite(gradient)], [residual.scaled(slope, curvature)])
        negligible = (state.failures > 0) & residual.is_rounding(settings, steepest, fit.size, fit.sample.value)
        whole = jnp.where(flaws > 0, 1, jnp.where(negligible, 0, residual.relative(steepest, fit.size)))
        step = metrics.displacement(settings, metric, slope if metric.blocks else gradient) / softening
        memory = jnp.where(state.phase == MEMORY, search.LEAK * state.memory, 0) + jnp.where(
            jnp.isfinite(step), step, 0
        )

        # A gradient that is still undefined after the start was moved is no mere kink.
        starting, just_moved = (
            state.phase == START,
            state.from_saddle & (state.phase == DESCEND) & (state.iterations <= 2),
        )
        hopeless = (flaws > 0) & (starting if settings.model_is_exact else just_moved)
        nonfinite = state.nonfinite | hopeless | (starting & ~metric.data_is_finite)
        best = state.best._replace(whole_residual=jnp.where(wanted & outcome.at_best, whole, state.best.whole_residual))
        memory = jnp.where(wanted, memory, state.memory)
        return (
            state._replace(metric=metric, stiffening=stiffening, memory=memory, best=best, nonfinite=nonfinite),
            gradient,
            flaws > 0,
        )

    def _gradient_and_metric(self, state: State, local: Restricted, fit: Fit) -> tuple[Array, Metric]:
        settings, problem, metric, z = self.settings, self.problem, state.metric, fit.sample.z
        measure = lambda _: metrics.measure(settings, problem, local, z)
        slope = lambda _: problem.gradient_given(problem.expand(local.slots, z), fit.sample.products)
        if settings.always_measures:
            metric, gradient = measure(None)
            return slope(None) if gradient is None else gradient, metric
        due = state.phase == START
        if not settings.quadratic:
            # Measured at iterations 1, 2, 4 and so on. In between it follows the overall size of the curvature.
            due = (state.iterations & (state.iterations - 1)) == 0
            now, before = fold([jnp.where(local.live, fit.curvature, 0), jnp.abs(take(metric.diagonal, local.slots))])
            metric = metric.times(jnp.where((now > 0) & (now / before < jnp.inf), now / before, 1))
        blank = jnp.zeros_like(state.memory) if settings.curvature.brings_gradient else None
        metric, gradient = when(due, measure, (metric, blank))
        return slope(None) if gradient is None else when(~due, slope, gradient), metric

    def _rank_swaps(self, state: State, local: Restricted, fit: Fit, gradient: Array, outcome: Outcome) -> State:
        if state.search is None or (swapping := state.search.swapping) is None:
            return state
        value = fit.sample.value
        record = state.best.point.value - value - self.settings.epsilon**0.5 * jnp.abs(value)
        barred = swapping.barred_until > swapping.clock
        has_room = state.current.filled < self.limit
        situation = Situation(
            local,
            state.proposal,
            fit.sample.z,
            fit.size,
            gradient,
            state.metric,
            state.stiffening,
            barred,
            record,
            has_room,
        )
        rank = lambda _: rank_swaps(self.settings, self.problem, situation)
        moves = when(outcome.moved & (state.phase == SWAP), rank, swapping.moves)
        return state._replace(search=state.search._replace(swapping=swapping._replace(moves=moves)))

    def finish(self, state: State) -> Solution:
        settings, problem, best = self.settings, self.problem, state.best
        chosen = problem.units.in_use(best.point.chosen, best.point.z)
        distance = jnp.where(
            best.point.filled < self.limit, jnp.maximum(best.residual, best.whole_residual), best.residual
        )
        stationary = distance <= settings.tol
        if settings.model_is_exact and settings.curvature.exact:  # negative curvature then means no minimum
            stationary &= ~(state.metric.negative & (self.limit > 0))
        unfinished = jnp.where(state.iterations >= settings.max_iter, Status.MAX_ITER, Status.STALLED)
        status = jnp.where(state.nonfinite, Status.NONFINITE, jnp.where(stationary, Status.CONVERGED, unfinished))
        # Polishing a minimiser can raise f by rounding; and f on a support cannot see NaN in other columns.
        value = jnp.where(state.metric.data_is_finite, jnp.minimum(best.point.value, state.start_value), jnp.nan)
        scale = take(state.metric.scale, problem.units.slots(chosen), 1)
        distance = jnp.where(state.nonfinite, jnp.nan, distance)
        return Solution(
            self._expand(best.point),
            value,
            chosen,
            scale,
            status.astype(jnp.int32),
            state.iterations,
            distance,
            state.history,
        )
