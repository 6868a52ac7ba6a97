"""The quality of the support, against exact answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import best_subset, correlated, hidden, logistic, squares
from scipy.optimize import minimize
from scipy.special import expit

import nhtp_jax as nhtp
from nhtp_jax import Options, problems

pytestmark = pytest.mark.device


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "s", "f"), [(14, 5, squares), (40, 3, squares), (14, 5, lambda x, A, b: squares(hidden(x), A, b))]
)
def test_correlated_regressions_reach_the_brute_force_optimum(n, s, f):
    for seed in range(6):
        A, b = correlated(seed, 30, n)
        result = nhtp.solve(f, np.zeros(n), s, args=(A, b))
        assert result.converged and result.fun <= best_subset(A, b, s) * (1 + 1e-9)


@pytest.mark.slow
def test_logistic_regressions_reach_the_brute_force_optimum():
    def fitted(B, y):
        def f(z):
            return np.mean(np.logaddexp(B @ z, 0) - y * (B @ z)) + 0.01 * z @ z, (expit(B @ z) - y) @ B / len(
                y
            ) + 0.02 * z

        return minimize(f, np.zeros(3), jac=True).fun

    for seed in range(4):
        A, b = correlated(seed, 40, 10)
        y = (b > 0).astype(float)
        best = min(fitted(A[:, list(T)], y) for T in itertools.combinations(range(10), 3))
        assert nhtp.solve(logistic, np.zeros(10), 3, args=(A, y)).fun <= best + 1e-9


@pytest.mark.slow
def test_hard_recovery():
    recovered = []
    for seed in range(30):
        p = problems.gaussian(jax.random.key(seed), 64, 256, 26)
        recovered.append(nhtp.solve(p.f, p.x0, 26, args=p.args).fun < 1e-20)
    assert np.mean(recovered) >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("f", [squares, lambda x, A, b: logistic(x, A, b > 0, 1e-3)], ids=["squares", "logistic"])
def test_more_effort_never_hurts(f):
    values = []
    for seed in range(4):
        A, b = correlated(seed, 40, 200)
        values.append(
            [nhtp.solve(f, np.zeros(200), 10, args=(A, b), options=Options(effort=e)).fun for e in (0, 0.05, 1)]
        )
    assert (np.diff(values, axis=1) <= 1e-12).all() and (np.diff(values, axis=1) < -1e-4).any()


@pytest.mark.slow
def test_step_signal_matches_dynamic_programming():
    n, s = 120, 10
    for seed in range(4):
        rng = np.random.default_rng(seed)
        jumps = np.zeros(n)
        jumps[rng.permutation(n)[:s]] = rng.uniform(2, 10, s) * rng.choice([-1, 1], s)
        y = np.cumsum(jumps) + 0.5 * rng.standard_normal(n)
        segment = np.array(
            [[np.var(y[i:j]) * (j - i) if j > i else np.inf for j in range(n + 1)] for i in range(n + 1)]
        )
        best = np.r_[0, np.cumsum(y**2)]
        for _ in range(s):
            best = np.minimum(best, (best[:, None] + segment).min(axis=0))
        result = nhtp.solve(lambda x, y: jnp.sum((jnp.cumsum(x) - y) ** 2), np.zeros(n), s, args=(y,))
        np.testing.assert_allclose(result.fun, best[-1], rtol=1e-9)


@pytest.mark.slow
def test_a_search_cut_short_still_finishes():
    A, b = correlated(0, 40, 200)
    result = nhtp.solve(logistic, np.zeros(200), 5, args=(A, b > 0), options=Options(max_iter=60))
    assert result.converged and result.iterations <= 60
    assert np.abs(jax.grad(logistic)(result.x, A, b > 0)[result.support]).max() < 1e-10


def test_tall_data_still_gets_swaps():
    A, b = correlated(3, 200_000, 12)
    Q, R = np.linalg.qr(A)
    best = best_subset(R, b @ Q, 4) + 0.5 * (b @ b - np.sum((b @ Q) ** 2))
    np.testing.assert_allclose(nhtp.solve(squares, np.zeros(12), 4, args=(A, b)).fun, best, rtol=1e-9)
