"""Each rule of capture and restriction, on the input that a careless version of it gets wrong."""

import ast
import itertools
import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import close
from jax import lax
from jax.experimental.ode import odeint
from jax.experimental.sparse import BCOO

import nhtp_jax as nhtp
from bench.audit.internals import prepared, restriction
from nhtp_jax._objective.jaxpr.capture import capture
from nhtp_jax._objective.jaxpr.program import run

ROOT = Path(__file__).parents[2]
rng = np.random.default_rng(0)


def seen_by_the_solver(f, x):
    view = restriction(f, x, np.flatnonzero(x))
    return jax.jit(view.evaluate)(x.ravel())


@pytest.mark.parametrize("axes", [(-1, -2, 1), (2, 3, 1), (3, 1, 2)])
def test_a_sum_over_axes_in_any_order(axes, dtype):
    T, X = rng.standard_normal((6, 2, 3, 2)).astype(dtype), np.zeros((2, 3, 2), dtype)
    X[0, 2, 1], X[1, 0, 0] = 1, -2
    f = lambda X: jnp.sum(jnp.sum(T * X, axis=axes) ** 2)
    A = T.reshape(6, -1)
    value, gradient, _ = seen_by_the_solver(f, X)
    close(value, np.sum((A @ X.ravel()) ** 2), dtype)
    close(gradient, 2 * A.T @ A @ X.ravel(), dtype)
    assert prepared(f, X, 2)[0].products


@pytest.mark.parametrize(
    "transpose", [lambda X: lax.broadcast_in_dim(X, (1, 3, 3), (2, 1)), lambda X: lax.reshape(X, (9,), (1, 0))]
)
def test_a_transposition_inside_another_operation(transpose):
    A, X = rng.standard_normal((4, 9)), np.diag([1.0, 2.0], 1)
    value, gradient, _ = seen_by_the_solver(lambda X: jnp.sum((A @ transpose(X).ravel()) ** 2), X)
    close(value, np.sum((A @ X.T.ravel()) ** 2))
    close(gradient.reshape(3, 3).T.ravel(), 2 * A.T @ A @ X.T.ravel())


@pytest.mark.parametrize("turn", [1, 1j], ids=["real", "complex"])
@pytest.mark.parametrize("scaled", [lambda root, sigma: root / sigma, lambda root, sigma: (1 / sigma) * root])
def test_a_scaled_modulus_at_the_ends_of_the_range(scaled, turn):
    A, b, x = rng.standard_normal((5, 3)), rng.standard_normal(5), np.float32([1, 0, -2])
    with jax.enable_x64(False):
        for scale in (1e-18, 1e-21, 1e20):
            data, target = jnp.asarray(turn * scale * A), jnp.asarray(turn * scale * b)
            f = lambda x, data=data, target=target, scale=scale: jnp.sum(scaled(abs(data @ x - target), scale) ** 2)
            value, gradient, hessian = seen_by_the_solver(f, x)
            close(value, np.sum((A @ x - b) ** 2), np.float32)
            close(gradient, 2 * A.T @ (A @ x - b), np.float32)
            close(hessian[::2, ::2], 2 * (A.T @ A)[::2, ::2], np.float32)


@pytest.mark.parametrize(("size", "sigma"), [(1e18, 1e20), (1e-18, 1e-21)])
def test_a_norm_whose_scale_has_no_square(size, sigma):
    with jax.enable_x64(False):
        value, *_ = seen_by_the_solver(lambda x: (jnp.linalg.norm(x) / sigma) ** 2, np.float32([3 * size, 4 * size]))
    assert value == pytest.approx((5 * size / sigma) ** 2, rel=1e-5)


def test_roots_that_are_not_squared_away():
    x = np.array([5.0, -1.0])
    close(seen_by_the_solver(lambda x: jnp.sum(x * lax.div(abs(x.astype(int)), 2) ** 2), x)[0], 20)
    outer = lambda x: lax.dot_general(x, x, (((), ()), ((), ())))
    assert np.isnan(seen_by_the_solver(lambda x: jnp.sum(jnp.sqrt(outer(x)) ** 2), x)[0])


@pytest.mark.parametrize(
    ("term", "is_quadratic"),
    [
        (lambda x: abs(x) / 3, True),
        (lambda x: jnp.where(np.arange(3) > 0, x, 1).at[0].add(x[1])[np.array([2, 0])], True),
        (lambda x: x.astype(int) + x, False),
        (lambda x: jnp.where(x > 0, x, 0), False),
        (lambda x: x[jnp.argmax(x)], False),
        (lambda x: jnp.ones(3).at[jnp.argmax(x)].add(x[0]), False),
        (lambda x: x.at[0].multiply(x[1]), False),
        (lambda x: x.at[0].max(x[1]), False),
        (lambda x: x.at[0].apply(jnp.exp), False),
        (lambda x: 1 / x, False),
        (lambda x: x**-1, False),
        (lambda x: jnp.convolve(x, x), False),
    ],
)
def test_which_squares_are_quadratic(term, is_quadratic):
    assert prepared(lambda x: jnp.sum(term(x) ** 2), np.zeros(3), 1)[0].quadratic == is_quadratic


def test_programs_tell_the_two_zeros_apart_and_take_nan_for_itself():
    def program(fill):
        f = lambda x: jnp.sum(jnp.arctan2(x.at[np.array([5])].get(mode="fill", fill_value=fill), -1.0) * x)
        return prepared(f, np.zeros(2), 1)[0].program

    assert program(0.0) == program(0.0) != program(-0.0)
    assert program(float("nan")) == program(float("nan"))


