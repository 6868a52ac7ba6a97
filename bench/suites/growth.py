"""How time and memory grow with the number of leaves, the width of a group, and the shapes that a process has seen."""

import gc
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nhtp_jax as nhtp

from ..data import squares
from ..harness import Config, Row, Table, isolated, peak_memory, timed

_OF_LEAVES = {
    "distances": lambda x, A, b: sum(jnp.sum((leaf - own[0]) ** 2) for leaf, own in zip(x, A)),
    "least squares": lambda x, A, b: jnp.sum((sum(own @ leaf for leaf, own in zip(x, A)) - b) ** 2),
    "logistic, with a ridge": lambda x, A, b: (
        jnp.mean(jax.nn.softplus(jnp.sign(b) * sum(own @ leaf for leaf, own in zip(x, A))))
        + 0.01 * sum(jnp.sum(leaf**2) for leaf in x)
    ),
}


def _first_calls(config: Config, name: str, count: int) -> Row:
    jax.config.update("jax_enable_compilation_cache", False)
    rng, f = np.random.default_rng(0), _OF_LEAVES[name]
    x0, data = (
        [np.zeros(10, np.float32)] * count,
        (list(rng.standard_normal((count, 100, 10))), rng.standard_normal(100)),
    )
    data = jax.device_put(data)
    _, gradient = timed(lambda: jax.jit(jax.grad(f))(x0, *data))
    result, first = timed(lambda: nhtp.solve(f, x0, 10, args=data))
    return {
        "f": name,
        "leaves": count,
        "solve, seconds": first,
        "`jit(grad(f))`": gradient,
        "objective": float(result.fun),
    }


def leaves(config: Config, counts: tuple[int, ...] = (20, 200, 1000)) -> Table:
    rows = [isolated(replace(config, dtype="float32"), _first_calls, name, n) for name in _OF_LEAVES for n in counts]
    return Table("many_leaves", "First calls with many leaves of 10 entries, s = 10, float32", rows)


def _program_bytes(call: Any, *data: Any) -> int:
    usage = jax.jit(call).lower(*data).compile().memory_analysis()
    return usage.temp_size_in_bytes + usage.output_size_in_bytes


def wide_group(config: Config, widths: tuple[int, ...] = (150, 1500), singles: int = 3000) -> Table:
    rows, f = [], lambda x, A, b: squares(x, A, b) + 0.5 * x @ x
    for width in widths:
        rng, size = np.random.default_rng(0), singles + width
        data = jnp.asarray(rng.standard_normal((200, size))), jnp.asarray(rng.standard_normal(200))
        problem = {"f": f, "x0": jnp.zeros(size), "s": 5, "groups": np.minimum(np.arange(size), singles)}
        call = lambda *data, problem=problem: nhtp.solve(args=data, **problem).fun
        value, seconds = min((timed(lambda call=call, data=data: call(*data)) for _ in range(4)), key=lambda t: t[1])
        memory = {"MB, by `explain`": nhtp.explain(args=data, **problem).memory / 1e6}
        memory["MB, by XLA"] = _program_bytes(call, *data) / 1e6
        rows.append({"width": width, "warm seconds": seconds, "objective": float(value)} | memory)
    return Table(
        "wide_group", f"Ridge regression on 200 rows, with {singles} single entries and one group, s = 5", rows
    )


def _shapes_in_turn(config: Config, count: int) -> list[Row]:
    rng, rows = np.random.default_rng(0), []
    for done in range(1, count + 1):
        A, b = rng.standard_normal((40, 50 + done)), rng.standard_normal(40)
        assert nhtp.solve(squares, np.zeros(50 + done), 3, args=(A, b)).converged
        if done in (1, count // 10) or done % max(1, count // 6) == 0:
            gc.collect()
            rows.append({"solves": done, "peak MB of the process": peak_memory() / 1e6})
    return rows


def changing_shapes(config: Config, count: int = 300) -> Table:
    return Table("changing_shapes", "Least squares of a new size each time", isolated(config, _shapes_in_turn, count))
