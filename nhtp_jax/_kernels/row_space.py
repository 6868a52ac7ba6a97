"""Least squares with rows that may be zero, redundant or nearly parallel."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .indexing import select
from .linear import factor
from .reductions import diagonal_of

# A row is redundant if orthogonalisation leaves less than this many epsilons of its length.
_REDUNDANT = 64


class RowSpace(NamedTuple):
    """`rows = coefficients @ basis`, where the rows of `basis` that are not zero are orthonormal."""

    coefficients: Array
    basis: Array

    def project(self, v: Array) -> Array:
        """The part of a vector, or of each row of a matrix, that the rows span."""
        return jnp.inner(v, self.basis) @ self.basis

    def solve(self, values: Array) -> Array:
        """The shortest `u` that brings `rows @ u` nearest to `values`."""
        return self._divide(values @ self.coefficients) @ self.basis

    def solve_transposed(self, v: Array) -> Array:
        """The shortest `weights` that bring `weights @ rows` nearest to `v`."""
        return self.coefficients @ self._divide(self.basis @ v)

    def solve_gram(self, values: Array) -> Array:
        """The shortest `weights` that bring `rows @ rows.T @ weights` nearest to `values`."""
        return self.coefficients @ self._divide(self._divide(values @ self.coefficients))

    def _divide(self, v: Array) -> Array:
        """Solves with `coefficients.T @ coefficients`. The pivoting in `row_space` keeps it well conditioned."""
        gram = jnp.tensordot(self.coefficients, self.coefficients, (0, 0))
        is_used = diagonal_of(gram) > 0
        if len(gram) == 1:
            return jnp.where(is_used, v / gram[0], 0)
        return factor(gram, is_used, shift=0.0).solve(v)


def row_space(rows: Array) -> RowSpace:
    """Orthogonalises the rows by Gram-Schmidt, taking the longest first.

    Factorising their Gram matrix instead would hide an angle below 1e-3 in float32.
    """
    squares = lambda matrix: jnp.sum(matrix**2, axis=1)
    if len(rows) == 1:
        length = jnp.sqrt(squares(rows))[:, None]
        return RowSpace(length, jnp.where(length > 0, rows / length, 0))
    least, order = (_REDUNDANT * jnp.finfo(rows.dtype).eps) ** 2 * squares(rows), lax.iota(jnp.int32, len(rows))
    most = min(rows.shape)

    def longest(left: Array) -> Array:
        """The row to take next, or a negative number if none is left."""
        sizes = squares(left)
        return lax.argmax(jnp.append(0, jnp.where(sizes > least, sizes, 0)), 0, jnp.int32) - 1

    def extend(state: tuple[Array, Array, RowSpace, Array]) -> tuple[Array, Array, RowSpace, Array]:
        pivot, left, (coefficients, basis), rank = state
        row, is_pivot = select(left, pivot), order == pivot
        row -= (basis @ row) @ basis  # rounding has let a little of the earlier rows back in
        normal = row * lax.rsqrt(row @ row)
        along = left @ normal
        left = jnp.where(is_pivot[:, None], 0, left - along[:, None] * normal[None, :])
        is_new = lax.iota(jnp.int32, most) == rank
        space = RowSpace(
            jnp.where(is_new[None, :], along[:, None], coefficients), jnp.where(is_new[:, None], normal[None, :], basis)
        )
        return longest(left), left, space, rank + 1

    nothing = RowSpace(jnp.zeros((len(rows), most), rows.dtype), jnp.zeros((most, rows.shape[1]), rows.dtype))
    unfinished = lambda state: (state[0] >= 0) & (state[3] < most)
    return lax.while_loop(unfinished, extend, (longest(rows), rows, nothing, jnp.int32(0)))[2]
