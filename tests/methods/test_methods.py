"""The choice of a method, and the methods on the same quadratics."""

import ast
import dataclasses
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import best_subset, close, compilations, correlated, logistic, planted, squares

import nhtp_jax as nhtp
from nhtp_jax import Options, Status

pytestmark = pytest.mark.device
A, b = correlated(0, 30, 14)
both = pytest.mark.parametrize("method", ["newton", "pivoting"])
every = pytest.mark.parametrize("method", ["newton", "pivoting", "splitting"])


def solve(method, A, b, s, x0=None, options=None, **keywords):
    x0 = np.zeros(A.shape[1], A.dtype) if x0 is None else x0
    return nhtp.solve(squares, x0, s, args=(A, b), options=Options(method=method, **(options or {})), **keywords)


def test_a_small_quadratic_pivots_unless_asked_not_to():
    plan = lambda options: nhtp.explain(squares, np.zeros(14), 4, args=(A, b), options=options)
    assert plan(None).method == "pivoting" and "Method: pivoting, with swaps" in str(plan(None))
    assert plan(Options(method="newton")).method == "newton" and plan(Options.paper()).method == "paper"
    assert "without swaps" in str(plan(Options(effort=0)))


def test_a_large_quadratic_pivots_only_if_asked_to():
    A, b, x = planted(m=60, n=2100)
    assert nhtp.explain(squares, np.zeros(2100), 5, args=(A, b)).method == "newton"
    close(solve("pivoting", A, b, 5).x, x)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"f": logistic}, "not quadratic"),
        ({"bounds": (0, None)}, "bounds"),
        ({"equalities": lambda x, A, b: x.sum() - 1}, "equalities"),
        ({"groups": np.arange(14) // 2}, "groups"),
        ({"free": True}, "all its entries are free"),
        ({"f": lambda x, A, b: squares(x.astype("float32"), A, b)}, "lower precision"),
    ],
)
def test_pivoting_says_why_it_cannot_take_a_problem(change, words):
    call = {"f": squares, "x0": np.zeros(14), "s": 2, "args": (A, b)} | change
    assert nhtp.explain(**call).method == "newton"
    with pytest.raises(ValueError, match=f'method="pivoting" cannot.*{words}'):
        nhtp.solve(**call, options=Options(method="pivoting"))


def test_wrong_methods():
    for method in ("simplex", "paper", None, 1):
        with pytest.raises(ValueError, match=r"^method must be one of"):
            Options(method=method)
    with pytest.raises(ValueError, match="no meaning in paper mode"):
        dataclasses.replace(Options.paper(), method="newton")


@both
def test_both_reach_the_best_subset_beside_free_entries(method, dtype):
    for seed in range(6):
        A, b = (array.astype(dtype) for array in correlated(seed, 30, 14))
        result = solve(method, A, b, 4, free=np.isin(np.arange(14), [3, 9]))
        assert result.converged and result.support.sum() == 6
        close(result.fun, best_subset(A.astype(float), b.astype(float), 4, free=[3, 9]), dtype)
        close(result.x[result.support], np.linalg.lstsq(A[:, result.support].astype(float), b)[0], dtype)


@pytest.mark.slow
@both
def test_both_keep_to_limits(method):
    labels, counts = np.arange(14) % 3, [1, 0, 3]
    allowed = [T for T in itertools.combinations(range(14), 4) if np.bincount(labels[list(T)]).tolist() == counts]
    for seed in range(4):
        A, b = correlated(seed, 30, 14)
        result = solve(method, A, b, 4, limits=(labels, counts))
        close(result.fun, min(np.linalg.lstsq(A[:, T], b)[1][0] / 2 for T in allowed))


@pytest.mark.slow
@both
def test_both_serve_a_path_a_batch_and_a_derivative(method):
    options, best = Options(method=method), [best_subset(A, b, s) for s in (1, 2, 4)]
    close(nhtp.path(squares, np.zeros(14), [1, 2, 4], args=(A, b), options=options).fun, best)

    def total(B):
        result = nhtp.solve_batch(lambda x, b: squares(x, A, b), np.zeros(14), 4, B, options=options)
        return result.x.sum(), result

    slope, result = jax.grad(total, has_aux=True)(np.stack([b, -2 * b]))
    close(result.fun, best[-1] * np.array([1, 4]))
    close(slope, [np.linalg.pinv(A[:, support]).sum(axis=0) for support in np.asarray(result.support)])