@pytest.mark.parametrize(
    "values", [np.ones(3, bool), np.int8([100, 100, 3]), np.int64([2**40, 1, -(2**33)]), np.uint32([2**31, 2**31, 1])]
)
def test_sparse_matrices_of_whole_numbers_with_repeats(values, dtype):
    M, x = scipy.sparse.coo_array((values, ([0, 0, 1], [1, 1, 0])), (2, 2)), np.array([0.5, 2.0], dtype)
    expected = M @ x.astype(float)
    close(nhtp.sparse_matrix(M) @ x, expected, dtype)
    assert M.nnz == 3, "the caller's matrix is left as it was"
    if values.itemsize == 1:
        product = nhtp.sparse_matrix(BCOO((jnp.asarray(values), jnp.array([M.row, M.col]).T), shape=(2, 2))) @ x
        close(product, expected, dtype)
        assert product.dtype == dtype


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="JAX itself needs SciPy")
def test_sparse_matrix_imports_no_scipy():
    script = "import sys; sys.modules['scipy'] = None; import nhtp_jax; nhtp_jax.sparse_matrix([1.0])"
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert "TypeError: M must be a SciPy sparse matrix" in run.stderr


def test_a_mutable_array_is_refused_by_name():
    def f(x):
        total = jax.new_ref(jnp.zeros(()))
        total[...] += jnp.sum((x - 1) ** 2)
        return total[...]

    with pytest.raises(TypeError, match="new_ref"):
        nhtp.solve(f, jnp.zeros(2), 1)


@pytest.mark.parametrize("turn", [1.0, 0.6 + 0.8j], ids=["real", "complex"])
def test_a_pullback_with_an_open_loop(turn):
    def halved_thrice(v):
        return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] / 2), (0, v))[1]

    square = jax.custom_vjp(lambda v: halved_thrice(v * v))
    square.defvjp(lambda v: (square(v), v), lambda v, g: (halved_thrice(2 * v * g),))
    objective = lambda square: lambda x: jnp.sum(abs(square(turn * x + 1) - 2 * turn) ** 2)
    x, plain = np.array([0.5, -2.0]), objective(lambda v: v * v / 8)
    _, gradient, hessian = seen_by_the_solver(objective(square), x)
    close(gradient, jax.jit(jax.grad(plain))(x))
    close(hessian, jax.jit(jax.hessian(plain))(x))


@pytest.mark.slow
def test_decay_rates_through_odeint():
    times, rates = np.linspace(0, 1, 4), np.array([0, 0.7, 0])
    observed = np.exp(-times[:, None] * rates)
    f = lambda k: jnp.sum((odeint(lambda y, t, k: -k * y, jnp.ones(3), times, k) - observed) ** 2)
    result = nhtp.solve(f, jnp.zeros(3), 1, options=nhtp.Options(effort=0))
    np.testing.assert_allclose(result.x, rates, atol=1e-6)


def test_products_have_full_precision_where_capture_keeps_a_body_whole():
    A = np.eye(3) + 0.1

    def f(x):
        solved = jax.scipy.sparse.linalg.cg(lambda v: A @ v, x)[0]
        return jnp.sum(lax.platform_dependent(solved, cpu=lambda v: A @ v, default=lambda v: v @ A) ** 2)

    view = restriction(f, np.zeros(3), np.arange(2))
    products = [line for line in jax.jit(view.evaluate).lower(np.ones(3)).as_text().splitlines() if ".dot_gen" in line]
    assert products and all("HIGHEST" in line for line in products)
    close(jax.jit(view.evaluate)(np.array([1.0, 2.0, 0.0]))[0] / 5, 1, np.float32)


def test_the_cox_loss_of_the_notebook_with_tied_times():
    cells = json.loads((ROOT / "notebooks/4_your_own_loss.ipynb").read_text("utf-8"))["cells"]
    source = next(text for cell in cells if "def cox" in (text := "".join(cell["source"])))
    names = {"np": np, "jnp": jnp}
    exec(next(ast.unparse(node) for node in ast.parse(source).body if isinstance(node, ast.FunctionDef)), names)
    X, w, times, observed = rng.standard_normal((4, 2)), np.ones(2), np.array([2, 1, 2, 2]), np.array([1, 1, 0, 1])
    expected = sum(np.log(np.exp(X[times >= times[i]] @ w).sum()) - X[i] @ w for i in np.flatnonzero(observed))
    for rows in map(list, itertools.permutations(range(4))):
        close(names["cox"](X[rows], times[rows], observed[rows])(w), expected)


_D = np.linspace(1, 2, 6)


@pytest.mark.parametrize(
    ("inside", "outside", "restricted"),
    [
        (lambda x: _D * x, lambda y: y - _D[:4], True),
        (lambda x: x * 2.0, lambda y: _D[:4] - y, True),
        (lambda x: x / _D, lambda y: 1.5 + y / 3.0, True),
        (lambda x: x.real * np.exp(1j * _D), lambda y: y * y.real, True),
        (lambda x: lax.complex(2.0 * x.real, 3.0 * x.imag), lambda y: lax.complex(1 - y.real, y.imag), False),
        (lambda x: lax.complex(_D * x.real, x.imag / _D), lambda y: lax.complex(2 / y.real, 2 / y.imag), False),
    ],
)
def test_arithmetic_between_real_and_complex_arrays(inside, outside, restricted):
    real, imaginary = np.random.default_rng(0).standard_normal((2, 5, 6))
    A, x = real[1:] + 1j * imaginary[1:], real[0] + 1j * imaginary[0]
    f = lambda x: jnp.sum(jnp.abs(outside(A @ inside(x)) - 1j) ** 2)
    program, data = capture(lambda leaves, _: (f(*leaves), []), [x], [])
    close(run(program.ops, dict(zip(program.leaves + program.data, [x, *data])))[program.output], f(x))
    assert ("restricted: dense" in str(nhtp.explain(f, x, 2))) == restricted
