"""Cross-validation: the sizes and the ridge weights to try, and their held-out scores."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ._design import rounded_up
from ._families.family import Family
from ._fitter import Fits, Fitter, Setting, joined
from ._folds import Folds
from ._size_rules import Curve, spaced_sizes

_RIDGE_RATIO = 8  # the largest ratio between neighbours among the three strongest ridge weights
_FIRST_LIMIT = 96  # on the size


def default_ridges(family: Family, weights: np.ndarray, *, rows: float, features: int) -> list[float]:
    """Up to four ridge weights, from the weakest that the family allows to the loss's curvature."""
    # Wider data needs more ridge: a few columns may separate the outcomes by chance, even on held-out rows.
    weakest = min(1.0, family.weakest_ridge * max(1.0, features / rows)) / rows
    strongest = max(family.curvature(weights), weakest)
    ratio = min(_RIDGE_RATIO, (strongest / weakest) ** (1 / 3)) if weakest else _RIDGE_RATIO
    return sorted({weakest, strongest / ratio**2, strongest / ratio, strongest})


def largest_size(candidates: int, rows: int) -> int:
    # With a ridge, a model as large as the sample can be the best. Rounding lets similar samples share a compilation.
    return min(candidates, rounded_up(rows, least=16, steps=8))


def default_sizes(candidates: int, rows: int) -> list[int]:
    return spaced_sizes(min(largest_size(candidates, rows), _FIRST_LIMIT))


@dataclass
class CrossValidation:
    """Standardises and selects inside each fold."""

    fitter: Fitter
    weights: np.ndarray
    folds: Folds
    scorer: Callable[[int, Fits], np.ndarray] | None  # scores a fold's fits, lower being better; None uses the loss
    verbose: bool

    def __post_init__(self) -> None:
        # The fit to all rows is batched as one more fold, which costs less than a separate call.
        self._train = np.vstack([self.folds.train * self.weights, self.weights])
        self._scales = self.fitter.design.scales(self._train)

    def curves(self, alphas: Sequence[float], sizes: list[int]) -> list[Curve]:
        return self._grown(alphas, sizes, [None] * (len(alphas) * len(self._train)))

    def extended(self, curves: Sequence[Curve], sizes: list[int]) -> list[Curve]:
        """The curves with these larger sizes too. Each path goes on from its last fit."""
        ends = [fits.at([-1]) for curve in curves for fits in (*curve.fold_fits, curve.fits)]
        return list(map(Curve.followed_by, curves, self._grown([curve.alpha for curve in curves], sizes, ends)))

    def _grown(self, alphas: Sequence[float], sizes: list[int], starts: Sequence[Fits | None]) -> list[Curve]:
        count, visited = len(self._train), _with_stops_between(sizes) if starts[0] is None else sizes
        settings = [Setting(*fold, alpha) for alpha in alphas for fold in zip(self._train, self._scales)]
        paths: Iterable[Fits] = self.fitter.grow(
            settings, visited, starts, together=count if self.verbose else len(settings)
        )
        if self.verbose:
            from tqdm.auto import tqdm

            paths = tqdm(paths, desc="cross-validation", total=len(settings), unit="path")
        fits = [path.at(np.searchsorted(visited, sizes)) for path in paths]
        return [self._curve(alpha, sizes, fits[k * count : (k + 1) * count]) for k, alpha in enumerate(alphas)]

    def searched(self, grown: Curve, largest: int) -> Curve:
        """`grown`, with its fits up to the size `largest` replaced by those of the solver's search."""
        sizes, count = grown.sizes, int(np.searchsorted(grown.sizes, largest, "right"))
        fits = []
        for weights, scale, old in zip(self._train, self._scales, [*grown.fold_fits, grown.fits]):
            found = self.fitter.search(Setting(weights, scale, grown.alpha), sizes[:count])
            fits.append(joined([found, old.at(np.arange(count, len(sizes)))]))
        return self._curve(grown.alpha, sizes, fits)._replace(searched=largest)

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


def _with_stops_between(sizes: list[int]) -> list[int]:
    """Where two sizes are far apart, a path also visits sizes in between."""
    stops, previous = set(sizes), 0
    for size in sizes:
        stops.update(stop for stop in spaced_sizes(size) if 1.25 * previous < stop < 0.8 * size)
        previous = size
    return sorted(stops)
