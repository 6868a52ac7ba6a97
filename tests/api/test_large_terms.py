"""One very large term of f must not hide the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import best_subset, logistic, planted, squares

import nhtp_jax as nhtp
from nhtp_jax import Options

slow = lambda *values: [pytest.param(value, marks=pytest.mark.slow) for value in values]
METHODS = ["auto", *slow("newton", "splitting")]


@pytest.fixture(autouse=True)
def single_precision(cpu_plan):
    with jax.enable_x64(False):
        yield


def distance(x, c):
    return jnp.sum((x - c) ** 2)


def tracking(w, R, y, penalty):
    return jnp.mean((R @ w - y) ** 2) + penalty * (w.sum() - 1) ** 2


def returns(seed, assets=12):
    rng = np.random.default_rng(seed)
    R = 0.01 * (rng.standard_normal((250, 1)) + rng.standard_normal((250, assets)))
    return R, R @ rng.dirichlet(np.ones(assets))


def least_tracking_error(R, y, s, penalty, **bounds):
    weight = np.sqrt(250 * min(penalty, 1e6))
    return best_subset(np.r_[R, np.full((1, R.shape[1]), weight)], np.r_[y, weight], s, **bounds) / 125


def misfit(result, A, b):
    return np.sum((np.asarray(A, float) @ np.asarray(result.x, float) - b) ** 2) / 2


@pytest.mark.parametrize("method", METHODS)
def test_small_entries_beside_a_huge_one(method):
    for largest in (1e4, 1e6, 1e12):
        c = np.array([largest, 1, 1, 0], np.float32)
        result = nhtp.solve(distance, np.zeros(4), 3, args=(c,), options=Options(method=method))
        assert result.converged
        np.testing.assert_allclose(result.x, c, rtol=1e-6)


@pytest.mark.slow
def test_thousands_of_small_entries_beside_a_huge_one():
    c = np.r_[1e8, np.linspace(1, 2, 2999), np.zeros(7000)].astype(np.float32)
    np.testing.assert_allclose(nhtp.solve(distance, np.zeros(10000), 3000, args=(c,)).x, c, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_one_huge_coefficient_is_recovered_with_the_rest(method):
    for seed, largest in enumerate([1e5, 1e6] * 3):
        A, _, x = planted(seed, 100, 200, 8, np.float32)
        x[np.flatnonzero(x)[0]] = largest
        result = nhtp.solve(squares, np.zeros(200), 8, args=(A, A @ x), options=Options(method=method))
        assert result.converged and np.array_equal(result.support, x != 0)


@pytest.mark.parametrize("method", METHODS[:2])
def test_spare_places_do_not_fit_the_rounding_of_an_exact_signal(method):
    for seed in range(20):
        A, b, x = planted(seed, 100, 200, 1 + seed % 5, np.float32)
        result = nhtp.solve(squares, np.zeros(200), 8, args=(A, b), options=Options(method=method))
        assert result.converged and np.array_equal(result.support, x != 0)


@pytest.mark.parametrize("bounds", [None, *slow((0, 1))])
@pytest.mark.parametrize(
    ("x64", "penalties"), [(False, (1e2, 1e3, 1e5)), pytest.param(True, (1e6, 1e12), marks=pytest.mark.slow)]
)
def test_a_stiff_penalty_gives_the_best_portfolio(bounds, x64, penalties):
    box = {} if bounds is None else {"lower": np.zeros(12), "upper": np.ones(12)}
    for seed, penalty in enumerate(penalties * 2):
        R, y = returns(seed)
        with jax.enable_x64(x64):
            result = nhtp.solve(tracking, np.zeros(12), 4, args=(R, y, penalty), bounds=bounds)
        assert result.converged and float(result.fun) == pytest.approx(
            least_tracking_error(R, y, 4, penalty, **box), rel=1e-3
        )


@pytest.mark.slow
def test_a_stiff_penalty_under_jit_in_a_batch_on_a_path_and_with_a_target():
    (R, y), zeros = returns(0), np.zeros(12)
    best = [least_tracking_error(R, y, s, 1e4) for s in (2, 3, 4)]
    in_trace = jax.jit(lambda penalty: nhtp.solve(tracking, zeros, 4, args=(R, y, penalty)).fun)(1e4)
    batch = nhtp.solve_batch(lambda w, penalty: tracking(w, R, y, penalty), zeros, 4, np.array([1.0, 1e4]))
    np.testing.assert_allclose([in_trace, *batch.fun], best[-1], rtol=1e-3)
    np.testing.assert_allclose(nhtp.path(tracking, zeros, [2, 3, 4], args=(R, y, 1e4)).fun, best, rtol=1e-3)
    assert nhtp.solve(tracking, zeros, 10, args=(R, y, 1e4), target=best[-1]).met_target


@pytest.mark.slow
def test_a_stiff_penalty_on_a_logistic_loss_acts_as_an_equality():
    A, z, _ = planted(0, 200, 30, 4)
    y = 1.0 * (z + np.random.default_rng(1).logistic(size=200) > 0)
    exact = nhtp.solve(logistic, np.zeros(30), 5, args=(A, y), equalities=lambda x, *_: x.sum() - 1)
    result = nhtp.solve(lambda x: logistic(x, A, y) + 1e7 * (x.sum() - 1) ** 2, np.zeros(30), 5)
    assert result.converged and float(result.fun) == pytest.approx(float(exact.fun), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_one_heavy_row(method):
    for seed in range(4):
        A, b, _ = planted(seed, 40, 12, 4)
        weights = np.r_[1e4, np.ones(39)]
        A, b = (weights[:, None] * A).astype(np.float32), (weights * (b + np.cos(np.arange(40)) / 3)).astype(np.float32)
        result = nhtp.solve(squares, np.zeros(12), 4, args=(A, b), options=Options(method=method))
        assert misfit(result, A, b) == pytest.approx(best_subset(A.astype(float), b.astype(float), 4), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("m", "n", "bounds"), [(200, 2049, None), (100, 200, (-1e7, 1e7))])
def test_uncentred_columns_beside_an_intercept(m, n, bounds):
    for seed in range(3):
        A, _, x = planted(seed, m, n, 8)
        A = A @ np.linalg.cholesky(0.9 ** abs(np.arange(n)[:, None] - np.arange(n))).T
        b, found = A @ x + 0.5 * np.random.default_rng(seed).standard_normal(m), []
        for offset in (0, 1e4):
            B = np.c_[np.ones(m), A[:, 1:] + offset]
            found += [
                misfit(nhtp.solve(squares, np.zeros(n), 8, args=(B, b), free=np.arange(n) == 0, bounds=bounds), B, b)
            ]
        assert found[1] <= 1.02 * found[0]


@pytest.mark.parametrize("n", [40, *slow(400)])
def test_the_true_one_of_two_near_copies(n):
    for seed in range(8):
        A, _, x = planted(seed, 60, n // 2, 5)
        rng = np.random.default_rng(seed + 100)
        A = (A.repeat(2, axis=1) + 3e-4 * rng.standard_normal((60, n))).astype(np.float32)
        x = (x[:, None] * np.eye(2)[rng.integers(0, 2, n // 2)]).ravel()
        assert np.array_equal(nhtp.solve(squares, np.zeros(n), 5, args=(A, A @ x)).support, x != 0)


@pytest.mark.parametrize("keywords", [{"bounds": (0, None)}, *slow({"groups": np.arange(80) // 2})])
def test_data_whose_squared_gradient_leaves_the_range_of_float32(keywords):
    for size in (1e-11, 1e11):
        A = size * planted(0, 40, 80)[0]
        assert nhtp.solve(squares, np.zeros(80), 1, args=(A, 2 * A[:, 7]), **keywords).x[7] == pytest.approx(
            2, rel=1e-5
        )


@pytest.mark.parametrize("method", METHODS[:2])
def test_parallel_free_columns_get_the_least_norm(method, dtype):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, b = rng.standard_normal((12, 8)), rng.standard_normal(12)
        A[:, 1] = rng.uniform(0.5, 2) * A[:, 0]
        result = nhtp.solve(squares, np.zeros(8), 1, args=(A, b), free=np.arange(8) < 3, options=Options(method=method))
        assert result.converged
        np.testing.assert_allclose(result.x[result.support], np.linalg.lstsq(A[:, result.support], b)[0], atol=2e-3)


@pytest.mark.slow
def test_a_path_converges_past_the_exact_fit():
    A, b, _ = planted(0, 64, 256, 8)
    result = nhtp.path(squares, np.zeros(256), [4, 8, 12, 100, 128], args=(A, b + 0.1 * np.cos(np.arange(64))))
    assert result.converged.all() and result.fun[2] > 1e-3 and result.fun[3] < 1e-8
