"""`certify` on least squares with one very large term, judged by enumerating the supports."""

import itertools
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

import nhtp_jax as nhtp

ROWS, COLUMNS, S = 30, 10, 3
KINDS = ("offset", "offset, in groups", "penalty", "penalty, with bounds")


def _squares(x: Any, A: Any, b: Any) -> Any:
    return ((A @ x - b) ** 2).sum()


def _drawn(kind: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
    """The matrix, the responses without their offset, and the offset, which the first column can absorb."""
    A = rng.standard_normal((ROWS, COLUMNS)) + rng.standard_normal((ROWS, 1))
    if kind.startswith("offset"):
        A[:, 0] = 1
        return A, A @ rng.standard_normal(COLUMNS) / 2 + rng.standard_normal(ROWS), 10 ** rng.uniform(2, 8)
    b, weight = A @ rng.dirichlet(np.ones(COLUMNS)), 10 ** rng.uniform(2, 8)
    A[0], b[0] = weight, weight
    return A, b, 0.0


def audit_proof(kind: str, seed: int) -> dict[str, bool]:
    A, b, offset = _drawn(kind, np.random.default_rng(seed))
    labels, bounds = np.arange(COLUMNS) // (2 if "groups" in kind else 1), (0, 1) if "bounds" in kind else None
    proof = nhtp.certify(
        _squares, np.zeros(COLUMNS), S, args=(A, b + offset), groups=labels, bounds=bounds, time_limit=10
    )

    def fitted(units: tuple[int, ...]) -> float:
        columns, responses = A[:, np.isin(labels, units)], (b + offset) - offset * (0 in units)
        z = lsq_linear(columns, responses, bounds or (-np.inf, np.inf), method="bvls", tol=1e-15).x
        return _squares(z, columns, responses)

    optimum = min(map(fitted, itertools.combinations(np.unique(labels), S)))
    return {
        "proved": proof.optimal,
        "falsely optimal": proof.optimal and proof.fun > optimum * (1 + 1.01e-4),
        "bound above the optimum": proof.lower_bound > optimum * (1 + 1e-9),
    }
