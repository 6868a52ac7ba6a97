"""Solvers for symmetric systems: Cholesky, conjugate gradients, and the inverses of small blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .control import repeat_while
from .indexing import entry
from .reductions import diagonal_of, fused_reduce
from .triangular import cholesky, divide

MatVec = Callable[[Array], Array]

# At these sizes a triangular solve for a whole matrix is the only call that wakes OpenBLAS's threads.
# They then spin for 0.1 s, and halve the speed of every pass over the data in that time.
_WAKES_THREADS = range(32, 128)


class Factor(NamedTuple):
    """A Cholesky factor of a scaled matrix M: `lower @ lower.T = S @ M @ S + shift * I`, with `S = diag(scale)`.

    `lower` holds NaN if that is not positive definite.
    """

    lower: Array
    scale: Array

    def whiten(self, rhs: Array) -> Array:
        return divide(self.lower, (self.scale * rhs)[:, None])[:, 0]

    def unwhiten(self, white: Array) -> Array:
        return self.scale * divide(self.lower, white[:, None], transposed=True)[:, 0]

    def solve(self, rhs: Array) -> Array:
        return self.unwhiten(self.whiten(rhs))

    def root(self) -> Array:
        """The inverse factor `inv(lower) @ S`, so that `root.T @ root` is the inverse of the shifted matrix."""
        scales = jnp.where(jnp.eye(len(self.scale), dtype=bool), self.scale[:, None], 0)
        if len(scales) in _WAKES_THREADS:
            return lax.platform_dependent(self.lower, scales, cpu=_divide_by_rows, default=divide)
        return divide(self.lower, scales)

    def inverse(self) -> Array:
        root = self.root()
        return jnp.tensordot(root, root, (0, 0))


def _divide_by_rows(lower: Array, columns: Array) -> Array:
    def substitute(k: Array, solved: Array) -> Array:
        row = entry(lower, k)
        return lax.dynamic_update_index_in_dim(solved, (columns[k] - row @ solved) / row[k], k, 0)

    return lax.fori_loop(0, len(columns), substitute, jnp.zeros_like(columns))


def least_shift(size: int, dtype: Any) -> float:
    """The shift that keeps rounding from breaking Cholesky on a semidefinite matrix with a unit diagonal."""
    return 2 * size**0.5 * float(jnp.finfo(dtype).eps)


def factor(
    matrix: Array, active: Array, shift: Array | float, fallback: Array | float = 1.0, *, floor: Array | float = 0.0
) -> Factor:
    """The Cholesky factor of the active rows and columns, scaled to a unit diagonal, to which `shift` is added.

    Row i is scaled by `max(abs(matrix[i, i]), floor) ** -0.5`. `fallback` replaces a maximum that is zero or not
    finite.
    """
    size = jnp.maximum(jnp.abs(diagonal_of(matrix)), floor)
    scale = jnp.where(active, lax.rsqrt(jnp.where((size > 0) & (size < jnp.inf), size, fallback)), 0)
    scaled = scale[:, None] * matrix * scale[None, :]
    scaled = jnp.where(jnp.isfinite(scaled), scaled, 0)
    return Factor(cholesky(jnp.where(jnp.eye(len(matrix), dtype=bool), 1 + shift, scaled)), scale)


def definite_root(matrix: Array, active: Array, fallback: Array) -> Array:
    """`Factor.root` on the active rows, or that of the diagonal `fallback` where the matrix is not definite."""
    root = factor(matrix, active, 4 * least_shift(len(matrix), matrix.dtype), fallback).root()
    plain = jnp.where(jnp.eye(len(matrix), dtype=bool) & active[None, :], lax.rsqrt(fallback)[None, :], 0)
    return jnp.where(jnp.isfinite(root).all(), root, plain)


def definite_inverse(matrix: Array, active: Array, fallback: Array) -> Array:
    root = definite_root(matrix, active, fallback)
    return jnp.tensordot(root, root, (0, 0))


class Iterate(NamedTuple):
    solution: Array
    remainder: Array
    direction: Array
    error: Array  # the squared norm of the residual `remainder`, divided by that of the right-hand side
    curvature: Array  # the largest absolute Rayleigh quotient of the directions so far
    gain: Array  # `rhs @ solution`, divided by the squared norm of the right-hand side
    steps: Array
    broke_down: Array


def conjugate_gradients(
    product: MatVec,
    rhs: Array,
    reduction: Array | float,
    max_steps: Array | int,
    insists: Callable[[Iterate, Array], Array] | None = None,
    *,
    precondition: MatVec = lambda remainder: remainder,
) -> Iterate:
    """Iterates until the residual's norm has fallen by the factor `reduction`, or for `max_steps`.

    It goes on past that reduction while `insists(iterate, norm of rhs)`. It stops at a direction without positive
    curvature, and returns `precondition(rhs)` if that is the first direction. The norm of r is
    `sqrt(r @ precondition(r))`.
    """
    peak = fused_reduce(peaks=[jnp.abs(rhs)])[0]
    scaled = rhs / jnp.where(peak > 0, peak, 1)
    first = precondition(scaled)
    (initial,) = fused_reduce([scaled * first])

    def advance(it: Iterate) -> Iterate:
        image = product(it.direction)
        bend, length = fused_reduce([it.direction * image, it.direction * it.direction])
        curvature = jnp.fmax(it.curvature, jnp.abs(bend) / length)
        convex = bend > jnp.finfo(rhs.dtype).eps * curvature * length
        step = jnp.where(convex, it.error * initial / bend, it.steps == 0)
        remainder = jnp.where(convex, it.remainder - step * image, it.remainder)
        steepest = precondition(remainder)
        error = fused_reduce([remainder * steepest])[0] / initial
        direction = steepest + error / it.error * it.direction
        solution, gain = it.solution + step * it.direction, it.gain + step * it.error
        return Iterate(solution, remainder, direction, error, curvature, gain, it.steps + 1, ~convex)

    def unfinished(it: Iterate) -> Array:
        wanted = (it.error > reduction**2) | (insists is not None and insists(it, peak * jnp.sqrt(initial)))
        return wanted & (it.steps < max_steps) & ~it.broke_down

    zero = jnp.zeros((), rhs.dtype)
    start = Iterate(jnp.zeros_like(rhs), scaled, first, zero + (peak > 0), zero, zero, jnp.int32(0), jnp.asarray(False))
    last = repeat_while(unfinished, advance, start)
    return last._replace(solution=last.solution * peak)


def invert_blocks(blocks: Array) -> Array:
    """Inverts a stack of small semidefinite matrices by the sweep operator, skipping pivots that are nearly zero."""
    size = blocks.shape[-1]
    diagonal = blocks.reshape(*blocks.shape[:-2], size * size)[..., :: size + 1]
    floor = 64 * jnp.finfo(blocks.dtype).eps * jnp.abs(diagonal)
    rank = jnp.expand_dims(jnp.arange(size), range(blocks.ndim - 2))

    def sweep(k: Array, swept: Array) -> Array:
        column = swept[..., k]
        pivot = column[..., k, None]
        reciprocal = jnp.where(pivot > floor[..., k, None], 1 / pivot, 0)
        column = jnp.where(rank == k, -1, column)
        elsewhere = (rank != k)[..., :, None] & (rank != k)[..., None, :]
        return jnp.where(elsewhere, swept, 0) - (column * reciprocal)[..., :, None] * column[..., None, :]

    return -lax.fori_loop(0, size, sweep, blocks)
