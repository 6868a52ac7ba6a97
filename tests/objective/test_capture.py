"""The compile cache: it must hit for new data, and never for a new function."""

import gc
import os
import subprocess
import sys
import weakref
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, compilations, planted, squares

import nhtp_jax as nhtp

QUICK = nhtp.Options(effort=0)


@pytest.mark.slow
def test_new_lambdas_over_new_data_compile_once_and_free_it():
    def call(seed):
        A, b, _ = map(jnp.asarray, planted(seed))
        ridge = 1e-3 * (seed + 1)  # never an exact fit, which would leave the search uncompiled
        helper = jax.jit(lambda x: A @ x)
        result = nhtp.solve(lambda x: jnp.sum((helper(x) - b) ** 2) + ridge * jnp.sum(x**2), np.zeros(120), 5)
        B = np.asarray(A)[:, np.asarray(result.support)]
        close(
            np.asarray(result.x)[np.asarray(result.support)],
            np.linalg.solve(B.T @ B + ridge * np.eye(5), B.T @ np.asarray(b)),
        )
        return weakref.ref(A)

    first = call(0)
    with compilations() as seen:
        later = [call(seed) for seed in range(1, 200)]
    gc.collect()
    assert not seen
    assert first() is None and not any(reference() is not None for reference in later)


def test_f_is_traced_once_for_each_call():
    chex.clear_trace_counter()
    A, b, x = planted()
    close(nhtp.solve(chex.assert_max_traces(squares, n=1), np.zeros(120), 5, args=(A, b)).x, x)


level = 1.0


def reads_a_global(x):
    return jnp.sum((x - level) ** 2)


def test_a_changed_global_is_seen(monkeypatch):
    close(nhtp.solve(reads_a_global, np.zeros(1), 1).x, [1])
    monkeypatch.setitem(globals(), "level", 2.0)
    close(nhtp.solve(reads_a_global, np.zeros(1), 1).x, [2])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_objectives_that_differ_only_in_a_rule(kind):
    def objective(slope):
        value = lambda x: jnp.sum((x - 10) ** 2)
        if kind == "jvp":
            f = jax.custom_jvp(value)
            f.defjvp(lambda xs, ts: (f(*xs), slope(*xs) @ ts[0]))
        else:
            f = jax.custom_vjp(value)
            f.defvjp(lambda x: (f(x), x), lambda x, g: (g * slope(x),))
        return f

    root = np.array([3.0])
    for slope, expected in [
        (lambda x: x - 1.0, 1),
        (lambda x: x - 2.0, 2),
        (lambda x: x - root, 3),
        (lambda x: x / 2.0 - 2, 4),
    ]:
        close(nhtp.solve(objective(slope), np.zeros(1), 1).x, [expected])


def test_overwriting_numpy_data_after_the_call():
    A, b, x = planted(m=300, n=600)
    for sign in (1, -1):
        data, target = sign * A, b.copy()
        result = nhtp.solve(lambda x, data=data, target=target: squares(x, data, target), np.zeros(600), 5)
        data[:], target[:] = 0, 0
        close(result.x, sign * x)


def test_numpy_data_changed_between_calls(dtype):
    c = np.array([1.0, 0.0])
    f = lambda x: jnp.sum((x - c) ** 2)
    close(nhtp.solve(f, jnp.zeros(2), 1).x, [1, 0], dtype)
    c[:] = 0, 2
    close(nhtp.solve(f, jnp.zeros(2), 1).x, [0, 2], dtype)


@jax.custom_vjp
def square(r):
    return r**2


