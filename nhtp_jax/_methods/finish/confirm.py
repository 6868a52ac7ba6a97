"""The finish where the search did not read the data: one pass over it, and Newton steps by the Hessian at hand."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.stage import Pass
from ..._core.status import Status
from ..._kernels.control import first_that, pick, repeat_at_most, repeat_while, when
from ..._kernels.indexing import take
from ..._kernels.linear import least_shift
from ..._kernels.reductions import diagonal_of, fused_reduce
from ..._objective.terms import is_surely_convex
from ..newton.refit.direction import WEAK_PIVOT
from ..newton.refit.newton import moved, residual_of
from ..pivoting.quadratic import factorise
from ..start import first_handoff
from ..stored_hessian import rounded_up
from ..task import MAYBE_SADDLE, UNDECIDED, Ending, Handoff, Point, Task
from .criteria import STALLED_BLUR, none_can_join, reported_residual
from .polish import Polish

_MOST_EVALUATIONS = 3


def _with_free(task: Task, point: Point) -> Point:
    """A point from pivoting, with its free entries fitted."""
    assert task.stored is not None and task.terms is not None
    absorbed, free = task.stored.metric.absorbed, len(task.objective.units.free)
    if absorbed is None:
        return point
    answers = point.z[free:] @ take(absorbed.T, task.objective.units.slots(point.chosen)[free:])
    return point._replace(z=jnp.concatenate([task.terms.free - answers, point.z[free:]]))


@dataclass(frozen=True, kw_only=True)
class Evaluate(Pass):
    """Replaces pivoting's value by f's own. After a good fit, the first is too coarse to compare with a target."""

    def step(self, task: Task, best: Handoff) -> Handoff:
        value = task.objective.value(task.expand(_with_free(task, best.point)))
        return best._replace(point=best.point._replace(value=rounded_up(value)))


class _Refinement(NamedTuple):
    point: Point
    residual: Array
    stationary: Array
    converged: Array  # and no entry can join


@dataclass(frozen=True, kw_only=True)
class Confirm(Pass):
    """After pivoting. It gives `CONVERGED` to a well-conditioned fit, and leaves any other to `Polish`."""

    stops_early: bool

    def step(self, task: Task, best: Handoff) -> Handoff:
        stored, units, start = task.stored, task.objective.units, _with_free(task, best.point)
        assert stored is not None
        chosen, metric, free = start.chosen, stored.metric, len(units.free)
        slots = units.slots(chosen)
        root = factorise(stored.matrix, chosen).root() if best.memory is None else best.memory  # a path keeps none
        rows = root * take(stored.weight, chosen)[None, :]  # `rows.T @ rows` inverts the Hessian on the counted slots
        if metric.absorbed is not None:
            rows = jnp.concatenate([-rows @ take(metric.absorbed.T, slots[free:]), rows], axis=1)
        curvature = jnp.abs(take(metric.diagonal, slots))

        def refine(turn: Array, state: _Refinement) -> _Refinement:
            """A step whose gain is lost in f is taken without evaluating f again."""
            value, gradient = task.objective.value_and_gradient(task.expand(state.point))
            z, slope = state.point.z, take(gradient, slots)
            step = -(rows @ slope) @ rows
            if stored.free_inverse is not None and metric.absorbed is not None:
                step -= jnp.pad(stored.free_inverse @ slope[:free], (0, len(chosen)))
                gradient -= slope[:free] @ metric.absorbed
            promise, norm_squared = fused_reduce([-slope * step, curvature * z**2])
            lost_in_f = promise / 2 <= task.epsilon * jnp.abs(value)
            lost_in_z = (promise / 2 <= STALLED_BLUR * task.epsilon**2 * norm_squared) & (turn > 0) & ~lost_in_f
            point = Point(chosen, jnp.where(lost_in_z, z, moved(z, step, task.epsilon)), value, None)
            stationary = lost_in_f | lost_in_z
            is_complete = ~task.has_room(point) | none_can_join(task, point, metric, gradient, norm_squared)
            following = _Refinement(point, residual_of(promise / 2, norm_squared), stationary, stationary & is_complete)
            return pick(state.stationary, state, following)

        unknown = jnp.asarray(False)
        first = _Refinement(start, best.residual, unknown, unknown)
        unfinished = (lambda turn, state: ~state.stationary) if self.stops_early else None
        point, residual, _, converged = repeat_at_most(_MOST_EVALUATIONS, refine, first, unfinished=unfinished)

        # The variance inflation of each slot says whether the stored Hessian can be trusted there.
        inflation = jnp.sum(rows**2, axis=0)
        if stored.free_inverse is not None:
            inflation += jnp.pad(diagonal_of(stored.free_inverse), (0, len(chosen)))
        inflation = jnp.where(slots < units.size, inflation * curvature, 1)
        trusted = ((inflation > 0.5) & (inflation * WEAK_PIVOT * least_shift(len(slots), start.z.dtype) < 1)).all()
        converged &= trusted & jnp.isfinite(point.value)
        point = pick(converged, point, start)
        is_convex = is_surely_convex(task.objective, *task.objective.origin())
        must_compare = (task.x0 != 0).any() | ~_may_move(task, best)
        return best._replace(
            point=point._replace(chosen=task.used(point)),
            start_value=jnp.where(must_compare, jnp.nan, jnp.inf).astype(point.value.dtype),
            status=first_that((~converged, UNDECIDED), (is_convex, Status.CONVERGED), otherwise=MAYBE_SADDLE),
            residual=reported_residual(task, residual),
            memory=None,
        )


def _may_move(task: Task, best: Handoff) -> Array:
    return (task.controls.max_iter > 0) & (best.ending != Ending.NONFINITE)


@dataclass(frozen=True, kw_only=True)
class CompareWithStart(Pass):
    """Pivoting never evaluates `x0`. If that is the better point, or the only one allowed, `Polish` starts there."""

    def done(self, best: Handoff) -> Any:
        return best.start_value > -jnp.inf  # `Confirm` sets NaN where x0 must be evaluated

    def step(self, task: Task, best: Handoff) -> Handoff:
        def compare(best: Handoff) -> Handoff:
            start, found = first_handoff(task.x0, task.sparsity, bounds=None, history=None).point, best.point
            before, after = (task.objective.value(task.expand(point)) for point in (start, found))
            rose = ~(after <= before) & ~task.meets_target(found._replace(value=after))
            is_polished = (best.status != UNDECIDED) & jnp.equal(
                *task.sparsity.fingerprints(start.chosen, found.chosen)
            )
            goes_back = (rose & ~is_polished) | ~_may_move(task, best)
            return best._replace(
                point=pick(goes_back, start, found._replace(value=jnp.where(rose, before, after))),
                start_value=jnp.where(before > -jnp.inf, before, jnp.inf),
                status=jnp.where(goes_back, UNDECIDED, best.status),
            )

        return when(~self.done(best), compare, best)


@dataclass(frozen=True, kw_only=True)
class Decompress(Pass):
    """After Newton's method on a compressed f: polishes again, with the real f's value and gradient at the answer."""

    polish: Polish

    def step(self, task: Task, best: Handoff) -> Handoff:
        compression = task.compression
        assert compression is not None
        task = replace(task, objective=compression.objective(compression.terms_at(task.expand(best.point))))
        ending = jnp.where(best.status == Status.NONFINITE, Ending.NONFINITE, Ending.DONE)
        is_saddle, verdict = best.ending == Ending.ON_SADDLE, best.status
        best = best._replace(
            start_value=jnp.full_like(best.start_value, jnp.inf), ending=ending, status=jnp.asarray(UNDECIDED)
        )
        unfinished = lambda state: ~self.polish.done(state.best)
        best = repeat_while(unfinished, lambda state: self.polish.step(task, state), self.polish.init(best)).best

        x = task.expand(best.point)
        value = compression.original.value(x)
        # If the last step was so long that the two differ, the compressed form has lost the digits that it needed.
        blur = (64 * task.epsilon) ** 2 * jnp.abs(jnp.sum(task.metric(best).diagonal * x * x))
        agrees = jnp.abs(value - best.point.value) <= 1e-3 * jnp.abs(value) + blur
        is_stationary = (best.status == Status.CONVERGED) | (best.status == MAYBE_SADDLE)
        status = first_that(
            (is_saddle, verdict), (~is_stationary, best.status), (agrees, Status.CONVERGED), otherwise=Status.STALLED
        )
        return best._replace(point=best.point._replace(value=value), status=status)
