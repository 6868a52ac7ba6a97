"""The quadratic that pivoting minimises, and its exact fit on a support.

A support is an array of indices with a fixed length, in which `len(slope)` marks an empty place.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._kernels.indexing import scatter, take
from ..._kernels.linear import Factor
from ..._kernels.reductions import fused_reduce
from ..._kernels.triangular import cholesky

_NEGLIGIBLE = 64  # times the rounding error of the coefficients: a smaller slope is no reason to change the support


class Quadratic(NamedTuple):
    """`q(x) = value + slope @ x + x @ hessian @ x / 2`. The Hessian has a unit diagonal, plus `ridge`."""

    hessian: Array
    slope: Array
    value: Array


class PivotFit(NamedTuple):
    """The minimiser of q on a support."""

    support: Array
    z: Array  # the coefficients, zero in an empty place
    value: Array
    root: Array  # `root.T @ root` is the inverse of the Hessian on the support, and zero in an empty place


def rows_of(q: Quadratic, support: Array) -> Array:
    """The Hessian's rows on the support. The row of an empty place is arbitrary."""
    return jnp.take(q.hessian, support, axis=0, mode="clip")


def factorise(hessian: Array, support: Array) -> Factor:
    """Cholesky on the support. It holds NaN if the Hessian is not definite there."""
    filled = support < len(hessian)
    block = hessian.at[support[:, None], support[None, :]].get(mode="clip")
    block = jnp.where(filled[:, None] & filled[None, :], block, jnp.eye(len(support), dtype=block.dtype))
    return Factor(cholesky(block), filled.astype(block.dtype))


def gradient_at(q: Quadratic, support: Array, z: Array) -> Array:
    return q.slope + z @ rows_of(q, support)


class Reference(NamedTuple):
    """A fit and its gradient, from which the values of other fits are computed.

    The formula for q loses epsilon times `q(0)` to rounding, which can exceed all that a good fit leaves. The
    trapezoid rule between two fits is exact for a quadratic, and loses digits only on the entries that differ.
    """

    fit: PivotFit
    gradient: Array

    def value_of(self, support: Array, z: Array, gradient: Array) -> Array:
        old = self.fit
        same = support[:, None] == old.support[None, :]
        entering = jnp.where(same.any(axis=1), 0, take(self.gradient, support) * z)
        leaving = jnp.where(same.any(axis=0), 0, take(gradient, old.support) * old.z)
        return old.value + fused_reduce([entering - leaving])[0] / 2

    def refit(self, q: Quadratic, support: Array) -> "Reference":
        """The fit on another support."""
        root = factorise(q.hessian, support).root()
        z = -(root @ take(q.slope, support)) @ root
        gradient = gradient_at(q, support, z)
        return Reference(PivotFit(support, z, self.value_of(support, z, gradient), root), gradient)


def reference_at(q: Quadratic, fit: PivotFit) -> Reference:
    return Reference(fit, gradient_at(q, fit.support, fit.z))


def residual(support: Array, z: Array, gradient: Array) -> Array:
    """`a / (a + norm(z))`, where a is the norm of the gradient that rounding leaves on the support."""
    left, length = jnp.linalg.norm(take(gradient, support)), jnp.linalg.norm(z)
    return jnp.where(left == 0, 0, left / (left + length))


def expand(q: Quadratic, support: Array, z: Array) -> Array:
    return scatter(z, support, len(q.slope))


def is_flat(q: Quadratic, fit: PivotFit, gradient: Array, epsilon: float) -> Array:
    """Whether the fit minimises q over all vectors, up to rounding.

    Among nearly collinear columns a small slope can hide a large gain, so the test tightens as the inverse of the
    Hessian on the support grows.
    """
    (steepest,) = fused_reduce(peaks=[gradient**2])
    fall, inflation = fused_reduce([-take(q.slope, fit.support) * fit.z], [jnp.sum(fit.root**2, axis=0)])
    return steepest * inflation <= (_NEGLIGIBLE * epsilon) ** 2 * fall
