"""Cross-validation: the sizes and the ridge weights to try, and their held-out scores."""

from collections.abc import Callable, Iterable, Iterator, Sequence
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
        count = len(self._train)
        settings = [Setting(*fold, alpha) for alpha in alphas for fold in zip(self._train, self._scales)]
        grown: Iterable[Fits] = _grow(self.fitter, settings, sizes, together=count if self.verbose else len(settings))
        if self.verbose:
            from tqdm.auto import tqdm

            grown = tqdm(grown, desc="cross-validation", total=len(settings), unit="path")
        fits = list(grown)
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


def _grow(fitter: Fitter, settings: list[Setting], sizes: list[int], *, together: int) -> Iterator[Fits]:
    """Cheap paths at `sizes`. Where two sizes are far apart, the paths also visit sizes in between."""
    stops, previous = set(sizes), 0
    for size in sizes:
        stops.update(stop for stop in spaced_sizes(size) if 1.25 * previous < stop < 0.8 * size)
        previous = size
    visited = sorted(stops)
    return (fits.at(np.searchsorted(visited, sizes)) for fits in fitter.grow(settings, visited, together=together))
