"""Pytrees, free entries, groups, bounds, complex and sparse data, and paths."""

import itertools
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.optimize import lsq_linear

import nhtp_jax as nhtp

from .. import data
from ..harness import (
    Config,
    Row,
    Table,
    in_parallel,
    in_turns,
    isolated,
    pass_time,
    peak_memory,
    progress,
    relative_error,
    skipped,
    target,
    timed,
    warm,
)

_FEATURES = ("pytree", "free", "groups", "bounds", "complex", "sparse")


def _small_case(features: tuple[str, ...], seed: int) -> tuple[bool, bool]:
    """Whether the answer to a problem of 12 candidates is the brute-force optimum, and whether it is feasible."""
    rng, s = np.random.default_rng(seed), 4
    labels = np.repeat(
        np.arange(12 + ("free" in features)),
        np.resize([2, 1, 3] if "groups" in features else [1], 12 + ("free" in features)),
    )
    n, free = len(labels), labels == 12
    draw = lambda *shape: rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if "complex" in features else 0)
    A = draw(30, n) + draw(30, 3) @ draw(3, n)
    A[::3, ::2] = 0
    b = A @ draw(n) / 2 + draw(30)
    lower, upper = (np.where(np.arange(n) % 2, 0, -0.5), np.full(n, 0.7)) if "bounds" in features else (None, None)
    split = (lambda v: None if v is None else (v[:5], v[5:])) if "pytree" in features else (lambda v: v)
    join = jnp.concatenate if "pytree" in features else jnp.asarray
    matrix = nhtp.sparse_matrix(scipy.sparse.csr_array(A)) if "sparse" in features else A
    structure = {"free": split(free), "groups": split(labels), "bounds": (split(lower), split(upper))}
    result = nhtp.solve(
        lambda x: jnp.sum(jnp.abs(matrix @ join(x) - b) ** 2), split(np.zeros(n, A.dtype)), s, **structure
    )
    best, x = np.inf, np.asarray(join(result.x))
    for chosen in itertools.combinations(range(12), s):
        kept = free | np.isin(labels, chosen)
        z = np.linalg.lstsq(A[:, kept], b)[0]
        if lower is not None and np.sum((A[:, kept] @ z - b) ** 2) < best:
            z = lsq_linear(A[:, kept], b, (lower[kept], upper[kept]), method="bvls").x
        best = min(best, np.sum(np.abs(A[:, kept] @ z - b) ** 2))
    inside = lower is None or bool(((lower.astype(x.dtype) <= x) & (x <= upper.astype(x.dtype))).all())
    return bool(result.fun <= best * (1 + 1e-6)), inside and len(set(labels[(x != 0) & ~free])) <= s


def _small_cases(config: Config, features: tuple[str, ...]) -> list[tuple[bool, bool]]:
    return [_small_case(features, seed) for seed in range(config.by_mode(2, 10, 25))]


def _small(config: Config) -> Row:
    sets = [c for k in (1, 2) for c in itertools.combinations(_FEATURES, k) if c != ("bounds", "complex")]
    jobs = [(features,) for features in sets[:: config.by_mode(20, 10, 1)]]
    runs = np.concatenate(in_parallel(config, _small_cases, jobs))
    optimal, feasible = np.mean(runs, axis=0)
    return target(
        "12 candidates, each feature and each pair",
        "98% optimal, all feasible",
        f"{optimal:.1%} and {feasible:.0%} of {len(runs)}",
        optimal >= 0.98 and feasible == 1,
    )


def _dense(config: Config) -> Iterator[Row]:
    m, n, s = config.size(2500, 10000, 100)
    runs = []
    for seed in range(config.by_mode(1, 1, 5)):
        A, X, (b,) = data.signals(seed, 1, m, n, s)
        x0, shifted, offset = jnp.zeros(n), b + 3, jnp.zeros(())
        alone = partial(nhtp.solve, data.squares, x0, s, args=(A, b))
        f = lambda p, A=A, y=shifted: 0.5 * jnp.sum((A @ p["w"] + p["b"] - y) ** 2)
        with_intercept = partial(nhtp.solve, f, {"w": x0, "b": offset}, s, free={"w": False, "b": True})
        (_, result), (plain, seconds) = in_turns([alone, with_intercept], 9)
        runs.append((seconds / plain, relative_error(result.x["w"], X[0])))
    ratio, error = np.median(runs, axis=0)
    yield target(
        "A free intercept, 2500 x 10000, s = 100",
        "1.3 times the plain solve",
        f"{ratio:.2f} times, relative error {error:.0e}",
        ratio <= 1.3,
    )

    A, X, _ = data.signals(0, config.by_mode(2, 50, 300), 64, 256, 26)
    solve = lambda x, bounds: nhtp.solve(data.squares, np.zeros(256), 26, args=(A, A @ x), bounds=bounds).x
    bounded, plain = (
        np.mean([relative_error(solve(x, bounds), x) < 0.01 for x in np.abs(X)]) for bounds in ((0, None), None)
    )
    yield target(
        "Non-negative recovery, 64 x 256, s = 26",
        "the rate without bounds",
        f"{bounded:.3f} against {plain:.3f}",
        bounded >= plain,
    )

    m, n, s = config.size(1000, 4000, 40)
    A, X, _ = data.signals(0, 1, m, n, s)
    W = (X.T != 0) * np.random.default_rng(1).standard_normal((n, 8))
    call, keywords = (
        (data.squares, jnp.zeros((n, 8)), s),
        {"args": (A, A @ W), "groups": np.arange(n)[:, None]},
    )
    (result, seconds), restricted = (
        warm(lambda: nhtp.solve(*call, **keywords)),
        nhtp.explain(*call, **keywords).restricted,
    )
    error = relative_error(result.x.ravel(), W.ravel())
    measured = f"relative error {error:.0e}, {seconds:.3f} s, {'restricted' if restricted else 'not restricted'}"
    yield target(
        "1000 x 4000, 8 tasks, 40 shared rows",
        "exact, on the fast path",
        measured,
        restricted and error < 1e-8,
    )


