"""One large solve: its time in passes, its memory, and where the time goes."""

import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import nhtp_jax as nhtp
from nhtp_jax import problems

from ..data import squares, with_noise
from ..harness import (
    Config,
    Row,
    Table,
    added_memory,
    in_turns,
    isolated,
    made_on_host,
    over_seeds,
    pass_time,
    relative_error,
    steady,
    timed,
)

_KINDS = {
    "dct": ("Partial DCT", problems.partial_dct, 4),
    "gaussian": ("Gaussian", problems.gaussian, 4),
    "noisy": ("Gaussian with 5% noise", problems.gaussian, 4),
    "logistic": ("Correlated logistic", problems.correlated_logistic, 5),
}


def _draw(kind: str, seed: int, n: int, s: int) -> problems.Problem:
    _, draw, columns_per_row = _KINDS[kind]
    p = draw(jax.random.key(seed), n // columns_per_row, n, s)
    return replace(p, b=with_noise(p.b, 0.05, seed)) if kind == "noisy" else p


def _solve(kind: str, seed: int, n: int, s: int, effort: float) -> Row:
    p = _draw(kind, seed, n, s)
    call = partial(nhtp.solve, p.f, p.x0, s, args=p.args, options=nhtp.Options(effort=effort))
    if not seed:
        jax.block_until_ready(call())
    unit = pass_time(p.A)
    result, seconds = steady(call)
    row = {"problem": "{}, {} x {}".format(_KINDS[kind][0], *p.A.shape), "s": s}
    row |= {"seconds": seconds, "passes": seconds / unit, "objective": float(result.fun)}
    return row | ({} if kind == "logistic" else {"relative error": float(relative_error(result.x, p.x_true))})


def solve(
    config: Config, kind: str = "dct", n: int = 10000, s: int = 100, *, effort: float = 1, seeds: int = 3
) -> Table:
    return Table("speed", "One solve, warm", [over_seeds([_solve(kind, seed, n, s, effort) for seed in range(seeds)])])


def _from_cold(config: Config, n: int, s: int) -> Row:
    p = made_on_host(lambda: _draw("dct", 0, n, s))
    call = partial(nhtp.solve, p.f, p.x0, s, args=p.args)
    (_, first), memory = added_memory(lambda: timed(call))
    row = {"n": n, "s": s, "first, seconds": first, "warm, seconds": steady(call)[1]}
    return row | {"data, GB": p.A.nbytes / 1e9, "GB above the data": memory / 1e9}


def memory(config: Config, n: int = 10000, s: int = 100) -> Table:
    """A partial DCT in a fresh process. The compiler's memory counts."""
    return Table("memory", "A large first call", [isolated(config, _from_cold, n, s)])


def forms(config: Config, *, n: int = 10000, s: int = 100) -> Table:
    """Every way to write the product should take the fast path."""
    p = _draw("dct", 0, n, s)
    A, b = p.args
    W, d, left, right, helper = (
        A.T + 0,
        jnp.linspace(1, 2, n),
        A[:, : n // 2],
        A[:, n // 2 :],
        jax.jit(lambda x: A @ x),
    )
    fit = lambda product: lambda x: 0.5 * jnp.sum((product(x) - b) ** 2)
    ways: dict[str, tuple[Callable[..., Any], Any, tuple[Any, ...]]] = {
        "`A @ x`": (fit(lambda x: A @ x), n, ()),
        "`args`": (squares, n, (A, b)),
        "`x @ W`": (fit(lambda x: x @ W), n, ()),
        "`jnp.dot`": (fit(lambda x: jnp.dot(A, x)), n, ()),
        "`einsum`": (fit(lambda x: jnp.einsum("ij,j", A, x)), n, ()),
        "`vmap` over rows": (fit(lambda x: jax.vmap(lambda row: row @ x)(A)), n, ()),
        "a jitted helper": (fit(helper), n, ()),
        "`A @ x[1:] + x[0]`": (fit(lambda x: A @ x[1:] + x[0]), n + 1, ()),
        "`A @ (d * x)`": (fit(lambda x: A @ (d * x)), n, ()),
        "a matrix `x`": (fit(lambda x: (A @ x)[:, 0]), (n, 1), ()),
        "two matrices": (fit(lambda x: left @ x[: n // 2] + right @ x[n // 2 :]), n, ()),
    }
    calls = [partial(nhtp.solve, f, jnp.zeros(shape), s, args=args) for f, shape, args in ways.values()]
    results, times = in_turns(calls, 9)
    rows = [
        {"form": name, "ms": 1e3 * seconds, "over the first": seconds / times[0], "objective": float(result.fun)}
        for name, result, seconds in zip(ways, results, times)
    ]
    return Table("forms", "Ways to write the product", rows)


def profile(config: Config, n: int = 10000, s: int = 500) -> Table:
    """Sums the profiler's kernel times by the scope that the solver gave each kernel."""
    p = _draw("dct", 0, n, s)
    compiled = jax.jit(lambda p: nhtp.solve(p.f, p.x0, p.s, args=p.args)).lower(p).compile()
    scopes = {}
    for line in compiled.as_text().splitlines():
        if " = " in line and not any(f" {kind}(" in line for kind in ("while", "conditional")):
            # XLA drops the scope of a matrix-vector product, but only a full gradient has length n.
            by_shape = "full_gradient" if f"[1,{len(p.x0)}]" in line else "newton"
            scope = line.partition("op_name=")[2] or (by_shape if " dot(" in line else "")
            scopes[line.split(" = ")[0].split("%")[-1]] = scope
    jax.block_until_ready(compiled(p))
    parts = {
        "column_norms": "the first gradient, with column norms",
        "full_gradient": "other full gradients",
        "gather_columns": "gathers",
        "newton": "refits",
        "selection": "selection",
    }
    totals = Counter(dict.fromkeys([*parts.values(), "the rest"], 0.0))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(compiled(p))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    for event in (event for plane in trace.planes for line in plane.lines for event in line.events):
        if event.name in scopes:
            totals[next((part for scope, part in parts.items() if scope in scopes[event.name]), "the rest")] += (
                event.duration_ns
            )
    shares = {part: round(100 * time / (totals.total() or 1)) for part, time in totals.items()}
    return Table("profile", "Percent of kernel time", [{"n": n, "s": s} | shares])
