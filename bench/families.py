"""Seeded families of problems for the ablation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import optax
from numpy import ndarray
from numpy.random import Generator

from . import operators
from .data import logistic, squares


class Problem(NamedTuple):
    f: Callable[..., Any]
    x0: ndarray
    s: int
    args: tuple[ndarray, ...]
    keywords: dict[str, Any] | None = None


def _signal(rng: Generator, n: int, s: int) -> ndarray:
    return rng.permutation(np.r_[rng.standard_normal(s), np.zeros(n - s)])


def _blur(rows: int, columns: int, width: float) -> ndarray:
    return np.exp(-0.5 * ((np.arange(rows)[:, None] - np.linspace(0, rows - 1, columns)) / width) ** 2)


def easy(rng: Generator) -> Problem:
    """A signal that is just too dense for greedy selection to recover."""
    A = rng.standard_normal((70, 300))
    return Problem(squares, np.zeros(300), 22, (A, A @ _signal(rng, 300, 22) + 0.05 * rng.standard_normal(70)))


def noisy(rng: Generator) -> Problem:
    A = rng.standard_normal((70, 300))
    return Problem(squares, np.zeros(300), 28, (A, A @ _signal(rng, 300, 28) + 0.05 * rng.standard_normal(70)))


def coherent(rng: Generator) -> Problem:
    A = rng.standard_normal((70, 8)) @ rng.standard_normal((8, 300)) + rng.standard_normal((70, 300))
    return Problem(squares, np.zeros(300), 18, (A, A @ rng.standard_normal(300)))


def blurred(rng: Generator) -> Problem:
    A = _blur(150, 300, 3)
    return Problem(squares, np.zeros(300), 14, (A, A @ _signal(rng, 300, 14) + 0.02 * rng.standard_normal(150)))


def bounded(rng: Generator) -> Problem:
    A = rng.gamma(4, size=(50, 200))
    return Problem(squares, np.zeros(200), 12, (A, A @ rng.gamma(1, size=200) / 10), {"bounds": (0, None)})


def grouped(rng: Generator) -> Problem:
    A, X = _blur(240, 240, 5), (_signal(rng, 240, 9) != 0)[:, None] * rng.uniform(1, 9, (240, 6))
    B = A @ X + 0.3 * rng.standard_normal((240, 6))
    return Problem(squares, np.zeros((240, 6)), 9, (A, B), {"groups": np.arange(240)[:, None], "bounds": (0, None)})


def spikes(rng: Generator) -> Problem:
    """Grouped, with counting noise, which leaves a spike's neighbours almost no slope."""
    A, X = _blur(200, 200, 4), (_signal(rng, 200, 10) != 0)[:, None] * rng.uniform(20, 200, (200, 8))
    B = 1.0 * rng.poisson(A @ X)
    return Problem(squares, np.zeros((200, 8)), 10, (A, B), {"groups": np.arange(200)[:, None], "bounds": (0, None)})


def large(rng: Generator) -> Problem:
    """Coherent, and too large to grow by single units."""
    A = _blur(1200, 4000, 2)
    return Problem(squares, np.zeros(4000), 60, (A, A @ _signal(rng, 4000, 60) + 0.01 * rng.standard_normal(1200)))


def mixed(rng: Generator) -> Problem:
    """`large` with one more strong column that is like no other, so that the first gradient shows no near copies."""
    (A, b), column = large(rng).args, rng.standard_normal(1200)
    return Problem(squares, np.zeros(4001), 61, (np.c_[A, column], b + column))


