"""Stationary points that are no minima: concave entries, saddles, and quadratics that fall without end."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, logistic, planted, squares

import nhtp_jax as nhtp
from bench.audit.internals import prepared
from nhtp_jax import Options, Status
from nhtp_jax._objective.objective import Objective
from nhtp_jax._objective.terms import is_surely_convex

both = pytest.mark.parametrize("method", ["newton", "pivoting"])


def quadratic(x, Q, c):
    return x @ Q @ x / 2 + c @ x


def graph(seed, clique, size=12, density=0.15):
    rng = np.random.default_rng(seed)
    edges = np.triu(rng.random((size, size)) < density, 1)
    for pair in itertools.combinations(np.sort(rng.permutation(size)[:clique]), 2):
        edges[pair] = True
    return 1.0 * (edges | edges.T)


@pytest.mark.slow
@pytest.mark.parametrize("effort", [0, 1])
def test_concave_entries_fill_the_room(dtype, effort):
    f, options = lambda x, d, c: -d @ x**2 + c @ x, Options(effort=effort)
    d, zeros = np.arange(1, 11, dtype=dtype), np.zeros(10, dtype)
    result = nhtp.solve(f, zeros, 3, args=(d, zeros), bounds=(-1.0, 1.0), options=options)
    assert result.converged and result.fun == -27
    # Zero is now a strict local minimum, and only the far bound is lower.
    result = nhtp.solve(f, zeros, 3, args=(d, zeros + 0.5), bounds=(0.0, 1.0), options=options)
    assert result.converged and result.fun == -25.5


@pytest.mark.slow
def test_a_saddle_with_no_concave_entry(dtype):
    zeros = np.zeros(12, dtype)
    for seed, s in itertools.product(range(8), (3, 4)):
        result = nhtp.solve(quadratic, zeros, s, args=(-graph(seed, s).astype(dtype), zeros), bounds=(0.0, 1.0))
        assert result.converged and result.fun == -s * (s - 1) / 2


@pytest.mark.slow
def test_a_saddle_that_the_bounds_close_is_a_minimum(dtype):
    zeros = np.zeros(12, dtype)
    result = nhtp.solve(quadratic, zeros, 3, args=(graph(0, 3).astype(dtype), zeros), bounds=(0.0, 1.0))
    assert result.converged and result.fun == 0


@pytest.mark.slow
@both
def test_a_concave_pair_shows_in_any_units_of_an_entry_without_curvature(method):
    Q, c = np.eye(8), np.r_[-1.0, -1, -1, np.zeros(5)]
    Q[7, 7] = 0
    for unit in (1e-6, 1.0, 1e6):
        Q[6, 7] = Q[7, 6] = unit
        assert not nhtp.solve(quadratic, np.zeros(8), 3, args=(Q, c), options=Options(method=method)).converged


def test_wells_of_a_function_that_is_not_quadratic():
    depths = np.arange(1.0, 11)
    result = nhtp.solve(lambda x: depths @ ((x**2 - 1) ** 2 - 1), np.zeros(10), 3, options=Options(effort=0))
    assert result.converged
    close(result.fun, -27)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["batch", "vmap", "jit"])
def test_saddles_are_left_in_a_batch(route):
    Qs, zeros = np.stack([-graph(0, 3), graph(0, 3), -graph(1, 3), np.eye(12)]), np.zeros(12)
    f, keywords = lambda x, Q: quadratic(x, Q, zeros), {"bounds": (0.0, 1.0)}
    batch = lambda Qs: nhtp.solve_batch(f, zeros, 3, Qs, **keywords)
    one = lambda Q: nhtp.solve(f, zeros, 3, args=(Q,), **keywords)
    result = {"batch": batch, "vmap": jax.vmap(one), "jit": jax.jit(batch)}[route](Qs)
    assert result.converged.all() and result.fun.tolist() == [-3, 0, -3, 0]


@pytest.mark.slow
def test_saddles_are_left_with_other_constraints():
    d, zeros = np.arange(1.0, 11), np.zeros(10)
    f, box = lambda x: -d @ x**2, {"bounds": (-1.0, 1.0)}
    assert nhtp.path(f, zeros, range(5), **box).fun.tolist() == [0, -10, -19, -27, -34]
    assert nhtp.solve(f, zeros, 3, limits=(np.arange(10) // 5, [2, 1]), **box).fun == -19
    assert nhtp.solve(f, zeros, 2, groups=np.arange(10) // 2, **box).fun == -34
    balanced = nhtp.solve(f, zeros, 4, equalities=lambda x: x.sum(), **box)
    assert balanced.converged and np.sort(balanced.x[balanced.support]) == pytest.approx([-1, -1, 1, 1])


def test_a_saddle_without_iterations_is_not_converged():
    zeros = np.zeros(12)
    result = nhtp.solve(quadratic, zeros, 3, args=(-graph(0, 3), zeros), bounds=(0.0, 1.0), options=Options(max_iter=0))
    assert result.status == Status.MAX_ITER and not result.x.any()


@pytest.mark.slow
@both
def test_a_singular_quadratic_with_a_slope_has_no_minimum(dtype, method):
    zeros, options = np.zeros(2, dtype), Options(method=method)
    for unit, slope in itertools.product((1e-4, 1, 0.7, 1e4), (2, 1.1, -3)):
        f = lambda x, unit=unit, slope=slope: (unit * x[0] + x[1]) ** 2 / 2 + unit * x[0] + slope * x[1]
        assert not nhtp.solve(f, zeros, 2, options=options).converged
    result = nhtp.solve(lambda x: f(x, 1.0, 1.0), zeros, 2, options=options)
    assert result.converged
    close(result.fun, -0.5, dtype)


@pytest.mark.slow
@both
def test_an_indefinite_quadratic_converges_only_if_no_allowed_support_shows_it(dtype, method):
    for seed, s in itertools.product(range(6), (1, 2, 3, 12)):
        rng = np.random.default_rng(seed)
        Q, c = np.eye(12) - 0.6 * graph(seed, 3, density=0), (seed % 2) * rng.standard_normal(12)
        units = np.exp(3 * rng.standard_normal(12))
        args = (units * Q * units[:, None]).astype(dtype), (units * c).astype(dtype)
        result = nhtp.solve(quadratic, np.zeros(12, dtype), s, args=args, options=Options(method=method))
        assert result.converged == (s < 3)


A, b, _ = planted(m=8, n=6, s=2)
WEIGHTS = np.arange(8.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "is_proved"),
    [
        (lambda x: squares(x, A, b) + 0.1 * x @ x - b[:6] @ x, True),
        (lambda x: WEIGHTS @ (A[:, 1:] @ x[1:] + x[0] - b) ** 2, True),
        (lambda x: jnp.linalg.norm(A @ x - b) ** 2, True),
        (lambda x: (lambda r: (WEIGHTS * r) @ r)(A @ x - b), True),
        (lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x) - 1j) ** 2), True),
        (lambda x: (lambda r: jnp.vdot(r, r).real)(jnp.fft.fft(x) - 1j), True),
        (lambda x: logistic(x, A, b > 0), True),
        (lambda x: (WEIGHTS - 1) @ (A @ x - b) ** 2, False),
        (lambda x: squares(x, A, b) - 1e-9 * x @ x, False),
        (lambda x: jnp.sum(jnp.fft.fft(x) ** 2).real, False),
        (lambda x: x[0] * x[1], False),
        (lambda x: x @ x[::-1], False),
        (lambda x: jnp.sum(jnp.outer(x, x)) * -1, False),
        (lambda x: jnp.sum((A @ x) ** 2 * (A @ x[::-1]) ** 2), False),
        (lambda x: jnp.sum(jnp.log1p((A @ x - 10) ** 2)), False),
    ],
)
def test_the_proof_of_convexity(f, is_proved):
    x = jnp.linspace(0, 1, 6)
    structure, data = prepared(f, x, 6)
    objective = Objective(structure, structure.prepare(data))
    assert is_surely_convex(objective, x, objective.full_products(x)) == is_proved
    assert not is_proved or np.linalg.eigvalsh(jax.hessian(f)(x))[0] > -1e-12
