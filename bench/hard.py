"""Problems on which a descent alone finds poor supports. Each function draws one from a seed, and judges the answer."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy import ndarray
from scipy.optimize import nnls

import nhtp_jax as nhtp

from . import data, patches, portfolios
from .baselines import omp
from .harness import relative_error


class Verdict(NamedTuple):
    passed: bool
    ratio: float | None = None  # our figure over the reference's


def _no_higher(found: float, reference: float) -> Verdict:
    return Verdict(bool(found <= reference * (1 + 1e-6)), float(found / reference))


def _lognormal(seed: int) -> Verdict:
    rng, support = np.random.default_rng(seed), []
    A = rng.lognormal(0, 0.3, (100, 1000))
    residual = b = A @ rng.lognormal(0, 1, 1000)
    while len(support) < 60 and (slopes := residual @ A / np.linalg.norm(A, axis=0)).max() > 1e-9 * b.mean():
        support.append(slopes.argmax())
        z = nnls(A[:, support], b)[0]
        residual, support = b - A[:, support] @ z, [column for column, value in zip(support, z) if value > 0]
    found = nhtp.solve(data.squares, np.zeros(1000), 60, args=(A, b), bounds=(0, None)).fun
    return _no_higher(found, residual @ residual / 2)


def _blur(seed: int) -> Verdict:
    rng, X = np.random.default_rng(seed), np.zeros((200, 8))
    A = np.exp(-(((np.arange(200) - np.arange(200)[:, None]) / 4) ** 2) / 2)
    X[rng.choice(200, 10, replace=False)] = rng.uniform(20, 200, (10, 8))
    B = rng.poisson(A @ X).astype(float)
    result = nhtp.solve(data.squares, 0 * X, 10, args=(A, B), groups=np.arange(200)[:, None], bounds=(0, None))
    spikes = np.flatnonzero(np.asarray(result.x).any(axis=1))
    moved = [np.unique((spikes + step * (spikes == spike)).clip(0, 199)) for spike in spikes for step in (-1, 1)]
    return _no_higher(result.fun, min(sum(nnls(A[:, rows], b)[1] ** 2 / 2 for b in B.T) for rows in moved))


def _factors(seed: int) -> Verdict:
    from nhtp_jax.estimators import SparseRegressor

    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((60, 3))
    X = factors @ rng.standard_normal((3, 16)) + 0.2 * rng.standard_normal((60, 16))
    y = factors @ rng.standard_normal(3) + 0.2 * rng.standard_normal(60)
    path = SparseRegressor("bic", alpha=0.0).fit(X, y).path_
    error = lambda columns: np.linalg.lstsq(np.c_[X[:, list(columns)], np.ones(60)], y)[1][0]
    supports = {np.count_nonzero(coefficients): np.flatnonzero(coefficients) for coefficients in path.coefficients}
    return _no_higher(
        max(error(supports[s]) / min(map(error, itertools.combinations(range(16), s))) for s in (1, 2, 3)), 1
    )


def _coherent(seed: int) -> Verdict:
    A, b = patches.cosine(), patches.draw(seed, 1)[1][0]
    x = nhtp.solve(data.squares, np.zeros(256), 5, args=(A, b), options=nhtp.Options(effort=0)).x
    return Verdict(bool(np.abs(x).max() < 10), float(np.abs(x).max() / np.abs(omp(A, b, 5)).max()))


def _penalty(seed: int) -> Verdict:
    returns, index = portfolios.market(seed, 100, 20)
    f = lambda w: jnp.sum((returns @ w - index) ** 2) + 1e4 * (w.sum() - 1) ** 2
    return _no_higher(nhtp.solve(f, np.zeros(20), 4, bounds=(0, 1)).fun, portfolios.optimum(returns, index, 4))


def _far_start(seed: int) -> Verdict:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((200, 24))
    y = 1.0 * (A[:, :5] @ [1, -1, 2, 1, -0.5] + rng.logistic(size=200) > 0)
    x0 = 150 * 10 ** rng.random() * rng.standard_normal(24)
    return Verdict(bool(nhtp.solve(data.logistic, x0, 5, args=(A, y), options=nhtp.Options(effort=0)).converged))


def _best_segmentation(y: ndarray, jumps: int) -> float:
    sums, powers, ends = np.r_[0, np.cumsum(y)], np.r_[0, np.cumsum(y**2)], np.arange(len(y) + 1)
    lengths, best = ends - ends[:, None], powers
    segments = np.where(lengths > 0, powers - powers[:, None] - (sums - sums[:, None]) ** 2 / lengths.clip(1), np.inf)
    for _ in range(jumps):
        best = np.minimum(best, (best[:, None] + segments).min(axis=0))
    return best[-1]


def _steps(seed: int) -> Verdict:
    rng, jumps = np.random.default_rng(seed), np.zeros(600)
    jumps[rng.choice(600, 50, replace=False)] = rng.uniform(2, 10, 50) * rng.choice([-1, 1], 50)
    y = np.cumsum(jumps) + 0.5 * rng.standard_normal(600)
    found = nhtp.solve(lambda x: jnp.sum((jnp.cumsum(x) - y) ** 2), np.zeros(600), 50).fun
    return _no_higher(found, _best_segmentation(y, 50))


def _phases(seed: int) -> Verdict:
    A, (truth,), (b,) = data.signals(seed, 1, 200, 400, 5)
    x = nhtp.solve(lambda x, y: jnp.sum(((A @ x) ** 2 - y) ** 2), np.zeros(400), 5, args=(b**2,)).x
    return Verdict(bool(min(relative_error(x, truth), relative_error(x, -truth)) < 0.01))


class Family(NamedTuple):
    problem: str
    success: str
    trial: Callable[[int], Verdict]
    trials: int


FAMILIES = {
    "steps": Family("600 points with 50 jumps", "the optimum", _steps, 10),
    "blur": Family("10 blurred spikes in 8 channels, non-negative", "no shift of a spike helps", _blur, 10),
    "lognormal": Family("Lognormal, 100 x 1000, s = 60, non-negative", "no worse than greedy NNLS", _lognormal, 5),
    "factors": Family("Three factors, 60 x 16, an estimator's path", "the optima at sizes 1 to 3", _factors, 15),
    "phases": Family("Phase retrieval, 200 x 400, s = 5", "recovered", _phases, 50),
    "penalty": Family("4 of 20 assets, a heavy penalty on their sum", "the optimum", _penalty, 10),
    "coherent": Family("A patch, cosine dictionary, s = 5, effort 0", "coefficients under 10", _coherent, 500),
    "far": Family("Logistic from starts of size 150 to 1500, effort 0", "converged", _far_start, 40),
}
