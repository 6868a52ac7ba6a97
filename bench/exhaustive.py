"""Small least-squares problems with any mix of features, and their optima by brute force."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpy import ndarray
from scipy.optimize import lsq_linear

import nhtp_jax as nhtp

from .harness import Config, Row, in_parallel, quick_compilation

_UNITS, _S, _PER_LABEL = 12, 4, 2
_HEAVY = 1e6  # the weight of a row that holds the equality, for the brute force


class _Problem:
    """Twelve candidates under three labels. With "pytree" the labels are leaves, and the limits are a tree of `s`."""

    def __init__(self, features: tuple[str, ...], seed: int) -> None:
        rng, units = np.random.default_rng(seed), _UNITS + ("free" in features)
        self.features = features
        self.units = np.repeat(np.arange(units), np.resize([2, 1, 3] if "groups" in features else [1], units))
        n, self.free = len(self.units), self.units == _UNITS
        self.labels = np.where(self.free, -1, self.units // 4)
        draw = lambda *shape: rng.standard_normal(shape)
        if "complex" in features:
            draw = lambda *shape: rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
        self.A = draw(30, n) + draw(30, 3) @ draw(3, n)
        self.A[::3, ::2] = 0
        self.b = self.A @ draw(n) / 2 + draw(30)
        self.bounds = (np.where(np.arange(n) % 2, 0, -0.5), np.full(n, 0.7)) if "bounds" in features else None
        self.is_tree = {"limits", "pytree"} <= set(features)
        self.most = [2, 1, 1] if self.is_tree else [_PER_LABEL if "limits" in features else _S] * 3

    def solve(self) -> ndarray:
        has = self.features.__contains__
        cuts = np.searchsorted(self.units, [4, 8])
        split = (lambda v: tuple(np.split(v, cuts))) if has("pytree") else (lambda v: v)
        join = jnp.concatenate if has("pytree") else jnp.asarray
        matrix = nhtp.sparse_matrix(scipy.sparse.csr_array(self.A)) if has("sparse") else self.A
        keywords: dict[str, Any] = {
            "free": split(self.free),
            "groups": split(self.units),
            "bounds": self.bounds and tuple(map(split, self.bounds)),
            "limits": None if self.is_tree else (self.labels, _PER_LABEL),
            "equalities": lambda x: join(x).sum().real - 1,
        }
        result = nhtp.solve(
            lambda x: jnp.sum(jnp.abs(matrix @ join(x) - self.b) ** 2),
            split(np.zeros(len(self.units), self.A.dtype)),
            tuple(self.most) if self.is_tree else _S,
            **{name: value for name, value in keywords.items() if has(name)},
        )
        return np.asarray(join(result.x))

    def allows(self, chosen: Any) -> bool:
        return len(chosen) <= _S and bool((np.bincount(np.array(chosen, int) // 4, minlength=3) <= self.most).all())

    def is_feasible(self, x: ndarray) -> bool:
        inside = self.bounds is None or bool(((self.bounds[0] <= x) & (x <= self.bounds[1])).all())
        holds = "equalities" not in self.features or abs(x.sum().real - 1) < 1e-9
        return inside and holds and self.allows(np.unique(self.units[(x != 0) & ~self.free]))

    def optimum(self) -> float:
        A, b, units, sums, best = self.A, self.b, self.units, np.ones(len(self.units)), np.inf
        if "complex" in self.features:
            A, b = np.block([[A.real, -A.imag], [A.imag, A.real]]), np.r_[b.real, b.imag]
            units, sums = np.tile(units, 2), np.r_[sums, 0 * sums]
        if "equalities" in self.features:
            A, b = np.vstack([_HEAVY * sums, A]), np.r_[_HEAVY, b]
        for chosen in filter(self.allows, itertools.combinations(range(_UNITS), _S)):
            kept = (units[:, None] == (*chosen, _UNITS)).any(axis=1)
            z = np.linalg.lstsq(A[:, kept], b)[0]
            if self.bounds and np.sum((A[:, kept] @ z - b) ** 2) < best:
                z = lsq_linear(A[:, kept], b, [side[kept] for side in self.bounds], method="bvls", tol=1e-14).x
            best = min(best, np.sum((A[:, kept] @ z - b) ** 2))
        return best


def _count(config: Config, mix: str, seeds: int) -> Row:
    optimal = feasible = 0
    for seed in range(seeds):
        problem = _Problem(tuple(mix.split(" + ")), seed)
        x = problem.solve()
        optimal += bool(np.sum(np.abs(problem.A @ x - problem.b) ** 2) <= problem.optimum() * (1 + 1e-6))
        feasible += bool(problem.is_feasible(x))
    return {"problems": seeds, "optimal": optimal, "feasible": feasible}


def tally(config: Config, name: str, mixes: tuple[str, ...], seeds: int) -> Row:
    """Counts over mixes of features, each written like "limits + bounds"."""
    with quick_compilation():
        rows = in_parallel(config, _count, [(mix, seeds) for mix in mixes])
    missed = [mix for mix, row in zip(mixes, rows) if min(row["optimal"], row["feasible"]) < seeds]
    totals = {key: sum(row[key] for row in rows) for key in rows[0]}
    return {"features": name, "mixes": len(mixes)} | totals | {"mixes with a miss": ", ".join(missed)}
