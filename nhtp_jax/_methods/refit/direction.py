"""The Newton direction: the solution of `H d = -g` on the slots that can move, tangent to the constraints that bind."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels.control import pick, when
from ..._kernels.linear import Factor, Iterate, MatVec, conjugate_gradients, factor, least_shift
from ..._kernels.reductions import diagonal_of, fused_reduce
from ..._kernels.row_space import row_space
from ..._kernels.triangular import cholesky, divide

INDEFINITE = 0.02  # a shift larger than this is due to negative curvature, and not to rounding
WEAK_PIVOT = 300  # a pivot below this multiple of the shift is weak: the shift distorts the direction
_WEAK_STEPS = 30  # CG that needs this many steps also marks the Hessian as weak
# After two factorisations, f counts as linear along a basis vector that is longer than this share of `1 / shift`.
_UNCURVED = 0.7
_UNRESOLVED = 100  # the `doubt` if the second factorisation fails, because curvature is negative or only noise
_SMALL_PART = 1e-3
_GRADIENT_NOISE = 0.7  # the rounding error of the Jacobi-scaled gradient, in units of `epsilon * sqrt(abs(f))`


@dataclass(frozen=True)
class System:
    """A symmetric matrix H on the slots, in several forms that are computed on demand.

    Attributes:
        z: The point at which H is the Hessian.
        matrix: H itself.
        products: The product of H with each row of its argument, which is more exact than one with `matrix`.
        product: The function that multiplies one vector by H.
        guess: A positive guess of its diagonal.
        active: The slots that may move.
        jacobian: The Jacobian of the general constraints that the step must keep to, if there are any.
    """

    z: Array
    matrix: Callable[[], Array]
    products: Callable[[Array], Array]
    product: Callable[[], MatVec]
    guess: Array
    active: Array
    jacobian: Array | None


class Noise(NamedTuple):
    """The slope and the curvature, under Jacobi scaling, that rounding explains along a direction."""

    slope: Array
    curvature: float

    @staticmethod
    def of(value: Array, epsilon: float, slots: int, *, is_sum_of_terms: bool) -> "Noise":
        """The noise is smaller if f is a sum of terms `phi(u[i])`, with u affine in x.

        Along a direction in which such an f is constant, u does not change. In a softmax, u can change and the effects
        cancel only inside the nonlinear part, which leaves more rounding error.
        """
        slope = _GRADIENT_NOISE * epsilon * jnp.sqrt(jnp.abs(value))
        if is_sum_of_terms:
            return Noise(slope, (least_shift(slots, value.dtype) / _UNCURVED) ** 2)
        return Noise(3 * slope, float(jnp.finfo(value.dtype).eps) ** 1.5)


class NewtonSolution(NamedTuple):
    step: Array  # NaN if the shift was too small
    curvature: Array  # the magnitude of H's diagonal
    doubt: Array  # the factor by which the gain that `step` promises may fall short of the true one
    weak: Array  # H is ill-conditioned, so that a careful solve might find a far larger gain
    spare: Array  # the part of z along which a careful solve found f constant; zero if that is a small part


def _normal_part(system: System, weight: Array) -> MatVec:
    """The projection, under Jacobi scaling, onto the normals of the general constraints."""
    assert system.jacobian is not None
    return row_space(system.jacobian * weight[None, :]).project


class Whitening(NamedTuple):
    """A Cholesky factor of H on the tangent space. In all other directions, the curvature `filler` replaces H."""

    factor: Factor
    tangent: Array | None
    filler: Array

    def root(self) -> tuple[Array, Array]:
        """A basis, in rows, in which H is near the identity; and the filler as a matrix in that basis."""
        inverse = self.factor._replace(scale=jnp.ones_like(self.factor.scale)).root()
        rows = inverse if self.tangent is None else inverse @ self.tangent
        # Formed as `rest @ rest.T`, so that the rounding of the projection does not hide a weak curvature.
        rest = inverse * self.filler[None, :] if self.tangent is None else (inverse - rows) * jnp.sqrt(self.filler)
        return rows * self.factor.scale[None, :], rest @ rest.T

    def solve(self, rhs: Array) -> Array:
        if self.tangent is None:
            return self.factor.solve(rhs)
        unscaled, scale = self.factor._replace(scale=jnp.ones_like(rhs)), self.factor.scale
        return scale * (self.tangent @ unscaled.solve(self.tangent @ (scale * rhs)))

    def is_weak(self, shift: Array | float) -> Array:
        """Whether some curvature is near the shift. The pivots can hide that, so a fixed vector probes for it too."""
        lower = self.factor.lower
        probe = divide(lower, jnp.asarray(np.sin(np.arange(1, len(lower) + 1) ** 2)[:, None], lower.dtype))[:, 0]
        (compliance,) = fused_reduce(peaks=[jnp.maximum(probe**2, diagonal_of(lower) ** -2)])
        return (WEAK_PIVOT * shift * compliance > 1) & (shift < INDEFINITE)


def whiten(system: System, matrix: Array, shift: Array | float) -> Whitening:
    size = jnp.abs(diagonal_of(matrix))
    if system.jacobian is None:
        filler = (~system.active | (size == 0)).astype(matrix.dtype)
        # On an indefinite matrix an entry of the diagonal may be near zero by chance.
        floor = jnp.where(shift < INDEFINITE, 0, system.guess)
        return Whitening(factor(matrix, system.active, shift, system.guess, floor=floor), None, filler)
    # On the diagonal, the curvature of the constraints may cancel that of f, as in an eigenvector problem.
    weight = jnp.where(system.active, lax.rsqrt(jnp.fmax(size, 1e-2 * system.guess)), 0)
    normal, identity = _normal_part(system, weight), jnp.eye(len(matrix), dtype=matrix.dtype)
    rest = normal(identity) + identity * ~system.active[None, :]
    tangent = identity - rest
    scaled = tangent @ (weight[:, None] * matrix * weight[None, :]) @ tangent
    # A filler far above the tangent curvature would round that away.
    filler = jnp.clip(jnp.abs(diagonal_of(scaled)).max(), WEAK_PIVOT * least_shift(len(matrix), matrix.dtype) / 4, 1)
    return Whitening(Factor(cholesky(scaled + filler * rest + shift * identity), weight), tangent, filler)


def by_cholesky(system: System, gradient: Array, shift: Array, *, noise: Noise | None, probes: bool) -> NewtonSolution:
    """With `probes`, it tests whether H is ill-conditioned. If so, and `noise` is given, it factorises again."""
    matrix = system.matrix()
    first, curvature = whiten(system, matrix, shift), jnp.abs(diagonal_of(matrix))
    doubt = jnp.asarray(shift / least_shift(len(matrix), matrix.dtype))
    weak = first.is_weak(shift) if probes else jnp.asarray(False)
    plain = NewtonSolution(-first.solve(gradient), curvature, doubt, weak, jnp.zeros_like(gradient))
    if noise is None:
        return plain

    def sharpen(plain: NewtonSolution) -> NewtonSolution:
        """One factorisation resolves curvature down to epsilon times the largest, and two down to epsilon squared."""
        basis, filler = first.root()
        second = basis @ system.products(basis).T + filler
        identity, shift = jnp.eye(len(basis), dtype=basis.dtype), least_shift(len(basis), basis.dtype)

        def root_on(kept: Array) -> Array:
            block = jnp.where(kept[:, None] & kept[None, :], second + shift * identity, identity)
            return Factor(cholesky(block), kept.astype(basis.dtype)).root() @ basis

        rows = root_on(jnp.ones(len(basis), bool))
        slopes, lengths = rows @ gradient, jnp.sqrt(rows**2 @ curvature)
        # Along a direction in which f does not curve, a slope that is only noise would send the step far away.
        is_uncurved = lengths * noise.curvature**0.5 > 1
        is_flat = is_uncurved & (jnp.abs(slopes) <= noise.slope * lengths)
        spare = row_space(jnp.where(is_flat[:, None], rows, 0)).project(system.z)
        spare = jnp.where(spare @ spare > _SMALL_PART**2 * (system.z @ system.z), spare, 0)
        rows = root_on(~is_flat)  # the later rows were made orthogonal to that noise, and so hold a part of it
        found = NewtonSolution(-(rows @ gradient) @ rows, curvature, jnp.ones_like(doubt), plain.weak, spare)
        return pick(jnp.isfinite(rows).all(), found, plain._replace(doubt=_UNRESOLVED * doubt))

    return when(plain.weak, sharpen, plain)


def without_free_columns(system: System, gradient: Array, shift: Array, absorbed: Array) -> NewtonSolution:
    """`by_cholesky` with the free columns projected out of the others. `absorbed` has a row for each slot."""
    slots, free = absorbed.shape
    answers = jnp.where((jnp.arange(slots) >= free)[:, None] & system.active[None, :free], absorbed, 0)
    basis = jnp.eye(slots, dtype=absorbed.dtype) - jnp.pad(answers, ((0, 0), (0, slots - free)))
    centred = replace(system, matrix=lambda: system.products(basis) @ basis.T)
    found = by_cholesky(centred, basis @ gradient, shift, noise=None, probes=False)
    return found._replace(step=found.step @ basis)


def by_conjugate_gradients(
    system: System,
    gradient: Array,
    *,
    reduction: Array | float,
    max_steps: Array | int,
    insists: Callable[[Iterate, Array], Array] | None = None,
) -> tuple[NewtonSolution, Array]:
    """The direction, preconditioned by the diagonal, and whether CG ran out of steps."""
    weight, product = jnp.where(system.active, lax.rsqrt(system.guess), 0), system.product()
    tangent = lambda v: v
    if system.jacobian is not None:
        normal = _normal_part(system, weight)
        tangent = lambda v: v - normal(v)
    scaled = lambda v: tangent(weight * product(weight * v))
    found = conjugate_gradients(scaled, tangent(-weight * gradient), reduction, max_steps, insists)
    # If CG ran out of steps, its remainder may lie where f curves least, and hide a large gain.
    doubt = jnp.where(found.steps >= max_steps, jnp.fmax(1, found.error / reduction**2), 1).astype(gradient.dtype)
    curvature = system.guess * jnp.where(found.steps > 0, jnp.minimum(found.curvature, 1), 1)
    step, weak = weight * found.solution, found.steps >= _WEAK_STEPS
    return NewtonSolution(step, curvature, doubt, weak, jnp.zeros_like(step)), found.steps >= max_steps
