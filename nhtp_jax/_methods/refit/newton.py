"""The two halves of a Newton step on one working set: finding the direction, and trying a point along it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._constraints.general import ConstraintState, Counts
from ..._kernels.control import pick, when
from ..._kernels.indexing import blank, take
from ..._kernels.linear import Iterate, least_shift
from ..._kernels.reductions import fused_reduce
from ..._objective.curvature import slot_diagonal
from ..._objective.product import Block
from ..._objective.row_curvature import gradient_bound
from ..._objective.structure import Structure
from ..._objective.terms import affine_arguments
from ..metric import Metric, squared_slopes
from ..task import Point, Task
from .direction import (
    INDEFINITE,
    NewtonSolution,
    Noise,
    System,
    by_cholesky,
    by_conjugate_gradients,
    without_free_columns,
)
from .line_search import Secant
from .plan import RefitPlan

_LOOSE_FORCING, _TIGHT_FORCING = 0.05, 1e-4  # the factor by which CG reduces the norm of the gradient
_EXPLAINED = 0.2
_LEFT_BY_CG = 0.15  # the gain that CG is taken to leave, as a share of what its step gained


class Sample(NamedTuple):
    z: Array
    value: Array
    gradient: Array  # of the Lagrangian, if there are general constraints
    products: list[Array]
    constraints: ConstraintState | None
    face: Array | None = None  # the constraints that bind; None to infer them from `gradient` and the multipliers


class Direction(NamedTuple):
    """The Newton direction at a sample."""

    step: Array  # zero until one is known
    gain: Array  # what the step promises; infinite until that is known
    curvature: Array  # the magnitude of the Hessian's diagonal
    weak: Any  # the Hessian is too ill-conditioned for `gain` to be trusted; None outside the finish
    shift: Array  # what the next factorisation adds to the Hessian's scaled diagonal
    pinned: Array | None  # a mask of the active constraints that an earlier direction would have crossed
    spare: Any = None  # in the careful finish, the part of z along which f is constant


class Fit(NamedTuple):
    sample: Sample
    direction: Direction
    length: Array  # of the next trial, as a multiple of the step; 0 to stay and compute a new direction
    last_length: Array  # of the last step taken
    norm_squared: Array  # of z under Jacobi scaling; rounding z moves f by epsilon squared times this


class Trial(NamedTuple):
    """What came of trying a point."""

    moved: Array
    arrived: Array  # it moved or stayed, and needs a new direction
    stuck: Array  # no trial can differ from the sample any more
    gain_left: Array  # an estimate, if it moved


class Newton:
    """Newton's method on the working set `chosen`. It gathers the columns that `blocks` do not hold yet.

    An entry with a minimum keeps the sign that it has in `start`.
    `cg_steps` replaces the plan's limit on conjugate gradients.
    """

    def __init__(
        self,
        plan: RefitPlan,
        task: Task,
        metric: Metric,
        chosen: Array,
        blocks: tuple[Block, ...] | None,
        *,
        start: Array,
        cg_steps: Array | None = None,
    ) -> None:
        self.plan, self.task, self.chosen = plan, task, chosen
        self.cg_steps = plan.cg_steps if cg_steps is None else cg_steps
        self.local = local = task.objective.restrict(chosen, blocks)
        self.blocks = blocks and tuple(block._replace(targets=None) for block in local.blocks)
        self.region = task.region.on(local.slots, task.objective.size).on_side_of(start)
        self.scale = take(metric.scale, local.slots, 1)
        if self.region.curved:  # the constraints add curvature of their own, which the metric lacks
            self.scale = jnp.maximum(self.scale, task.epsilon**0.5 * jnp.where(local.live, self.scale, 0).max())
        self.weight = jnp.where(local.live, lax.rsqrt(self.scale), 0)
        self.absorbed = None if metric.absorbed is None else take(metric.absorbed.T, local.slots)
        self.diagonal = jnp.abs(take(metric.diagonal, local.slots))

    def point(self, fit: Fit) -> Point:
        z, value, _, _, constraints, _ = fit.sample
        return Point(self.chosen, z, value, constraints and constraints.violation)

    def slope(self, fit: Fit) -> Array:
        is_held, _ = self.region.parts(self._face(fit.sample), fit.sample.constraints)
        return jnp.where(is_held, 0, fit.sample.gradient)

    def _face(self, sample: Sample, pinned: Array | None = None) -> Array:
        face = self.region.face(sample.gradient, sample.z, sample.constraints) if sample.face is None else sample.face
        return face if pinned is None else face | pinned

    def evaluate(self, z: Array, face: Array | None = None) -> Sample:
        if self.region.curved and self.absorbed is not None:
            # Returning to a curved constraint would otherwise unfit the free entries, and so allow only tiny steps.
            free, back = self.absorbed.shape[1], self.region.project(z, self.weight, face)[0]
            z = back.at[:free].add(-(back - z)[free:] @ self.absorbed[free:])
        z, constraints = self.region.project(z, self.weight, face)
        (value, products), gradient = jax.value_and_grad(self.local.value_and_products, has_aux=True)(z)
        gradient, constraints = self.region.lagrangian(
            jnp.where(self.local.live, gradient, 0), z, constraints, self.weight
        )
        return Sample(z, value, gradient, products, constraints)

    def rounding(self, fit: Fit) -> Array:
        """A gain that neither f nor z can resolve."""
        epsilon = self.task.epsilon
        return epsilon * jnp.abs(fit.sample.value) + (4 * epsilon) ** 2 * fit.norm_squared

    def try_step(self, fit: Fit) -> tuple[Fit, Trial]:
        """One trial of the line search."""
        start, length, epsilon, region = fit.sample, fit.length, self.task.epsilon, self.region
        face = self._face(start, fit.direction.pinned) if region.rows else None
        sample = self.evaluate(moved(start.z, length * fit.direction.step, epsilon), face)
        move, slope = sample.z - start.z, region.projected(sample.gradient, sample.z)
        curvature = jnp.where(fit.direction.curvature > 0, fit.direction.curvature, self.scale)
        *slopes, sloping, changed, norm_before, norm_after = fused_reduce(
            [
                start.gradient * move,
                sample.gradient * move,
                squared_slopes(slope, curvature),
                move != 0,
                curvature * start.z**2,
                jnp.where(fit.direction.gain < jnp.inf, fit.direction.curvature, self.diagonal) * sample.z**2,
            ]
        )
        secant, stays = Secant(sample.value - start.value, *slopes), length == 0
        noise = 8 * epsilon * (jnp.abs(start.value) + norm_before)
        if not self.local.structure.quadratic:  # the slopes at the ends of a step do not show a hill between them
            noise = jnp.clip(noise, *(share * jnp.abs(start.value) for share in _unseen_rise(epsilon)))
        accepted = secant.is_acceptable(noise=noise + 4 * region.noise_in_f(start.constraints)) & ~stays
        if sample.constraints is not None:
            accepted &= sample.constraints.violation == 0

        shorter = length * secant.shortening(again=length < 1)
        if region.has_boundary:  # never skip the step that lands on the boundary, or z would only creep towards it
            landing = region.landing(fit.direction.step, start.z, start.constraints)
            shorter = jnp.where(length > landing, jnp.maximum(shorter, landing), shorter)
        longer = jnp.where(secant.is_still_steep() & (length >= 1), 2 * length, 1)
        length = jnp.where(stays, 1, jnp.where(accepted, longer, shorter))
        hopeless = (sloping == 0) | ~jnp.isfinite(sample.value) | ~self.point(fit._replace(sample=sample)).feasible
        gain_left = jnp.abs(secant.end_slope) + sloping / 2
        if not self.plan.direct:  # CG's residual lies where f curves least, so it hides more gain than its size shows
            gain_left += _LEFT_BY_CG * jnp.abs(secant.change)
        trial = Trial(accepted, accepted | stays, jnp.where(stays, hopeless, changed == 0), gain_left)
        return Fit(
            sample=pick(trial.arrived, sample, start),
            direction=fit.direction
            if fit.direction.pinned is None
            else fit.direction._replace(pinned=fit.direction.pinned & ~trial.moved),
            length=length,
            last_length=jnp.where(trial.moved, fit.length, fit.last_length),
            norm_squared=jnp.where(trial.arrived, norm_after, fit.norm_squared),
        ), trial

    def _system(self, fit: Fit) -> System:
        (z, _, _, products, constraints, _), local = fit.sample, self.local
        of_constraints = lambda directions: self.region.constraint_curvature(z, constraints, directions)

        def product() -> jax.tree_util.Partial:
            own = local.hessian_product(z)
            return jax.tree_util.Partial(lambda v: own(v) + of_constraints(v))

        guess = self.scale
        if not (self.plan.direct or local.structure.quadratic) and local.structure.diagonal_splits:
            # The curvature of one slot can change by orders of magnitude between two measurements of the metric.
            fresh = slot_diagonal(local, z, products) * jnp.where(self.diagonal > 0, self.scale / self.diagonal, 1)
            guess = jnp.where((fresh > 0) & (fresh < jnp.inf), fresh, guess)
        is_held, jacobian = self.region.parts(self._face(fit.sample, fit.direction.pinned), constraints)
        return System(
            z=z,
            matrix=lambda: local.hessian(z, ys=products) + of_constraints(jnp.eye(len(z), dtype=z.dtype)),
            products=lambda rows: local.hessian(z, rows, products) + of_constraints(rows),
            product=product,
            guess=guess,
            active=local.live & ~is_held,
            jacobian=jacobian,
        )

    def solve_system(
        self, fit: Fit, *, exact: Array | bool, careful: bool = False, centred: bool = False
    ) -> NewtonSolution:
        system, slope, epsilon = self._system(fit), self.slope(fit), self.task.epsilon
        is_sum = careful and affine_arguments(self.local.structure) is not None
        noise = Noise.of(fit.sample.value, epsilon, len(slope), is_sum_of_terms=is_sum) if careful else None
        factorise = lambda _: by_cholesky(
            system, slope, fit.direction.shift, noise=noise, probes=fit.direction.weak is not None
        )
        if centred and (absorbed := self.absorbed) is not None and self.plan.centres:
            factorise = lambda _: without_free_columns(system, slope, fit.direction.shift, absorbed)
        if self.plan.direct:
            return factorise(None)
        iterate = lambda: self._iterate(system, fit, exact=exact)
        if self.plan.only_iterates:
            found, ran_out = iterate()
            return found._replace(weak=ran_out)

        def iterate_first() -> NewtonSolution:
            found, ran_out = iterate()
            return when(ran_out, factorise, found)

        # The device is not known while tracing. An accelerator factorises at once, since CG waits there at every step.
        return lax.platform_dependent(cpu=iterate_first, default=lambda: factorise(None))

    def _iterate(self, system: System, fit: Fit, *, exact: Array | bool) -> tuple[NewtonSolution, Array]:
        (z, _, _, products, *_), epsilon, insists = fit.sample, self.task.epsilon, None
        if self.plan.bounds_gradient:
            whole, floor = (
                gradient_bound(self.local, z, products),
                epsilon * jnp.sqrt(fused_reduce([self.scale * z**2])[0]),
            )

            def insists(it: Iterate, length: Array) -> Array:
                """Whether CG goes on past its usual reduction, which saves full gradients.

                It does while the gradient left on the working set is a large part of the bound on the full gradient.
                """
                unexplained = (whole / length) ** 2 - it.gain
                return (it.error > _EXPLAINED**2 * unexplained) & (it.error > (floor / length) ** 2 + epsilon**1.5)

        reduction = jnp.where(exact, _TIGHT_FORCING, _LOOSE_FORCING).astype(z.dtype)
        return by_conjugate_gradients(
            system, self.slope(fit), reduction=reduction, max_steps=self.cg_steps, insists=insists
        )

    def find_direction(self, fit: Fit, *, exact: Array | bool, careful: bool = False, centred: bool = False) -> Fit:
        """Finds the Newton direction.

        `exact` asks CG for more digits. `careful` resolves any bad conditioning, and `centred` only that of uncentred
        columns beside an intercept, which is cheaper.
        """
        z, shift, pinned = fit.sample.z, fit.direction.shift, fit.direction.pinned
        has_multipliers = self.region.has_boundary or self.region.curved
        at = self.with_better_multipliers(fit) if careful and has_multipliers else fit
        step, curvature, doubt, weak, spare = self.solve_system(at, exact=exact, careful=careful, centred=centred)
        curvature = jnp.where(self.local.live & (curvature < jnp.inf), curvature, 0)
        flaws, promise, norm_squared = fused_reduce([~jnp.isfinite(step), self.slope(at) * step, curvature * z * z])
        # If the gain is in doubt, add the part of it that the rounding of z may have hidden.
        promise = jnp.abs(promise) + jnp.where(doubt > 1, self.task.epsilon**2 * norm_squared, 0)
        gain, usable = jnp.where(flaws == 0, doubt * promise / 2, jnp.inf), flaws == 0
        # An indefinite Hessian needs a larger shift. Later steps reduce it again.
        larger = jnp.where(shift < 0.1, jnp.sqrt(shift), 4 * shift)
        smaller = jnp.maximum(jnp.where(shift > INDEFINITE, shift / 4, shift * shift), least_shift(len(z), z.dtype))
        shift = jnp.where(usable, smaller, larger)
        if pinned is not None:
            crossing = self.region.crossed(step, z, fit.sample.constraints) & usable & ~pinned
            gain = jnp.where(pinned.any(), fit.direction.gain, gain)  # pinned constraints hide part of the gain
            pinned, usable = pinned | crossing, usable & ~crossing.any()
        findings = None if fit.direction.weak is None else weak, shift, pinned, spare if careful else None
        direction = Direction(jnp.where(usable, step, 0), gain, curvature, *findings)
        norm_squared = jnp.where(gain < jnp.inf, norm_squared, fit.norm_squared)
        return fit._replace(direction=direction, length=jnp.where(usable, fit.length, 0), norm_squared=norm_squared)

    def with_better_multipliers(self, fit: Fit) -> Fit:
        """Estimates the multipliers from the gradient that a damped Newton step would leave.

        Rounding z leaves a large slope in the stiffest directions. That slope can give the multiplier of a bound the
        wrong sign, and can outweigh the multiplier of a nonlinear constraint, which enters the Hessian.
        """
        z, value, gradient, _, constraints, _ = fit.sample
        damped = fit.direction._replace(shift=jnp.maximum(fit.direction.shift, self.task.epsilon**0.5), weak=None)
        step = self.solve_system(fit._replace(direction=damped), exact=False).step
        after = gradient + self._system(fit).products(jnp.where(jnp.isfinite(step), step, 0)[None])[0]
        after, better = self.region.lagrangian(jnp.where(self.local.live, after, 0), z, constraints, self.weight)
        face = self.region.face(after, z, better)
        if constraints is not None and better is not None:
            # Far from the answer the old multipliers stay. Their term in the Hessian shortens the steps that projecting
            # back onto the constraints would spoil.
            is_near = fit.direction.gain <= self.task.default_tol * jnp.abs(value)
            constraints = pick(is_near, better, constraints)
        return fit._replace(sample=fit.sample._replace(constraints=constraints, face=face))

    def residual(self, fit: Fit, gain: Array) -> Array:
        return residual_of(gain, fit.norm_squared)


def residual_of(gain: Array, norm_squared: Array) -> Array:
    """`Result.residual`, which is `a / (a + b)`.

    `a = sqrt(2 * gain)` is the Newton step's length in the Hessian's norm, and `b` is that of z under Jacobi scaling.
    """
    distance, norm = jnp.sqrt(2 * gain), jnp.sqrt(norm_squared)
    return jnp.where(gain <= 0, 0, jnp.where(gain < jnp.inf, distance / (distance + norm), 1))


def moved(z: Array, step: Array, epsilon: float) -> Array:
    """`z + step`, with an exact zero where the two cancel to within rounding, since zero may be the answer."""
    return jnp.where(jnp.abs(z + step) <= min(epsilon**0.75, 1e-3) * jnp.abs(z), 0, z + step)


def _unseen_rise(epsilon: float) -> tuple[float, float]:
    """Bounds on the rise that counts as rounding, as shares of abs(f). Cancellation puts it far above epsilon."""
    return max(epsilon**0.75, 8 * epsilon), max(1e-4, 8 * epsilon)


def first_fit(structure: Structure, z: Array, *, counts: Counts) -> Fit:
    """A fit whose first trial evaluates `z`. Its other fields are constants, so that the host can build it."""
    zeros, scalar = blank(len(z), z.dtype), z.dtype.type
    products = [blank((p.vectors,) * (p.vectors > 1) + (p.length,), p.result.dtype) for p in structure.products]
    rows, jacobian = blank(counts.rows, z.dtype), blank((counts.rows, len(z)), z.dtype)
    constraints = ConstraintState(rows, jacobian, rows, scalar(0), rows) if counts.rows else None
    pinned = blank(len(z) + counts.rows, bool) if structure.bounded or counts.inequalities else None
    direction = Direction(zeros, scalar(np.inf), zeros, None, scalar(least_shift(len(z), z.dtype)), pinned)
    return Fit(Sample(z, scalar(np.inf), zeros, products, constraints), direction, scalar(0), scalar(0), scalar(0))
