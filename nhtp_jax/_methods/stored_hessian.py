"""A quadratic f as arrays: its whole Hessian, and its value and gradient at one point.

The free entries are eliminated, by the Schur complement. What is left is scaled: to a unit diagonal for pivoting, and
to unit pivots for splitting. If `x` has slices, the Hessian is that of one slice.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernels.indexing import scatter, take
from .._kernels.linear import factor, least_shift
from .._kernels.reductions import diagonal_of
from .._objective.objective import Objective
from .._objective.slices import Slices
from .metric import Metric, assemble, collinear
from .stored_spectrum import Spectrum, decompose, ridge_pivots

_ROUNDING = 8  # times epsilon: how far the computed value of f may be from the true one


class StoredHessian(NamedTuple):
    matrix: Array  # on the counted entries, as `pivoting.quadratic.Quadratic` takes it
    weight: Array  # scales a gradient to match `matrix`. It is zero for a column in the span of the free ones.
    metric: Metric
    free_inverse: Array | None  # of the Hessian on the free entries
    has_copies: Array  # two columns differ by so little that `matrix` cannot tell which is better
    spectrum: Spectrum | None = None  # of `matrix`, for splitting


class Terms(NamedTuple):
    """f where the counted entries are zero and the free ones are fitted."""

    value: Array  # rounded up, so that f meets a target whenever the quadratic does
    slope: Array  # the scaled gradient with respect to the counted entries
    free: Array


def rounded_up(value: Array) -> Array:
    return value + _ROUNDING * jnp.finfo(value.dtype).eps * jnp.abs(value)


def ridge(places: int, dtype: Any) -> float:
    """What is added to the diagonal, so that rounding leaves every pivot of a semidefinite Hessian positive."""
    return 2 * least_shift(places, dtype)


def store_hessian(objective: Objective, slices: Slices, footprint: int) -> StoredHessian:
    """`footprint` is the number of entries that one product with the Hessian holds at once."""
    free, counted, epsilon = slices.units.free, slices.units.counted, objective.structure.epsilon
    basis = jnp.eye(slices.units.size, dtype=objective.dtype)
    products = partial(slices.products, objective.hessian_products(footprint))
    absorbed, free_inverse, rounding = None, None, (16 * epsilon) ** 2
    if len(free):
        # Project the free columns out before multiplying, or the mean of an uncentred column rounds away its variance.
        rows = products(basis[free])
        own = rows[:, free]
        free_inverse = jnp.nan_to_num(factor(own, diagonal_of(own) > 0, collinear(epsilon) / 16).inverse())
        absorbed = free_inverse @ rows
        absorbed += free_inverse @ (rows - own @ absorbed)
        hessian = products(basis.at[:, free].add(-absorbed.T))
        hessian -= hessian[:, free] @ absorbed
        diagonal = diagonal_of(hessian) + jnp.sum(rows * absorbed, axis=0)
        net = jnp.fmax(jnp.abs(diagonal_of(hessian)), rounding * jnp.abs(diagonal))
        net = jnp.where(np.isin(np.arange(len(basis)), free), jnp.abs(diagonal), net)
    else:
        hessian = products(basis)
        diagonal = diagonal_of(hessian)
        net = jnp.abs(diagonal)
    metric = assemble(diagonal, net, (), [], absorbed=absorbed, flawed=~jnp.isfinite(diagonal), epsilon=epsilon)
    is_distinct = net >= 4 * rounding * jnp.abs(diagonal)
    weight = take(jnp.where(is_distinct, lax.rsqrt(metric.scale), 0), counted)
    matrix = weight[:, None] * take(take(hessian, counted).T, counted).T * weight[None, :]
    shift = ridge(min(objective.structure.places, len(counted)), objective.dtype)
    identity = jnp.eye(len(counted), dtype=objective.dtype)
    has_copies = jnp.max(jnp.abs(matrix) - identity) > 1 - collinear(epsilon)
    return StoredHessian(matrix + shift * identity, weight, metric, free_inverse, has_copies)


def for_splitting(stored: StoredHessian, *, pivot_ridge: float, ridge_spread: float) -> StoredHessian:
    """Rescales to unit pivots, so that dropping any entry and refitting the others costs about half its square."""
    factors = lax.rsqrt(ridge_pivots(stored.matrix, pivot_ridge, spread=ridge_spread))
    matrix = factors[:, None] * stored.matrix * factors[None, :]
    return stored._replace(matrix=matrix, weight=stored.weight * factors, spectrum=decompose(matrix))


def terms_at_zero(objective: Objective, slices: Slices, stored: StoredHessian) -> Terms:
    units, absorbed, inverse = slices.units, stored.metric.absorbed, stored.free_inverse
    part = lambda rows, indices: take(rows.T, indices).T
    value, gradient = objective.value_and_gradient(None)
    gradient, fitted = slices.split(gradient), jnp.zeros(0, objective.dtype)
    if inverse is not None and absorbed is not None:
        # A large intercept would round away the rest of f, so f is evaluated again with the free entries fitted.
        fitted = -part(gradient, units.free) @ inverse
        x = slices.each(lambda fitted: scatter(fitted, units.free, units.size))(fitted)
        value, gradient = objective.value_and_gradient(slices.join(x))
        left = part(gradient := slices.split(gradient), units.free)
        step = -left @ inverse
        value, gradient, fitted = value + jnp.vdot(left, step) / 2, gradient - left @ absorbed, fitted + step
    return Terms(rounded_up(value), stored.weight * part(gradient, units.counted), fitted)