@pytest.mark.slow
@both
@pytest.mark.parametrize(("noise", "intercept"), [(1e-4, 0), (0.1, 1e4)])
def test_a_target_far_below_the_start_gives_the_true_support_in_float32(method, noise, intercept):
    A, clean, x = planted()
    errors = noise * np.random.default_rng(1).standard_normal(60)
    A, b = np.c_[np.ones(60), A].astype("f4"), (clean + errors + intercept).astype("f4")
    with jax.enable_x64(False):
        result = solve(method, A, b, 12, free=np.arange(121) == 0, target=0.6 * errors @ errors)
    assert result.converged and np.array_equal(result.support[1:], x != 0)


@pytest.mark.slow
@every
def test_no_start_is_made_worse_even_where_its_coefficients_cancel(method):
    A, b = (array.astype("f4") for array in correlated(1, 30, 14))
    A[:, 1], x0 = A[:, 0] + 3e-4 * b, np.zeros(14, "f4")
    x0[:2] = np.linalg.lstsq(A[:, :2].astype(float), b)[0]
    with jax.enable_x64(False):
        result = solve(method, A, b, 2, x0)
    assert squares(np.asarray(result.x, float), A, b) < 1e-3 * b @ b and result.fun < 1e-3 * b @ b


@pytest.mark.slow
@every
@pytest.mark.parametrize("max_iter", [0, 1, 2, 30, 200])
def test_max_iter_and_the_history(method, max_iter):
    A, b = correlated(0, 40, 200)
    x0 = np.r_[np.ones(3), np.zeros(197)]
    result = solve(method, A, b, 10, x0, options={"max_iter": max_iter, "history": True})
    assert result.iterations <= max_iter and (max_iter or np.array_equal(result.x, x0))
    np.testing.assert_array_equal(np.isfinite(result.history.fun), np.arange(max_iter) < result.iterations)
    close(result.fun, squares(result.x, A, b))
    assert max_iter < 30 or (result.converged and np.nanmin(result.history.fun) == pytest.approx(result.fun))


@pytest.mark.slow
@pytest.mark.parametrize("s", [1, 2, 3])
def test_pivoting_never_calls_an_unbounded_support_converged(s):
    Q, c = np.array([[1.0, 2, 0], [2, 1, 0], [0, 0, 0]]), np.array([1.0, -1, 1])
    result = nhtp.solve(lambda x: x @ Q @ x / 2 - c @ x, np.zeros(3), s, options=Options(method="pivoting"))
    assert result.status in (Status.STALLED, Status.MAX_ITER) and np.isfinite(result.x).all()


@pytest.mark.slow
def test_quadratics_of_one_size_share_the_programs_of_pivoting():
    A, b = correlated(0, 40, 33)
    first = solve("pivoting", A, b, 6)
    Q, c = A.T @ A, b @ A
    with compilations() as seen:
        second = nhtp.solve(lambda x: x @ Q @ x / 2 - jnp.sum(c * x), np.zeros(33), 6)
    close(second.x, first.x)
    assert {name for name in seen if "nhtp" in name} == {
        "jit(nhtp_derive)",
        "jit(nhtp_apply_Confirm)",
        "jit(nhtp_apply_RefuseSaddle)",
        "jit(nhtp_present)",
    }


def test_nothing_below_the_api_imports_it():
    package = Path(nhtp.__file__).parent
    below = [package / "_implicit.py", *(f for f in package.glob("_*/**/*.py") if "_api" not in f.parts)]
    imports = [node for file in below for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    assert len(below) > 50 and not [
        n.module for n in imports if isinstance(n, ast.ImportFrom) and "_api" in (n.module or "")
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 33, 80, 159, 264, 346])
def test_columns_that_only_help_together_are_found(seed, cpu_plan):
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((60, 3))
    A = factors @ rng.standard_normal((3, 16)) + 0.2 * rng.standard_normal((60, 16))
    b = factors @ rng.standard_normal(3) + 0.2 * rng.standard_normal(60)
    A, b = A - A.mean(axis=0), b - b.mean()
    for s in (2, 3):
        close(nhtp.solve(squares, np.zeros(16), s, args=(A, b)).fun, best_subset(A, b, s))
