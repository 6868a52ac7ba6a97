"""The default method is never much worse than one that the caller could have named."""

import jax
import numpy as np
import pytest
from helpers import squares

import nhtp_jax as nhtp

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised", "cpu_plan")]


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def signals(m, n, s, count, sizes=lambda normal: normal):
    rng = np.random.default_rng(0)
    X = rng.permuted(np.pad(sizes(rng.standard_normal((count, s))), ((0, 0), (0, n - s))), axis=1)
    return rng.standard_normal((m, n)) / np.sqrt(m), X


def recovered(result, X):
    return np.sum(abs(result.x - X).max(axis=-1) < 0.02)


def test_a_tiny_ridge_does_not_cost_a_batch_its_signals():
    A, X = signals(300, 1000, 128, 8)
    call = lambda B: nhtp.solve_batch(lambda x, b: squares(x, A, b) + 1e-9 * x @ x, np.zeros(1000), 128, B)
    assert recovered(call(X @ A.T), X) == recovered(jax.jit(call)(X @ A.T), X) == 8


@pytest.mark.parametrize("sizes", [np.sign, lambda normal: normal**3], ids=["for splitting", "for pivoting"])
def test_the_gram_form_and_the_sum_of_squares_both_get_the_better_method(sizes):
    A, X = signals(250, 300, 125, 3, sizes)
    for b in X @ A.T + 1e-3 * np.cos(np.arange(250)):
        history = nhtp.Options(history=True)
        plain = nhtp.solve(squares, np.zeros(300), 128, args=(A, b), options=history)
        gram = nhtp.solve(lambda x, Q, c: x @ Q @ x - 2 * c @ x, np.zeros(300), 128, args=(A.T @ A, b @ A))
        assert max(np.sum((A @ result.x - b) ** 2) for result in (plain, gram)) < 250 * 1e-6
        assert np.isfinite(plain.history.fun).sum() == plain.iterations


def test_a_batch_near_the_limit_of_recovery_does_as_well_as_single_solves():
    A, X = signals(64, 256, 30, 60)
    f, B = lambda x, b: squares(x, A, b), X @ A.T
    alone = sum(recovered(nhtp.solve(f, np.zeros(256), 30, args=(b,)), x) for b, x in zip(B, X))
    assert recovered(nhtp.solve_batch(f, np.zeros(256), 30, B), X) >= alone - 4 >= 30
