"""Grids of sizes, and rules that choose a size and a ridge weight from their held-out scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._fitter import Fits, joined

# Up to the chosen size, the standard error of a difference is at least this share of the chosen score's own. Otherwise
# any gain between two nearly identical models would look certain. Larger sizes get no such benefit of the doubt.
_LEAST_SPREAD = 0.2
_TEMPERATURES = 0.75, 0.5  # in standard errors, for the sizes below the best one and for those above it
_MOST_EXCESS = 1.25  # in standard errors, of a size below the best one
_SLACK = 0.01  # added to the mean of log(1 + size), so that a tiny weight on smaller sizes does not round it down
_MOST_BETWEEN = 24


def spaced_sizes(largest: int, *, every_up_to: int = 24) -> list[int]:
    """Sizes from 0 to `largest`: all of them if there are few, and otherwise each about 25% above the last."""
    if largest <= every_up_to:
        return list(range(largest + 1))
    sizes = [0]
    while (following := sizes[-1] + max(1, sizes[-1] // 4)) < 0.9 * largest:
        sizes.append(following)
    return [*sizes, largest]


def sizes_between(low: int, high: int) -> list[int]:
    """Every size between the two, or an even sample if there are many."""
    return list(range(low, high, -((low - high) // _MOST_BETWEEN)))[1:]


class Curve(NamedTuple):
    """The held-out scores at one ridge weight."""

    alpha: float
    sizes: list[int]
    fold_scores: np.ndarray  # (folds, sizes)
    scores: np.ndarray
    fold_fits: list[Fits]
    fits: Fits  # fitted to all rows
    searched: int = 0  # the supports up to this size come from the solver's search, and the others from growth

    def followed_by(self, larger: "Curve") -> "Curve":
        return self._replace(
            sizes=self.sizes + larger.sizes,
            fold_scores=np.c_[self.fold_scores, larger.fold_scores],
            scores=np.r_[self.scores, larger.scores],
            fold_fits=list(map(joined, zip(self.fold_fits, larger.fold_fits))),
            fits=joined([self.fits, larger.fits]),
        )


class Choice(NamedTuple):
    curve: Curve
    place: int  # the index of the chosen size in `curve.sizes`

    def errors(self, curve: Curve) -> np.ndarray:
        """The standard error of each score's difference from the chosen one. Pairing cancels a fold's difficulty."""
        own = self.curve.fold_scores[:, [self.place]]
        if len(own) < 2:
            return np.zeros(len(curve.sizes))
        with np.errstate(invalid="ignore"):
            least = np.where(np.arange(len(curve.sizes)) <= self.place, _LEAST_SPREAD * own.std(ddof=1), 0)
            spread = np.maximum((curve.fold_scores - own).std(axis=0, ddof=1), least)
        return np.nan_to_num(spread / np.sqrt(len(own)), posinf=0)


def first_best(scores: np.ndarray, epsilon: float) -> int:
    """The index of the first score that ties with the least.

    A score ties if its excess over the least is mere rounding error beside the excess of every earlier score.
    """
    if not np.isfinite(scores).any():
        return 0
    excess = np.where(np.isfinite(scores), scores - scores[np.isfinite(scores)].min(), np.inf)
    return int(np.argmax(excess <= _rounding(excess, epsilon)))


def _rounding(excess: np.ndarray, epsilon: float) -> np.ndarray:
    return 16 * epsilon * np.nan_to_num(np.r_[0, np.minimum.accumulate(excess)[:-1]], posinf=0)


def least_score(curves: Sequence[Curve], epsilon: float) -> Choice:
    curve = min(curves, key=lambda curve: curve.scores.min())
    return Choice(curve, first_best(curve.scores, epsilon))


def average_size(curves: Sequence[Curve], epsilon: float) -> Choice:
    """The weighted geometric mean of `1 + size`, rounded down, with the ridge weight that is best for that size.

    On a flat curve the least score jumps with the folds, while a mean over all the good sizes moves little. A size
    whose score is `t` standard errors above the least has the weight `exp(-t / temperature) / (1 + size)`.
    """
    best, sizes = least_score(curves, epsilon), np.array(curves[0].sizes)
    scores = np.array([curve.scores for curve in curves])
    if len(sizes) == 1 or not np.isfinite(scores).any():
        return best
    excess, errors = scores - scores.min(), np.array([best.errors(curve) for curve in curves])
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        t = np.where(excess > 0, excess / errors, 0).min(axis=0)
    weights = np.exp(-t / np.where(sizes < sizes[best.place], *_TEMPERATURES))
    # Features that change nothing, as after an exact fit, are no evidence for a larger model.
    is_tied = excess.min(axis=0) <= _rounding(excess.min(axis=0), epsilon)[best.place]
    weights[is_tied], weights[best.place] = 0, 1
    gaps = np.diff(sizes, append=2 * sizes[-1] - sizes[-2])  # each size stands for those up to the next
    mean = np.average(np.log1p(sizes), weights=weights * gaps / (1 + sizes))
    place = int(np.flatnonzero((np.log1p(sizes) <= mean + _SLACK) & (weights > 0))[-1])
    while place < best.place and t[place] > _MOST_EXCESS:
        place += 1
    return Choice(curves[int(scores[:, place].argmin())], place)
