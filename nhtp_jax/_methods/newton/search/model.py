"""The quadratic model of f around a fitted point, on its working set and on the candidates for a swap."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._kernels.indexing import diagonal_blocks, take
from ...._kernels.linear import definite_root, factor, least_shift
from ...._kernels.reductions import diagonal_of
from ...full_gradient import FullGradient, GradientPlan, curvature_at
from ...metric import collinear
from ...refit.newton import Fit, Newton
from .calibration import Calibration, calibrate

_ELIMINATIONS = 3  # the second resolves curvature down to epsilon squared, and the third measures what it left


class Model(NamedTuple):
    """f as a function of the candidates, with the working set refitted."""

    units: Array
    coordinates: Array  # (candidates, width), padded past the end where a group is narrower
    inverse: Array  # of the Hessian on the working set
    response: Array  # (slots, candidates, width): how far each slot falls when a candidate's entry rises by one
    remaining: Array  # (candidates, width, width): the curvature that is left
    slopes: Array  # (candidates, width)
    own_slopes: Array  # on the working set, where they are zero unless a bound holds them back
    calibration: Calibration | None = None


def whole_model(plan: GradientPlan, newton: Newton, fit: Fit, full: FullGradient) -> Model:
    """Every unit is a candidate. Units are single entries."""
    local, units = newton.local, newton.task.objective.units
    curvature = full.curvature or curvature_at(plan, newton, fit, full.x)
    rows, diagonal = curvature.rows(len(local.slots)), jnp.abs(full.metric.diagonal)
    counted = lambda values: take(values.T, units.counted).T
    hessian = (
        jnp.take(rows, local.slots, axis=1, mode="clip"),
        counted(rows)[:, :, None],
        counted(diagonal)[:, None, None],
    )
    return _eliminated(newton, fit, full, jnp.arange(units.count, dtype=jnp.int32), units.counted[:, None], *hessian)


class Shortlist:
    """f on the working set, whose slots come first, and on the candidates `units`."""

    def __init__(self, newton: Newton, fit: Fit, full: FullGradient, units: Array) -> None:
        self.newton, self.fit, self.full, self.units, self.own = newton, fit, full, units, len(fit.sample.z)
        objective, both = newton.task.objective, jnp.concatenate([newton.chosen, units])
        self.local = objective.restrict(both)
        self.z, self.region = take(full.x, self.local.slots), newton.task.region.on(self.local.slots, objective.size)
        self.table = objective.units.slot_table(both)[len(newton.chosen) :]
        self.coordinates = take(self.local.slots, self.table, objective.size)

    def _products(self, basis: Array | None) -> Array:
        rows, sample = jnp.eye(len(self.z), dtype=self.z.dtype) if basis is None else basis, self.fit.sample
        of_constraints = self.region.constraint_curvature(self.z, sample.constraints, rows)
        return self.local.hessian(self.z, basis, sample.products) + of_constraints

    def _by_candidate(self, rows: Array) -> Array:
        return jnp.moveaxis(take(rows.T, self.table), 2, 0)

    def _blocks(self, hessian: Array) -> Array:
        is_single = self.table.shape[1] == 1
        return diagonal_of(hessian)[self.own :, None, None] if is_single else diagonal_blocks(hessian, self.table)

    def model(self, *, calibrated: bool) -> Model:
        hessian, own, (_, _, _, products, *_) = self._products(None), self.own, self.fit.sample
        parts = hessian[:own, :own], self._by_candidate(hessian[:own]), self._blocks(hessian)
        model = _eliminated(self.newton, self.fit, self.full, self.units, self.coordinates, *parts)
        if not calibrated:
            return model
        slopes, free = jnp.pad(model.slopes[:, 0], (own, 0)), len(self.local.structure.units.free)
        known: Any = {
            "slopes": slopes,
            "curvatures": diagonal_of(hessian),
            "parts": (slice(free, own), slice(own, None)),
        }
        return model._replace(calibration=calibrate(self.local, self.region, self.z, products, **known))

    def sharp_model(self) -> Model:
        """Resolves curvature far below that of the stiffest direction, which the Hessian's own entries round away.

        It is Gram-Schmidt in the Hessian's inner product, repeated with products in the basis that the last pass left.
        """
        newton, own, dtype = self.newton, self.own, self.z.dtype
        refitted, normals = _refitted(newton, self.fit.sample.z), _stiff_normals(newton, self.fit, self.full)
        # Entries at a bound respond to a swap, since they may leave, but not to an addition.
        refitted &= newton.region.inside(self.fit.sample.z) | ~newton.task.has_room(newton.point(self.fit))

        def eliminate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            basis = state[0]
            gram = self._products(basis) @ basis.T
            if normals is not None:
                across = basis @ take(normals.T, self.local.slots)
                gram += across @ across.T
            root = factor(gram[:own, :own], refitted, 4 * least_shift(own, dtype)).root()
            orthonormal, overlaps = root @ basis[:own], root @ gram[:own, own:]
            following = jnp.concatenate([orthonormal, basis[own:] - overlaps.T @ orthonormal])
            return jnp.where(jnp.isfinite(root).all(), following, basis), gram

        identity = jnp.eye(len(self.z), dtype=dtype)
        basis, gram = lax.fori_loop(0, _ELIMINATIONS, eliminate, (identity, identity))
        root, slopes = basis[:own, :own], newton.task.region.projected(self.full.gradient, self.full.x)
        slopes = basis @ jnp.concatenate(
            [take(slopes, newton.local.slots), take(self.full.gradient, self.local.slots[own:])]
        )
        floor = (16 * newton.task.epsilon) ** 2 * take(
            jnp.fmax(self.full.metric.diagonal, self.full.metric.scale), self.coordinates
        )
        blocks = self._blocks(gram)
        remaining = jnp.where(jnp.eye(floor.shape[1], dtype=bool)[None], jnp.abs(blocks) + floor[:, :, None], blocks)
        held = take(self.full.gradient, newton.local.slots) * ~newton.region.inside(self.fit.sample.z)
        response = -self._by_candidate(basis[:, :own].T)
        return Model(self.units, self.coordinates, root.T @ root, response, remaining, take(slopes, self.table), held)


def _refitted(newton: Newton, z: Array) -> Array:
    """The slots that respond to a swap."""
    units = newton.task.objective.units
    is_free = lax.iota(jnp.int32, len(z)) < len(units.free)
    return jnp.where(is_free, newton.region.inside(z), z != 0 if units.width == 1 else newton.local.live)


def _stiff_normals(newton: Newton, fit: Fit, full: FullGradient) -> Array | None:
    """The square root of a stiff penalty on the linearised constraints that bind, since a refit keeps to them."""
    if fit.sample.constraints is None:
        return None
    return (
        newton.task.epsilon**-0.125 * newton.task.region.normals(full.x, fit.sample.constraints, full.metric.scale)[0]
    )


def _eliminated(
    newton: Newton,
    fit: Fit,
    full: FullGradient,
    units: Array,
    coordinates: Any,
    own: Array,
    coupling: Array,
    blocks: Array,
) -> Model:
    """The model from one factorisation. A candidate keeps at least the share of its curvature that this can resolve."""
    task, slots, (z, _, own_slopes, _, constraints, _) = newton.task, newton.local.slots, fit.sample
    slopes = take(full.gradient, coordinates)
    if constraints is not None and (normals := _stiff_normals(newton, fit, full)) is not None:
        inside, outside = take(normals.T, slots), take(normals.T, coordinates)
        finite = lambda curvature: jnp.nan_to_num(curvature, posinf=0, neginf=0)  # f may be undefined there
        own, coupling = finite(own) + inside @ inside.T, finite(coupling) + jnp.einsum("kr,jar->kja", inside, outside)
        blocks = finite(blocks) + jnp.einsum("jar,jbr->jab", outside, outside)
        # At an infeasible point the slopes are those of the violation, and f contributes only curvature.
        penalised = lambda slopes: task.epsilon**-0.25 * slopes
        own_slopes = jnp.where(constraints.violation > 0, penalised(take(full.gradient, slots)), own_slopes)
        slopes = jnp.where(constraints.violation > 0, penalised(slopes), slopes)
    refitted, floor = _refitted(newton, z), collinear(task.epsilon) * jnp.abs(blocks)
    root = definite_root(own, refitted, newton.scale)
    # Through the inverse itself, the error of what is left would grow with the condition number.
    white = jnp.tensordot(root, jnp.where(refitted[:, None, None], coupling, 0), 1)
    inverse, response = root.T @ root, jnp.tensordot(root.T, white, 1)
    if (width := coupling.shape[2]) == 1:
        explained = jnp.ones_like(z) @ white[:, :, 0] ** 2  # several times faster than a sum over this axis
        remaining = jnp.maximum(blocks - explained[:, None, None], floor)
    else:
        remaining = blocks + floor * jnp.eye(width, dtype=z.dtype)[None] - jnp.einsum("kja,kjb->jab", white, white)
    if constraints is None:  # an inexact refit leaves slopes along stiff directions, which would drown the others
        slopes -= jnp.tensordot(newton.task.region.projected(full.gradient, full.x)[slots] * refitted, response, 1)
    return Model(units, coordinates, inverse, response, remaining, slopes, own_slopes)
