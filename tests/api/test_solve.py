"""Inputs that break sparse solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, hidden, planted, squares

import nhtp_jax as nhtp
from nhtp_jax import Options, Status

pytestmark = pytest.mark.device


def fit(A, b, s, x0=None, f=squares, **keywords):
    return nhtp.solve(f, np.zeros(A.shape[1], A.dtype) if x0 is None else x0, s, args=(A, b), **keywords)


@pytest.mark.parametrize(("s", "expected"), [(0, [0, 0, 0]), (1, [0, -5, 0]), (3, [3, -5, 1]), (4, [3, -5, 1])])
def test_identity(dtype, s, expected):
    result = fit(np.eye(3, dtype=dtype), np.array([3, -5, 1], dtype), s)
    close(result.x, expected, dtype)
    assert result.converged
    assert result.x.dtype == dtype
    assert np.array_equal(result.support, np.array(expected) != 0)


@pytest.mark.slow
def test_optimum_whose_other_gradient_entry_is_larger(dtype):
    result = fit(np.array([[1, -0.8], [0, 0.6]], dtype), np.array([1, 17 / 6], dtype), 1)
    close(result.x, [1, 0], dtype)
    assert result.converged


def test_ties_are_broken_the_same_way_every_time():
    first, second = (fit(np.eye(4), np.ones(4), 2) for _ in range(2))
    close(np.sort(first.x), [0, 0, 1, 1])
    assert np.array_equal(first.x, second.x)


def test_zero_and_repeated_columns(dtype):
    A, b, x = planted(dtype=dtype)
    spare = np.flatnonzero(x == 0)
    A[:, spare[0]], A[:, spare[1]] = 0, A[:, np.flatnonzero(x)[0]]
    result = fit(A, b, 5)
    assert result.converged and result.fun < 1e-8 and result.x[spare[0]] == 0


@pytest.mark.parametrize("s", [12, 80])
def test_more_room_than_needed(dtype, s):
    A, b, _ = planted(dtype=dtype)
    result = fit(A, b, s)
    assert result.converged and result.fun < 1e-7 and np.isfinite(result.x).all()


@pytest.mark.slow
@pytest.mark.parametrize("f", [squares, lambda x, A, b: squares(hidden(x), A, b)], ids=["restricted", "unrestricted"])
def test_units_of_columns(dtype, f):
    A, b, x = planted(dtype=dtype)
    scale = np.random.default_rng(1).permutation(np.logspace(-6, 6, 120)).astype(dtype)
    result = fit(A * scale, b, 5, f=f)
    close(result.x * scale, x, dtype)
    assert result.converged


@pytest.mark.slow
def test_units_of_columns_beyond_an_exact_diagonal():
    A, b, x = planted(m=400, n=3000, s=10)
    scale = np.random.default_rng(1).permutation(np.logspace(-6, 6, 3000))
    close(fit(A * scale, b, 10, f=lambda x, A, b: squares(hidden(x), A, b)).x * scale, x)


def test_units_of_f_and_b(dtype):
    A, b, x = planted(dtype=dtype)
    cases = [(1e-12, 0.0, 1), (1e12, 0.0, 1), (1.0, 0.0, 1e-9)] + [(1.0, 1e6, 1)] * (dtype is np.float64)
    for factor, constant, size in cases:
        result = fit(A, b * dtype(size), 5, f=lambda x, A, b, k=factor, c=constant: k * squares(x, A, b) + c)
        close(result.x / size, x, dtype)
        assert result.converged


@pytest.mark.slow
def test_residual_has_no_units():
    A, b, _ = planted()
    f = lambda x, k, c, d: k * jnp.sum(jnp.cosh((A @ (d * x) - b) / 3)) + c
    cases = [(1.0, 0.0, np.ones(120)), (1e9, 1e10, np.logspace(-3, 3, 120))]
    first, second = (nhtp.solve(f, np.zeros(120), 5, args=case, options=Options(max_iter=1)) for case in cases)
    assert first.status == Status.MAX_ITER
    np.testing.assert_allclose(first.residual, second.residual, rtol=1e-6)


def test_starts(dtype):
    A, b, x = planted(dtype=dtype)
    dense = np.random.default_rng(2).standard_normal(120).astype(dtype)
    close(fit(A, b, 5, dense).x, x, dtype)
    warm = fit(A, b, 5, x)
    assert warm.converged and warm.iterations <= 2
    for x0 in (None, dense):
        nothing = fit(A, 0 * b, 5, x0)
        assert nothing.converged and not nothing.x.any()


def test_answer_that_is_zero_only_up_to_rounding(dtype):
    y = np.random.default_rng(0).standard_normal(50).astype(dtype)
    y -= y.mean()
    result = nhtp.solve(lambda x: jnp.sum((x[0] - y) ** 2), np.zeros(1, dtype), 1)
    assert result.converged and abs(result.x[0]) < 1e-6


def test_nonfinite_input_is_a_status(dtype):
    A, b, x = planted(dtype=dtype)
    holed = A.copy()
    holed[3, np.flatnonzero(x == 0)[0]] = np.nan
    for result in (fit(holed, b, 5), fit(holed, b, 5, x), fit(A, b + np.inf, 5), fit(A, b, 5, x * np.nan)):
        assert result.status == Status.NONFINITE and result.iterations <= 1
        assert np.isfinite(result.x).all() and "NaN" in result.message


@pytest.mark.slow
def test_nan_that_only_the_gradient_shows():
    A, b, _ = planted()
    weights = np.r_[np.ones(119), np.nan]
    f = lambda x, A, b: jnp.sum(jnp.cosh(A @ x - b)) + jnp.sum(weights * x**2)
    assert fit(A, b / 5, 5, f=f).status == Status.NONFINITE


@pytest.mark.slow
def test_nan_trial_point_only_shortens_the_step(dtype):
    result = nhtp.solve(lambda x: 10 * x[0] - jnp.log(1 + x[0]) + x[1] ** 2, jnp.zeros(2), 1)
    close(result.x, [-0.9, 0], dtype)
    assert result.converged


@pytest.mark.slow
def test_squared_norms_are_smooth(dtype):
    c = jnp.array([0.0, 3.0, 0.0, -2.0, 0.0])
    f = lambda x, c, ridge: jnp.linalg.norm(x - c) ** 2 + ridge * jnp.linalg.norm(x) ** 2
    for target, ridge in ((c + 0.1 * (c == 0), 0.1), (c, 0.0)):
        result = nhtp.solve(f, jnp.zeros(5), 2, args=(target, ridge))
        close(result.x, c / (1 + ridge), dtype)
        assert result.converged


@pytest.mark.slow
def test_start_on_a_kink():
    c = jnp.array([0.1, 3.0, 0.2, -4.0])
    result = nhtp.solve(lambda x: 0.5 * jnp.sum((x - c) ** 2) + jnp.linalg.norm(x), jnp.zeros(4), 2)
    close(result.x, [0, 2.4, 0, -3.2])
    assert result.converged


@pytest.mark.slow
@pytest.mark.parametrize("effort", [0, 1])
def test_start_on_a_saddle(dtype, effort):
    A, b, x = planted(m=200, n=50, s=3, dtype=dtype)
    result = fit(A, b**2, 3, f=lambda x, A, y: jnp.sum(((A @ x) ** 2 - y) ** 2), options=Options(effort=effort))
    close(result.x * np.sign(result.x @ x), x, dtype)


@pytest.mark.slow
@pytest.mark.parametrize("f", [lambda x: -jnp.sum(x), lambda x: -jnp.sum(x**2), lambda x: -jnp.sum(jnp.log1p(x))])
def test_no_minimum(dtype, f):
    result = nhtp.solve(f, jnp.zeros(4), 2)
    assert not result.converged and np.isfinite(result.x).all()


@pytest.mark.slow
def test_poisson_with_large_counts(dtype):
    A, _, x = planted(m=200, n=30, s=3)
    A = np.c_[np.ones(200), A / 10]
    y = np.random.default_rng(0).poisson(np.exp(A @ np.r_[9.2, x]))
    result = fit(A.astype(dtype), y.astype(dtype), 4, f=lambda x, A, y: jnp.sum(jnp.exp(A @ x) - y * (A @ x)))
    assert result.converged and np.array_equal(result.support, np.r_[1, x] != 0)
    B, z = A[:, np.asarray(result.support)], np.r_[9.2, x[x != 0]]
    for _ in range(20):
        z -= np.linalg.solve(B.T * np.exp(B @ z) @ B, B.T @ (np.exp(B @ z) - y))
    close(result.x[result.support], z, dtype)


@pytest.mark.slow
def test_separable_logistic(dtype):
    A, b, _ = planted(dtype=dtype)
    result = fit(A, (b > 0).astype(dtype), 5, f=lambda x, A, y: optax.sigmoid_binary_cross_entropy(A @ x, y).mean())
    assert result.fun < 1e-6 and np.isfinite(result.x).all()


@pytest.mark.slow
def test_huber_with_no_curvature_at_the_start(dtype):
    for seed in range(12):
        A, b, x = planted(seed, dtype=dtype)
        delta = float(np.abs(b).min()) / 2
        result = fit(A, b, 5, f=lambda x, A, b, delta=delta: optax.huber_loss(A @ x, b, delta=delta).sum())
        close(result.x, x, dtype)


@pytest.mark.slow
def test_a_loss_that_curves_on_few_rows_finds_the_support_beside_an_intercept(cpu_plan):
    for seed in range(12):
        A, b, x = planted(seed)
        f = lambda p, A=A + 3, b=b + 5: optax.huber_loss(A @ p[1:] + p[0], b, delta=0.02).sum()
        close(nhtp.solve(f, np.zeros(121), 5, free=np.arange(121) == 0).x[1:], x)


def test_the_helper_does_hide_a_product():
    A, b, _ = planted()
    assert not nhtp.explain(lambda x: squares(hidden(x), A, b), np.zeros(120), 5).restricted


def test_mixed_precision():
    A, b, x = planted()
    for data in (np.float32, np.float64):
        result = fit(A.astype(data), b.astype(data), 5, np.zeros(120, np.float32))
        assert result.converged and result.x.dtype == np.float32
        close(result.x, x, np.float32)


@pytest.mark.parametrize("max_iter", [0, 1, 3])
def test_max_iter_gives_a_feasible_point_no_worse_than_the_start(max_iter):
    A, b, x = planted(s=20)
    result = fit(A, b, 20, 0.1 * np.roll(x, 1), options=Options(max_iter=max_iter))
    assert result.iterations <= max_iter and np.count_nonzero(result.x) <= 20
    assert result.fun <= squares(0.1 * np.roll(x, 1), A, b) * (1 + 1e-12)
    close(result.fun, squares(result.x, A, b))


@pytest.mark.slow
def test_large_supports_use_conjugate_gradients(dtype, cpu_plan):
    problem = nhtp.problems.gaussian(jax.random.key(0), 1600, 3000, 320)
    assert nhtp.explain(problem.f, problem.x0, 320, args=problem.args).newton_solver == "conjugate gradients"
    result = nhtp.solve(problem.f, problem.x0, 320, args=problem.args, options=Options(effort=0))
    assert result.converged and np.array_equal(result.support, problem.x_true != 0)
    assert np.linalg.norm(result.x - problem.x_true) < (1e-12 if dtype is np.float64 else 1e-4)


def test_strict_promotion():
    A, b, x = planted(dtype=np.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = fit(A, b, 5, f=lambda x, A, b: jnp.sum(jnp.cosh((A @ x - b) / 4)))
    close(result.x, x, np.float32)


def test_nan_in_an_unused_column_is_seen_from_a_warm_start():
    A, b, x = planted(m=200, n=4000)
    A[0, np.flatnonzero(x == 0)[0]] = np.nan
    assert fit(A, b, 5, 1.01 * x).status == Status.NONFINITE


@pytest.mark.slow
def test_curvature_that_is_negative_only_by_rounding():
    A, b, x = planted()
    A[:, x == 0] = np.linspace(0.1, 7, 115)  # constant columns, which centring cancels
    result = fit(A, b, 5, f=lambda x, A, b: jnp.var(A @ hidden(x) - b))
    assert result.converged and result.fun < 1e-20


@pytest.mark.slow
def test_a_flat_direction_does_not_stop_convergence(dtype):
    """Softmax does not see a shift of all its inputs, so its Hessian is singular at the answer."""
    f = lambda x, counts: jnp.sum(counts) * jax.nn.logsumexp(x) - counts @ x
    for seed in range(10):
        counts = np.random.default_rng(seed).uniform(1, 9, 4).astype(dtype)
        result = nhtp.solve(f, jnp.zeros(4), 0, args=(counts,), free=True)
        assert result.converged
        close(jax.nn.softmax(result.x), counts / counts.sum(), dtype)


@pytest.mark.slow
def test_noise_in_the_slope_sends_no_step_far_along_a_flat_direction(dtype):
    f = lambda x, counts: jnp.sum(counts) * jax.nn.logsumexp(x) - counts @ x
    draws = np.random.default_rng(0).uniform(1, 9, (200, 4)).astype(dtype)
    results = [nhtp.solve(f, jnp.zeros(4, dtype), 0, args=(counts,), free=True) for counts in draws]
    assert np.mean([result.converged for result in results]) >= 0.97
    assert max(abs(result.x).max() for result in results) < 1e4


@pytest.mark.slow
def test_badly_conditioned_columns_are_fitted_in_full():
    """Conjugate gradients are planned at this size, and would need thousands of steps."""
    rng = np.random.default_rng(0)
    A = (np.linalg.qr(rng.standard_normal((1500, 300)))[0] * np.arange(1.0, 301) ** -2) @ rng.normal(size=(300, 260))
    b, call = rng.standard_normal(1500), (squares, np.zeros(260), 250)
    assert nhtp.explain(*call, args=(A, b)).newton_solver == "conjugate gradients"
    result = nhtp.solve(*call, args=(A, b), options=nhtp.Options(effort=0, tol=1e-8))
    assert result.converged and result.iterations < 40
    np.testing.assert_allclose(2 * result.fun, np.linalg.lstsq(A[:, result.support], b)[1][0], rtol=1e-8)
