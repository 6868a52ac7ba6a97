"""The scale in which splitting works, and the Hessian's eigendecomposition in that scale."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._kernels.linear import Factor, least_shift
from .._kernels.noise import uniform
from .._kernels.triangular import cholesky, guarded

_LEAST_PIVOT = 1e-3  # a smaller one would magnify rounding
_GAP, _FULL_RANK = 5, 0.95
_MOST_SPIKES = 128
_EIGENVALUE_ERROR = 4  # times epsilon and the largest eigenvalue


class Spectrum(NamedTuple):
    """
    Attributes:
        spikes: The leading eigenvectors as rows, scaled so that `I + spikes.T @ spikes` has their eigenvalues divided
            by the next largest one. In real data these few are far above the rest, and would slow conjugate gradients.
    """

    values: Array  # ascending
    vectors: Array  # in columns
    spikes: Array

    @property
    def error(self) -> Array:
        """How far rounding may have moved an eigenvalue."""
        return _EIGENVALUE_ERROR * jnp.finfo(self.values.dtype).eps * jnp.abs(self.values).max()

    def solve(self, rhs: Array, shift: Array) -> Array:
        """Solves `(H + shift * I) x = rhs`, with the eigenvalues of H replaced by their magnitudes."""
        return (rhs @ self.vectors / (jnp.abs(self.values) + shift)) @ self.vectors.T

    def shows_recovery(self, s: Array, *, unused: Array) -> Array:
        """Whether the rank is above `s` and well below the number of entries, of which `unused` have no column.

        An eigenvalue counts as zero if it is lost in rounding, or lies below a wide gap, as that of a small ridge does.
        """
        count, floor = (
            len(self.values),
            8 * jnp.maximum(self.error, 2 * least_shift(len(self.values), self.values.dtype)),
        )
        ranks, values = count - jnp.arange(1, count), jnp.maximum(self.values, floor / _GAP)
        is_edge = (values[1:] > _GAP * values[:-1]) | ((values[:-1] <= floor) & (values[1:] > floor))
        return (is_edge & (ranks > s) & (ranks < _FULL_RANK * (count - unused))).any()

    def typical_pivot(self, share: Array) -> Array:
        """The curvature p that an entry has left once a random `share` of the others is refitted.

        Refitting them acts like a ridge regression on all entries with the same degrees of freedom. That gives
        `mean(values / (share * values + (1 - share) * p)) = 1`, which is solved by bisection.
        """
        values = jnp.abs(self.values)

        def halve(_: Array, ends: Array) -> Array:
            middle = jnp.sqrt(ends[0] * ends[1])
            is_low = jnp.mean(values / (share * values + (1 - share) * middle)) > 1
            return jnp.where(is_low, jnp.stack([middle, ends[1]]), jnp.stack([ends[0], middle]))

        return lax.fori_loop(0, 10, halve, jnp.array([_LEAST_PIVOT, 1 / _LEAST_PIVOT], values.dtype))[1]


def ridge_pivots(hessian: Array, ridge: float, *, spread: float) -> Array:
    """The curvature that each entry has left once all the others are refitted, with ridges near `ridge`.

    The Hessian has a unit diagonal. Without a ridge, an entry with a near copy would have no curvature left. The ridges
    vary by up to the factor `spread` either way, since copies with the same scale would share their weight equally, and
    be kept or dropped together.
    """
    ridges = (ridge * spread ** (2 * uniform(jnp.arange(len(hessian)), 0) - 1)).astype(hessian.dtype)
    root = Factor(cholesky(hessian + jnp.diag(ridges)), jnp.ones_like(ridges)).root()
    pivots = 1 / jnp.sum(root**2, axis=0) - ridges
    return jnp.where(jnp.isfinite(pivots), jnp.maximum(pivots, _LEAST_PIVOT), 1)


def spike_count(width: int) -> int:
    """The number of spikes, chosen so that they add about a tenth to the cost of a product with the Hessian."""
    return min(width // 24, _MOST_SPIKES)


def decompose(hessian: Array) -> Spectrum:
    finite = jnp.where(jnp.isfinite(hessian), hessian, 0)
    vectors, values = guarded(partial(lax.linalg.eigh, symmetrize_input=False), 10 * len(hessian) ** 3, finite)
    first = len(values) - spike_count(len(values))
    # The preconditioner subtracts nearly equal numbers along a spike, and must keep some digits.
    heights = jnp.clip(values[first:] / jnp.maximum(values[first - 1], 1), 1, jnp.finfo(values.dtype).eps ** -0.5)
    return Spectrum(values, vectors, jnp.sqrt(heights - 1)[:, None] * vectors[:, first:].T)
