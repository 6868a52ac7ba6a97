"""Finds out whether paths that only grow have missed better supports, so that cross-validation needs a search."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ._criteria import Evidence
from ._fitter import Fits, Fitter, Setting
from ._size_rules import Curve, first_best
from ._validation import CrossValidation

_ROWS_FOR_A_SEARCH = 3  # for each feature. With fewer, a search fits any data
_PROBE_EFFORT = 0.1  # what this misses on all the rows, a full search seldom finds on a fold's
_JITTER = 1e-12


@dataclass(frozen=True)
class Misses:
    """Compares `grown`, the curve of the weakest ridge, with other fits. The data has `distinct` different rows."""

    grown: Curve
    validation: CrossValidation
    evidence: Evidence
    distinct: int

    def size_to_search(self, chosen: int, *, is_open: bool) -> int:
        """The size up to which the folds need a search, or 0. `chosen` is the place that growth alone would choose."""
        grown, fitter, weights = self.grown, self.evidence.fitter, self.evidence.weights
        sizes, losses = np.array(grown.sizes), fitter.losses(grown.fits, weights)
        last = int(np.searchsorted(sizes, self.distinct / (_ROWS_FOR_A_SEARCH * fitter.constraints.width), "right")) - 1
        if last < 0 or not np.isfinite(losses).all():
            return 0
        # Pruning shows a miss at little cost, if growth got to a model that holds the right features.
        best = first_best(grown.scores, float(np.finfo(losses.dtype).eps))
        costs = _pruning_costs(fitter, grown.fits.at([best]), weights)
        pruned = np.where(sizes < len(costs), losses[best] + costs.take(sizes, mode="clip"), losses)
        # Growth may also have been lucky on all the rows, and not in a fold.
        lucky = [(fitter.losses(grown.fits, train), own) for train, own in self._of_folds]
        reach = min(max(best, chosen), last)
        is_wide = fitter.family.has_dispersion and 2 * fitter.design.features > self.distinct
        for better, of_growth in [(pruned, losses), *lucky]:
            matters = better < (of_growth + of_growth[best]) / 2  # it gets halfway to the best size's loss
            if (self.beats(better, of_growth) & matters)[: reach + 1].any():
                return grown.sizes[last if is_wide else reach]
        # It may never have got there, if the user ended the range, or if the rows are few and the noise may be slight.
        is_cut_short = not is_open and sizes[-1] < fitter.constraints.candidates
        is_missed = (is_wide or is_cut_short) and sizes[last] > 1 and self._search_wins(last, losses)
        return grown.sizes[last] if is_missed else 0

    def beats(self, losses: np.ndarray, of_growth: np.ndarray) -> np.ndarray:
        """At which sizes `losses` are lower than those of growth, by more than a search would find in noise."""
        before, after = np.split(self.evidence.deviances(np.r_[of_growth, losses].astype(of_growth.dtype)), 2)
        with np.errstate(invalid="ignore"):
            return before - after > self._by_chance

    @cached_property
    def _by_chance(self) -> list[float]:
        # Of all that chance offers, growth has itself taken more than half.
        return [self.evidence.chance(size) / 2 if size else np.inf for size in self.grown.sizes]

    @cached_property
    def _of_folds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each fold's training weights, and the losses of its own fits under them."""
        trains, losses = self.validation.folds.train * self.evidence.weights, self.evidence.fitter.losses
        return [(train, losses(fits, train)) for train, fits in zip(trains, self.grown.fold_fits)]

    def _search_wins(self, place: int, losses: np.ndarray) -> bool:
        fitter, weights = self.evidence.fitter, self.evidence.weights
        probe = replace(fitter, effort=_PROBE_EFFORT * fitter.effort)
        found = probe.search(Setting(weights, fitter.scale, self.grown.alpha), [self.grown.sizes[place]])
        return any(
            self.beats(fitter.losses(found, train).repeat(len(own)), own)[place]
            for train, own in [(weights, losses), *self._of_folds]
        )


def _pruning_costs(fitter: Fitter, fit: Fits, weights: np.ndarray) -> np.ndarray:
    """For each size up to that of `fit`, the rise in loss if its groups are dropped, the cheapest first.

    It takes the loss to be quadratic, which is exact for least squares.
    """
    columns = fit.nonzero(0)
    scale = fitter.scale[columns]
    curvatures, directions = np.linalg.eigh(fitter.design.covariance(columns, weights) * np.outer(scale, scale))
    inverse = directions / curvatures.clip(min=_JITTER) @ directions.T
    w = fit.on(columns) / scale[:, None]
    labels = np.where(fitter.constraints.forced[columns], -1, fitter.constraints.labels[columns])
    groups, costs = [np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0])], [0.0]
    while groups:
        # A group is ranked by its members' own costs, and then dropped at its exact cost.
        alone = np.sum(w**2, axis=1) / inverse.diagonal().clip(min=_JITTER)
        starts = np.cumsum([0, *map(len, groups[:-1])])
        costs.append(costs[-1])
        for j in groups.pop(int(np.add.reduceat(alone[np.concatenate(groups)], starts).argmin())):
            response = inverse[:, j] / max(inverse[j, j], _JITTER)
            costs[-1] += w[j] @ w[j] / max(inverse[j, j], _JITTER)
            w, inverse = w - np.outer(response, w[j]), inverse - np.outer(response, inverse[j])
    return np.array(costs[::-1]) * fitter.family.curvature(weights) / 2