def pairs(rng: Generator) -> Problem:
    """Blurred, with groups of two neighbouring columns."""
    A, x = _blur(400, 1600, 3), np.repeat(_signal(rng, 800, 10), 2)
    return Problem(
        squares, np.zeros(1600), 10, (A, A @ x + 0.02 * rng.standard_normal(400)), {"groups": np.arange(1600) // 2}
    )


def classes(rng: Generator) -> Problem:
    A = rng.standard_normal((90, 400)) + rng.standard_normal((90, 1))
    return Problem(logistic, np.zeros(400), 7, (A, 1.0 * (A @ _signal(rng, 400, 20) + rng.logistic(size=90) > 0)))


def words(rng: Generator) -> Problem:
    """Classes from counts on topics. Most words are rare, and the loss is far from quadratic in those."""
    topics, rates = rng.integers(20, size=1000), rng.lognormal(0, 1.5, (20, 2500)) * 10 / np.arange(20, 2520)
    A = rng.poisson(rates[topics] * rng.lognormal(0, 0.7, (1000, 1)))
    return Problem(logistic, np.zeros(2500), 20, (A / A.max(axis=0).clip(1), 1.0 * (topics % 2)))


def _huber(x: Any, A: Any, b: Any) -> Any:
    return optax.huber_loss(A @ x, b, delta=0.02).sum()


def creased(rng: Generator) -> Problem:
    A = rng.standard_normal((60, 200))
    return Problem(_huber, np.zeros(200), 10, (A, A @ _signal(rng, 200, 10) + 0.01 * rng.standard_cauchy(60)))


def spots(rng: Generator) -> Problem:
    """Spots under a blur that is applied as an operator, with no matrix of its own."""
    G, X = operators.blur(24), abs(_signal(rng, 96**2, 24)).reshape(96, 96)
    return Problem(operators.blurred_squares, 0 * X, 24, (G, G @ X @ G.T + 0.02 * rng.standard_normal((24, 24))))


def field(rng: Generator) -> Problem:
    """Too many spots for stepwise selection."""
    G, X = operators.blur(96), (_signal(rng, 384**2, 150) != 0).reshape(384, 384) * rng.uniform(1, 3, (384, 384))
    return Problem(operators.blurred_squares, 0 * X, 150, (G, G @ X @ G.T + 0.02 * rng.standard_normal((96, 96))))


def steps(rng: Generator) -> Problem:
    y = np.cumsum(_signal(rng, 4000, 30)) + 0.1 * rng.standard_normal(4000)
    return Problem(operators.step_squares, 0 * y, 30, (y,))


def bearings(rng: Generator) -> Problem:
    A, Y = operators.steering(), operators.bearings(rng.integers(2**31), coherent=True).Y
    rows = np.arange(A.shape[1])[:, None]
    return Problem(operators.complex_squares, np.zeros((len(rows), 20), complex), 4, (A, Y), {"groups": rows})


def _pruning(rng: Generator, inputs: ndarray) -> Problem:
    """Half the weights of a layer with eight outputs."""
    n = inputs.shape[1]
    return Problem(squares, np.zeros((n, 8)), 4 * n, (inputs, inputs @ rng.standard_normal((n, 8))))


def layer(rng: Generator) -> Problem:
    """The inputs differ in how well the others predict them."""
    shared = rng.standard_normal((600, 40)) @ rng.standard_normal((40, 192)) / 6
    return _pruning(rng, shared + rng.standard_normal((600, 192)) * rng.lognormal(-0.5, 1, 192))


def copies(rng: Generator) -> Problem:
    """Each input is there twice, with a little noise."""
    return _pruning(rng, np.tile(rng.standard_normal((600, 96)), 2) + 0.01 * rng.standard_normal((600, 192)))


def _negated_sharpe(w: Any, covariance: Any, means: Any) -> Any:
    return -(means @ w) / (w @ covariance @ w) ** 0.5


def ratio(rng: Generator) -> Problem:
    """The Sharpe ratio of assets that all lose, so that each of them alone is a local optimum."""
    args = np.cov(rng.standard_normal((30, 100)) * rng.uniform(0.1, 0.3, (30, 1))), -rng.uniform(0.01, 0.1, 30)
    return Problem(_negated_sharpe, np.zeros(30), 3, args, {"bounds": (0, 1), "equalities": lambda w, *_: w.sum() - 1})


def penalised(rng: Generator) -> Problem:
    """Index tracking, with a penalty on the sum of the weights that is too stiff for one factorisation."""
    A = rng.standard_normal((250, 1)) + rng.standard_normal((250, 40))
    return Problem(
        squares, np.zeros(40), 6, (np.r_[A, np.full((1, 40), 1e9)], np.r_[A @ rng.dirichlet(np.ones(40)), 1e9])
    )


_WITH_MATRICES = easy, noisy, coherent, blurred, bounded, grouped, spikes, large, mixed, pairs, classes, words, creased
FAMILIES = {f.__name__: f for f in (*_WITH_MATRICES, spots, field, steps, bearings, layer, copies, ratio, penalised)}
