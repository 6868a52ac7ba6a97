"""What a user waits for at first: 64 x 256 in float32, in a fresh process. Version 0.1.0 runs these too."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nhtp_jax as nhtp

from ..data import logistic, squares
from ..harness import Config, Row, Table, isolated, over_seeds, timed


def _prepared(name: str, seed: int) -> tuple[str, Callable[[], Any]]:
    """A description, and a call that returns objectives."""
    rng, x0 = np.random.default_rng(seed), np.zeros(256, np.float32)
    A = rng.standard_normal((64, 256))
    exact, signal = 3 * A[:, 7] - 2 * A[:, 100], A[:, 8:16] @ rng.standard_normal(8)
    b, y = signal + 0.5 * rng.standard_normal(64), 1.0 * (signal + rng.logistic(size=64) > 0)
    B = (rng.standard_normal((100, 256)) * (rng.random((100, 256)) < 0.03)) @ A.T + 0.1 * rng.standard_normal((100, 64))
    fit = lambda s, **options: nhtp.solve(squares, x0, s, args=(A, b), options=nhtp.Options(**options)).fun

    def grouped() -> Any:
        def f(p: dict[str, jax.Array]) -> jax.Array:
            z = A @ p["w"] + p["b"]
            return jnp.mean(jax.nn.softplus(z) - y * z) + 1e-3 * jnp.sum(p["w"] ** 2)

        structure = {"free": {"w": False, "b": True}, "groups": {"w": np.arange(256) // 4, "b": None}}
        return nhtp.solve(f, {"w": x0, "b": np.zeros((), np.float32)}, 2, **structure).fun

    def outcome(b: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = nhtp.solve(squares, x0, 8, args=(A, b))
        return jnp.sum(result.x**2), result.fun

    def other_quadratic() -> Any:
        weights = np.linspace(1, 2, 64)
        return nhtp.solve(lambda x: weights @ (A @ x - b) ** 2 + 0.1 * x @ x, x0, 8).fun

    if name in ("options", "another"):
        fit(8).block_until_ready()
    return {
        "readme": ("The README's example", lambda: nhtp.solve(lambda x: jnp.sum((A @ x - exact) ** 2), x0, 2).fun),
        "squares": ("Noisy least squares", lambda: fit(8)),
        "options": ("Then a new `effort`, `tol` and `max_iter`", lambda: fit(8, effort=0.5, tol=1e-4, max_iter=900)),
        "another": ("Then a weighted ridge regression of that size", other_quadratic),
        "loop": ("Noisy least squares, s = 1 to 20 in turn", lambda: [fit(s) for s in range(1, 21)]),
        "logistic": ("Noisy logistic", lambda: nhtp.solve(logistic, x0, 5, args=(A, y)).fun),
        "groups": ("The same with an intercept and groups", grouped),
        "grad": ("`grad` of a solve", lambda: jax.block_until_ready(jax.grad(outcome, has_aux=True)(b))[1]),
        "batch": ("A batch of 100", lambda: nhtp.solve_batch(lambda x, b: squares(x, A, b), x0, 8, B).fun),
    }[name]


def _twice(config: Config, name: str, seed: int) -> Row:
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()  # starting the back end belongs to the imports
    description, call = _prepared(name, seed)
    (objectives, first), (_, second) = timed(call), timed(call)
    figures = {"first, seconds": first, "second, seconds": second, "objective": float(np.mean(np.asarray(objectives)))}
    return {"call": description} | figures


def of(config: Config, name: str = "readme", *, seeds: int = 1) -> Table:
    rows = [isolated(replace(config, dtype="float32"), _twice, name, seed) for seed in range(seeds)]
    return Table("first_calls", "First calls, 64 x 256, float32", [over_seeds(rows)])
