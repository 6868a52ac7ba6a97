"""One solve: its time in passes, its first call, its memory, and where the time goes."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nhtp_jax as nhtp
from nhtp_jax import problems

from ..data import logistic_loss, squares
from ..harness import (
    Config,
    Row,
    Table,
    added_memory,
    in_turns,
    isolated,
    made_on_host,
    pass_time,
    progress,
    relative_error,
    target,
    timed,
    warm,
)


def _closure(p: problems.Problem, x0: Any, **keywords: Any) -> nhtp.Result:
    return nhtp.solve(lambda x: squares(x, p.A, p.b), x0, p.s, **keywords)


def _sensing(config: Config, draw: Any, n: int, s: int, seeds: int) -> tuple[float, float, float]:
    """The median time, the median passes, and the largest error."""
    runs = []
    for seed in range(seeds):
        p = draw(jax.random.key(seed), *config.size(n // 4, n, s))
        unit, x0 = pass_time(p.A), p.x0
        result, seconds = warm(lambda p=p, x0=x0: _closure(p, x0))
        runs.append((seconds, seconds / unit, np.linalg.norm(result.x - p.x_true)))
    return *np.median(runs, axis=0)[:2], max(run[2] for run in runs)


def first_call(config: Config, n: int, s: int) -> tuple[float, float, int]:
    """The first and the warm time of a partial DCT, and the memory that it adds. It needs a fresh process."""
    p = made_on_host(lambda: problems.partial_dct(jax.random.key(0), *config.size(n // 4, n, s)))
    x0 = p.x0
    (_, first), memory = added_memory(lambda: timed(lambda: _closure(p, x0)))
    return first, warm(lambda: _closure(p, x0))[1], memory


def _first_calls(config: Config) -> Row:
    first = np.median([isolated(config, first_call, 10000, 100)[0] for _ in range(config.by_mode(1, 1, 5))])
    return target("First call, n = 10000, s = 100", "2.5 s", f"{first:.2f} s", first < 2.5)


def _growth(config: Config, n: int) -> tuple[float, int]:
    _, seconds, memory = first_call(config, n, 100)
    m, n = config.size(n // 4, n)
    return seconds, memory + m * n * np.dtype(config.dtype).itemsize


def _targets(config: Config) -> Iterator[Row]:
    seeds = config.by_mode(1, 3, 5)
    cases = [(10000, 100, 9), (10000, 500, 20), (25000, 1250, 20)]
    for n, s, limit in progress(cases[: config.by_mode(1, 2, 3)], "sensing"):
        for name, draw, room in [
            ("Partial DCT", problems.partial_dct, 1),
            ("Gaussian", problems.gaussian, 1.2),
        ]:
            seconds, passes, error = _sensing(config, draw, n, s, min(seeds, 3) if n > 10000 else seeds)
            measured = f"{passes:.1f} passes, {seconds:.3f} s, error {error:.0e}"
            yield target(
                f"{name}, n = {n}, s = {s}",
                f"{limit * room:g} passes, error under 1e-12",
                measured,
                passes <= limit * room and error < 1e-12,
            )

    runs = []
    for seed in range(seeds):
        p = problems.correlated_logistic(jax.random.key(seed), *config.size(2000, 10000, 500))
        unit = pass_time(p.A)
        result, seconds = warm(lambda p=p: nhtp.solve(p.f, p.x0, p.s, args=p.args, options=nhtp.Options(effort=0)), 1)
        runs.append((seconds / unit, logistic_loss(p.A @ result.x, p.b)))
    passes, loss = np.median(runs, axis=0)[0], max(run[1] for run in runs)
    yield target(
        "Correlated logistic, 2000 x 10000, s = 500, effort 0",
        "150 passes, loss under 1e-5",
        f"{passes:.0f} passes, loss {loss:.0e}",
        passes <= 150 and loss < 1e-5,
    )

    yield _first_calls(config)
    if config.mode == "full":
        memory = isolated(config, first_call, 25000, 1250)[2] / 1e9
        yield target(
            "Memory above the data, n = 25000, s = 1250",
            "0.5 GB",
            f"{memory:.2f} GB, compiler included",
            memory <= 0.5,
        )
        growth = np.divide(isolated(config, _growth, 31623), isolated(config, _growth, 10000))
        yield target(
            "n from 10000 to 31623, m = n/4, s = 100",
            "time and memory 12 times",
            "{:.1f} and {:.1f} times".format(*growth),
            growth.max() <= 12,
        )

    p = problems.gaussian(jax.random.key(0), 64, 256, 10)
    x0 = p.x0
    seconds = warm(lambda: _closure(p, x0), 50)[1]
    yield target("A new lambda, 64 x 256, s = 10", "5 ms", f"{1e3 * seconds:.1f} ms", seconds < 5e-3)
    for s in (100, 500)[: config.by_mode(1, 1, 2)]:
        with jax.enable_x64(False):
            p = problems.partial_dct(jax.random.key(0), *config.size(2500, 10000, s))
            x = np.asarray(_closure(p, p.x0).x)
        error, same = relative_error(x, p.x_true), np.array_equal(x != 0, np.asarray(p.x_true) != 0)
        yield target(
            f"float32, n = 10000, s = {s}",
            "the support, relative error under 1e-5",
            f"{'the' if same else 'another'} support, {error:.0e}",
            same and error < 1e-5,
        )


def _forms(config: Config) -> Iterator[Row]:
    p = problems.partial_dct(jax.random.key(0), *config.size(2500, 10000, 100))
    (A, b), n = p.args, len(p.x0)
    W, d, left, right, helper = (
        A.T + 0,
        jnp.linspace(1, 2, n),
        A[:, : n // 2],
        A[:, n // 2 :],
        jax.jit(lambda x: A @ x),
    )
    fit = lambda product: lambda x: 0.5 * jnp.sum((product(x) - b) ** 2)
    forms: dict[str, tuple[Callable[..., Any], Any, tuple[Any, ...]]] = {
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
        "an optax loss": (lambda x: optax.l2_loss(A @ x, b).sum(), n, ()),
    }
    names = list(forms)[: config.by_mode(2, 3, 99)]
    calls = [partial(nhtp.solve, f, jnp.zeros(shape), p.s, args=args) for f, shape, args in map(forms.get, names)]
    results, times = in_turns(calls, 15)
    for name, result, seconds in zip(names, results, times):
        share = f"{seconds / times[0]:.2f}"
        yield {"form": name, "ms": round(1e3 * seconds), "against the first": share, "objective": f"{result.fun:.0e}"}


def _profile(config: Config, n: int, s: int) -> Row:
    """Sums the profiler's kernel times by the scope that the solver gave each kernel."""
    p = problems.partial_dct(jax.random.key(0), *config.size(n // 4, n, s))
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
        "newton": "Newton solves",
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
    return {"n": n, "s": s, **{part: f"{time / (totals.total() or 1):.0%}" for part, time in totals.items()}}


def run(config: Config) -> Iterator[Table]:
    yield Table("speed", "One solve", list(_targets(config)), "m = n/4. Medians over seeds, with the largest error.")
    yield Table("forms", "Ways to write the product", list(_forms(config)), "Partial DCT, n = 10000, s = 100.")
    cases = [(10000, 100), (10000, 500), (25000, 1250)][: config.by_mode(1, 1, 3)]
    yield Table(
        "profile",
        "Where the time goes",
        [_profile(config, *case) for case in cases],
        "Shares of kernel time, from JAX's profiler.",
    )
