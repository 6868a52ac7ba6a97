"""Problems and independent answers that the tests share."""

import itertools
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear


def squares(x, A, b):
    return 0.5 * jnp.sum((A @ x - b) ** 2)


def logistic(x, A, y, ridge=1e-2):
    z = A @ x
    return jnp.mean(jnp.logaddexp(z, 0) - y * z) + ridge * jnp.sum(x**2)


def hidden(x):
    """The identity, which keeps a product off the fast path."""
    return jax.lax.optimization_barrier(x)


def planted(seed=0, m=60, n=120, s=5, dtype=np.float64):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((m, n)), np.zeros(n)
    x[rng.permutation(n)[:s]] = rng.uniform(1, 2, s) * rng.choice([-1, 1], s)
    return A.astype(dtype), (A @ x).astype(dtype), x.astype(dtype)


def correlated(seed, m, n):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) + 1.5 * rng.standard_normal((m, 3)) @ rng.standard_normal((3, n))
    return A, A @ rng.standard_normal(n) / 3 + rng.standard_normal(m)


def close(actual, expected, dtype=np.float64):
    tolerance = 1e-8 if dtype is np.float64 else 2e-4
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def best_subset(A, b, s, *, free=(), labels=None, lower=None, upper=None):
    """The least `squares` over all supports, by brute force."""
    labels = np.arange(A.shape[1]) if labels is None else np.asarray(labels)
    is_free = np.isin(np.arange(A.shape[1]), free)
    values = []
    for chosen in itertools.combinations(np.unique(labels[~is_free]), s):
        kept = is_free | np.isin(labels, chosen)
        if lower is None:
            z = np.linalg.lstsq(A[:, kept], b)[0]
        else:
            z = lsq_linear(A[:, kept], b, (lower[kept], upper[kept]), method="bvls").x
        values.append(0.5 * np.sum(np.abs(A[:, kept] @ z - b) ** 2))
    return min(values)


@contextmanager
def compilations():
    """A list that gains the name of each program compiled."""
    seen = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def lowered(program, shapes, *platforms):
    """The text of a program of float32 arrays, for each platform."""
    with jax.enable_x64(False):
        traced = jax.jit(program).trace(*(jax.ShapeDtypeStruct(shape, "float32") for shape in shapes))
        return [traced.lower(lowering_platforms=(platform,)).as_text() for platform in platforms]
