"""Derivatives and batches."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import orthogonal_mp_gram

import nhtp_jax as nhtp

from .. import data
from ..harness import Config, Row, Table, added_memory, in_turns, isolated, relative_error, target, timed, warm


def _batch(A: jax.Array, s: int, B: jax.Array) -> nhtp.Result:
    return nhtp.solve_batch(lambda x, b: data.squares(x, A, b), jnp.zeros(A.shape[1]), s, B)


def _derivatives(config: Config) -> Iterator[Row]:
    A, _, (b, direction) = data.signals(0, 2, 100, 40, 4)
    for name, f, y in [("least squares", data.squares, b), ("logistic", data.logistic, jax.nn.sigmoid(b))][
        : config.by_mode(1, 1, 2)
    ]:
        both = jax.jit(
            jax.value_and_grad(
                lambda t, f=f, y=y: jnp.sum(jnp.sin(nhtp.solve(f, jnp.zeros(40), 4, args=(A, y + t * direction)).x))
            )
        )
        error = abs((both(1e-5)[0] - both(-1e-5)[0]) / 2e-5 / both(0.0)[1] - 1)
        yield target(f"Derivative against central differences, {name}", "1e-6", f"{error:.0e}", error < 1e-6)
    m, n, s = config.size(2500, 10000, 100)
    A, _, (b,) = data.signals(0, 1, m, n, s)
    loss = lambda b, A: jnp.sum(nhtp.solve(data.squares, jnp.zeros(n), s, args=(A, b)).x ** 2)
    alone, gradient = in_turns([partial(jax.jit(g), b, A) for g in (loss, jax.grad(loss))], 15)[1]
    yield target(
        "Gradient by b, 2500 x 10000, s = 100",
        "1.5 times the solve",
        f"{gradient / alone:.2f} times",
        gradient <= 1.5 * alone,
    )


def _omp(config: Config, count: int, s: int, seed: int) -> tuple[float, float]:
    A, X, B = map(np.asarray, data.signals(seed, count, 64, 256, s))
    found, seconds = warm(lambda: orthogonal_mp_gram(A.T @ A, A.T @ B.T, n_nonzero_coefs=s))
    return np.mean(relative_error(found.T, X) < 0.01), seconds


def _against_omp(config: Config, count: int, s: int, seed: int) -> tuple[float, ...]:
    A, X, B = data.signals(seed, count, 64, 256, s)
    result, seconds = warm(lambda: _batch(A, s, B))
    peer_rate, peer_seconds = isolated(config, _omp, count, s, seed)
    return np.mean(relative_error(result.x, X) < 0.01), seconds, peer_rate, peer_seconds, peer_seconds / seconds


def _many(config: Config) -> Row:
    few, many = (100, 1000) if config.mode == "tiny" else (10000, 100000)
    A, _, B = data.signals(0, many, 64, 256, 12)
    small = warm(lambda B=B[:few]: _batch(A, 12, B), 1)[1]
    result, memory = added_memory(lambda: _batch(A, 12, B))
    extra = (memory - sum(leaf.nbytes for leaf in jax.tree.leaves(result))) / 1e9
    large = timed(lambda: _batch(A, 12, B))[1]
    measured = f"{large:.1f} s, {large / small:.1f} times a tenth of them; {max(extra, 0):.2f} GB"
    return target(
        f"{many} signals, 64 x 256, s = 12",
        "linear time, 1 GB beyond inputs and results",
        measured,
        large < 12 * small and extra < 1,
    )


def _batches(config: Config) -> Iterator[Row]:
    (count,) = config.size(1000)
    for s, goal, speed in [(12, 0.995, 4), (22, 0.97, 0.5)][: config.by_mode(1, 1, 2)]:
        runs = [_against_omp(config, count, s, seed) for seed in range(config.by_mode(1, 3, 3))]
        rate, seconds, peer_rate, peer_seconds, ratio = np.median(runs, axis=0)
        measured = f"{rate:.1%} in {seconds:.3f} s; OMP {peer_rate:.1%} in {peer_seconds:.3f} s, {ratio:.2f} times ours"
        yield target(
            f"1000 signals, 64 x 256, s = {s}",
            f"{goal:.1%}, with OMP at {speed} times our time",
            measured,
            rate >= goal and ratio >= speed,
        )
    if config.mode == "quick":
        return
    count, m, n, s = config.size(256, 1000, 4000, 40)
    A, X, B = data.signals(0, count, m, n, s)
    (result, seconds), x0, rows = warm(lambda: _batch(A, s, B)), jnp.zeros(n), list(B)
    loop = warm(lambda: [nhtp.solve(data.squares, x0, s, args=(A, b)) for b in rows], 1)[1]
    measured = (
        f"{loop / seconds:.1f} times, {seconds:.2f} s, {np.mean(relative_error(result.x, X) < 0.01):.0%} recovered"
    )
    yield target("256 signals, 1000 x 4000, s = 40", "3 times faster than a loop", measured, loop >= 3 * seconds)
    yield isolated(config, _many)


def run(config: Config) -> Iterator[Table]:
    yield Table(
        "transforms",
        "Derivatives and batches",
        [*_derivatives(config), *_batches(config)],
        "OMP is scikit-learn's `orthogonal_mp_gram`. Figures against it are medians over three seeds.",
    )