def _text(config: Config) -> Row:
    (m, n, s), rng = config.size(19996, 1355191, 1000), np.random.default_rng(0)
    counts = np.clip(0.68 * n / np.arange(1, n + 1), 1, m // 2).astype(int)
    columns = np.repeat(rng.permutation(n).astype(np.int32), counts)
    M = scipy.sparse.csc_array(
        (rng.random(len(columns)), (rng.integers(m, size=len(columns), dtype=np.int32), columns)), (m, n)
    )
    del columns
    z = M @ (rng.standard_normal(n) * (np.diff(M.indptr) > m // 200))
    A, y, x0, unit = nhtp.sparse_matrix(M), jnp.asarray(z > np.median(z), float), jnp.zeros(n), pass_time(M)
    result, seconds = warm(lambda: nhtp.solve(data.logistic, x0, s, args=(A, y), options=nhtp.Options(effort=0)), 1)
    loss, memory = data.logistic_loss(M @ np.asarray(result.x), y), peak_memory() / 1e9
    measured = (
        f"{seconds / unit:.0f} products, {seconds:.1f} s, {memory:.2f} GB, "
        f"loss {loss:.2g}, {nhtp.Status(int(result.status)).name}"
    )
    return target(
        f"Sparse logistic, {m} x {n}, {M.nnz / 1e6:.1f} million nonzeros, s = {s}, effort 0",
        "600 SciPy products, 2 GB",
        measured,
        seconds <= 600 * unit and memory < 2,
    )


def _matrix_free(config: Config, name: str) -> Row:
    n, s = config.by_mode((2**12, 40), (2**18, 2500), (2**20, 10000))
    transform = jnp.fft.fft if name == "Fourier" else lambda x: jax.scipy.fft.dct(x, norm="ortho")
    rng, x = np.random.default_rng(0), np.zeros(n)
    x[rng.choice(n, s, replace=False)] = rng.standard_normal(s)
    rows, x0 = jnp.asarray(np.sort(rng.choice(n, n // 4, replace=False))), jnp.zeros(n)
    f = lambda x, rows, b: jnp.sum(jnp.abs(transform(x)[rows] - b) ** 2)
    args, gradient = (rows, transform(jnp.asarray(x))[rows]), jax.jit(jax.grad(f))
    unit = warm(lambda: gradient(x0, *args), 9)[1]
    result, seconds = warm(lambda: nhtp.solve(f, x0, s, args=args), 1)
    error, memory = relative_error(result.x, x), peak_memory() / 1e9
    measured = f"{error:.0e}, {seconds / unit:.0f} gradients, {seconds:.1f} s, {memory:.2f} GB"
    return target(
        f"{name}, n = {n}, s = {s}",
        "relative error 1e-8, 100 gradients, 1.2 GB",
        measured,
        error < 1e-8 and seconds <= 100 * unit and memory < 1.2,
    )


def _paths(config: Config) -> Iterator[Row]:
    if config.data is None:
        yield skipped("Path on hitters", data.NO_DATA)
    else:
        best = np.array([row["best_known"] for row in data.references(config) if row["data"] == "hitters"])
        args = data.reference_problem(config, "hitters")
        result, seconds = warm(lambda: nhtp.path(data.squares, jnp.zeros(19), range(1, 19), args=args))
        exact = int(np.sum(2 * result.fun <= best * (1 + 1e-8)))
        yield target("Path on hitters, sizes 1 to 18", "every optimum", f"{exact} of 18, {seconds:.2f} s", exact == 18)
    if config.mode == "quick":
        return
    m, n, s = config.size(1000, 5000, 25)
    A, _, (b,) = data.signals(0, 1, m, n, s)
    x0, args, sizes = jnp.zeros(n), (A, data.with_noise(b, 0.3, 0)), list(range(1, 2 * s + 1))
    result, seconds = warm(lambda: nhtp.path(data.squares, x0, sizes, args=args), 1)
    sampled, runs = sizes[:: 4 if config.mode == "tiny" else 1], []
    for size in progress(sampled, "solves"):
        nhtp.solve(data.squares, x0, size, args=args).fun.block_until_ready()
        runs.append(timed(lambda size=size: nhtp.solve(data.squares, x0, size, args=args).fun))
        jax.clear_caches()
    values, times = np.array(runs).T
    share, ratio = (
        seconds / (times.mean() * len(sizes)),
        np.mean(np.asarray(result.fun)[np.array(sampled) - 1] / values),
    )
    measured = f"{share:.2f} of their time, {seconds:.2f} s, {ratio:.4f} of their objective"
    yield target(
        "Path over 50 sizes, noisy 1000 x 5000",
        "a third of 50 solves' time, no higher",
        measured,
        share <= 1 / 3 and ratio <= 1 + 1e-9,
    )


def run(config: Config) -> Iterator[Table]:
    rows = [_small(config), *_dense(config)]
    if config.mode != "quick":
        rows.append(isolated(config, _text))
    rows += [isolated(config, _matrix_free, name) for name in ("Fourier", "DCT")[: config.by_mode(1, 1, 2)]]
    yield Table("structure", "Structure", [*rows, *_paths(config)], "Memory is the peak of the whole process.")
