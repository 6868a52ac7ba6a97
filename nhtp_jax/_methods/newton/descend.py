"""NHTP under Jacobi scaling. Each step refits a working set, takes the full gradient, and chooses the next set.

While there is room the support only grows, a few units at a time. Once it is full, this is the paper's iteration.
Once `target` is met, it only shrinks.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.stage import Pass, Stage
from ..._kernels.control import first_that, pick, when
from ..._kernels.indexing import take
from ..._kernels.reductions import fused_reduce
from ..full_gradient import GradientPlan, fits_exactly, full_gradient
from ..metric import Metric, energy
from ..refit.minimise import Refit, refit
from ..refit.newton import Newton
from ..refit.plan import RefitPlan
from ..start import first_handoff
from ..task import Ending, Handoff, Point, Task
from .crowding import is_crowded, peaks_only
from .threshold import NUDGE_LENGTH, hard_threshold, way_out

_MOST_STEPS = 100  # beyond those that grow the support
_GAIN_LEFT = 1e-3  # a refit with more than this share of abs(f) left to gain does not yet end the descent
_CAUTION = 8  # the stride is divided by this after the support has grown too fast

# The kinds of step. `START` fits the start, `PURSUE` is NHTP's step, and `REPEAT` fits the same set more exactly.
# `PROBE` only takes the gradient beside a kink, and `NUDGE` starts the refit a little away from x. `SHRINK` drops units
# once `target` is met, and `WIDEN` adds units to a set that the general constraints may have kept from gaining.
START, PURSUE, REPEAT, PROBE, NUDGE, SHRINK, WIDEN = np.arange(7, dtype=np.int32)


class Move(NamedTuple):
    """How the next working set is chosen: as the `size` largest units of `x - eta * gradient`."""

    kind: Any
    size: Any
    stride: Any  # the number of units that a step adds, or drops
    halvings: Any  # of eta
    widenings: Any  # the number of `WIDEN` moves in a row; each adds units to a working set that was refused
    keeps_all: Any  # the units in use stay, whatever their size
    stuck: Any  # nothing is left to try


class Descent(NamedTuple):
    best: Handoff
    move: Move
    chosen: Array  # the working set that `move` gave
    start: Array  # the values in its slots
    promise: Any  # what the added units would gain if they were orthogonal; 0 unless several were added
    scaled_gradient: Any  # at the best point, divided by the metric
    steps: Any
    from_saddle: Any
    looks: Any  # whether to look for near copies at the next accepted point


class Outcome(NamedTuple):
    """What became of the fitted point."""

    accepted: Array
    too_fast: Array  # it was refused because the support grew too fast
    gain_left: Array  # what fitting it exactly may yet gain
    widens: Any  # it was refused, and its units stay for one more try with others


class Slopes(NamedTuple):
    """What the descent keeps of a full gradient."""

    scaled_gradient: Array
    metric: Metric
    undefined: Array
    flat: Array


@dataclass(frozen=True, kw_only=True)
class Start(Pass):
    """Projects `x0`, and allocates the metric and the gathered columns."""

    refit: RefitPlan
    gradient: GradientPlan

    def step(self, task: Task, best: None) -> Handoff:
        first = first_handoff(task.x0, task.sparsity, region=task.region, history=task.controls.history)
        return first._replace(
            point=first.point._replace(violation=first.point.value if task.region.rows else None),
            metric=self.gradient.unmeasured(task.objective),
            memory=task.objective.empty_blocks(task.sparsity.places) if self.refit.keeps_columns else None,
        )


@dataclass(frozen=True, kw_only=True)
class Descend(Stage):
    """The descent from the start to NHTP's first fixed point.

    Attributes:
        growth_steps: The number of steps in which the support grows to `s`. It is 1 for a large problem.
        least_kept: On a quadratic, a step that adds several units is refused if it gains less than this share of the
            sum of their separate gains. Such units are nearly collinear, and the support then grows more slowly.
        most_halvings: Each step that gains nothing on a full support halves eta, at most this many times.
        crowded_steps: A crowded problem is handed to the next stage only if `crowded_steps * s` iterations are left.
            None if there is no such stage.
    """

    running: ClassVar[Any] = Ending.RUNNING
    refit: RefitPlan
    gradient: GradientPlan
    growth_steps: int
    least_kept: float = 0.15
    most_halvings: int = 3
    crowded_steps: int | None = None

    @property
    def most_steps(self) -> int:
        return _MOST_STEPS + 4 * self.growth_steps

    @property
    def may_start_badly(self) -> bool:
        """Whether the start can be a saddle or a kink."""
        return not self.refit.is_plain

    def init(self, best: Handoff) -> Descent:
        (chosen, z, *_), zero = best.point, np.int32(0)
        move = Move(START, size=zero, stride=zero, halvings=zero, widenings=zero, keeps_all=np.False_, stuck=np.False_)
        no_gradient = np.zeros(self.gradient.size, z.dtype)
        return Descent(best, move, chosen, z, z.dtype.type(0), no_gradient, zero, np.False_, np.True_)

    def done(self, best: Handoff) -> Any:
        return best.ending != self.running

    def step(self, task: Task, state: Descent) -> Descent:
        best, kind = state.best, state.move.kind
        newton = Newton(self.refit, task, task.metric(best), state.chosen, best.memory, start=state.start)
        found = self._refit(task, state, newton)
        point, fit = newton.point(found.fit), found.fit
        outcome = self._judge(task, state, point, found.gain_left)

        def take_gradient(_: Slopes) -> Slopes:
            full = full_gradient(
                self.gradient, newton, fit, task.metric(best), measures=self.gradient.is_due(state.steps)
            )
            return Slopes(full.scaled_gradient, full.metric, full.undefined, full.flat)

        is_exact = fits_exactly(newton, fit) & (kind != START)
        as_before = Slopes(state.scaled_gradient, task.metric(best), jnp.asarray(False), is_exact & outcome.accepted)
        slopes = when((outcome.accepted | outcome.widens | (kind == PROBE)) & ~is_exact, take_gradient, as_before)
        slopes = slopes._replace(flat=slopes.flat & ~outcome.widens)

        counts = (kind != START) | (fit.last_length > 0)  # fitting the start is no iteration unless it moves
        residual = newton.residual(fit, found.gain_left)
        best = best._replace(
            point=pick(outcome.accepted, point, best.point),
            metric=slopes.metric,
            memory=newton.blocks,
            tally=best.tally.record(counts, fun=point.value, residual=residual, step_size=fit.last_length),
            start_value=jnp.where(kind == START, point._replace(value=found.first_value).merit, best.start_value),
        )
        state = state._replace(best=best, scaled_gradient=slopes.scaled_gradient, steps=state.steps + 1)

        move = self._grow(task, state, outcome)
        if self.may_start_badly:
            state, move = _leave_saddle_or_kink(task, state, move, slopes)
        if task.target is not None:
            move = pick(task.meets_target(best.point), _shrink(task, state, outcome), move)
        state = self._choose(task, state, move, outcome, tried=point)
        ending = self._ending(task, state, slopes, was=kind)
        if self.crowded_steps is not None:
            look = lambda _: is_crowded(self.gradient, newton, fit, slopes.metric, slopes.scaled_gradient)
            is_due = state.looks & outcome.accepted & (ending == self.running) & self._may_hand_over(task, state)
            ending = jnp.where(when(is_due, look, jnp.asarray(False)), Ending.CROWDED, ending)
            state = state._replace(looks=outcome.too_fast | (state.looks & ~outcome.accepted))
        return state._replace(best=best._replace(ending=ending))

    def _may_hand_over(self, task: Task, state: Descent) -> Array:
        controls, point = task.controls, state.best.point
        has_time = controls.max_iter - state.best.tally.iterations >= self.crowded_steps * controls.s
        return has_time & ~task.meets_target(point) & (state.move.kind != PROBE) & (state.move.kind != NUDGE)

    def _offered(self, task: Task, state: Descent) -> Array:
        """The scaled gradient, on the units that may join."""
        return state.scaled_gradient

    def _refit(self, task: Task, state: Descent, newton: Newton) -> Refit:
        point, kind = state.best.point, state.move.kind
        return refit(
            newton,
            state.start,
            cutoff=point.value if task.target is None else jnp.where(kind == SHRINK, task.target, point.value),
            polish_below=jnp.where((kind == START) | (kind == REPEAT), jnp.inf, -jnp.inf).astype(point.z.dtype),
            slack=_slack(task, point),
            may_move=(task.controls.max_iter > 0) & (kind != PROBE),
        )

    def _judge(self, task: Task, state: Descent, point: Point, gain_left: Array) -> Outcome:
        old, kind = state.best.point, state.move.kind
        too_fast = (state.promise > 0) & (old.value - point.value < self.least_kept * state.promise) & old.feasible
        if task.region.has_minimum:  # new units are forced up to their minimums, and too many can raise f
            too_fast |= (state.move.stride > 1) & state.move.keeps_all & ~task.improves(point, old)
        # Refitting the same set cannot go uphill, so it is accepted even if rounding in f hides the gain.
        better = (task.improves(point, old) & ~too_fast) | ((kind == REPEAT) & jnp.isfinite(point.value))
        accepted = (kind == START) | jnp.where(kind == SHRINK, task.meets_target(point), better)
        widens = np.False_
        if task.region.rows:  # m general constraints can pin m units, and one more unit then frees them
            has_room = task.sparsity.filled(point.chosen) < task.controls.s
            grew_in_vain = ((kind == PURSUE) | (kind == WIDEN)) & state.move.keeps_all & ~accepted & ~too_fast
            widens = grew_in_vain & has_room & (state.move.widenings < task.region.rows)
        return Outcome(accepted, too_fast, jnp.where(accepted & (kind != REPEAT), gain_left, 0), widens)

    def _grow(self, task: Task, state: Descent, outcome: Outcome) -> Move:
        """The usual move: `stride` more units, up to `s`. The units in use may be replaced only once there are `s`."""
        last, controls, filled = state.move, task.controls, task.filled(state.best.point)
        steps = jnp.clip(controls.max_iter >> 2, 1, self.growth_steps)
        stride = jnp.where(last.kind == START, lax.div(controls.s + steps - 1, steps), last.stride)
        stride = jnp.where(outcome.too_fast, jnp.maximum(stride // _CAUTION, 1), stride)
        growing, refused = filled < controls.s, ~outcome.accepted & (last.kind != PROBE)
        halvings = last.halvings + (refused & ~growing)
        stuck = refused & ~outcome.too_fast & (growing | (halvings > self.most_halvings))
        move = Move(jnp.asarray(PURSUE), filled + stride, stride, halvings, jnp.int32(0), growing, stuck)
        if not task.region.rows:
            return move
        wider = move._replace(
            kind=jnp.asarray(WIDEN),
            size=task.sparsity.filled(state.chosen) + stride,
            widenings=last.widenings + 1,
            stuck=jnp.asarray(False),
        )
        return pick(outcome.widens, wider, move)

    def _choose(self, task: Task, state: Descent, move: Move, outcome: Outcome, *, tried: Point) -> Descent:
        """The state with the working set that `move` asks for. A `WIDEN` move starts from the point last `tried`."""
        best, sparsity, units = state.best, task.sparsity, task.objective.units
        metric, x, used = task.metric(best), task.expand(best.point), task.used(best.point)
        kept = units.used(x)
        if task.region.rows:
            x, kept = pick(move.kind == WIDEN, (task.expand(tried), sparsity.members(tried.chosen)), (x, kept))
        eta = jnp.where(move.kind == SHRINK, 0, 1 / (1 << move.halvings).astype(x.dtype))
        size, step = jnp.minimum(move.size, task.controls.s), eta * self._offered(task, state)
        chosen = hard_threshold(self.gradient, task, metric, x, step=step, size=size, kept=kept & move.keeps_all)

        repeats = jnp.equal(*sparsity.fingerprints(chosen, used)) & (move.kind == PURSUE)
        promise = jnp.zeros_like(eta)
        if task.objective.structure.quadratic:  # any other f may gain less than promised even on orthogonal units
            gains = take(energy(self.gradient.tables, metric, units, task.region, -step), chosen)
            adds_several = move.keeps_all & (size > sparsity.filled(used) + 1) & (move.kind == PURSUE) & ~repeats
            promise = jnp.where(adds_several, fused_reduce([gains])[0] / 2, 0)
        if self.refit.keeps_columns:
            chosen = sparsity.keep_places(state.chosen, chosen)
        x = task.region.entered(x, -step)
        if self.may_start_badly:
            x -= jnp.where((move.kind == PROBE) | (move.kind == NUDGE), NUDGE_LENGTH * state.scaled_gradient, 0)
        is_inexact = outcome.gain_left > _slack(task, best.point) * jnp.abs(best.point.value)
        move = move._replace(kind=jnp.where(repeats, REPEAT, move.kind), stuck=move.stuck | (repeats & ~is_inexact))
        return state._replace(move=move, chosen=chosen, start=take(x, units.slots(chosen)), promise=promise)

    def _ending(self, task: Task, state: Descent, slopes: Slopes, *, was: Array) -> Array:
        best, point, controls = state.best, state.best.point, task.controls
        flat = slopes.flat & ((state.move.kind == PURSUE) | (state.move.kind == REPEAT))
        out_of_iterations = best.tally.iterations >= controls.max_iter
        # A gradient that is also undefined a little away from the start is not due to a kink.
        broken = slopes.undefined & (was == (PROBE if self.may_start_badly else START))
        broken |= (was == START) & ~((jnp.isfinite(point.value) | ~point.feasible) & task.metric(best).data_is_finite)
        settled = jnp.where(
            task.meets_target(point),
            (task.filled(point) <= 1) | ~controls.trims,
            flat & task.is_global(point, slopes.metric),
        )
        is_warm = best.start_value - point.value <= task.epsilon**0.5 * jnp.abs(point.value)
        if task.region.rows or task.region.has_minimum:  # if the constraints kept x at zero, search at full length
            is_warm &= task.filled(point) > 0
        return first_that(
            (broken, Ending.NONFINITE),
            (~(flat | state.move.stuck | out_of_iterations | (state.steps >= self.most_steps)), self.running),
            (settled | out_of_iterations | (controls.s == 0) | ((controls.effort == 0) & point.feasible), Ending.DONE),
            (state.from_saddle, Ending.FROM_SADDLE),
            (is_warm, Ending.UNCHANGED),
            otherwise=Ending.IMPROVED,
        )


@dataclass(frozen=True, kw_only=True)
class DescendApart(Descend):
    """The descent for a crowded problem that `Stepwise` cannot take. Only the best of a set of near copies joins."""

    running: ClassVar[Any] = Ending.CROWDED

    @property
    def most_steps(self) -> int:
        return _MOST_STEPS + 2 * self.refit.structure.places

    def most_iterations(self, effort: float) -> int:
        return self.most_steps

    def _offered(self, task: Task, state: Descent) -> Array:
        best = state.best
        return peaks_only(self.gradient, task, task.metric(best), task.expand(best.point), state.scaled_gradient)


def _slack(task: Task, point: Point) -> Array:
    """The share of abs(f) that a refit may leave to gain.

    It is 0 while more units may join. A full support can stay inexact, since the finish polishes it.
    """
    return jnp.where(task.filled(point) < task.controls.s, 0, _GAIN_LEFT).astype(point.z.dtype)


def _leave_saddle_or_kink(task: Task, state: Descent, move: Move, slopes: Slopes) -> tuple[Descent, Move]:
    """If the start is a saddle or a kink, the direction from `way_out` replaces the gradient."""
    point, metric, was = state.best.point, slopes.metric, state.move.kind
    at_start, filled = (was == START) & ~task.meets_target(point), task.filled(point)
    at_kink = at_start & slopes.undefined
    at_saddle = at_start & slopes.flat & (metric.concave | (filled == 0))
    kind = first_that((at_kink, PROBE), (at_saddle | (was == PROBE), NUDGE), otherwise=move.kind)
    # From a saddle, the most concave unit alone is the best guide.
    size = jnp.where((kind == NUDGE) & metric.concave, jnp.maximum(filled, 1), move.size)
    gradient = jnp.where(at_kink | at_saddle, way_out(task, metric, point.value, seed=0), state.scaled_gradient)
    state = state._replace(scaled_gradient=gradient, from_saddle=state.from_saddle | (at_saddle & metric.concave))
    return state, move._replace(kind=kind, size=jnp.where(was == PROBE, task.controls.s, size))


def _shrink(task: Task, state: Descent, outcome: Outcome) -> Move:
    """Drops the smallest units: twice as many after a success, and one after a failure.

    The descent ends when dropping even one unit misses the target.
    """
    last, filled = state.move, task.filled(state.best.point)
    stride = jnp.where((last.kind == SHRINK) & outcome.accepted, 2 * last.stride, 1)
    stuck = (filled == 0) | ((last.kind == SHRINK) & ~outcome.accepted & (last.stride == 1))
    return Move(jnp.asarray(SHRINK), filled - stride, stride, last.halvings, jnp.int32(0), jnp.asarray(False), stuck)
