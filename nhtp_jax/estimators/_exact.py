"""Implements `exact`: the best subsets of one design, proved by `certify`."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.optimize import brentq

from .._api.call import Keywords
from .._api.certificate import Certificate
from .._api.certify import Goal, certified
from .._exact.setup import NoBoundError
from .._kernels.sparse_matrix import sparse_matrix
from ._criteria import Criterion
from ._families.family import Family
from ._fitter import Fits, Fitter, Setting, joined

_TOP = 10
_GAP = 1e-6


class Proved(NamedTuple):
    gap: float
    supports: np.ndarray  # of the runners-up
    scores: np.ndarray
    is_complete: bool


def _objective(model: dict[str, Array], X: Any, scale: Array, ridge: Array, family: Family, weights: Array) -> Array:
    """`ridge` penalises only the features that are always selected. `certify` adds the ridge term of the others."""
    intercept = family.from_convex(model["b"]) if "b" in model else 0.0
    return family.loss(X @ (scale * model["w"]), intercept, weights) + jnp.sum(ridge * model["w"] ** 2) / 2


class Prover:
    """Runs `certify` without the constant columns and the padding, which would make the Hessian singular."""

    def __init__(self, fitter: Fitter, setting: Setting, *, seconds: float, verbose: bool) -> None:
        self.fitter, self.setting, self.verbose, self._end = fitter, setting, verbose, time.perf_counter() + seconds
        family, labels, forced = fitter.family, fitter.constraints.labels, fitter.constraints.forced
        self._columns = columns = np.flatnonzero(setting.scale) if setting.scale.any() else np.arange(1)
        X, by_feature = fitter.design.host[:, columns].astype(float), lambda v: fitter.against_outputs(v[columns])
        bounds = tuple(fitter.model(by_feature(side), None) for side in fitter.standardised_bounds())
        self._keywords = Keywords(
            args=(
                sparse_matrix(X) if scipy.sparse.issparse(X) else X,
                by_feature(setting.scale),
                by_feature(setting.alpha * forced),
                family,
                family.weigh(setting.weights),
            ),
            free=fitter.model(by_feature(forced), True),
            groups=fitter.model(by_feature(labels), None),
            bounds=bounds if fitter.constraints.is_bounded else None,
        )

    def of_size(self, size: int, start: Fits) -> tuple[Fits, Proved]:
        """The best model of at most this size. The runners-up are scored by the loss with its ridge term."""
        found, proof = self._certify(size, start, share=1)
        supports, scores = self.fitter.supports(found)[1:], np.asarray(proof.ranked.fun[1:])
        return found.at([0]), Proved(proof.gap, supports, scores, proof.optimal)

    def by_criterion(
        self, criterion: Criterion, sizes: Sequence[int], path: Fits
    ) -> tuple[Fits, Callable[[int], Proved]]:
        """Returns the best model of each size, and a function from the index of the chosen size to its `Proved`.

        The sizes that score best in `path` are proved first, and each may take half of the time that is left.
        """
        pool, gaps, is_complete = path, np.full(len(sizes), np.inf), True
        scores, losses = criterion.of_fits(pool), self.fitter.losses(path, self.setting.weights).astype(float)
        for turn, index in enumerate(np.argsort(scores)):
            if turn and time.perf_counter() >= self._end:
                is_complete = False
                break
            ceiling = self._ceiling(
                criterion, sizes[index], losses, to_beat=scores[self._best(pool, scores)][_TOP - 1 :]
            )
            found, proof = self._certify(sizes[index], path.at([index]), share=0.5, ceiling=ceiling)
            pool, gaps[index], is_complete = joined([pool, found]), proof.gap, is_complete and proof.optimal
            scores = criterion.of_fits(pool)
        counts, supports = self.fitter.sizes_of(pool), self.fitter.supports(pool)
        best = [min([k, *np.flatnonzero(counts == size)], key=scores.__getitem__) for k, size in enumerate(sizes)]

        def proved(chosen: int) -> Proved:
            others = [k for k in self._best(pool, scores) if (supports[k] != supports[best[chosen]]).any()][: _TOP - 1]
            return Proved(float(gaps[chosen]), supports[others], scores[others], is_complete)

        return pool.at(best), proved

    def _best(self, pool: Fits, scores: np.ndarray) -> np.ndarray:
        """The indices in `pool` of the best distinct supports, best first."""
        order = np.argsort(scores, kind="stable")
        return order[np.sort(np.unique(self.fitter.supports(pool)[order], axis=0, return_index=True)[1])[:_TOP]]

    def _ceiling(self, criterion: Criterion, size: int, losses: np.ndarray, *, to_beat: np.ndarray) -> float:
        """A loss above which no model of this size is a runner-up.

        It is infinite with a ridge or a smoothed loss, since the proof and the criterion then use different losses.
        """
        if self.setting.alpha or any(True for _ in self.fitter.family.continuation()) or not len(to_beat):
            return np.inf
        features = size + self.fitter.constraints.forced.sum()

        def excess(loss: float) -> float:
            return criterion.of_losses(np.r_[losses, loss], sizes=size, features=features)[-1] - to_beat[0]

        low, high = max(2 * losses.min() - losses.max(), 0 if losses.min() >= 0 else -np.inf), losses.max()
        if excess(low) >= 0:
            return low
        return brentq(excess, low, high, xtol=1e-9 * (high - low)) if excess(high) > 0 else np.inf

    def _certify(self, size: int, start: Fits, *, share: float, ceiling: float = np.inf) -> tuple[Fits, Certificate]:
        fitter, columns, family = self.fitter, self._columns, self.fitter.family
        w = np.zeros((fitter.design.features, family.outputs))
        w[start.columns] = start.coefficients[0] / self.setting.scale[start.columns, None]
        w = w.clip(*fitter.standardised_bounds()[..., None])  # undoes rounding
        x0 = fitter.model(w[columns] if family.outputs > 1 else w[columns, 0], family.to_convex(start.intercepts[0]))
        seconds = share * max(0, self._end - time.perf_counter())
        goal = Goal(
            ridge=self.setting.alpha, top=_TOP, gap=_GAP, ceiling=ceiling, time_limit=seconds, progress=self.verbose
        )
        try:
            proof = certified(_objective, x0, size, self._keywords, goal, searches=False)
        except NoBoundError:
            raise ValueError(
                f"exact needs a ridge on {len(columns)} features and {fitter.design.rows} rows, since no bound "
                "exists without one. Pass alpha > 0; a larger one makes the proof quicker."
            ) from None
        ranked, count = proof.ranked, len(proof.ranked.fun)
        w = ranked.x["w"].reshape(count, len(columns), -1) * self.setting.scale[columns, None]
        b = np.array(list(map(family.from_convex, ranked.x["b"]))) if "b" in ranked.x else np.zeros((count, 1))
        used, dtype = w.any(axis=(0, 2)), fitter.design.dtype
        status, iterations = np.asarray(ranked.status), np.asarray(ranked.iterations)
        return Fits(columns[used], w[:, used].astype(dtype), b.astype(dtype), status, iterations), proof
