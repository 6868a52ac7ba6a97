"""The first stage: NHTP at unit curvature. Each step refits a working set, takes the gradient, and chooses the next.

While there is room the support only grows, a few units at a time. Once it is full, this is the paper's iteration,
with eta halved after a step that gains nothing. Once `target` is met, it only shrinks.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._constraints.bounds import clip, projected, valid_bounds
from .._kernels.control import first_that, pick, when
from .._kernels.folds import fold
from .._kernels.indexing import take
from .._objective.cost import Cost
from .gram import select_forwards
from .metric import displacement, energy
from .pursuit import hard_threshold, nudge
from .refit.minimise import Refit, refit
from .refit.newton import Newton
from .refit.plan import RefitPlan
from .survey import Survey, SurveyPlan, fits_exactly, survey
from .task import FROM_SADDLE, IMPROVED, NONFINITE, RUNNING, SETTLED, UNCHANGED, Handoff, Point, Tally, Task

_MOST_HALVINGS = 3  # of eta
_MOST_STEPS = 100  # beyond those that grow the support
_COHERENT = 0.15  # a growth step that keeps less of its promise took units that stand in for each other
_UNSETTLED = 1e-3  # of f: with more than this left to gain, a refit is not yet a reason to end
_CAUTION = 8  # so many times fewer are then added at once


class DescentPlan:
    """Attributes:
    growth_steps: In how many steps the support grows. A large problem takes it all at once.
    selects_forwards: Whether it grows by rank-one updates of the Gram matrix instead.
    may_start_badly: Whether the start can be a saddle or a kink.
    """

    def __init__(
        self,
        cost: Cost,
        refit: RefitPlan,
        survey: SurveyPlan,
        *,
        has_gram: bool,
    ) -> None:
        structure = cost.structure
        self.refit, self.survey = refit, survey
        self.step_work = refit.work + survey.work
        self.growth_steps = max(1, min(structure.places, int(cost.hardware.growth / self.step_work)))
        self.selects_forwards = has_gram and refit.is_plain and structure.units.width == 1 and structure.units.count > 0
        self.may_start_badly = not refit.is_plain
        self.most_steps = _MOST_STEPS + 4 * self.growth_steps


class Pace(NamedTuple):
    """How the next working set was chosen."""

    stride: Array  # the number of units to add, or to drop
    halvings: Array
    promise: Array  # what the added units would gain if they were orthogonal; 0 unless several were added
    repeats: Array  # it is the last set again, to be fitted in full
    nudged: Array  # it was chosen by a nudge


class Descent(NamedTuple):
    best: Handoff
    proposal: Array
    gradient: Array  # at the best point
    pace: Pace
    steps: Array
    from_saddle: Array


class Descend:
    def __init__(self, plan: DescentPlan, task: Task) -> None:
        self.plan, self.task = plan, task

    def begin(self, x0: Array, tally: Tally) -> Descent:
        plan, task, problem, controls = self.plan, self.task, self.task.problem, self.task.controls
        point, valid = self._project(x0)
        proposal = point.chosen
        if plan.selects_forwards:
            assert task.gram is not None
            size = jnp.where(controls.max_iter > 0, controls.limit, 0)
            proposal = select_forwards(problem, task.sparsity, task.gram, proposal, size=size, target=task.target)
        best = Handoff(
            point=point,
            metric=plan.survey.unmeasured(problem) if task.gram is None else None,
            blocks=problem.empty_blocks(task.sparsity.places) if plan.refit.keeps_columns else None,
            tally=tally,
            start_value=point.value,
            ending=jnp.where(valid, RUNNING, NONFINITE),
        )
        steps = jnp.clip(controls.max_iter // 4, 1, plan.growth_steps)
        no, zero = jnp.asarray(False), jnp.int32(0)
        pace = Pace((controls.limit + steps - 1) // steps, zero, jnp.zeros((), problem.dtype), no, no)
        return Descent(best, proposal, jnp.zeros_like(x0), pace, zero, no)

    def _project(self, x0: Array) -> tuple[Point, Array]:
        """The nearest point within the budget and the bounds, and whether those and `x0` are valid."""
        units, bounds, finite = self.task.problem.units, self.task.region.bounds, jnp.isfinite(x0)
        x0 = jnp.where(finite, x0, 0)
        flaws, peak = fold([~finite], [jnp.abs(x0)])
        x = x0 if bounds is None else jnp.nan_to_num(clip(x0, bounds), posinf=0, neginf=0)
        closeness = jnp.where(x != 0, jnp.maximum(x / peak * ((2 * x0 - x) / peak), 1e-37), 0)
        chosen = self.task.sparsity.best(units.total(closeness).astype(jnp.float32), self.task.controls.limit)
        unknown = jnp.full((), jnp.nan, x0.dtype)
        point = Point(chosen, take(x, units.slots(chosen)), unknown, self.task.region.constraint and unknown)
        return point, (flaws == 0) & (bounds is None or valid_bounds(units, *bounds))

    def running(self, state: Descent) -> Array:
        return state.best.ending == RUNNING

    def step(self, state: Descent) -> Descent:
        plan, task, best, first = self.plan, self.task, state.best, state.steps == 0
        newton = Newton(plan.refit, task, task.metric(best.metric), state.proposal, best.blocks)
        found = self._refit(state, newton)
        point, fit = newton.point(found.fit), found.fit
        accepted, coherent = self._judge(state, point)

        exact = fits_exactly(newton, fit) & ~first
        look = lambda _: survey(plan.survey, newton, fit, best.metric, state.steps)
        unseen = Survey(state.gradient, best.metric, jnp.asarray(False), exact & accepted)
        view = when((accepted | state.pace.nudged) & ~exact, look, unseen)

        # Fitting the start is no iteration unless it moves.
        counts = ~first | (fit.last_length > 0)
        entry = {"fun": point.value, "residual": newton.residual(fit, found.left), "step_size": fit.last_length}
        best = best._replace(
            point=pick(accepted, point, best.point),
            metric=view.metric,
            blocks=newton.blocks,
            tally=best.tally.record(counts, **entry),
            start_value=jnp.where(first, found.first_value, best.start_value),
        )
        # The finish polishes a full support. Here it matters only where f may yet vanish, or more units may join.
        matters = (found.left > _UNSETTLED * jnp.abs(point.value)) | (task.filled(point) < task.controls.limit)
        is_rough = accepted & (found.left > newton.rounding(fit)) & matters
        state = self._choose(state._replace(best=best, gradient=view.gradient), view, accepted, coherent, is_rough)
        return state._replace(steps=state.steps + 1)

    def _refit(self, state: Descent, newton: Newton) -> Refit:
        task, best = self.task, state.best
        x = task.expand(best.point)
        if self.plan.may_start_badly:
            x += jnp.where(state.pace.nudged, nudge(task, task.metric(best.metric), best.point.value, 0), 0)
        # The start has no rival, and is fitted in full.
        in_full = state.pace.repeats | (state.steps == 0)
        rival = best.point.value
        if task.target is not None:
            rival = jnp.where(task.meets_target(best.point), task.target, rival)
        return refit(
            newton,
            take(x, newton.local.slots),
            rival=rival,
            record=jnp.where(in_full, jnp.inf, -jnp.inf).astype(x.dtype),
            may_move=task.controls.max_iter > 0,
        )

    def _judge(self, state: Descent, point: Point) -> tuple[Array, Array]:
        """Whether the fitted point replaces the best, and whether it was refused for growing too fast."""
        task, old, pace = self.task, state.best.point, state.pace
        coherent = (old.value - point.value < _COHERENT * pace.promise) & old.feasible
        # A set that is fitted again cannot go uphill, even if f is too coarse to show its gain.
        better = (task.improves(point, old) & ~coherent) | (pace.repeats & jnp.isfinite(point.value))
        return (state.steps == 0) | jnp.where(task.meets_target(old), task.meets_target(point), better), coherent

    def _choose(self, state: Descent, view: Survey, accepted: Array, coherent: Array, is_rough: Array) -> Descent:
        """The next working set, or the reason to end."""
        plan, task, best, pace, limit = self.plan, self.task, state.best, state.pace, self.task.controls.limit
        metric, x, used = task.metric(best.metric), task.expand(best.point), task.used(best.point)
        filled, first = task.sparsity.filled(used), state.steps == 0
        growing = filled < limit
        halvings = pace.halvings + (~accepted & ~growing)
        stride = jnp.where(coherent, jnp.maximum(pace.stride // _CAUTION, 1), pace.stride)
        stuck = ~accepted & ~coherent & (growing | (halvings > _MOST_HALVINGS))

        slope = projected(view.gradient, x, task.region.bounds)
        step = displacement(plan.survey.tables, metric, slope) / (1 << halvings).astype(x.dtype)
        size, nudged = jnp.minimum(filled + stride, limit), jnp.asarray(False)
        if plan.may_start_badly:
            nudged = first & (view.undefined | (view.flat & (metric.concave | (filled == 0))))
            step = jnp.where(nudged, -nudge(task, metric, best.point.value, 0), step)
            size = jnp.where(nudged & metric.concave, jnp.minimum(jnp.maximum(filled, 1), limit), size)
        shrinking = task.meets_target(best.point)
        if task.target is not None:
            # Twice as many are dropped after each success. After a failure one is, and then no more.
            stuck = jnp.where(shrinking, (filled == 0) | (~accepted & (pace.stride == 1)), stuck)
            stride = jnp.where(shrinking, jnp.where(accepted & (pace.halvings > _MOST_HALVINGS), 2 * stride, 1), stride)
            halvings = jnp.where(shrinking, _MOST_HALVINGS + 1, halvings)
            step, size = jnp.where(shrinking, 0, step), jnp.where(shrinking, jnp.maximum(filled - stride, 0), size)
            nudged &= ~shrinking
        proposal = hard_threshold(plan.survey, task, metric, x, step=step, size=size, keeps_all=growing & ~shrinking)
        same = (task.sparsity.fingerprint(proposal) == task.sparsity.fingerprint(used)) & ~nudged
        if plan.refit.keeps_columns:
            proposal = task.sparsity.keep_places(state.proposal, proposal)

        gains = energy(plan.survey.tables, metric, task.problem.units, task.region.bounds, -step)
        promise = jnp.where(growing & (size > filled + 1) & ~nudged & ~same, fold([take(gains, proposal)])[0] / 2, 0)
        flat = view.flat & ~nudged & ~shrinking
        out_of_steps = (best.tally.iterations >= task.controls.max_iter) | (state.steps >= plan.most_steps)
        rests = flat | stuck | (same & (~is_rough | pace.repeats)) | out_of_steps

        broken = view.undefined & (pace.nudged if plan.may_start_badly else first)
        broken |= first & ~(jnp.isfinite(best.point.value) & metric.data_is_finite)
        from_saddle = state.from_saddle | (nudged & metric.concave)
        unchanged = best.start_value - best.point.value <= task.epsilon**0.5 * jnp.abs(best.point.value)
        nothing_to_search = (flat & best.point.feasible & (task.target is None)) | (limit == 0)
        nothing_to_search |= shrinking & (filled <= 1)
        ending = first_that(
            [broken, ~rests, nothing_to_search, from_saddle, unchanged],
            [NONFINITE, RUNNING, SETTLED, FROM_SADDLE, UNCHANGED],
            otherwise=IMPROVED,
        )
        pace = Pace(stride, halvings, promise, same, nudged)
        return state._replace(best=best._replace(ending=ending), proposal=proposal, pace=pace, from_saddle=from_saddle)
