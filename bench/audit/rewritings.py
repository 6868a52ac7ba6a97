"""Ways of writing one least-squares problem that must not change its answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import nhtp_jax as nhtp

ROWS, COLUMNS, S = 40, 80, 10
Call = tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]  # f, its arguments and the keywords


class Problem(NamedTuple):
    """Each problem has sizes of its own for the rewritings, over many orders of magnitude."""

    A: np.ndarray
    b: np.ndarray
    factor: float
    units: np.ndarray
    constant: float
    ridge: float


def _squares(x: Any, A: Any, b: Any, factor: Any = 1.0, constant: Any = 0.0) -> Any:
    return factor * ((A @ x - b) ** 2).sum() + constant


REWRITINGS: dict[str, Callable[[Problem], Call]] = {
    "the scale of f": lambda p: (_squares, (p.A, p.b, p.factor), {}),
    "the scale of each column": lambda p: (_squares, (p.A * p.units, p.b), {}),
    "a constant added to f": lambda p: (_squares, (p.A, p.b, 1.0, p.constant), {}),
    "the Gram form": lambda p: (lambda x, Q, c: x @ Q @ x - 2 * c @ x, (p.A.T @ p.A, p.b @ p.A), {}),
    "a tiny ridge": lambda p: (lambda x, A, b, ridge: _squares(x, A, b) + ridge * x @ x, (p.A, p.b, p.ridge), {}),
    "bounds that are never active": lambda p: (_squares, (p.A, p.b), {"bounds": (-1e6, 1e6)}),
}


def draw(seed: int) -> Problem:
    """Neighbouring columns are correlated by up to 0.9, and the noise is 0.1 to 30% of the signal."""
    rng = np.random.default_rng(seed)
    power = lambda low, high, *size: 10 ** rng.uniform(low, high, *size)
    distances = abs(np.arange(COLUMNS)[:, None] - np.arange(COLUMNS))
    A = rng.standard_normal((ROWS, COLUMNS)) @ np.linalg.cholesky(rng.uniform(0, 0.9) ** distances).T
    signal = A[:, rng.permutation(COLUMNS)[:S]] @ rng.standard_normal(S)
    noise = power(-3, -0.5) * signal.std() * rng.standard_normal(ROWS)
    constant = float(rng.choice([-1, 1]) * power(0, 7) * (noise @ noise))
    return Problem(A, signal + noise, float(power(-15, 15)), power(-6, 6, COLUMNS), constant, float(power(-12, -6)))


def _misfit(problem: Problem, call: Call, dtype: str, *, units: Any = 1.0) -> float:
    """The sum of squares at the answer, in float64. It is infinite unless the solve converged."""
    f, args, keywords = call
    args = tuple(a.astype(dtype) if isinstance(a, np.ndarray) else a for a in args)
    result = nhtp.solve(f, np.zeros(COLUMNS, dtype), S, args=args, **keywords)
    return _squares(units * np.asarray(result.x, float), problem.A, problem.b) if result.converged else np.inf


def ratios(name: str, dtype: str, seeds: range) -> np.ndarray:
    """For each problem, the sum of squares of the rewritten form's answer over that of the plain form's."""
    with jax.enable_x64(dtype == "float64"):
        return np.array(
            [
                _misfit(p, REWRITINGS[name](p), dtype, units=p.units if "column" in name else 1.0)
                / _misfit(p, (_squares, (p.A, p.b), {}), dtype)
                for p in map(draw, seeds)
            ]
        )
