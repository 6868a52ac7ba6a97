"""Pytrees, free entries, groups, bounds, complex numbers, sparse data and paths."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import best_subset, close, compilations, correlated, planted, squares
from jax.experimental.sparse import BCOO

import nhtp_jax as nhtp

pytestmark = pytest.mark.device


def nearest(c, s, **keywords):
    return nhtp.solve(squares, jnp.zeros(len(c)), s, args=(jnp.eye(len(c)), jnp.array(c, float)), **keywords)


def test_selection_knows_the_bounds(dtype):
    close(nearest([1, -5, 2], 1, bounds=(0, None)).x, [0, 0, 2], dtype)
    close(nearest([4, -5, 2.5], 1, bounds=(-0.5, 3)).x, [3, 0, 0], dtype)
    excluded = nearest([4, -5, 2.5], 1, bounds=([-9, 0, -9], [9, 0, 9]))
    close(excluded.x, [4, 0, 0], dtype)
    assert excluded.converged


@pytest.mark.slow
def test_invalid_traced_bounds_are_a_status():
    status = jax.jit(lambda lower: nearest([1, -5, 2], 1, bounds=(lower, None)).status)
    assert status(1.0) == nhtp.Status.NONFINITE and status(0.0) == nhtp.Status.CONVERGED


@pytest.mark.slow
def test_free_entries_are_fitted_and_not_counted():
    result = nearest([1e-9, 3, -5, 1], 2, free=[True, False, False, False])
    np.testing.assert_allclose(result.x, [1e-9, 3, -5, 0])
    assert nearest([1, 2], 0, free=True).support.all()


@pytest.mark.slow
def test_intercept_on_uncentred_columns(dtype):
    A, _, x = planted()
    A, b = (A + 100).astype(dtype), ((A + 100) @ x + 1000).astype(dtype)
    f = lambda p: jnp.sum((A @ p["w"] + p["b"] - b) ** 2)
    result = nhtp.solve(f, {"w": jnp.zeros(120), "b": 0.0}, 5, free={"w": None, "b": True})
    assert result.converged and np.array_equal(result.support["w"], x != 0)


def test_unequal_groups(dtype):
    result = nearest([3, 0, 2, 2, 2], 1, groups=[7, 7, 1, 1, 1])
    close(result.x, [0, 0, 2, 2, 2], dtype)
    assert nearest([9, 0, 2, 2, 2], 1, groups=[7, 7, 1, 1, 1]).support.tolist() == [
        True,
        True,
        False,
        False,
        False,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("n", [60, 600])
def test_mixing_columns_within_groups_changes_nothing(n):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((40, n)), rng.standard_normal(40)
    mixing = scipy.linalg.block_diag(*(1 + 0.1 * rng.standard_normal((n // 3, 3, 3))))
    plain, mixed = (
        nhtp.solve(squares, np.zeros(n), 3, args=(M, b), groups=np.arange(n) // 3, options=nhtp.Options(effort=0))
        for M in (A, A @ mixing)
    )
    close(mixing @ mixed.x, plain.x)


@pytest.mark.slow
def test_shared_rows_across_tasks_and_leaves():
    A, _, x = planted()
    X = x[:, None] * np.random.default_rng(1).standard_normal((120, 4))
    f = lambda p: squares(p[0], A, A @ X[:, :3]) + squares(p[1], A, A @ X[:, 3])
    call = (f, (np.zeros((120, 3)), np.zeros(120)), 5)
    groups = (np.arange(120)[:, None], np.arange(120))
    assert nhtp.explain(*call, groups=groups).restricted
    close(np.c_[nhtp.solve(*call, groups=groups).x], X)


@pytest.mark.slow
def test_complex_recovery(dtype):
    (A, _, x), (B, _, _) = planted(), planted(1)
    A, x = jnp.asarray(A + 1j * B), jnp.asarray(x * np.exp(1j * np.arange(120)))
    b = A @ x
    result = nhtp.solve(lambda x: jnp.sum(jnp.abs(A @ x - b) ** 2), jnp.zeros_like(x), 5)
    close(result.x, x, dtype)
    assert result.converged and result.support.sum() == 5


@pytest.mark.slow
def test_leaves_keep_their_dtypes():
    x0 = {"a": np.zeros(2, np.float32), "b": np.zeros(2, complex), "c": None}
    result = nhtp.solve(
        lambda p: jnp.sum((p["a"] - jnp.array([1, 4])) ** 2) + jnp.sum(jnp.abs(p["b"] - jnp.array([3j, 1])) ** 2),
        x0,
        2,
    )
    assert result.converged and (result.x["a"].dtype, result.x["b"].dtype) == (np.float32, complex)
    close(np.r_[result.x["a"], result.x["b"]], [0, 4, 3j, 0], np.float32)


FEATURES = ["pytree", "free", "groups", "bounds", "complex", "sparse"]
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if pair != ("bounds", "complex")]


@pytest.mark.parametrize(
    "features",
    [pytest.param(pair, marks=[pytest.mark.slow] * (i % 4 > 0)) for i, pair in enumerate(PAIRS)],
    ids="+".join,
)
def test_pairs_of_features_reach_the_brute_force_optimum(features):
    n = 10
    labels = np.array([0, 0, 0, 1, 2, 2, 3, 4, 4, 5]) if "groups" in features else None
    lower, upper = (np.where(np.arange(n) % 2, 0, -0.3), np.full(n, 0.6)) if "bounds" in features else (None, None)
    free = np.arange(n) == 3 if "free" in features else None
    split = (lambda v: None if v is None else (v[:4], v[4:])) if "pytree" in features else (lambda v: v)
    join = jnp.concatenate if "pytree" in features else jnp.asarray
    f = lambda x, A, b: 0.5 * jnp.sum(jnp.abs(A @ join(x) - b) ** 2)
    for seed in range(5):
        A, b = correlated(seed, 16, n)
        if "complex" in features:
            A, b = (real + 1j * imaginary for real, imaginary in zip((A, b), correlated(seed + 9, 16, n)))
        A[::3, ::2] = 0
        data = nhtp.sparse_matrix(scipy.sparse.csr_array(A)) if "sparse" in features else A
        keywords = {"free": split(free), "groups": split(labels), "bounds": (split(lower), split(upper))}
        result = nhtp.solve(f, split(np.zeros(n, A.dtype)), 3, args=(data, b), **keywords)
        best = best_subset(A, b, 3, free=[3] * ("free" in features), labels=labels, lower=lower, upper=upper)
        np.testing.assert_allclose(result.fun, best, rtol=1e-8)
        assert result.converged
        assert lower is None or ((lower <= join(result.x)) & (join(result.x) <= upper)).all()


def test_sparse_matrix_products():
    M = scipy.sparse.random_array((6, 9), density=0.4, rng=0)
    x, r = np.arange(18.0).reshape(9, 2), np.arange(6.0)
    for A in (nhtp.sparse_matrix(M), jax.jit(nhtp.sparse_matrix)(BCOO.from_scipy_sparse(M))):
        close(A @ x, M @ x)
        close(r @ A, r @ M)
        close(A.T @ r, r @ M)
    with pytest.raises(ValueError, match="Cannot multiply"):
        A @ r
    with pytest.raises(TypeError, match="dense array as it is"):
        nhtp.sparse_matrix(M.toarray())


def test_boolean_sparse_data():
    A, _, x = planted()
    close(
        nhtp.solve(squares, np.zeros(120), 5, args=(nhtp.sparse_matrix(scipy.sparse.csr_array(A > 1)), (A > 1) @ x)).x,
        x,
    )


def test_bcoo_used_directly():
    A, b, x = planted()
    close(nhtp.solve(squares, np.zeros(120), 5, args=(BCOO.fromdense(A), b)).x, x)


@pytest.mark.slow
def test_matrix_free_needs_linear_memory():
    n, s, rng = 2**15, 400, np.random.default_rng(0)
    x, rows = np.zeros(n), rng.permutation(n)[: n // 4]
    x[rng.permutation(n)[:s]] = rng.standard_normal(s)
    solve = lambda b: nhtp.solve(lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x)[rows] - b) ** 2), jnp.zeros(n), s).x
    compiled = jax.jit(solve).lower(np.fft.fft(x)[rows]).compile()
    close(compiled(np.fft.fft(x)[rows]), x)
    assert compiled.memory_analysis().temp_size_in_bytes < 60 * x.nbytes


def test_path_is_not_nested():
    u, v, e = np.eye(3)
    call = {"args": (np.c_[u, v, u + v + 0.1 * e], u + v)}
    assert nhtp.path(squares, np.zeros(3), [1, 2], **call).support.tolist() == [
        [False, False, True],
        [True, True, False],
    ]
    assert nhtp.solve(squares, np.zeros(3), 2, **call).support.tolist() == [True, True, False]


@pytest.mark.slow
def test_path_is_exact_in_the_order_given_and_compiles_once():
    sizes = [5, 0, 2, 12, 2, 99, 7]
    for seed in range(3):
        A, b = correlated(seed, 30, 12)
        with compilations() as seen:
            result = nhtp.path(squares, np.zeros(12), sizes, args=(A, b))
        assert seed == 0 or not seen
        close(result.fun, [best_subset(A, b, min(size, 12)) for size in sizes])
        assert result.converged.all()


@pytest.mark.parametrize("sizes", [[], 3, [1.5], [-1]])
def test_wrong_sizes(sizes):
    with pytest.raises((TypeError, ValueError), match="sizes"):
        nhtp.path(jnp.sum, np.zeros(3), sizes)


@pytest.mark.slow
def test_a_wide_group_gets_no_block_that_costs_more_than_its_data(cpu_plan):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((200, 4500)), rng.standard_normal(200)
    f, keywords = lambda x: jnp.sum((A @ x - b) ** 2) + x @ x, {"groups": np.minimum(np.arange(4500), 3000)}
    assert nhtp.explain(f, np.zeros(4500), 1, **keywords).memory < 1500**2 * 8
    wide = A[:, 3000:]
    close(nhtp.solve(f, np.zeros(4500), 1, **keywords).fun, b @ np.linalg.solve(wide @ wide.T + np.eye(200), b))


@pytest.mark.slow
@pytest.mark.parametrize("width", [150, 1500])
def test_the_estimated_memory_is_not_far_below_what_the_compiler_allocates(width):
    size = 3000 + width
    f, data = lambda x, A, b: jnp.sum((A @ x - b) ** 2) + x @ x, (np.ones((200, size)), np.ones(200))
    problem = {"f": f, "x0": np.zeros(size), "s": 5, "groups": np.minimum(np.arange(size), 3000)}
    compiled = jax.jit(lambda *data: nhtp.solve(args=data, **problem).fun).lower(*data).compile()
    assert nhtp.explain(args=data, **problem).memory > compiled.memory_analysis().temp_size_in_bytes / 2
