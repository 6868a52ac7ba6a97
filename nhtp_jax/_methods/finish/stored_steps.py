"""Newton steps on f that use its stored Hessian: by a factor after pivoting, and by iteration after splitting."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._kernels.indexing import scatter, take
from ..._kernels.linear import least_shift
from ..._kernels.reductions import diagonal_of, fused_reduce
from ..._objective.terms import is_surely_convex
from ..metric import collinear
from ..pivoting.quadratic import factorise
from ..refit.direction import WEAK_PIVOT
from ..refit.plan import RefitPlan
from ..splitting.refit import Support
from ..stored_hessian import ridge
from ..task import Handoff, Point, Task
from .criteria import noise_of_f

_MOST_CG_STEPS = 1000
_ROUNDING_OF_EXACT_FIT = 16  # times epsilon * f(0): the error of an f whose terms cancel, as in `x @ H @ x`


class Step(NamedTuple):
    move: Array  # of the slots
    gain: Array  # an upper bound on what the exact Newton step promises
    gradient: Array  # on all coordinates, once the free entries are refitted


class NewtonSteps(NamedTuple):
    """The Newton steps on one support, and how far they can be trusted.

    Attributes:
        at: `at(gradient, negligible)` is the step. It may gain up to `negligible` less than the exact step.
        is_trusted: Whether the stored Hessian is good enough there to judge convergence.
        descends: Whether steps are worth keeping even if they do not converge.
        is_exact: Whether a value of f and a gain are both zero up to rounding, on a support that has more entries than
            the Hessian's rank.
    """

    at: Callable[[Array, Array], Step]
    is_trusted: Any
    is_convex: Any
    descends: Any
    is_exact: Callable[[Array, Any], Any] = lambda value, gain: False


def with_free_fitted(task: Task, point: Point) -> Point:
    """Fits the free entries, which pivoting and splitting leave at zero."""
    assert task.stored is not None and task.terms is not None
    absorbed, slices, slots = task.stored.metric.absorbed, task.slices, task.objective.units.slots(point.chosen)
    if absorbed is None:
        return point
    answered = lambda x, fitted: x + scatter(fitted - absorbed @ x, slices.units.free, len(x))
    x = slices.join(slices.each(answered)(slices.split(task.expand(point)), task.terms.free))
    return point._replace(z=take(x, slots))


@dataclass(frozen=True, kw_only=True)
class ByFactor:
    """Steps by a Cholesky factor of the stored Hessian on the support.

    Attributes:
        stops_early: Whether the loop over steps ends as soon as it can, which suits a CPU.
    """

    most_evaluations: ClassVar[int] = 3
    completes_a_refit: ClassVar[bool] = False
    stops_early: bool

    def rounding_of_f(self, task: Task, level: Array, norm_squared: Array, *, stalled: Any) -> Array:
        return task.epsilon * level

    def on_support(self, task: Task, best: Handoff) -> NewtonSteps:
        stored, units, chosen = task.stored, task.objective.units, best.point.chosen
        assert stored is not None
        metric, free, slots = stored.metric, len(units.free), units.slots(chosen)
        # A path does not keep the factor, so it is computed again.
        root = factorise(stored.matrix, chosen).root() if best.memory is None else best.memory
        rows = root * take(stored.weight, chosen)[None, :]  # `rows.T @ rows` inverts the Hessian on the counted slots
        if metric.absorbed is not None:
            rows = jnp.concatenate([-rows @ take(metric.absorbed.T, slots[free:]), rows], axis=1)

        def step(gradient: Array, negligible: Array) -> Step:
            slope = take(gradient, slots)
            move = -(rows @ slope) @ rows
            if stored.free_inverse is not None and metric.absorbed is not None:
                move -= jnp.pad(stored.free_inverse @ slope[:free], (0, len(chosen)))
                gradient -= slope[:free] @ metric.absorbed
            return Step(move, fused_reduce([-slope * move])[0] / 2, gradient)

        # The variance inflation of each slot says whether the stored Hessian can be trusted there.
        inflation = jnp.sum(rows**2, axis=0)
        if stored.free_inverse is not None:
            inflation += jnp.pad(diagonal_of(stored.free_inverse), (0, len(chosen)))
        inflation = jnp.where(slots < units.size, inflation * jnp.abs(take(metric.diagonal, slots)), 1)
        is_convex = is_surely_convex(task.objective, *task.objective.origin())
        return NewtonSteps(step, _is_modest(inflation, len(slots)), is_convex, descends=False)


def _is_modest(inflation: Array, slots: int) -> Array:
    return ((inflation > 0.5) & (inflation * WEAK_PIVOT * least_shift(slots, inflation.dtype) < 1)).all()


@dataclass(frozen=True, kw_only=True)
class ByIteration:
    """Steps by conjugate gradients. The gain that they leave is bounded by means of the Hessian's least eigenvalue.

    Attributes:
        is_sum_of_terms: Whether f is a sum of squares. Its gradient is then more accurate than its Hessian, so where
            that is nearly singular, `Polish` can do better.
        polish: The plan of `Polish`, which takes long unless it factorises at once.
    """

    most_evaluations: ClassVar[int] = 5
    completes_a_refit: ClassVar[bool] = True  # the refit of the last iteration was inexact
    stops_early: ClassVar[bool] = True
    is_sum_of_terms: bool
    polish: RefitPlan

    def rounding_of_f(self, task: Task, level: Array, norm_squared: Array, *, stalled: Any) -> Array:
        """The gradient sums thousands of terms that cancel, so a gain that steps cannot remove counts as rounding."""
        tol = task.default_tol
        usual = jnp.minimum(noise_of_f(task, level, norm_squared), tol**2 * norm_squared)
        return jnp.where(stalled, tol * level, usual)

    def on_support(self, task: Task, best: Handoff) -> NewtonSteps:
        stored, slices, units = task.stored, task.slices, task.slices.units
        assert stored is not None and stored.spectrum is not None and task.terms is not None
        absorbed, spectrum = stored.metric.absorbed, stored.spectrum
        slots, x = task.objective.units.slots(best.point.chosen), slices.split(task.expand(best.point))
        support = slices.each(lambda x: Support.of(take(x, units.counted) != 0, spectrum))(x)
        shift = ridge(min(task.sparsity.places, units.count), stored.matrix.dtype)
        least = jnp.maximum(spectrum.values[0] - spectrum.error, shift)

        def in_slice(gradient: Array, support: Support, negligible: Array) -> Step:
            of_free = take(gradient, units.free)
            net = gradient if absorbed is None else gradient - of_free @ absorbed
            slope = stored.weight * take(net, units.counted)
            found = support.descend(
                stored.matrix, spectrum, slope, enough=2 * least * negligible, most_steps=_MOST_CG_STEPS
            )
            move = units.with_free_at_zero(stored.weight * found.step)
            gain = (found.left / least - slope @ found.step) / 2
            if stored.free_inverse is not None and absorbed is not None:
                own = stored.free_inverse @ of_free
                move, gain = move - scatter(own + absorbed @ move, units.free, units.size), gain + own @ of_free / 2
            return Step(move, gain, net)

        def step(gradient: Array, negligible: Array) -> Step:
            each = slices.each(lambda gradient, support: in_slice(gradient, support, negligible / slices.count))
            found = each(slices.split(gradient), support)
            return Step(take(slices.join(found.move), slots), found.gain.sum(), slices.join(found.gradient))

        is_convex = spectrum.values[0] >= -jnp.maximum(spectrum.error, collinear(task.epsilon) / 2)
        rank = jnp.sum(spectrum.values > spectrum.error + WEAK_PIVOT * shift)
        is_redundant = support.mask.sum() > rank * slices.count
        # One stiff direction makes all columns look alike, and the rest of the Hessian look like zero.
        needs_polish = self.polish.direct | (is_redundant & stored.has_copies)
        needs_polish |= self.polish.hands_over & (is_redundant | stored.has_copies)
        needs_polish &= self.is_sum_of_terms & (least <= WEAK_PIVOT * shift)
        is_trusted = is_convex & ~needs_polish
        if stored.free_inverse is not None:
            inflation = diagonal_of(stored.free_inverse) * take(stored.metric.diagonal, units.free)
            is_trusted &= _is_modest(inflation, len(units.free))
        exact_below = jnp.where(
            is_convex & is_redundant & ~needs_polish, _ROUNDING_OF_EXACT_FIT * task.epsilon * task.terms.value, 0
        )
        is_exact = lambda value, gain: jnp.maximum(jnp.abs(value), gain) < exact_below
        return NewtonSteps(step, is_trusted, is_convex, descends=is_convex, is_exact=is_exact)
