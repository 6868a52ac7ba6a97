"""The first stage: NHTP under Jacobi scaling. Each step refits a working set, takes the gradient, and chooses the next.

While there is room the support only grows, a few units at a time. Once it is full, this is the paper's iteration,
with eta halved after a step that gains nothing. Once `target` is met, it only shrinks.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._constraints.bounds import clip, valid_bounds
from ..._kernels.control import first_that, pick, when
from ..._kernels.indexing import take
from ..._kernels.reductions import fused_reduce
from ..._objective.cost import Cost
from ..gram import select_forwards
from ..metric import Metric, energy
from ..task import Ending, Handoff, Point, Tally, Task
from .full_gradient import GradientPlan, fits_exactly, full_gradient
from .refit.minimise import Refit, refit
from .refit.newton import Newton
from .refit.plan import RefitPlan
from .threshold import NUDGE_LENGTH, hard_threshold, way_out

MOST_HALVINGS = 3  # of eta
_MOST_STEPS = 100  # beyond those that grow the support
COHERENT = 0.15  # a growth step that keeps less of its promise took units that stand in for each other
_INEXACT = 1e-3  # of f: with more than this left to gain, a refit is not yet a reason to end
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
        gradient: GradientPlan,
        *,
        has_gram: bool,
    ) -> None:
        structure = cost.structure
        self.refit, self.gradient = refit, gradient
        self.step_work = refit.work + gradient.work
        self.growth_steps = max(1, min(structure.places, int(cost.hardware.growth / self.step_work)))
        self.selects_forwards = has_gram and refit.is_plain and structure.units.width == 1 and structure.units.count > 0
        self.may_start_badly = not refit.is_plain
        self.most_steps = _MOST_STEPS + 4 * self.growth_steps


class Choice(NamedTuple):
    """The next working set, and how it was chosen."""

    chosen: Array
    start: Array  # the values in their slots
    has_room: Array  # the best point leaves some of the budget unused
    kind: Array
    stride: Array  # the number of units to add, or to drop
    halvings: Array
    promise: Array  # what the added units would gain if they were orthogonal; 0 unless several were added


# The kinds of choice. A probe only takes the gradient beside a kink, and a nudge starts the refit beside x.
START, PURSUE, REPEAT, PROBE, NUDGE, SHRINK = np.arange(6, dtype=np.int32)


class Descent(NamedTuple):
    best: Handoff
    choice: Choice
    scaled_gradient: Array  # the gradient at the best point, over the metric
    steps: Array
    from_saddle: Array


class Outcome(NamedTuple):
    """What became of the fitted point."""

    accepted: Array
    too_fast: Array  # it was refused because the support grew too fast
    gain_left: Array  # what fitting it in full may yet gain


class View(NamedTuple):
    """What the descent keeps of a gradient."""

    scaled_gradient: Array
    metric: Metric | None
    undefined: Array
    flat: Array


class Descend:
    def __init__(self, plan: DescentPlan, task: Task) -> None:
        self.plan, self.task = plan, task

    def begin(self, x0: Array, tally: Tally) -> Descent:
        plan, task, objective, controls = self.plan, self.task, self.task.objective, self.task.controls
        point, valid = self._project(x0)
        chosen = point.chosen
        if plan.selects_forwards:
            assert task.gram is not None
            size = jnp.where(controls.max_iter > 0, controls.s, 0)
            chosen = select_forwards(objective, task.sparsity, task.gram, chosen, size=size, target=task.target)
        best = Handoff(
            point=point,
            metric=plan.gradient.unmeasured(objective) if task.gram is None else None,
            blocks=objective.empty_blocks(task.sparsity.places) if plan.refit.keeps_columns else None,
            tally=tally,
            start_value=point.value,
            ending=jnp.where(valid, Ending.RUNNING, Ending.NONFINITE),
        )
        steps, zero = jnp.clip(controls.max_iter >> 2, 1, plan.growth_steps), jnp.int32(0)
        choice = Choice(
            chosen=chosen,
            start=point.z,
            has_room=task.filled(point) < controls.s,
            kind=jnp.asarray(START),
            stride=lax.div(controls.s + steps - 1, steps),
            halvings=zero,
            promise=jnp.zeros((), x0.dtype),
        )
        return Descent(best, choice, jnp.zeros_like(x0), zero, jnp.asarray(False))

    def _project(self, x0: Array) -> tuple[Point, Array]:
        """The nearest point within the budget and the bounds, and whether those and `x0` are valid."""
        units, bounds, finite = self.task.objective.units, self.task.region.bounds, jnp.isfinite(x0)
        x0 = jnp.where(finite, x0, 0)
        flaws, peak = fused_reduce([~finite], [jnp.abs(x0)])
        x = x0 if bounds is None else jnp.nan_to_num(clip(x0, bounds), posinf=0, neginf=0)
        closeness = jnp.where(x != 0, jnp.maximum(x / peak * ((2 * x0 - x) / peak), 1e-37), 0)
        chosen = self.task.sparsity.best(units.total(closeness).astype(jnp.float32), self.task.controls.s)
        unknown = jnp.full((), jnp.nan, x0.dtype)
        point = Point(chosen, take(x, units.slots(chosen)), unknown, unknown if self.task.region.rows else None)
        return point, (flaws == 0) & (bounds is None or valid_bounds(units, *bounds))

    def running(self, state: Descent) -> Array:
        return state.best.ending == Ending.RUNNING

    def step(self, state: Descent) -> Descent:
        """Refit, judge, gradient, choose."""
        plan, task, best, kind = self.plan, self.task, state.best, state.choice.kind
        newton = Newton(plan.refit, task, task.metric(best.metric), state.choice.chosen, best.blocks)
        found = self._refit(state, newton)
        point, fit = newton.point(found.fit), found.fit
        outcome, exact = self._judge(state, point, found.gain_left), fits_exactly(newton, fit) & (kind != START)

        def look(_: View) -> View:
            found = full_gradient(plan.gradient, newton, fit, best.metric, measures=plan.gradient.is_due(state.steps))
            return View(found.scaled_gradient, found.metric, found.undefined, found.flat)

        unseen = View(state.scaled_gradient, best.metric, jnp.asarray(False), exact & outcome.accepted)
        full = when((outcome.accepted | (kind == PROBE)) & ~exact, look, unseen)

        counts = (kind != START) | (fit.last_length > 0)  # fitting the start is no iteration unless it moves
        residual = newton.residual(fit, found.gain_left)
        best = best._replace(
            point=pick(outcome.accepted, point, best.point),
            metric=full.metric,
            blocks=newton.blocks,
            tally=best.tally.record(counts, fun=point.value, residual=residual, step_size=fit.last_length),
            start_value=jnp.where(kind == START, found.first_value, best.start_value),
        )
        state = state._replace(best=best, scaled_gradient=full.scaled_gradient, steps=state.steps + 1)
        state, following = self._off_a_bad_start(state, full) if plan.may_start_badly else (state, PURSUE)
        choice, stuck = self._choose(state, outcome, kind=following)
        return state._replace(
            best=best._replace(ending=self._ending(state, full, choice, stuck, was=kind)), choice=choice
        )

    def _refit(self, state: Descent, newton: Newton) -> Refit:
        task, point, kind = self.task, state.best.point, state.choice.kind
        return refit(
            newton,
            state.choice.start,
            cutoff=point.value if task.target is None else jnp.where(kind == SHRINK, task.target, point.value),
            polish_below=jnp.where((kind == START) | (kind == REPEAT), jnp.inf, -jnp.inf).astype(point.z.dtype),
            slack=jnp.where(state.choice.has_room, 0, _INEXACT).astype(point.z.dtype),
            may_move=(task.controls.max_iter > 0) & (kind != PROBE),
        )

    def _judge(self, state: Descent, point: Point, gain_left: Array) -> Outcome:
        task, old, choice = self.task, state.best.point, state.choice
        too_fast = (choice.promise > 0) & (old.value - point.value < COHERENT * choice.promise) & old.feasible
        # A set that is fitted again cannot go uphill, even if f is too coarse to show its gain.
        better = (task.improves(point, old) & ~too_fast) | ((choice.kind == REPEAT) & jnp.isfinite(point.value))
        accepted = (choice.kind == START) | jnp.where(choice.kind == SHRINK, task.meets_target(point), better)
        return Outcome(accepted, too_fast, jnp.where(accepted & (choice.kind != REPEAT), gain_left, 0))

    def _off_a_bad_start(self, state: Descent, full: View) -> tuple[Descent, Any]:
        """At a kink or a saddle, a fixed direction replaces the gradient. Also gives the kind of the next choice."""
        task, best, kind = self.task, state.best, state.choice.kind
        metric, at_start = task.metric(best.metric), (kind == START) & ~task.meets_target(best.point)
        at_kink = at_start & full.undefined
        at_saddle = at_start & full.flat & (metric.concave | (task.filled(best.point) == 0))
        following = first_that([at_kink, at_saddle | (kind == PROBE)], [PROBE, NUDGE], otherwise=PURSUE)
        state = state._replace(
            scaled_gradient=jnp.where(
                at_kink | at_saddle, way_out(task, metric, best.point.value, seed=0), state.scaled_gradient
            ),
            from_saddle=state.from_saddle | (at_saddle & metric.concave),
        )
        return state, following

    def _choose(self, state: Descent, outcome: Outcome, *, kind: Any) -> tuple[Choice, Array]:
        """The next working set, and whether nothing is left to try."""
        plan, task, best, last, limit = self.plan, self.task, state.best, state.choice, self.task.controls.s
        metric, x, used = task.metric(best.metric), task.expand(best.point), task.used(best.point)
        was = last.kind
        filled, refused = task.sparsity.filled(used), ~outcome.accepted & (was != PROBE)
        growing = has_room = filled < limit  # they differ once the target is met
        halvings = last.halvings + (refused & ~growing)
        stride = jnp.where(outcome.too_fast, jnp.maximum(last.stride // _CAUTION, 1), last.stride)
        stuck = refused & ~outcome.too_fast & (growing | (halvings > MOST_HALVINGS))
        eta = 1 / (1 << halvings).astype(x.dtype)
        # From a saddle, the most concave unit alone is the best guide.
        size = jnp.where((kind == NUDGE) & metric.concave, jnp.maximum(filled, 1), filled + stride)
        size = jnp.where(was == PROBE, limit, size)
        if task.target is not None:
            # Twice as many are dropped after each success. After a failure one is, and then no more.
            met = task.meets_target(best.point)
            stuck = jnp.where(met, (filled == 0) | ((was == SHRINK) & refused & (last.stride == 1)), stuck)
            stride = jnp.where(met, jnp.where((was == SHRINK) & outcome.accepted, 2 * stride, 1), stride)
            kind, eta, size = pick(met, (SHRINK, 0 * eta, filled - stride), (jnp.int32(kind), eta, size))
            growing &= ~met
        size, step = jnp.minimum(size, limit), eta * state.scaled_gradient
        chosen = hard_threshold(plan.gradient, task, metric, x, step=step, size=size, keeps_all=growing)

        same = jnp.equal(*task.sparsity.fingerprints(chosen, used)) & (kind == PURSUE)
        promise = jnp.zeros_like(eta)
        if task.objective.structure.quadratic:  # any other f may level off anyway
            gains = take(energy(plan.gradient.tables, metric, task.objective.units, task.region.bounds, -step), chosen)
            promise = jnp.where(
                growing & (size > filled + 1) & (kind == PURSUE) & ~same, fused_reduce([gains])[0] / 2, 0
            )
        chosen = task.sparsity.keep_places(last.chosen, chosen) if plan.refit.keeps_columns else chosen
        if plan.may_start_badly:
            x -= jnp.where((kind == PROBE) | (kind == NUDGE), NUDGE_LENGTH * state.scaled_gradient, 0)
        start = take(x, task.objective.units.slots(chosen))
        # The finish polishes a full support. Here that matters only where f may yet vanish, or more units may join.
        inexact = outcome.gain_left > jnp.where(has_room, 0, _INEXACT * jnp.abs(best.point.value))
        choice = Choice(chosen, start, has_room, jnp.where(same, REPEAT, kind), stride, halvings, promise)
        return choice, stuck | (same & ~inexact)

    def _ending(self, state: Descent, full: View, choice: Choice, stuck: Array, *, was: Array) -> Array:
        task, best, point = self.task, state.best, state.best.point
        flat = full.flat & ((choice.kind == PURSUE) | (choice.kind == REPEAT))
        out_of_iterations = best.tally.iterations >= task.controls.max_iter
        out_of_steps = out_of_iterations | (state.steps >= self.plan.most_steps)
        # A gradient that is still undefined beside the start is no mere kink.
        broken = full.undefined & (was == (PROBE if self.plan.may_start_badly else START))
        broken |= (was == START) & ~(jnp.isfinite(point.value) & task.metric(best.metric).data_is_finite)
        settled = jnp.where(
            task.meets_target(point), (task.filled(point) <= 1) | ~task.controls.trims, flat & point.feasible
        )
        unchanged = best.start_value - point.value <= task.epsilon**0.5 * jnp.abs(point.value)
        return first_that(
            [
                broken,
                ~(flat | stuck | out_of_steps),
                settled | out_of_iterations | (task.controls.s == 0) | (task.controls.effort == 0),
                state.from_saddle,
                unchanged,
            ],
            [Ending.NONFINITE, Ending.RUNNING, Ending.DONE, Ending.FROM_SADDLE, Ending.UNCHANGED],
            otherwise=Ending.IMPROVED,
        )
