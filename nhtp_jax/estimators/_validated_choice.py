"""Chooses a size and a ridge weight by cross-validation, going as far and searching as hard as the data asks."""

from dataclasses import dataclass

import numpy as np

from ._criteria import Evidence
from ._fitter import Fits
from ._growth_misses import Misses
from ._size_rules import Choice, Curve, average_size, least_score, sizes_between, spaced_sizes
from ._validation import CrossValidation, largest_size

_CLEAR = 2.0  # a fall in the score is clear if it exceeds this many standard errors
_SLIGHT = 0.02  # a fall is slight if it is less than this share of the one before it


@dataclass(frozen=True, kw_only=True)
class Chooser:
    """The rule for one sample.

    Attributes:
        distinct: The number of different rows, which bounds the size of a sensible model.
        averages: Whether the rule is "auto", and not the least score.
        is_open: Whether it may add sizes.
    """

    validation: CrossValidation
    evidence: Evidence
    distinct: int
    averages: bool
    is_open: bool

    def choose(self, alphas: list[float], sizes: list[int]) -> Choice:
        curves = self.validation.curves(alphas, sizes)
        while self.is_open and (larger := self._larger_sizes(curves)):
            curves = self.validation.extended(_in_the_running(curves), larger)
        choice, grown = self._rule(curves), curves[0]
        misses = Misses(grown, self.validation, self.evidence, self.distinct)
        if largest := misses.size_to_search(choice.place, is_open=self.is_open):
            searched = self.validation.searched(grown, largest)
            choice = self._rule([searched, *curves])
            if misses.beats(self._losses(searched.fits), self._losses(grown.fits))[choice.place]:
                choice = choice._replace(curve=searched)
        while self.is_open and (closer := _closer_sizes(choice)):
            (curve,), largest = self.validation.curves([choice.curve.alpha], closer), choice.curve.searched
            choice = self._rule([self.validation.searched(curve, largest) if largest else curve])
        return choice

    @property
    def _epsilon(self) -> float:
        return float(np.finfo(self.evidence.fitter.design.dtype).eps)

    def _losses(self, fits: Fits) -> np.ndarray:
        return self.evidence.fitter.losses(fits, self.evidence.weights)

    def _rule(self, curves: list[Curve]) -> Choice:
        if not self.averages:
            return least_score(curves, self._epsilon)
        choice = average_size(curves, self._epsilon)
        # After a steep fall, a slight one that chance explains is no reason for more features.
        sizes, scores = choice.curve.sizes, np.min([curve.scores for curve in curves], axis=0)
        for place in range(1, choice.place):
            rest, fall = scores[place : choice.place + 1].max() - scores.min(), scores[place - 1] - scores[place]
            if rest < _SLIGHT * fall < np.inf:
                smaller = Choice(min(curves, key=lambda curve: curve.scores[place]), place)
                _, before, after = self.evidence.deviances(
                    np.array([self._losses(c.fits)[k] for c, k in (smaller._replace(place=0), smaller, choice)])
                )
                if before - after < self.evidence.chance(sizes[choice.place] - sizes[place], beside=sizes[place]):
                    return smaller
        return choice

    def _larger_sizes(self, curves: list[Curve]) -> list[int] | None:
        """Up to about twice the largest size so far, if the score still falls there."""
        curve, place = best = least_score(curves, self._epsilon)
        sizes, candidates = curve.sizes, self.evidence.fitter.constraints.candidates
        limit = min(largest_size(candidates, self.distinct), 2 << (sizes[-1] - 1).bit_length())
        if place < len(sizes) - 2 or limit <= sizes[-1]:
            return None
        halfway = int(np.searchsorted(sizes, sizes[place] // 2))
        if curve.scores[halfway] - curve.scores[place] <= best.errors(curve)[halfway]:
            return None
        return [size for size in spaced_sizes(limit) if size > 1.1 * sizes[-1] or size == limit]


def _in_the_running(curves: list[Curve]) -> list[Curve]:
    """Those that would reach the least score, if they fell again by as much as they did since half the largest size."""
    halfway, least = np.searchsorted(curves[0].sizes, curves[0].sizes[-1] // 2), min(c.scores.min() for c in curves)
    with np.errstate(invalid="ignore"):
        return [c for c in curves if min(c.scores.min(), 2 * c.scores[-1] - c.scores[halfway]) <= least]


def _closer_sizes(choice: Choice) -> list[int] | None:
    """With those between the chosen size and the one before it, if it is clearly the better of the two."""
    (curve, chosen), sizes = choice, choice.curve.sizes
    if not chosen or not (between := sizes_between(sizes[chosen - 1], sizes[chosen])):
        return None
    is_clear = curve.scores[chosen - 1] - curve.scores[chosen] > _CLEAR * choice.errors(curve)[chosen - 1]
    return sorted(sizes + between) if is_clear else None
