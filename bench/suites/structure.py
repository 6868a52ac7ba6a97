"""Pytrees, free entries, groups, bounds, complex and sparse data, operators, and paths."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import nhtp_jax as nhtp

from .. import data, exhaustive
from ..harness import Config, Row, Table, in_turns, isolated, pass_time, peak_memory, relative_error, warm

_MIXES = ("pytree + free + groups + bounds", "complex + sparse + free")


def small(config: Config, *, mixes: tuple[str, ...] = _MIXES, seeds: int = 50) -> Table:
    row = exhaustive.tally(config, "the others, several at once", mixes, seeds)
    return Table("exhaustive", "4 of 12 candidates, against brute force", [row])


def _text(config: Config, m: int, n: int, s: int) -> Row:
    rng = np.random.default_rng(0)
    counts = np.clip(0.68 * n / np.arange(1, n + 1), 1, m // 2).astype(int)
    columns = np.repeat(rng.permutation(n).astype(np.int32), counts)
    M = scipy.sparse.csc_array(
        (rng.random(len(columns)), (rng.integers(m, size=len(columns), dtype=np.int32), columns)), (m, n)
    )
    del columns
    z = M @ (rng.standard_normal(n) * (np.diff(M.indptr) > m // 200))
    A, y, x0, unit = nhtp.sparse_matrix(M), jnp.asarray(z > np.median(z), float), jnp.zeros(n), pass_time(M)
    result, seconds = warm(lambda: nhtp.solve(data.logistic, x0, s, args=(A, y), options=nhtp.Options(effort=0)), 1)
    return {
        "problem": f"Sparse logistic, {m} x {n}, {M.nnz / 1e6:.1f} million nonzeros, effort 0",
        "s": s,
        "seconds": seconds,
        "passes": seconds / unit,
        "process, GB": peak_memory() / 1e9,
        "objective": float(result.fun),
    }


def text(config: Config, *, m: int = 19996, n: int = 1355191, s: int = 1000) -> Table:
    """Random data with the shape of news20, and word counts by Zipf's law."""
    return Table("speed", "One solve, warm", [isolated(config, _text, m, n, s)])


def _operator(config: Config, name: str, n: int, s: int) -> Row:
    transform = jnp.fft.fft if name == "Fourier" else lambda x: jax.scipy.fft.dct(x, norm="ortho")
    rng, x = np.random.default_rng(0), np.zeros(n)
    x[rng.choice(n, s, replace=False)] = rng.standard_normal(s)
    rows, x0 = jnp.asarray(np.sort(rng.choice(n, n // 4, replace=False))), jnp.zeros(n)
    f = lambda x, rows, b: jnp.sum(jnp.abs(transform(x)[rows] - b) ** 2)
    args, gradient = (rows, transform(jnp.asarray(x))[rows]), jax.jit(jax.grad(f))
    unit = warm(lambda: gradient(x0, *args), 9)[1]
    result, seconds = warm(lambda: nhtp.solve(f, x0, s, args=args), 1)
    row = {"problem": f"{name} operator, {n // 4} x {n}", "s": s, "seconds": seconds, "passes": seconds / unit}
    figures = {"objective": float(result.fun), "relative error": float(relative_error(result.x, x))}
    return row | figures | {"process, GB": peak_memory() / 1e9}


def operator(config: Config, name: str = "Fourier", *, n: int = 2**20, s: int = 10000) -> Table:
    """There is no matrix, so one gradient stands for a pass."""
    return Table("speed", "One solve, warm", [isolated(config, _operator, name, n, s)])


def tasks(config: Config, *, m: int = 1000, n: int = 4000, s: int = 40) -> Table:
    A, X, _ = data.signals(0, 1, m, n, s)
    W = (X.T != 0) * np.random.default_rng(1).standard_normal((n, 8))
    call = partial(nhtp.solve, data.squares, jnp.zeros((n, 8)), s, args=(A, A @ W), groups=np.arange(n)[:, None])
    unit, (result, seconds) = pass_time(A), warm(call)
    row = {"problem": f"8 tasks that share their rows, {m} x {n}", "s": s, "seconds": seconds, "passes": seconds / unit}
    figures = {"objective": float(result.fun), "relative error": float(relative_error(result.x.ravel(), W.ravel()))}
    return Table("speed", "One solve, warm", [row | figures])


def intercept(config: Config, *, m: int = 2500, n: int = 10000, s: int = 100) -> Table:
    A, (truth,), (b,) = data.signals(0, 1, m, n, s)
    f, x0 = lambda p, y: data.squares(p["w"], A, y - p["b"]), {"w": jnp.zeros(n), "b": jnp.zeros(())}
    alone = partial(nhtp.solve, data.squares, x0["w"], s, args=(A, b))
    shifted = partial(nhtp.solve, f, x0, s, args=(b + 3,), free={"w": False, "b": True})
    (_, result), (plain, seconds) = in_turns([alone, shifted], 9)
    row = {"case": f"A free intercept, {m} x {n}, s = {s}", "against": "none", "time ratio": seconds / plain}
    return Table("overheads", "Relative times", [row | {"relative error": relative_error(result.x["w"], truth)}])


def non_negative(config: Config, *, s: int = 26, trials: int = 300) -> Table:
    A, X, _ = data.signals(0, trials, 64, 256, s)
    solve = lambda x, bounds: nhtp.solve(data.squares, np.zeros(256), s, args=(A, A @ x), bounds=bounds).x
    rate = lambda bounds: 100 * np.mean([relative_error(solve(x, bounds), x) < 0.01 for x in np.abs(X)])
    row = {"s": s, "with bounds": rate((0, None)), "without": rate(None)}
    return Table("non_negative", "Percent of non-negative signals recovered, 64 x 256", [row])


def path(config: Config, *, m: int = 1000, n: int = 5000, s: int = 25) -> Table:
    A, _, (b,) = data.signals(0, 1, m, n, s)
    x0, args, sizes = jnp.zeros(n), (A, data.with_noise(b, 0.3, 0)), range(1, 2 * s + 1)
    together = lambda: nhtp.path(data.squares, x0, sizes, args=args).fun
    apart = lambda: [nhtp.solve(data.squares, x0, size, args=args).fun for size in sizes]
    (shared, own), (seconds, loop) = in_turns([together, apart], 1)
    row = {"case": f"`path` over {2 * s} sizes, noisy {m} x {n}", "against": "a loop", "time ratio": seconds / loop}
    return Table(
        "overheads", "Relative times", [row | {"objective ratio": np.mean(np.asarray(shared) / np.array(own))}]
    )
