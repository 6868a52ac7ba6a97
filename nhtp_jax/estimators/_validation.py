"""Chooses the size and the ridge weight by cross-validation."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._design import rounded_up
from ._families.family import Family
from ._fitter import Fits, Fitter, Setting
from ._folds import Folds

_RIDGE_RATIO = 8  # between neighbours in the grid, at most
_EVERY_SIZE_UP_TO = 24
_FIRST_LIMIT, _LAST_LIMIT = 96, 256  # on the size; the second where the loss still falls at the first
_NOISE, _CLEAR = 0.25, 2.0  # in standard errors of a difference between two sizes
_LEAST_SPREAD = 0.2  # of a score's own; two models that barely differ would make any gain look certain


class Curve(NamedTuple):
    """The held-out scores at one ridge weight."""

    alpha: float
    sizes: list[int]
    fold_scores: np.ndarray  # (folds, sizes)
    scores: np.ndarray
    fold_fits: list[Fits]
    fits: Fits  # to all rows

    def error(self, reference: int) -> np.ndarray:
        """The standard error of each score's difference from one. Pairing cancels what makes a whole fold hard."""
        own = self.fold_scores[:, [reference]]
        if len(own) < 2:
            return np.zeros(len(self.sizes))
        with np.errstate(invalid="ignore"):
            spread = np.maximum((self.fold_scores - own).std(axis=0, ddof=1), _LEAST_SPREAD * own.std(ddof=1))
        return np.nan_to_num(spread / np.sqrt(len(own)), posinf=0)

    def choice(self, *, parsimonious: bool, epsilon: float) -> int:
        best = first_best(self.scores, epsilon)
        allowance = _NOISE * self.error(best) if parsimonious else 0
        return int(np.argmax(self.scores <= self.scores[best] + allowance))


def first_best(scores: np.ndarray, epsilon: float) -> int:
    """The first whose score is the best, up to the rounding of what it gains over those before it."""
    if not np.isfinite(scores).any():
        return 0
    excess = np.where(np.isfinite(scores), scores - scores[np.isfinite(scores)].min(), np.inf)
    earlier = np.nan_to_num(np.r_[0, np.minimum.accumulate(excess)[:-1]], posinf=0)
    return int(np.argmax(excess <= 16 * epsilon * earlier))


def default_ridges(family: Family, weights: np.ndarray, *, rows: float, features: int) -> list[float]:
    """Four weights, up to the loss's curvature."""
    # The wider the data, the likelier that a few columns separate it by chance, held-out rows included.
    weakest = min(1.0, family.weakest_ridge * max(1.0, features / rows)) / rows
    strongest = max(family.curvature(weights), weakest)
    ratio = min(_RIDGE_RATIO, (strongest / weakest) ** (1 / 3)) if weakest else _RIDGE_RATIO
    return sorted({weakest, strongest / ratio**2, strongest / ratio, strongest})


def spaced_sizes(largest: int) -> list[int]:
    """From 0 to `largest`, each about a quarter above the last where there would be many."""
    if largest <= _EVERY_SIZE_UP_TO:
        return list(range(largest + 1))
    sizes = [0]
    while (following := sizes[-1] + max(1, sizes[-1] // 4)) < 0.9 * largest:
        sizes.append(following)
    return [*sizes, largest]


def default_sizes(candidates: int, rows: int) -> list[int]:
    # With a ridge, a model as large as the sample can be the best. Rounding lets similar samples share a compilation.
    return spaced_sizes(min(candidates, rounded_up(rows, least=16, steps=8), _FIRST_LIMIT))


def closer_look(curve: Curve, chosen: int, *, candidates: int, rows: int) -> list[int]:
    """The curve's sizes, and any more that could do clearly better than the chosen one."""
    sizes = curve.sizes
    limit = min(candidates, rounded_up(rows // 4, least=32, steps=2), _LAST_LIMIT)
    if chosen >= len(sizes) - 2 and limit > sizes[-1] == _FIRST_LIMIT:
        return sizes + [size for size in spaced_sizes(limit) if size > _FIRST_LIMIT]
    if chosen and curve.scores[chosen - 1] - curve.scores[chosen] > _CLEAR * curve.error(chosen)[chosen - 1]:
        return sorted({*sizes, *range(sizes[chosen - 1], sizes[chosen])})
    return sizes


@dataclass
class CrossValidation:
    """Standardises and selects inside each fold."""

    fitter: Fitter
    weights: np.ndarray
    folds: Folds
    scorer: Callable[[int, Fits], np.ndarray] | None  # of a fold's fits, lower being better; None takes the loss
    verbose: bool

    def __post_init__(self) -> None:
        # All rows go along as one more fold, which costs less than a call of their own.
        self._train = np.vstack([self.folds.train * self.weights, self.weights])
        self._scales = self.fitter.design.scales(self._train)

    def best_curve(self, alphas: Sequence[float], sizes: list[int]) -> Curve:
        count = len(self._train)
        settings = [Setting(*fold, alpha) for alpha in alphas for fold in zip(self._train, self._scales)]
        grown: Iterable[Fits] = _grow(self.fitter, settings, sizes, together=count if self.verbose else len(settings))
        if self.verbose:
            from tqdm.auto import tqdm

            grown = tqdm(grown, desc="cross-validation", total=len(settings), unit="path")
        fits = list(grown)
        curves = [self._curve(alpha, sizes, fits[k * count : (k + 1) * count]) for k, alpha in enumerate(alphas)]
        return min(curves, key=lambda curve: curve.scores.min())

    def _curve(self, alpha: float, sizes: list[int], fits: list[Fits]) -> Curve:
        fold_scores = np.array([self._scores(fold, found) for fold, found in enumerate(fits[:-1])], float)
        fold_scores[~np.isfinite(fold_scores)] = np.inf
        scores = np.average(fold_scores, axis=0, weights=self.folds.test @ self.weights)
        return Curve(alpha, sizes, fold_scores, scores, fits[:-1], fits[-1])

    def _scores(self, fold: int, fits: Fits) -> np.ndarray:
        if self.scorer is not None:
            return self.scorer(fold, fits)
        losses = lambda weights: self.fitter.losses(fits, weights)
        with np.errstate(invalid="ignore"):
            return self.fitter.family.held_out(losses, self._train[fold], self.folds.test[fold] * self.weights)


def _grow(fitter: Fitter, settings: list[Setting], sizes: list[int], *, together: int) -> Iterator[Fits]:
    """Cheap paths at `sizes`. They pass through further sizes where those are far apart."""
    stops, previous = set(sizes), 0
    for size in sizes:
        stops.update(stop for stop in spaced_sizes(size) if 1.25 * previous < stop < 0.8 * size)
        previous = size
    visited = sorted(stops)
    return (fits.at(np.searchsorted(visited, sizes)) for fits in fitter.grow(settings, visited, together=together))
