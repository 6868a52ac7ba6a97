"""Looks for cliffs: a time that jumps from one `s` to the next, or from the oldest JAX to this one."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import lru_cache, partial
from itertools import pairwise
from statistics import geometric_mean
from typing import Any

import jax.numpy as jnp
import numpy as np

import nhtp_jax as nhtp

from ..harness import Config, Row, Table, progress, timed
from ..interpreter import interpreter

_ITEMS = {"squares": 256, "logistic": 16}
_RIDGE = 1e-3  # keeps a minimum where the classes separate
_TURNS, _TURN_SECONDS = 3, 0.1


def _squares(x: Any, b: Any, A: Any) -> Any:
    return jnp.mean((A @ x - b) ** 2)


def _logistic(x: Any, y: Any, A: Any) -> Any:
    z = A @ x
    return jnp.mean(jnp.logaddexp(z, 0) - y * z) + _RIDGE / 2 * x @ x


def _draw(loss: str, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The same data serves every `s`. The true coefficients decay slowly, so that each place is worth filling."""
    rng, dtype = np.random.default_rng(0), jnp.result_type(float)
    A = rng.standard_normal((m, n)) + 0.3 * rng.standard_normal((m, 1))
    sizes = np.tile(1 / np.arange(1, n + 1) ** 0.75, (_ITEMS[loss], 1))
    Z = (rng.permuted(sizes, axis=1) * rng.choice([-1, 1], sizes.shape)) @ A.T
    B = Z + 0.1 * rng.standard_normal(Z.shape) if loss == "squares" else 3 * Z + rng.logistic(size=Z.shape) > 0
    return A.astype(dtype), B.astype(dtype)


def _fit(loss: str, s: int, effort: float, A: np.ndarray, b: np.ndarray) -> Callable[[], Any]:
    from nhtp_jax.estimators import SparseClassifier, SparseRegressor

    model = SparseRegressor(s, effort=effort) if loss == "squares" else SparseClassifier(s, alpha=_RIDGE, effort=effort)
    return partial(model.fit, A, b)


@lru_cache(maxsize=1)
def _call(call: str, loss: str, m: int, n: int, s: int, effort: float) -> Callable[[], Any]:
    A, B = _draw(loss, m, n)
    if call == "estimator":
        return _fit(loss, s, effort, A, B[0])
    f, x0, options = {"squares": _squares, "logistic": _logistic}[loss], jnp.zeros(n), nhtp.Options(effort=effort)
    A, B = jnp.asarray(A), jnp.asarray(B)
    if call == "solve_batch":
        return partial(nhtp.solve_batch, f, x0, s, B, args=(A,), options=options)
    function, size = (nhtp.path, range(1, s + 1)) if call == "path" else (nhtp.solve, s)
    return partial(function, f, x0, size, args=(B[0], A), options=options)


def objective(call: str, loss: str, m: int, n: int, s: int, effort: float) -> float:
    """Compiles the call. Returns its mean objective, or for an estimator its mean loss."""
    found = _call(call, loss, m, n, s, effort)()
    if call != "estimator":
        return float(np.mean(found.fun))
    A, (b, *_) = _draw(loss, m, n)
    z = A @ found.coef_.ravel() + found.intercept_
    return float(np.mean((z - b) ** 2 if loss == "squares" else np.logaddexp(z, 0) - b * z))


def best_time(*case: Any) -> float:
    times = [timed(_call(*case))[1]]
    while sum(times) < _TURN_SECONDS:
        times.append(timed(_call(*case))[1])
    return min(times)


def _measure(pythons: list[Any], *case: Any) -> Row:
    """The interpreters compile together, and are then timed in turns, so that a busy machine slows them alike."""
    values = [result() for result in [start(objective, *case) for start in pythons]]
    times = np.min([[start(best_time, *case)() for start in pythons] for _ in range(_TURNS)], axis=0)
    row = {"objective": values[0], "ms": 1e3 * times[0], "over half the s": None}
    if len(pythons) == 1:
        return row
    return row | {"over the oldest JAX": times[0] / times[1], "objective over the oldest's": values[0] / values[1]}


def _worst(rows: list[Row]) -> Row:
    worst = {key: rows[0][key] for key in ("call", "loss")}
    worst["doubling s, at most"] = max(row["over half the s"] or 0 for row in rows)
    if ratios := [row["over the oldest JAX"] for row in rows if "over the oldest JAX" in row]:
        worst |= {"over the oldest JAX, at most": max(ratios), "geometric mean": geometric_mean(ratios)}
    return worst


def doubling(
    config: Config,
    call: str,
    loss: str,
    effort: float = 0,
    *,
    shapes: tuple[tuple[int, int], ...] = ((256, 1024), (4000, 300), (1000, 4000)),
    sizes: tuple[int, ...] = (4, 8, 16, 32, 64, 128),
) -> Iterator[Table]:
    rows = []
    for m, n in progress(shapes, "shapes"):
        with ExitStack() as stack:
            pythons = [stack.enter_context(interpreter(p, config)) for p in (sys.executable, config.oldest) if p]
            found = [_measure(pythons, call, loss, m, n, s, effort) for s in sizes]
        for before, row in pairwise(found):
            row["over half the s"] = row["ms"] / before["ms"]
        labels = {"call": f"`{call}`" if call != "estimator" else call, "loss": loss, "shape": f"{m} x {n}"}
        rows += [labels | {"effort": effort, "s": s} | row for s, row in zip(sizes, found)]
    yield Table("sweep", "Warm time as s doubles", rows)
    yield Table("cliffs", "The worst rows", [_worst(rows)])
