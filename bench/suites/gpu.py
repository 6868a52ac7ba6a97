"""The headline figures, on whichever device is chosen. It needs no download and no peer."""

import jax
import numpy as np

from .. import coders, data, layer
from ..harness import Config, Row, Table, over_seeds, relative_error, warm
from ..pruners import PATTERNS
from . import speed
from .pruning import by_splitting


def _headline(*rows: Row) -> Table:
    return Table("gpu", "Headline figures", list(rows))


def solve(config: Config, kind: str = "dct", n: int = 10000, s: int = 100, *, seeds: int = 3) -> Table:
    return _headline(*speed.solve(config, kind, n, s, seeds=seeds).rows)


def signals(config: Config, *, count: int = 1000, s: int = 12, seeds: int = 3) -> Table:
    drawn = [data.signals(seed, count, 64, 256, s) for seed in range(seeds)]
    runs = coders.ours([coders.Job(A, B, s, dtype=config.dtype) for A, _, B in drawn], 1)
    rows = [
        {"seconds": run.seconds, "recovered, %": 100 * np.mean(relative_error(run.X, X) < 0.01)}
        for run, (_, X, _) in zip(runs, drawn)
    ]
    return _headline({"problem": f"{count} signals, 64 x 256", "s": s} | over_seeds(rows))


def patches(config: Config, *, count: int = 10**6) -> Table:
    """8 x 8 patches whose spectrum falls as a photograph's does, on an overcomplete cosine dictionary."""
    rng = np.random.default_rng(0)
    waves = np.cos(np.pi * np.outer(np.arange(8) + 0.5, np.arange(16)) / 16)
    waves /= np.linalg.norm(waves, axis=0)
    frequencies = np.hypot(*np.mgrid[:8, :8]).ravel()
    spectrum = (np.kron(waves[:, ::2], waves[:, ::2]) * (1 / (1 + frequencies) + 0.05)).astype(np.float32)
    B = rng.standard_normal((count, 64), np.float32) @ spectrum.T
    with jax.enable_x64(False):
        result, seconds = warm(coders.batch_call(coders.Job(np.kron(waves, waves), B, 8, dtype="float32"), 0), 1)
    row = {"problem": f"{count} synthetic patches, 64 x 256, effort 0, float32", "s": 8, "seconds": seconds}
    return _headline(row | {"relative error": float(np.sqrt(np.sum(result.fun) / np.sum(B**2)))})


def pruning(config: Config, *, inputs: int = 3072, outputs: int = 768) -> Table:
    made, pattern = layer.synthetic(0, inputs, outputs, samples=4 * inputs), PATTERNS["2:4"]
    pruned, seconds = warm(lambda: by_splitting(made.weights, made.hessian, pattern), 1)
    row = {"problem": f"A synthetic layer, {outputs} x {inputs}, 2:4, float32", "s": inputs // 2, "seconds": seconds}
    return _headline(row | {"relative error": made.error(pattern.checked(pruned)) ** 0.5})


def first_call(config: Config, *, n: int = 10000, s: int = 100) -> Table:
    (cold,) = speed.memory(config, n, s).rows
    row = {"problem": f"First call, partial DCT, {n // 4} x {n}", "s": s, "seconds": cold["first, seconds"]}
    return _headline(row | {"GB above the data": cold["GB above the data"]})
