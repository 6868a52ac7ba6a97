"""Inputs on which an answer can look right and be wrong, and inputs that can run away."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, squares
from scipy.optimize import minimize
from scipy.special import expit

import nhtp_jax as nhtp
from nhtp_jax import Options

QUICK = Options(effort=0)
INTERCEPT = np.arange(25) == 0


def noisy(seed, offset=0.0):
    """A column of ones, 24 others, and a response from five of those."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((50, 24))
    b = A[:, :5] @ [1, -1, 2, 1, -0.5] + 0.1 * rng.standard_normal(50)
    return np.c_[np.ones(50), A + offset].astype(np.float32), b.astype(np.float32)


def over_the_refit(A, b, result):
    A, b, x = (np.asarray(v, float) for v in (A, b, result.x))
    columns = A[:, np.asarray(result.support)]
    return np.sum((A @ x - b) ** 2) / np.sum((columns @ np.linalg.lstsq(columns, b)[0] - b) ** 2)


@pytest.fixture
def single():
    with jax.enable_x64(False):
        yield


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "must_converge"), [(300, 15), (1000, 15), (10000, 15), (30000, 14), (100000, 0)])
def test_uncentred_columns_beside_an_intercept(single, offset, must_converge):
    converged = 0
    for seed in range(15):
        A, b = noisy(seed, offset)
        result = nhtp.solve(squares, np.zeros(25, np.float32), 5, args=(A, b), free=INTERCEPT)
        assert over_the_refit(A, b, result) < (1.01 if result.converged else 1.1)
        if offset <= 1000:
            assert result.converged and np.flatnonzero(result.support).tolist() == [0, 1, 2, 3, 4, 5]
        converged += int(result.converged)
    assert converged >= must_converge


def test_a_stored_hessian_does_not_blur_the_swaps_among_uncentred_columns(single):
    for seed in range(20):
        A, b = noisy(seed, 30000)
        start, options = np.zeros(25, np.float32), nhtp.Options(method="newton", effort=0)
        result = nhtp.solve(squares, start, 5, args=(A, b), free=INTERCEPT, options=options)
        assert np.flatnonzero(result.support).tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("gap", [0, 1e-5, 1e-4, 1e-3, 1e-2])
def test_columns_that_nearly_repeat(single, gap):
    converged = 0
    for seed in range(10):
        A, b = noisy(seed)
        A[:, 6] = A[:, 1] + gap * A[:, 6]
        result = nhtp.solve(squares, np.zeros(25, np.float32), 0, args=(A, b), free=np.arange(25) < 7)
        assert not result.converged or over_the_refit(A, b, result) < 1.01
        assert gap or abs(result.x).max() < 10
        converged += int(result.converged)
    assert converged >= (8 if gap == 1e-5 else 10)


@pytest.mark.parametrize("size", [1e2, 1e4, 1e7])
def test_a_start_whose_coefficients_cancel(single, size):
    A, b = noisy(0)
    A[:, 6], start = A[:, 1], np.zeros(25, np.float32)
    start[[1, 6]] = size, -size
    result = nhtp.solve(squares, start, 0, args=(A, b), free=np.arange(25) < 7)
    assert not result.converged or over_the_refit(A, b, result) < 1.01
    assert result.converged or size == 1e7  # there a unit of x's last place is 1


def test_one_huge_entry_excuses_no_other(single):
    result = nhtp.solve(lambda x: (x[0] - 1e8) ** 2 + jnp.cosh(x[1] - 3), jnp.array([1e8, 0.5]), 2, options=QUICK)
    assert result.converged
    close(result.x[1], 3, np.float32)


def test_logistic_loss_on_uncentred_columns(single):
    f = lambda x, A, y: jnp.sum(jax.nn.softplus(A @ x) - y * (A @ x))
    for seed in range(8):
        A, b = noisy(seed, 1000)
        y = (b + 2 * np.random.default_rng(seed).logistic(size=50) > 0).astype(np.float32)
        result = nhtp.solve(f, np.zeros(25, np.float32), 2, args=(A, y), free=INTERCEPT, options=QUICK)
        B = A[:, np.asarray(result.support)].astype(float) - [0, 1000, 1000]
        loss = lambda z, y=y: np.sum(np.logaddexp(z, 0) - y * z)
        best = minimize(lambda w, B=B, y=y, loss=loss: (loss(B @ w), (expit(B @ w) - y) @ B), np.zeros(3), jac=True).fun
        assert result.converged and loss(A.astype(float) @ np.asarray(result.x, float)) < 1.001 * best


def test_a_far_start_on_a_loss_that_levels_off(single):
    """The nearest 10 converge, and the furthest run out of iterations."""
    converged = 0
    f = lambda x, A, b: jnp.sum(jnp.log1p((A @ x - b) ** 2))
    for size, seed in itertools.product([10, 1e2, 1e3, 1e4, 1e5], range(5)):
        A, b = noisy(seed)
        start = (size * np.random.default_rng(seed).standard_normal(25) * np.isin(range(25), range(1, 6))).astype("f4")
        result = nhtp.solve(f, start, 5, args=(A, b), options=QUICK)
        B, z = A[:, np.asarray(result.support)].astype(float), np.asarray(result.x[result.support], float)
        pair = lambda w, B=B, b=b: (np.log1p((B @ w - b) ** 2).sum(), (2 * (B @ w - b) / (1 + (B @ w - b) ** 2)) @ B)
        assert not result.converged or minimize(pair, z, jac=True).fun > 0.99 * pair(z)[0]
        converged += int(result.converged)
    assert converged >= 12