square.defvjp(lambda r: (square(r), r), lambda r, g: (2 * r * g,))


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss",
    [
        lambda x, A, b, k: k * jnp.sum(square(A @ x - b)),
        lambda x, A, b, k: jax.lax.scan(lambda t, row: (t + k * (row[0] @ x - row[1]) ** 2, t), 0.0, (A, b))[0],
        lambda x, A, b, k: jax.lax.cond(x[0] > -9, lambda: k * squares(x, A, b), lambda: jnp.sum(x**4)),
        lambda x, A, b, k: jax.jit(lambda x: k * jax.checkpoint(jax.jit(squares))(x, A, b))(x),
    ],
    ids=["custom_vjp", "scan", "cond", "nested"],
)
def test_control_flow_gives_the_plain_answer_and_shares_a_compilation(loss):
    for seed in (0, 1):
        A, b, x = planted(seed)
        with compilations() as seen:
            result = nhtp.solve(lambda x, A=A, b=b, k=1.5 + seed: loss(x, A, b, k), np.zeros(120), 5, options=QUICK)
        close(result.x, x)
    assert not seen


def cube_root(c, k):
    """The y with `y**3 + k * y = c`. Its solver's own derivative is wrong, so only the implicit one gives a fit."""
    newton = lambda g, y: jax.lax.stop_gradient(jax.lax.fori_loop(0, 40, lambda _, y: y - g(y) / (3 * y**2 + k), y))
    return jax.lax.custom_root(lambda y: y**3 + k * y - c, 0 * c, newton, lambda g, y: y / g(jnp.ones_like(y)))


@pytest.mark.parametrize(
    "root",
    [
        cube_root,
        pytest.param(jax.vmap(cube_root, (0, None)), marks=pytest.mark.slow),
        pytest.param(lambda c, k: jax.lax.map(lambda c: cube_root(c, k), c), marks=pytest.mark.slow),
    ],
    ids=["plain", "vmap", "scan"],
)
def test_a_custom_root_gives_the_right_answer_and_shares_a_compilation(root):
    for k in (1.0, 2.0):
        y = np.array([0.1, -2, 0.5])
        with compilations() as seen:
            result = nhtp.solve(lambda x, k=k, y=y: jnp.sum((root(x, k) - y) ** 2), np.zeros(3), 2, options=QUICK)
        np.testing.assert_allclose(result.x, (y**3 + k * y) * [0, 1, 1], rtol=1e-6)  # f resolves x to about 1e-7
    assert not seen


_UNDER_A_FLAG = """
import jax, jax.numpy as jnp, numpy as np
from jax.ad_checkpoint import checkpoint_name
from bench.audit.internals import prepared, restriction

def objective(A, slope):
    square = jax.custom_vjp(lambda r: r**2)
    square.defvjp(lambda r: (square(r), r), lambda r, g: (slope * r * g,))
    product = jax.checkpoint(lambda x: checkpoint_name(A @ x, "product"))
    shifted = jax.custom_jvp(lambda r: r + A[:, 0])
    shifted.defjvp(lambda rs, ts: (shifted(*rs), ts[0]))
    return lambda x: jnp.sum(square(shifted(product(x)))) + jnp.sum(jax.nn.softplus(x))

A, B = np.random.default_rng(0).standard_normal((2, 4, 3)).astype(np.float32)
x = np.float32([1, 0, -1])
first, second = (prepared(objective(data, slope), x, 2)[0] for data, slope in [(A, 2.0), (B, 3.0)])
assert first.products and first.program == second.program
_, gradient, hessian = jax.jit(restriction(objective(B, 3.0), x, np.array([0, 2])).evaluate)(x)
p = 1 / (1 + np.exp(-x))
np.testing.assert_allclose(gradient, 3 * B.T @ (B @ x + B[:, 0]) + p, rtol=1e-4)
np.testing.assert_allclose(hessian[::2, ::2], (3 * B.T @ B + np.diag(p - p * p))[::2, ::2], rtol=1e-4)
"""


@pytest.mark.parametrize(
    "flags",
    [
        ["jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3"],
        *(
            pytest.param([flag], marks=pytest.mark.slow)
            for flag in ("jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3")
        ),
    ],
    ids="+".join,
)
def test_the_fast_path_and_the_cache_under_jaxs_next_primitives(flags):
    """In a process of its own, since JAX reads some of these flags as it is imported."""
    present = {flag.upper(): "1" for flag in flags if flag in jax.config.values}
    if not present:
        pytest.skip("this JAX has no such flag")
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", _UNDER_A_FLAG], cwd=root, env=os.environ | present, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
