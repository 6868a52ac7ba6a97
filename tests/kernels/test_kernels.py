"""The kernels that only large problems reach, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, logistic, planted, squares

import nhtp_jax as nhtp
from nhtp_jax._constraints.sparsity import ranked
from nhtp_jax._kernels.gather import replace_columns
from nhtp_jax._kernels.indexing import take
from nhtp_jax._kernels.linear import conjugate_gradients, factor
from nhtp_jax._kernels.matrices import Dense, Sparse
from nhtp_jax._kernels.selection import largest

pytestmark = pytest.mark.device
SHAPE = (301, 7001)  # too large for a cache, and divided by no step


@pytest.mark.parametrize("axes", [None, (0, None), (None, 0), (0, 0)])
def test_gradient_and_norms_in_one_pass(dtype, axes):
    rng = np.random.default_rng(0)
    A = (rng.standard_normal(SHAPE) / 20).astype(dtype)
    slopes, weights = (rng.random((2,) * (axis == 0) + (len(A),)).astype(dtype) for axis in axes or (None, None))
    both = lambda A, *rows: Dense(A, False, None, False).pull_and_norms(*rows)
    pulled, norms = jax.jit(jax.vmap(both, (None, *axes)) if axes else both)(A, slopes, weights)
    close(pulled, np.broadcast_to(slopes @ A, pulled.shape), dtype)
    close(norms, np.broadcast_to(weights @ A**2, norms.shape), dtype)


@pytest.mark.parametrize("by_column", [False, True])
@pytest.mark.parametrize("axes", [(None, 0), (0, None), (0, 0)])
@pytest.mark.parametrize("vectors", [(), (3,)])
def test_the_norms_of_a_batch(by_column, axes, vectors):
    rng = np.random.default_rng(0)
    A, weights = (rng.random((2,) * (axis == 0) + shape) for axis, shape in zip(axes, [(301, 4001), (*vectors, 301)]))
    norms = lambda A, weights: Dense(A.T if by_column else A, by_column, None, False, 0.5).weighted_norms(weights)
    expected = jax.vmap(lambda A, weights: weights @ A**2 / 4, axes)(A, weights)
    close(jax.jit(jax.vmap(norms, axes))(A, weights), expected)


@pytest.mark.parametrize("layout", ["panels", "columns", "rows"])
def test_only_stale_columns_are_replaced(layout):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 200) if layout == "columns" else SHAPE)
    stored = jnp.asarray(A.T if layout == "rows" else A)
    replace = jax.jit(lambda stored, *rest: replace_columns(Dense(stored, layout == "rows", None, False), *rest))
    indices, old = rng.integers(A.shape[1], size=(4, 137), dtype=np.int32), rng.standard_normal((4, 137, len(A)))
    stale = rng.random((4, 137)) < np.array([[0], [0.05], [0.5], [1]])
    expected = np.where(stale[..., None], A.T[indices], old)
    np.testing.assert_array_equal([replace(stored, *member) for member in zip(old, indices, stale)], expected)
    np.testing.assert_array_equal(jax.vmap(replace, (None, 0, 0, 0))(stored, old, indices, stale), expected)


@pytest.mark.parametrize("size", [5, 40, 130])
def test_inverse_on_the_active_rows(size):
    rng = np.random.default_rng(size)
    B, active, expected = rng.standard_normal((3 * size, size)), np.arange(size) % 4 > 0, np.zeros((size, size))
    expected[np.ix_(active, active)] = np.linalg.inv(B[:, active].T @ B[:, active])
    invert, factors = lambda H: factor(H, active, 0.0).inverse(), np.arange(1.0, 7).reshape(2, 3, 1, 1)
    close(jax.jit(invert)(B.T @ B), expected)
    close(jax.jit(jax.vmap(jax.vmap(invert)))(factors * (B.T @ B)), expected / factors)


def test_ranks_keep_the_order_of_scores_of_any_size(dtype):
    exponent = 300 if dtype is np.float64 else 36
    ranks = np.asarray(ranked(jnp.asarray(np.logspace(-exponent, exponent, 999), dtype)))
    assert ranks.dtype == np.float32 and ranks[0] > 0 and (np.diff(ranks) > 0).all() and np.isfinite(ranks).all()
    assert not ranked(jnp.array([0, -1, np.nan], dtype)).any()


@pytest.mark.parametrize("values", [np.arange(3, 8), np.array([4, 1, 7, 7, 2]), np.arange(10.0).reshape(5, 2)])
@pytest.mark.parametrize("indices", [[1, 2, 3], [[1, 2], [3, 4]], [3, 4, 5], [4, 0, 6]])
def test_take_fills_past_the_end_whether_or_not_the_indices_are_consecutive(values, indices):
    expected = np.concatenate([values, np.full_like(values, -1)])[indices]
    for given in (np.array(indices), jnp.array(indices)):
        np.testing.assert_array_equal(take(values, given, -1), expected)


def test_conjugate_gradients_know_what_they_gained():
    B, rhs, _ = planted(m=40, n=40)
    H = jnp.asarray(B.T @ B + 10 * np.eye(40))
    rough = conjugate_gradients(lambda v: H @ v, rhs, 0.3, 200)
    close(rough.gain, rhs @ rough.solution / (rhs @ rhs))
    thorough = conjugate_gradients(lambda v: H @ v, rhs, 0.3, 200, lambda it, _: it.error > 1e-24)
    assert rough.steps < thorough.steps
    close(thorough.solution, np.linalg.solve(H, rhs))


@pytest.mark.slow
def test_a_large_matrix_with_uneven_columns_and_an_intercept(dtype):
    A, _, x = planted(0, *SHAPE, s=12)
    A, b = (A + 3) * 10.0 ** np.resize([-2, 0, 2], len(x)), (A + 3) @ x + 7
    f = lambda p, A, b: squares(p[0], A, b - p[1])
    start = (np.zeros(len(x), dtype), dtype(0))
    result = nhtp.solve(f, start, 12, args=(A.astype(dtype), b.astype(dtype)), free=(False, True))
    assert result.converged and np.array_equal(result.support[0], x != 0)
    close(result.x[1], 7, dtype)


@pytest.mark.slow
def test_a_large_logistic_fit_is_stationary_and_sees_nan():
    A, b, x = planted(0, *SHAPE, s=3)
    solve = lambda A: nhtp.solve(logistic, np.zeros(len(x)), 3, args=(A, (b > 0) * 1.0))
    result = solve(A)
    assert result.converged and np.array_equal(result.support, x != 0)
    close(jax.grad(logistic)(result.x, A, (b > 0) * 1.0)[x != 0], 0)
    A[-1, np.argmin(x != 0)] = np.nan
    assert solve(A).status == nhtp.Status.NONFINITE


@pytest.mark.parametrize("length", [1, 4, 16, 17, 300])
def test_the_largest_are_those_of_a_stable_sort(length):
    rng = np.random.default_rng(length)
    ranks = rng.choice(np.float32([0, 1e-30, 1, 1 + 2**-23, 5, np.inf]), (40, length))
    counts = rng.integers(0, length + 2, 40, np.int32)
    standing = np.argsort(np.argsort(-ranks, kind="stable"))
    np.testing.assert_array_equal(jax.jit(jax.vmap(largest))(ranks, counts), standing < counts[:, None])


def test_an_empty_slot_keeps_its_column_of_a_sparse_matrix():
    """Its entry may return, and the column is then not read again."""
    A = np.arange(1.0, 13).reshape(3, 4)
    rows, columns = jnp.nonzero(A)
    matrix = Sparse(jnp.asarray(A.ravel()), rows, columns, A.shape)
    replaced = replace_columns(matrix, jnp.asarray(A.T[:2]), jnp.array([3, 4]), jnp.array([True, False]))
    close(replaced, A.T[[3, 1]])
