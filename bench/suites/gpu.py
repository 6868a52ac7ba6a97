"""The headline figures, on whichever device is chosen. It needs no download and no peer."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nhtp_jax as nhtp
from nhtp_jax import problems

from .. import data
from ..harness import Config, Row, Table, isolated, pass_time, progress, relative_error, warm
from .speed import first_call

_SOLVES = [
    ("Partial DCT", problems.partial_dct, (2500, 10000, 100)),
    ("Partial DCT", problems.partial_dct, (2500, 10000, 500)),
    ("Partial DCT", problems.partial_dct, (6250, 25000, 1250)),
    ("Correlated logistic", problems.correlated_logistic, (2000, 10000, 100)),
]


def _seeds(config: Config) -> range:
    return range(config.by_mode(1, 3, 3))


def _row(case: str, seconds: float, bought: str, passes: float | None = None) -> Row:
    return {"case": case, "ms": float(1e3 * seconds), "passes": passes, "result": bought}


def _solve(config: Config, name: str, draw: Callable[..., problems.Problem], shape: tuple[int, ...]) -> Row:
    runs, is_logistic = [], draw is problems.correlated_logistic
    for seed in _seeds(config):
        p = draw(jax.random.key(seed), *shape)
        unit = pass_time(p.A)
        result, seconds = warm(partial(nhtp.solve, p.f, p.x0, p.s, args=p.args))
        quality = data.logistic_loss(p.A @ result.x, p.b) if is_logistic else relative_error(result.x, p.x_true)
        runs.append((seconds, seconds / unit, quality))
    seconds, passes, quality = np.median(runs, axis=0).tolist()
    bought = f"{'loss' if is_logistic else 'relative error'} {quality:.0e}"
    return _row("{}, {} x {}, s = {}".format(name, *shape), seconds, bought, passes)


def _code(A: Any, s: int, B: Any, effort: float) -> nhtp.Result:
    f, x0 = lambda x, b: data.squares(x, A, b), jnp.zeros(A.shape[1])
    return nhtp.solve_batch(f, x0, s, B, options=nhtp.Options(effort=effort))


def _signals(config: Config) -> Row:
    (count,), runs = config.size(1000), []
    for seed in _seeds(config):
        A, X, B = data.signals(seed, count, 64, 256, 12)
        result, seconds = warm(partial(_code, A, 12, B, effort=1))
        runs.append((seconds, np.mean(relative_error(result.x, X) < 0.01)))
    seconds, rate = np.median(runs, axis=0)
    return _row(f"{count} signals, 64 x 256, s = 12", seconds, f"{rate:.1%} recovered")


def _patches(config: Config) -> Row:
    """8 x 8 patches whose spectrum falls as a photograph's does, on an overcomplete cosine dictionary."""
    count, rng = config.by_mode(100, 10**6, 10**6), np.random.default_rng(0)
    waves = np.cos(np.pi * np.outer(np.arange(8) + 0.5, np.arange(16)) / 16)
    waves /= np.linalg.norm(waves, axis=0)
    frequencies = np.hypot(*np.mgrid[:8, :8]).ravel()
    spectrum = (np.kron(waves[:, ::2], waves[:, ::2]) * (1 / (1 + frequencies) + 0.05)).astype(np.float32)
    with jax.enable_x64(False):
        A, B = (
            jnp.asarray(np.kron(waves, waves)),
            jnp.asarray(rng.standard_normal((count, 64), np.float32) @ spectrum.T),
        )
        residuals, seconds = warm(lambda: _code(A, 8, B, effort=0).fun, 1)
        share = float(2 * residuals.sum() / jnp.sum(B**2))
    return _row(f"{count} synthetic patches, 64 x 256, s = 8, effort 0, float32", seconds, f"{share:.1%} unexplained")


def _first_call(config: Config) -> Row:
    first, _, memory = isolated(config, first_call, 10000, 100)
    case = "First call, partial DCT, {} x {}, s = {}".format(*config.size(2500, 10000, 100))
    return _row(case, first, f"{memory / 1e9:.2f} GB above the data")


def run(config: Config) -> Iterator[Table]:
    cases = [partial(_solve, config, name, draw, config.size(*shape)) for name, draw, shape in _SOLVES]
    cases += [partial(measure, config) for measure in (_signals, _patches, _first_call)]
    note = "Warm medians over three seeds. The last two rows have one seed."
    yield Table("gpu", "Headline figures", [measure() for measure in progress(cases, "headlines")], note)
