"""The default method: NHTP on unit curvature, then the search, then a Newton finish.

Every step refits one working set, judges the result, takes the full gradient if it moved, and
proposes the next working set. The phases differ only in how they judge and propose.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._problem import noise
from .._problem.keywords import valid_bounds
from .._problem.problem import Problem
from .._problem.restrict import Restricted
from .._problem.units import take
from .._result import Status
from . import metric as metrics
from . import residual, search, select
from .control import pick, when
from .metric import Metric
from .newton import Fit, Goal, refit
from .settings import DESCENT_STEPS, Settings
from .state import DESCEND, DONE, MEMORY, POLISH, START, SWAP, Incumbent, Point, Solution, State, empty_history, record
from .swap import rank_swaps
from .search import _E

_SHRINKS = 3  # after so many failures the descent only fills empty places, and after twice as many it ends
_STRIKES = 3
_SEARCH_NEWTON_STEPS = 30


class DefaultMethod:
    def __init__(self, settings: Settings, problem: Problem, keeps_blocks: bool) -> None:
        self.keeps_blocks = keeps_blocks
        self.settings, self.problem, self.count = settings, problem, problem.units.count

    def init(self, x0: Array, limit: Any, share: Any = 1.0) -> State:
        """Starts from the projection of `x0` onto `limit` units, with this share of the search's budget."""
        settings, problem = self.settings, self.problem
        valid = jnp.isfinite(x0).all() & (True if problem.bounds is None else valid_bounds(problem.units, *problem.bounds))
        point = self._project(jnp.where(jnp.isfinite(x0), x0, 0), limit)
        zero, count, no = jnp.zeros((), problem.dtype), jnp.int32(0), jnp.asarray(False)
        return State(
            phase=jnp.where(valid, START, DONE).astype(jnp.int32),
            limit=count + limit,
            budget=zero + share * settings.budget,
            proposal=point.chosen,
            current=point,
            best=Incumbent(point, zero + 1, zero + 1, no),
            start_value=zero + jnp.nan,
            metric=metrics.unmeasured(settings, problem),
            memory=jnp.zeros_like(x0),
            blocks=problem.empty_blocks(settings.places) if self.keeps_blocks else None,
            failures=count,
            strikes=count,
            from_saddle=no,
            nonfinite=~valid,
            iterations=count,
            search=search.begin(settings, problem) if settings.budget else None,
            history=empty_history(settings.max_iter, zero) if settings.options.history else None,
        )

    def _project(self, x0: Array, limit: Any) -> Point:
        problem = self.problem
        x = x0 if problem.bounds is None else jnp.nan_to_num(jnp.clip(x0, *problem.bounds), posinf=0, neginf=0)
        peak = jnp.max(jnp.abs(x0))
        closeness = problem.units.total(jnp.where(x != 0, jnp.fmax(x / peak * ((2 * x0 - x) / peak), 1e-37), 0))
        chosen = select.top(select.ranked(closeness), self.settings.places, limit)
        return Point(chosen, take(x, problem.units.slots(chosen)), jnp.asarray(jnp.inf, problem.dtype))

    def running(self, state: State) -> Array:
        return state.phase != DONE

    def is_costly(self, state: State) -> Array:
        """Whether the next step ranks swaps. A batch keeps such members apart from the others."""
        return state.phase == SWAP

    def step(self, state: State) -> State:
        settings, problem = self.settings, self.problem
        local = problem.restrict(state.proposal, state.blocks)
        scale = take(state.metric.scale, local.slots, 1)
        known = jnp.abs(take(state.metric.diagonal, local.slots)) if settings.quadratic else scale * jnp.nan
        z = take(self._expand(state.current), local.slots)
        fit = refit(settings, local, problem.bounds_at(local.slots), z, scale, known, self._goal(state))
        if state.blocks is not None:
            state = state._replace(blocks=tuple(block._replace(targets=None) for block in local.blocks))
        state, moved, at_best = self._judge(state, fit)

        # The finish needs no gradient if the search is over and the support is full.
        full = jnp.sum(problem.units.in_use(*state.best.point[:2]) < self.count) >= state.limit
        final = full & (state.failures >= _SHRINKS) & search.is_over(settings, problem, state)
        looks = moved & ((state.phase != POLISH) | (state.best.polished & ~final))
        looked = (jnp.zeros_like(state.memory), state.metric)
        gradient, metric = when(looks, lambda looked: self._look(state, local, fit, looked[1]), looked)
        state, undefined = self._learn(state._replace(metric=metric), gradient, looks, at_best)

        if state.search is not None and settings.swaps:
            barred = state.search.barred_until > state.search.clock
            record_change = state.best.point.value - fit.sample.value - settings.epsilon**0.5 * jnp.abs(fit.sample.value)
            moves = when(
                moved & (state.phase == SWAP),
                lambda _: rank_swaps(
                    settings, problem, local, state.proposal, fit.sample.z, gradient, metric, barred, record_change, state.limit
                ),
                state.search.moves,
            )
            state = state._replace(search=state.search._replace(moves=moves))
        return self._propose(state, fit, moved, at_best, undefined, skipped_look=(state.phase == POLISH) & final)

    def _expand(self, point: Point) -> Array:
        return self.problem.expand(self.problem.units.slots(point.chosen), point.z)

    def _goal(self, state: State) -> Goal:
        settings, zero = self.settings, jnp.zeros_like(state.start_value)
        polishing, searching = state.phase == POLISH, (state.phase == MEMORY) | (state.phase == SWAP)
        usual = 1 if settings.model_is_exact else int(_E("NS", 3))
        least = jnp.where(polishing | (state.phase == SWAP), 1, usual)
        most = jnp.where(searching, _SEARCH_NEWTON_STEPS, least) * (state.iterations < settings.max_iter)
        # The search must know its incumbent's value to rounding, which takes half the digits of z.
        goal = jnp.where(polishing, settings.accuracy, zero + max(settings.accuracy, settings.epsilon**0.5))
        rival = jnp.where((state.phase == SWAP) & (not settings.model_is_exact), state.current.value, state.best.point.value)
        finishing = 0 if settings.quadratic else jnp.minimum(jnp.sqrt(state.best.residual), 0.1)
        return Goal(goal, least, most, rival, jnp.where(polishing, finishing, zero + _E("RED", 0.1)))

    def _judge(self, state: State, fit: Fit) -> tuple[State, Array, Array]:
        """Updates the current point and the incumbent. Also says whether each is now the fitted point."""
        settings, phase, best = self.settings, state.phase, state.best
        value = fit.sample.value
        point = Point(state.proposal, fit.sample.z, value)
        margin, finite = 4 * settings.epsilon * jnp.abs(value), jnp.isfinite(value)
        used = select.fingerprint(self.problem.units.in_use(point.chosen, point.z), self.count)
        same_support = used == select.fingerprint(self.problem.units.in_use(*best.point[:2]), self.count)
        searching = (phase == MEMORY) | (phase == SWAP)
        gained = finite & (value < best.point.value - margin) & ~(searching & same_support)
        downhill = value < state.current.value - margin

        # A descent that keeps every unit cannot go uphill, even if f is too coarse to show it.
        filling = (phase == DESCEND) & (state.failures >= _SHRINKS) & (value <= best.point.value + margin)
        at_best = (phase == START) | (finite & (gained | filling | (phase == POLISH)))
        forced = phase == MEMORY
        if state.search is not None:
            forced |= (phase == SWAP) & search.takes_trial(settings, state.search)
        moved = finite & (at_best | downhill | forced)

        sharper = fit.residual < jnp.where(fit.residual > settings.tol, 0.9, 0.5) * best.residual
        progress = sharper | ((fit.decrease > margin) & (fit.residual > settings.tol) & ~fit.at_noise)
        strikes = jnp.where(phase == POLISH, state.strikes + ~progress, 0)
        enough = jnp.where(fit.residual > settings.tol, _STRIKES, 1)
        stalled = (phase == POLISH) & ((strikes >= enough) | (fit.step_size == 0) | ~finite)
        distance = jnp.where(stalled & fit.at_noise & (fit.residual > settings.tol), 0, fit.residual)
        best = pick(at_best, Incumbent(point, distance, jnp.ones_like(value), distance <= settings.accuracy), best)

        counted = (phase != START) | (fit.steps > 0)
        history = record(state.history, jnp.where(counted, state.iterations, settings.max_iter), value, distance, fit.step_size)
        if state.search is not None:
            work = settings.fixed_work + fit.work + moved * (settings.look_work + (phase == SWAP) * settings.swap_work)
            observed = search.observe(settings, state, value, moved, gained, same_support, work.astype(value.dtype))
            if settings.swaps:
                exchanged = jnp.where(moved & (phase == SWAP), point.chosen, state.current.chosen)
                observed = search.bar_exchanged(self.problem, observed, state.current.chosen, exchanged)
            state = state._replace(search=pick(searching, observed, state.search))
        state = state._replace(
            current=pick(moved, point, state.current),
            best=best._replace(polished=best.polished | stalled),
            start_value=jnp.where(phase == START, fit.first_value, state.start_value),
            failures=state.failures + ((phase == DESCEND) & ~downhill),
            strikes=strikes,
            nonfinite=(phase == START) & ~finite,
            iterations=state.iterations + counted,
            history=history,
        )
        return state, moved, at_best

    def _look(self, state: State, local: Restricted, fit: Fit, metric: Metric) -> tuple[Array, Metric]:
        """The full gradient at the fitted point, and the metric there."""
        settings, z = self.settings, fit.sample.z
        gradient = self.problem.gradient(local, z)
        measure = lambda _: metrics.measure(settings, self.problem, local, z)
        if settings.always_measures:
            return gradient, measure(None)
        due = state.phase == START
        if not settings.quadratic:  # between measurements, follow the overall size of the curvature
            due |= (state.iterations & (state.iterations - 1)) == 0
            ratio = jnp.sum(fit.curvature * local.live) / jnp.sum(jnp.abs(take(metric.diagonal, local.slots)))
            metric = metric.times(jnp.where((ratio > 0) & (ratio < jnp.inf), ratio, 1))
        return gradient, when(due, measure, metric)

    def _learn(self, state: State, gradient: Array, looked: Array, at_best: Array) -> tuple[State, Array]:
        """Takes in the gradient. Also says whether some of it is not finite."""
        x, metric = self._expand(state.current), state.metric
        slope, curvature = residual.projected(gradient, x, self.problem.bounds), jnp.abs(metric.diagonal)
        undefined = ~jnp.isfinite(gradient).all()
        whole = residual.relative(jnp.max(residual.scaled(slope, curvature)), residual.length(x, curvature))
        step = metrics.displacement(self.settings, metric, slope if metric.blocks else gradient)
        memory = jnp.where(state.phase == MEMORY, search.LEAK * state.memory, 0) + jnp.where(jnp.isfinite(step), step, 0)
        best = state.best._replace(whole_residual=jnp.where(looked & at_best, jnp.where(undefined, 1, whole), state.best.whole_residual))
        # A gradient that is still undefined after the start was moved is no mere kink.
        hopeless = ~metric.data_is_finite & (state.phase == START)
        hopeless |= state.from_saddle & (state.phase == DESCEND) & undefined & (state.memory == 0).all()
        return state._replace(memory=jnp.where(looked, memory, state.memory), best=best, nonfinite=state.nonfinite | hopeless), undefined

    def _propose(self, state: State, fit: Fit, moved: Array, at_best: Array, undefined: Array, skipped_look: Array) -> State:
        settings, problem, phase, best = self.settings, self.problem, state.phase, state.best
        searching = (phase == MEMORY) | (phase == SWAP)
        over = search.is_over(settings, problem, state)
        used = problem.units.in_use(*state.current[:2])
        flat = best.whole_residual <= jnp.maximum(settings.accuracy, 2 * jnp.minimum(best.residual, settings.tol))
        negative, empty = (state.metric.diagonal < 0).any(), (used == self.count).all()
        can_move = (state.limit > 0) | (len(problem.units.free) > 0)
        escapes = (phase == START) & can_move & (undefined | (flat & (negative | (empty & (state.limit > 0)))))
        if state.search is not None:
            escapes |= search.restarts(state) & ~over & ~(flat & at_best)

        failures = jnp.where(searching | (state.iterations >= DESCENT_STEPS), jnp.maximum(state.failures, _SHRINKS), state.failures)
        eta = jnp.exp2(-jnp.minimum(failures, _SHRINKS).astype(problem.dtype))
        if state.search is not None:
            eta = jnp.where(searching, search.step_size(settings, state.search), eta)
        x = self._expand(state.current)
        target = jnp.where(escapes, self._nudge(state), x - eta * state.memory)
        ranks = select.ranked(metrics.energy(settings, problem, state.metric, target))
        keeps_all = (phase == START) & escapes | (~searching & (failures >= _SHRINKS))
        ranks = jnp.where(keeps_all & select.members(used, self.count), 2, ranks)
        single = escapes & negative & (empty | searching)
        pursuit = select.top(ranks, settings.places, jnp.where(single, jnp.minimum(state.limit, 1), state.limit))
        if self.keeps_blocks:
            pursuit = select.keep_places(state.proposal, pursuit, self.count)

        repeats = select.fingerprint(pursuit, self.count) == select.fingerprint(state.current.chosen, self.count)
        rests = searching & over | (flat & (at_best | ~searching)) | (~searching & (repeats | skipped_look | (failures >= 2 * _SHRINKS)))
        polishes = ~escapes & ~best.polished & (rests | (phase == POLISH))
        room = jnp.sum(problem.units.in_use(*best.point[:2]) < self.count) < state.limit
        polishes |= searching & over & room & ~flat  # to take the gradient there, and fill the empty places
        done = ~escapes & ~polishes & rests & (flat | over)
        done |= state.nonfinite | (state.iterations >= settings.max_iter)
        descends = ~searching & (escapes | ~rests)

        following = state._replace(phase=jnp.int32(DESCEND), proposal=pursuit)
        if state.search is not None:
            following = pick(descends | escapes, following._replace(phase=jnp.where(searching, phase, DESCEND)), search.propose(settings, problem, state, moved, pursuit))
        moved_off = jnp.where(searching, 0, x) + target
        moved_off = moved_off if problem.bounds is None else jnp.clip(moved_off, *problem.bounds)
        restart = Point(pursuit, take(moved_off, problem.units.slots(pursuit)), jnp.full_like(eta, jnp.inf))
        return following._replace(
            phase=jnp.where(done, DONE, jnp.where(polishes, POLISH, following.phase)),
            proposal=jnp.where(polishes, best.point.chosen, following.proposal),
            current=pick(polishes, best.point, pick(escapes, restart, following.current)),
            memory=jnp.where(escapes, 0, state.memory),
            failures=failures,
            from_saddle=state.from_saddle | escapes,
        )

    def _nudge(self, state: State) -> Array:
        """A small move off a saddle or a kink, longest in the metric along the most negative curvature."""
        problem, metric = self.problem, state.metric
        turn = 0 if state.search is None else state.search.clock
        signs = noise.signs(problem.size, turn, problem.dtype)
        if problem.bounds is not None:
            signs = jnp.where(problem.bounds[1] <= 0, -1, jnp.where(problem.bounds[0] >= 0, 1, signs))
        downward = jnp.maximum(-metric.diagonal, 0)
        weight = jnp.where((downward > 0).any(), 0.01 + downward / downward.max(), 1)
        weight *= 1 + jnp.where(turn > 0, _E("NZ", 0.5), 0) * noise.uniform(jnp.arange(problem.size), turn + 1).astype(problem.dtype)
        level = jnp.sqrt(jnp.abs(state.start_value))
        return signs * weight * 1e-2 * jnp.where(level > 0, level, 1) / jnp.sqrt(metric.scale)

    def finish(self, state: State) -> Solution:
        settings, problem, best = self.settings, self.problem, state.best
        chosen = problem.units.in_use(*best.point[:2])
        room = jnp.sum(chosen < self.count) < state.limit
        distance = jnp.where(room, jnp.maximum(best.residual, best.whole_residual), best.residual)
        unfinished = jnp.where(state.iterations >= settings.max_iter, Status.MAX_ITER, Status.STALLED)
        status = jnp.where(state.nonfinite, Status.NONFINITE, jnp.where(distance <= settings.tol, Status.CONVERGED, unfinished))
        # Polishing a minimiser can raise f by rounding; and f on a support cannot see NaN in other columns.
        value = jnp.where(state.metric.data_is_finite, jnp.minimum(best.point.value, state.start_value), jnp.nan)
        scale = take(state.metric.scale, problem.units.slots(chosen), 1)
        distance = jnp.where(state.nonfinite, jnp.nan, distance)
        return Solution(self._expand(best.point), value, chosen, scale, status.astype(jnp.int32), state.iterations, distance, state.history)
