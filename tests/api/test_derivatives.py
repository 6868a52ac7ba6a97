"""Derivatives of the solution, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from helpers import close, hidden, logistic, planted, squares

import nhtp_jax as nhtp

pytestmark = pytest.mark.device
QUICK = nhtp.Options(effort=0)
A, clean, truth = planted(m=40, n=20, s=3)
b = clean + 0.1 * np.random.default_rng(1).standard_normal(40)
dA, db = np.random.default_rng(2).standard_normal((40, 20)), np.random.default_rng(3).standard_normal(40)


def central(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


@jax.custom_vjp
def cosh(r):
    return jnp.cosh(r)


cosh.defvjp(lambda r: (cosh(r), r), lambda r, g: (g * jnp.sinh(r),))


@pytest.mark.parametrize(
    "f",
    [
        squares,
        lambda x, A, b: logistic(x, A, jax.nn.sigmoid(b)),
        lambda x, A, b: jnp.sum(cosh((A @ hidden(x) - b) / 3)),
    ],
    ids=["squares", "logistic", "unrestricted_custom_vjp"],
)
def test_forward_reverse_and_second_order(f):
    def output(t):
        result = nhtp.solve(lambda x, b: f(x, A + t * dA, b), np.zeros(20), 3, args=(b + t * db,), options=QUICK)
        return jnp.sum(jnp.sin(result.x)) + result.fun

    @jax.jit
    def everything(t):
        (value, slope), (forward, bend) = jax.jvp(jax.value_and_grad(output), (t,), (1.0,))
        return jnp.array([value, slope, forward, bend])

    _, slope, forward, bend = everything(0.0)
    differences = central(everything)
    np.testing.assert_allclose([slope, forward, bend], differences[np.array([0, 0, 1])], rtol=1e-6)


def test_closed_form_and_zero_by_the_start():
    x = lambda b, x0: nhtp.solve(squares, x0, 3, args=(A, b), options=QUICK).x
    by_b, by_start = jax.jacrev(x, (0, 1))(b, np.zeros(20))
    close(by_b[truth != 0], np.linalg.pinv(A[:, truth != 0]))
    assert not by_b[truth == 0].any() and not by_start.any()


def test_singular_hessian_gives_the_least_norm_derivative():
    wide = A[:5] * np.linspace(1, 5, 20)

    def solved(b):
        result = nhtp.solve(squares, np.zeros(20), 8, args=(wide, b), options=QUICK)
        return result.x, result.support

    jacobian, support = jax.jacrev(solved, has_aux=True)(b[:5])
    close(jacobian[support], np.linalg.pinv(wide[:, np.asarray(support)]))


def test_complex_entries_that_fit_exactly():
    x = lambda c: nhtp.solve(lambda x: jnp.sum(jnp.abs(x - c) ** 2), jnp.zeros(3, complex), 2, options=QUICK).x
    close(jax.jvp(x, (jnp.array([3 + 1j, 0.1, -2.0]),), (jnp.full(3, 1 + 2j),))[1], [1 + 2j, 0, 1 + 2j])


def test_an_entry_at_a_bound_follows_it():
    def output(t):
        result = nhtp.solve(squares, np.zeros(20), 3, args=(A, b), bounds=(-1.2 - t, 1.2 + 2 * t), options=QUICK)
        return jnp.append(result.x, result.fun)

    both = jax.jit(lambda t: jnp.stack(jax.jvp(output, (t,), (1.0,))))
    assert np.isin(both(0.0)[1], [-1, 2]).any()
    np.testing.assert_allclose(both(0.0)[1], central(both)[0], atol=1e-6)


@pytest.mark.slow
def test_path_with_groups_a_free_entry_and_sparse_data():
    S = nhtp.sparse_matrix(scipy.sparse.csr_array(A))

    def output(t):
        moved = jax.tree.map(lambda leaf: leaf + t * jnp.cos(leaf) if leaf.dtype == float else leaf, S)
        result = nhtp.path(
            squares,
            np.zeros(20),
            [1, 3],
            args=(moved, b),
            groups=np.arange(20) // 2,
            free=np.arange(20) == 0,
            options=QUICK,
        )
        return jnp.sum(result.x**2)

    both = jax.jit(lambda t: jnp.stack(jax.value_and_grad(output)(t)))
    np.testing.assert_allclose(both(0.0)[1], central(both)[0], rtol=1e-6)


@pytest.mark.slow
def test_large_matrix_free_support():
    n, rng = 8192, np.random.default_rng(0)
    x, rows = np.zeros(n), rng.permutation(n)[: n // 2]
    x[rng.permutation(n)[:400]] = rng.uniform(1, 2, 400)
    y = np.fft.fft(x)[rows]
    total = lambda k: nhtp.solve(
        lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x)[rows] - k * y) ** 2), jnp.zeros(n), 400, options=QUICK
    ).x.sum()
    close(jax.grad(total)(1.0), x.sum())


@pytest.mark.slow
def test_learning_a_sensing_matrix():
    def signals(seed, count):
        rng = np.random.default_rng(seed)
        X = np.zeros((count, 24))
        np.put_along_axis(X, np.argsort(rng.random((count, 24)))[:, :2], rng.standard_normal((count, 2)), axis=1)
        return X, 0.1 * rng.standard_normal((count, 10))

    @jax.jit
    @jax.value_and_grad
    def error(raw, X, noise):
        M = raw / jnp.linalg.norm(raw, axis=0)
        found = nhtp.solve_batch(lambda x, y: squares(x, M, y), jnp.zeros(24), 2, X @ M.T + noise, options=QUICK).x
        return jnp.mean(jnp.sum((found - X) ** 2, axis=1))

    raw = jnp.asarray(np.random.default_rng(0).standard_normal((10, 24)) + 1.5)
    fresh = lambda raw: np.mean([error(raw, *signals(1000 + seed, 128))[0] for seed in range(4)])
    before, optimiser = fresh(raw), optax.adam(0.1)
    state = optimiser.init(raw)
    for seed in range(60):
        updates, state = optimiser.update(error(raw, *signals(seed, 128))[1], state)
        raw = optax.apply_updates(raw, updates)
    assert fresh(raw) < 0.7 * before


@pytest.mark.parametrize("size", [3, pytest.param(5000, marks=pytest.mark.slow)])
def test_a_failed_item_leaves_the_gradient_of_aux_finite(size):
    f = lambda x, c, w: (jnp.sum((x - w[:3] * c) ** 2), jnp.sum(w**2) * jnp.sum(c * x))
    items, w = jnp.array([[3.0, -5.0, 1.0], [jnp.nan, 1.0, 0.0]]), jnp.ones(size)
    gradient = jax.grad(lambda w: nhtp.solve_batch(f, jnp.zeros(3), 1, items, args=(w,), has_aux=True).aux[0])(w)
    close(gradient, jax.grad(lambda w: jnp.sum(w**2) * 25 * w[1])(w))


def test_zeros_that_nothing_restricts_move_with_the_data():
    f, c = lambda x, c: jnp.sum((x - c) ** 2), jnp.array([3.0, 0.0, 1.0, 0.0])
    jacobian, result = jax.jacobian(lambda c: ((r := nhtp.solve(f, jnp.zeros(4), 4, args=(c,))).x, r), has_aux=True)(c)
    close(jacobian, np.eye(4))
    assert result.support.tolist() == [True, False, True, False]


@pytest.mark.slow
def test_only_unrestricted_zeros_move_on_a_path_or_under_limits():
    f, c = lambda x, c: jnp.sum((x - c) ** 2), jnp.array([3.0, 0.0, 1.0, 0.0])
    close(
        jax.jacobian(lambda c: nhtp.path(f, jnp.zeros(4), [4, 2], args=(c,)).x)(c), [np.eye(4), np.diag([1, 0, 1, 0])]
    )
    limited = lambda c: nhtp.solve(f, jnp.zeros(4), None, args=(c,), limits=(np.array([0, 0, -1, -1]), 1)).x
    close(jax.jacobian(limited)(c), np.diag([1, 0, 1, 1]))
