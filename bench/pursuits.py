"""Peers for any device: greedy methods in plain JAX, and `orthogonal-matching-pursuit-gpu`.

The columns of `A` have unit length, `B` has a signal in each row, and the answers are the rows of a dense array.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .harness import on_gpu

_MOST_ROUNDS, _NEWTON_STEPS = 50, 6
_PRUNING_ROUNDS, _CG_STEPS = 4, 20
_STAGES = 4  # OMP's table grows in this many stages, so that a step reads few empty rows


def at_our_precision(call: Callable[[], Array]) -> Array:
    with jax.default_matmul_precision("highest" if on_gpu() else "default"):
        return call()


class _Gram(NamedTuple):
    """`A.T @ A`. It is stored if the signals together would compute more of its rows than it has."""

    A: Array
    stored: Array | None

    @staticmethod
    def of(A: Array, rows_needed: int) -> "_Gram":
        return _Gram(A, A.T @ A if rows_needed >= A.shape[1] else None)

    def row(self, j: Array) -> Array:
        return self.A[:, j] @ self.A if self.stored is None else self.stored[j]

    def fit(self, support: Array, projections: Array) -> tuple[Array, Array]:
        """The least-squares coefficients on `support`, and the projections of their residual."""
        if self.stored is None:
            columns = self.A[:, support]
            z = _solve(columns.T @ columns, projections[support])
            return z, projections - (columns @ z) @ self.A
        rows = self.stored[support]
        z = _solve(rows[:, support], projections[support])
        return z, projections - z @ rows


def _solve(matrix: Array, rhs: Array) -> Array:
    return jax.scipy.linalg.solve(matrix, rhs, assume_a="pos")


def _largest(values: Array, count: int) -> Array:
    return jnp.sort(lax.top_k(jnp.abs(values).astype("float32"), count)[1])


def _for_each(code: Callable[[Array], tuple[Array, Array]], projections: Array, s: int) -> Array:
    """A GPU takes as many signals at once as fit in 4 GB or so. A CPU takes a few, which stay in its cache."""
    count, n = projections.shape
    lanes = min(count, max(1, 2**30 // (s * n)) if on_gpu() else 16)
    supports, z = lax.map(code, projections, batch_size=lanes if count > 1 else None)
    return jnp.zeros_like(projections).at[jnp.arange(count)[:, None], supports].add(z)


@partial(jax.jit, static_argnums=2)
def batch_omp(A: Array, B: Array, s: int) -> Array:
    """Orthogonal matching pursuit by a growing Cholesky factor of the Gram matrix (Rubinstein, Zibulevsky and Elad)."""
    gram = _Gram.of(A, len(B) * s)

    def add(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        slopes, table, support, steps = state
        j = jnp.argmax(jnp.abs(slopes)).astype(support.dtype)
        row = gram.row(j) - table[:, j] @ table
        scale = lax.rsqrt(jnp.maximum(row[j], jnp.finfo(row.dtype).eps))
        row, step = scale * row, scale * slopes[j]
        return slopes - step * row, table.at[k].set(row), support.at[k].set(j), steps.at[k].set(step)

    def code(slopes: Array) -> tuple[Array, Array]:
        table, support, steps = jnp.zeros((0, len(slopes)), A.dtype), jnp.zeros(s, "int32"), jnp.zeros(s, A.dtype)
        for places in np.array_split(np.arange(s), min(s, _STAGES)):
            state = slopes, jnp.pad(table, ((0, len(places)), (0, 0))), support, steps
            slopes, table, support, steps = lax.fori_loop(int(places[0]), int(places[-1]) + 1, add, state)
        return support, solve_triangular(table[:, support], steps)

    return _for_each(code, B @ A, s)


def _pursue(fit: Callable[[Array], tuple[Array, Array, Array]], support: Array) -> tuple[Array, Array]:
    """Moves from support to support for as long as the value falls.

    `fit(support)` gives the coefficients, the value, and the scores whose largest make the next support.
    """

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        best, support, rounds, _ = state
        z, value, scores = fit(support)
        following, gains = _largest(scores, len(support)), value <= best[2]
        best = jax.tree.map(partial(jnp.where, gains), (support, z, value), best)
        return best, following, rounds + 1, gains & (following != support).any()

    z, value, _ = jax.eval_shape(fit, support)
    nothing = support, jnp.zeros_like(z), jnp.full_like(value, jnp.inf)
    return lax.while_loop(lambda state: state[3] & (state[2] < _MOST_ROUNDS), advance, (nothing, support, 0, True))[0][
        :2
    ]


@partial(jax.jit, static_argnums=2)
def htp(A: Array, B: Array, s: int) -> Array:
    """Hard thresholding pursuit (Foucart), with the unit step."""
    gram = _Gram.of(A, len(B) * s)

    def fit(projections: Array, support: Array) -> tuple[Array, Array, Array]:
        z, slopes = gram.fit(support, projections)
        return z, -z @ projections[support], slopes.at[support].add(z)

    return _for_each(lambda projections: _pursue(partial(fit, projections), _largest(projections, s)), B @ A, s)


@partial(jax.jit, static_argnums=2)
def logistic_htp(A: Array, y: Array, s: int, ridge: float) -> Array:
    """The same for the summed logistic loss plus `ridge * x @ x`, with a step that suits the mean curvature."""
    norms = jnp.sum(A**2, axis=0)

    def fit(support: Array) -> tuple[Array, Array, Array]:
        columns = A[:, support]

        def newton(_: int, z: Array) -> Array:
            p = jax.nn.sigmoid(columns @ z)
            hessian = (columns.T * (p * (1 - p))) @ columns + 2 * ridge * jnp.eye(s, dtype=A.dtype)
            return z - _solve(hessian, (p - y) @ columns + 2 * ridge * z)

        z = lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.zeros(s, A.dtype))
        p, value = jax.nn.sigmoid(u := columns @ z), jnp.sum(jax.nn.softplus(u) - y * u) + ridge * z @ z
        return z, value, ((y - p) @ A / (jnp.mean(p * (1 - p)) * norms)).at[support].set(z)

    support, z = _pursue(fit, _largest((y - 0.5) @ A, s))
    return jnp.zeros(A.shape[1], A.dtype).at[support].set(z)


@jax.jit
def two_of_four_htp(weights: Array, hessian: Array) -> Array:
    """The same for the rows of a layer, under Jacobi scaling, with refits by conjugate gradients."""
    scale = jnp.sqrt(jnp.diag(hessian))
    H = hessian / jnp.outer(scale, scale)

    def prune(dense: Array) -> Array:
        def one_round(_: int, best: tuple[Array, Array]) -> tuple[Array, Array]:
            w, least = best
            runs = jnp.abs(w + (dense - w) @ H).reshape(-1, 4)
            kept = (jnp.argsort(jnp.argsort(runs)) >= 2).ravel()
            product = lambda v: kept * ((kept * v) @ H)
            new = jax.scipy.sparse.linalg.cg(product, kept * (dense @ H), kept * w, maxiter=_CG_STEPS)[0]
            value = (new - dense) @ H @ (new - dense)
            return jnp.where(value < least, new, w), jnp.fmin(value, least)

        return lax.fori_loop(0, _PRUNING_ROUNDS, one_round, (dense, jnp.full((), jnp.inf, H.dtype)))[0]

    return jax.vmap(prune)(weights * scale) / scale


def torch_omp(A: np.ndarray, B: np.ndarray, s: int, algorithm: str) -> Callable[[], Any]:
    """The call, with its data already on the device."""
    import torch
    from orthogonal_matching_pursuit_gpu import run_omp

    device = "cuda" if on_gpu() else "cpu"
    A, B = (torch.tensor(array, device=device) for array in (A, B))

    def call() -> Any:
        X = run_omp(A, B, s, tol=None, normalize=False, fit_intercept=False, alg=algorithm)
        torch.get_device_module(device).synchronize()
        return X

    return call
