"""`target`: the smallest support that is good enough."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import best_subset, close, correlated, planted, squares

import nhtp_jax as nhtp
from nhtp_jax import Options

A, clean, truth = planted()
b = clean + 0.1 * np.random.default_rng(1).standard_normal(60)


@pytest.mark.slow
def test_the_size_is_the_least_that_brute_force_allows():
    for seed in range(4):
        A, b = correlated(seed, 30, 12)
        least = [0.5 * b @ b] + [best_subset(A, b, size) for size in range(1, 7)]
        for size, value in enumerate(least):
            result = nhtp.solve(squares, np.zeros(12), 6, args=(A, b), target=value * (1 + 1e-9))
            assert result.converged and result.support.sum() == size
        close(nhtp.solve(squares, np.zeros(12), 6, args=(A, b), target=0).fun, least[-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "f", [squares, lambda x, A, b: jnp.sum(jnp.sqrt(1 + (A @ x - b) ** 2) - 1)], ids=["squares", "robust"]
)
def test_the_noise_level_finds_the_support_from_any_start(dtype, f):
    for start in (np.zeros(120, dtype), np.ones(120, dtype)):
        result = nhtp.solve(
            f, start, 16, args=(A.astype(dtype), b.astype(dtype)), target=0.4, options=Options(effort=0)
        )
        assert result.converged and result.fun <= 0.4 and np.array_equal(result.support, truth != 0)


@pytest.mark.slow
def test_a_large_support_that_is_taken_at_once_is_cut_back():
    A, clean, truth = planted(m=1500, n=6000, s=20)
    b = clean + 0.1 * np.random.default_rng(1).standard_normal(1500)
    result = nhtp.solve(squares, np.zeros(6000), 200, args=(A, b), target=9.0, options=Options(effort=0))
    assert np.array_equal(result.support, truth != 0) and result.iterations < 40


def test_fun_rises_with_the_units_that_a_start_can_spare():
    c = np.array([3.0, -5.0, 1.0])
    result = nhtp.solve(lambda x: jnp.sum((x - c) ** 2), c, 3, target=2)
    close(np.r_[result.x, result.fun], [3, -5, 0, 1])


@pytest.mark.slow
def test_one_for_each_item_under_grad():
    c, targets = np.array([3.0, -5, 1, 0.1]), np.array([99, 10.5, 1.5, 0.5, 0.0])

    def total(c, targets):
        result = nhtp.solve_batch(
            lambda x, c: jnp.sum((x - c) ** 2), np.zeros(4), 3, jnp.tile(c, (5, 1)), target=targets
        )
        return result.x.sum(), result.support.sum(axis=1)

    (by_c, by_target), sizes = jax.jit(jax.grad(total, (0, 1), has_aux=True))(c, targets)
    assert sizes.tolist() == [0, 1, 2, 3, 3] and not by_target.any()
    close(by_c, [3, 4, 2, 0])


@pytest.mark.parametrize("target", ["low", np.nan, [1.0, 2.0], 1j])
def test_wrong_targets(target):
    with pytest.raises((TypeError, ValueError), match=r"^target"):
        nhtp.solve(jnp.sum, np.zeros(3), 1, target=target)
    with pytest.raises((TypeError, ValueError), match=r"^target"):
        nhtp.solve_batch(jnp.dot, np.zeros(3), 1, np.ones((4, 3)), target=target)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pivoting", "newton"])
def test_a_large_intercept_hides_no_target(method):
    with jax.enable_x64(False):
        for seed in range(3):
            rng = np.random.default_rng(seed)
            A = np.c_[np.ones(20000), rng.standard_normal((20000, 19))].astype(np.float32)
            b = (A[:, :4] @ [1e5, 1, -1, 0.5] + rng.standard_normal(20000)).astype(np.float32)
            keywords = {"free": np.arange(20) == 0, "target": 0.55 * 20000, "options": nhtp.Options(method=method)}
            result = nhtp.solve(squares, np.zeros(20, np.float32), 8, args=(A, b), **keywords)
            assert np.flatnonzero(result.x).tolist() == [0, 1, 2, 3] and result.fun <= keywords["target"]


def test_the_result_says_whether_the_target_was_met():
    f, c = lambda x, c: ((x - c) ** 2).sum(), np.array([[3.0, -5.0, 1.0], [0.0, 2.0, 0.0]])
    missed, met = (nhtp.solve(f, np.zeros(3), 1, args=(row,), target=1e-3) for row in c)
    assert missed.converged and not missed.met_target and "target was missed: fun is 10" in missed.message
    assert met.met_target and "target" not in met.message
    batch = nhtp.solve_batch(f, np.zeros(3), 1, c, target=1e-3)
    assert batch.met_target.tolist() == [False, True] and "target was missed in 1 of them" in batch.message
    assert nhtp.solve(f, np.zeros(3), 1, args=(c[0],)).met_target is None