@pytest.mark.slow
def test_far_starts_on_the_logistic_loss_converge(dtype):
    f = lambda x, A, y: jnp.sum(jax.nn.softplus(A @ x) - y * (A @ x))
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((200, 25)).astype(dtype)
        y = (A[:, :3].sum(axis=1) + rng.logistic(size=200) > 0).astype(dtype)
        start = (150 * 10 ** (seed % 3) * rng.standard_normal(25)).astype(dtype)
        assert nhtp.solve(f, start, 5, args=(A, y), options=QUICK).converged


@pytest.mark.slow
@pytest.mark.parametrize("is_guarded", [False, True])
def test_a_precision_matrix_stays_definite_or_says_so(is_guarded):
    """With the logarithm of the determinant's size, f has no minimum. With Cholesky's, it is NaN off the cone."""
    log_determinant = lambda P: jnp.linalg.slogdet(P)[1]
    if is_guarded:
        log_determinant = lambda P: 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(P))).sum()
    samples = np.random.default_rng(0).standard_normal((60, 20))
    S, eye = samples.T @ samples / 60, np.eye(20)
    result = nhtp.solve(
        lambda P: jnp.sum(S * P) - log_determinant(P), eye, 20, free=eye > 0, options=Options(effort=0.1)
    )
    P = np.asarray(result.x + result.x.T) / 2 if is_guarded else np.asarray(result.x)
    assert result.converged or not is_guarded
    assert not result.converged or np.abs((S - np.linalg.inv(P).T)[np.asarray(result.support)]).max() < 1e-6
    assert not result.converged or abs(result.fun) < 100


@pytest.mark.parametrize("size", [24, 3000], ids=["shared Hessian", "column norms"])
def test_extreme_units_of_the_data(single, size):
    f = lambda x, A, b, sigma: jnp.sum((jnp.abs(A @ x - b) / sigma) ** 2)
    A, b = noisy(0)
    A = np.c_[A[:, 1:], np.random.default_rng(1).standard_normal((50, size - 24))].astype(np.float32)
    solve = lambda k: nhtp.solve(
        f, np.zeros(size, np.float32), 5, args=(k * A, k * b, k * np.float32(0.1)), options=QUICK
    )
    plain = solve(np.float32(1))
    for unit in np.float32([1e-18, 1e-21, 1e20]):
        scaled = solve(unit)
        assert scaled.converged
        close(scaled.x, plain.x, np.float32)
        close(scaled.fun / plain.fun, 1, np.float32)


@pytest.mark.slow
def test_derivatives_of_badly_conditioned_fits():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal(shape))[0] for shape in ((600, 305), (305, 305)))
    b, c = rng.standard_normal(600), rng.standard_normal(305)

    def probed(b, A):
        result = nhtp.solve(squares, np.zeros(305), 300, args=(A, b), options=QUICK)
        return c @ result.x, result.support

    for condition in (1e3, 1e5):
        A = U * np.geomspace(1, 1 / condition, 305) @ V
        found, support = jax.grad(probed, has_aux=True)(b, A)
        expected = c[np.asarray(support)] @ np.linalg.pinv(A[:, np.asarray(support)])
        assert np.linalg.norm(found - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("offset", [100, 200, 1000, 50000])
def test_derivatives_on_uncentred_columns_are_right_or_nan(single, offset):
    def probed(b, A):
        result = nhtp.solve(squares, np.zeros(25, np.float32), 5, args=(A, b), free=INTERCEPT)
        return result.x[1:].sum(), result.support

    for seed in range(5):
        A, b = noisy(seed, offset)
        found, support = jax.grad(probed, has_aux=True)(b, A)
        expected = np.linalg.pinv(A[:, np.asarray(support)].astype(float))[1:].sum(axis=0)
        is_right = np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)
        assert is_right or (offset > 1000 and np.isnan(found).all())


def test_a_history_has_a_limit_and_counts_as_memory():
    with pytest.raises(ValueError, match="at most 10000000"):
        Options(history=True, max_iter=10**9)
    plan = nhtp.explain(lambda x: jnp.sum(x**2), np.zeros(3), 1, options=Options(history=True, max_iter=10**6))
    assert plan.memory >= 3 * 8 * 10**6


def test_a_search_ends_when_it_has_nothing_new_to_try():
    A, b = np.array([[1, 0.5, 0.2], [0, 1, 0.3], [0.2, 0, 1]]), np.array([3.0, -5, 1])
    result = nhtp.solve(squares, np.zeros(3), 1, args=(A, b), options=Options(effort=1e4))
    assert result.converged and result.iterations < 200


def test_paper_mode_fills_its_working_set(single):
    """At the start only one score is nonzero, and the second entry matters once the first has moved."""
    f = lambda x: (x[0] - 1) ** 2 + (x[1] - x[0]) ** 2
    close(nhtp.solve(f, jnp.zeros(4), 2, options=Options.paper(max_iter=1)).x, [1, 1, 0, 0], np.float32)
