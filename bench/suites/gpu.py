"""The headline jobs beside peers that run on the same device, at the same precision. It needs no download."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nhtp_jax as nhtp
from nhtp_jax import problems

from .. import coders, data, layer, pursuits
from .. import patches as photograph
from ..harness import Config, Row, Table, installed, isolated, on_gpu, relative_error, steady, timed
from ..pruners import PATTERNS
from .pruning import pruned_by_splitting

_OURS, _OMP, _HTP, _TORCH = "nhtp_jax", "Batch-OMP", "HTP", "orthogonal-matching-pursuit-gpu"
Runs = dict[str, tuple[np.ndarray, Row]]  # each solver's answer and times


def _run(call: Callable[[], Any], to_numpy: Callable[[Any], np.ndarray] = np.asarray) -> tuple[np.ndarray, Row]:
    first = timed(call)[1]
    answer, seconds = steady(call)
    return to_numpy(answer), {"first, seconds": first, "seconds": seconds}


def _peer(function: Callable[..., jax.Array], *args: Any) -> tuple[np.ndarray, Row]:
    """A peer in JAX shares our process, and so the data on the device."""
    return _run(lambda: pursuits.at_our_precision(partial(function, *args)))


def _torch(config: Config, A: np.ndarray, B: np.ndarray, s: int) -> tuple[np.ndarray, Row]:
    algorithms = ["v0"] if on_gpu() or A.dtype != np.float64 else ["v0", "v0_blas"]  # all that it offers there
    runs = [_run(pursuits.torch_omp(A, B, s, name), lambda X: X.cpu().numpy()) for name in algorithms]
    return min(runs, key=lambda run: run[1]["seconds"])


def _table(problem: str, s: int, runs: Runs, measure: str, error: Callable[[np.ndarray], Any]) -> Table:
    ours = runs[_OURS][1]["seconds"]
    rows = [
        {"problem": problem, "s": s, "solver": solver, "error is": measure, "error": float(error(answer))}
        | times
        | {"our time over it": ours / times["seconds"]}
        for solver, (answer, times) in runs.items()
    ]
    return Table("gpu", "Beside peers on the same device", rows)


def _least_squares(config: Config, ours: Callable[[], Any], A: Any, B: Any, s: int) -> Runs:
    A, B = jnp.asarray(A, config.dtype), jnp.asarray(B, config.dtype)
    runs = {_OURS: _run(lambda: ours().x), _OMP: _peer(pursuits.batch_omp, A, B, s), _HTP: _peer(pursuits.htp, A, B, s)}
    if installed("orthogonal_matching_pursuit_gpu"):
        runs[_TORCH] = isolated(config, _torch, np.asarray(A), np.asarray(B), s)
    return runs


def _coded(config: Config, name: str, A: np.ndarray, B: np.ndarray, s: int) -> Table:
    runs = _least_squares(config, coders.batch_call(coders.Job(A, B, s, dtype=config.dtype), 0), A, B, s)
    residual = lambda X: np.linalg.norm(X @ A.T - B) / np.linalg.norm(B)
    return _table(f"{len(B)} {name}, {A.shape[0]} x {A.shape[1]}, effort 0", s, runs, "relative residual", residual)


def patches(config: Config, *, count: int = 2**17) -> Table:
    """The main job: noisy patches of a photograph."""
    return _coded(config, "patches", photograph.cosine(), photograph.draw(0, count)[1], 8)


def published(config: Config, m: int, n: int, s: int, *, count: int) -> Table:
    """A shape for which `orthogonal-matching-pursuit-gpu` publishes its speed."""
    A, _, B = data.signals(0, count, m, n, s)
    return _coded(config, "noisy signals", np.asarray(A), np.asarray(data.with_noise(B, 0.05, 0)), s)


def signals(config: Config, *, count: int = 1000, s: int = 16) -> Table:
    A, X, B = data.signals(0, count, 64, 256, s)
    runs = _least_squares(config, coders.batch_call(coders.Job(A, B, s, dtype=config.dtype), 1), A, B, s)
    missed = lambda found: np.mean(~(relative_error(found, X) < 0.01))
    return _table(f"{count} exact signals, 64 x 256", s, runs, "share not recovered", missed)


def dct(config: Config, n: int, s: int) -> Table:
    p = problems.partial_dct(jax.random.key(0), n // 4, n, s)
    runs = _least_squares(config, partial(nhtp.solve, p.f, p.x0, s, args=p.args), p.A, p.b[None], s)
    return _table(
        f"Partial DCT, {n // 4} x {n}", s, runs, "relative error", lambda x: relative_error(x.ravel(), p.x_true)
    )


def logistic(config: Config, n: int, s: int) -> Table:
    p = problems.correlated_logistic(jax.random.key(0), n // 5, n, s)
    ours = partial(nhtp.solve, data.logistic, p.x0, s, args=(p.A, p.b), options=nhtp.Options(effort=0))
    runs = {_OURS: _run(lambda: ours().x), _HTP: _peer(pursuits.logistic_htp, p.A, p.b, s, 1e-6)}
    loss = lambda x: data.logistic_loss(np.asarray(p.A) @ x, p.b)
    return _table(f"Correlated logistic, {n // 5} x {n}, effort 0", s, runs, "mean loss", loss)


def pruning(config: Config, *, inputs: int = 3072, outputs: int = 768) -> Table:
    made, pattern = layer.synthetic(0, inputs, outputs, samples=4 * inputs), PATTERNS["2:4"]
    W, H = (jnp.asarray(array, config.dtype) for array in (made.weights, made.hessian))
    runs = {_OURS: _run(lambda: pruned_by_splitting(W, H, pattern).x), _HTP: _peer(pursuits.two_of_four_htp, W, H)}
    error = lambda pruned: made.error(pattern.checked(pruned)) ** 0.5
    return _table(f"A synthetic layer, {outputs} x {inputs}, 2:4", inputs // 2, runs, "relative error", error)
