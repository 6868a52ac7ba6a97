"""The best supports so far, the cutoff that they set, and lower bounds on everything that was pruned."""

from typing import NamedTuple

import numpy as np

from .fits import Fits, fit
from .problem import SubsetProblem

_LEAST_GAP = 1e-9  # rounding error would keep a smaller gap from closing
_ZERO = 1e-11  # at an exact fit a relative gap means nothing, so bounds must reach this share of `SubsetProblem.level`


class Entry(NamedTuple):
    value: float
    x: np.ndarray
    is_stationary: bool
    iterations: int
    residual: float


class Ranking:
    """The `top` best distinct supports found so far.

    Attributes:
        discarded: A lower bound on every set that has left the tree.
        unresolved: A lower bound on the sets whose fit failed, and so gave no bound near its value.
    """

    def __init__(self, problem: SubsetProblem, *, top: int, gap: float, ceiling: float = np.inf) -> None:
        self.problem, self.top, self._gap = problem, top, max(gap, _LEAST_GAP)
        self._ceiling = ceiling
        self._entries: dict[bytes, Entry] = {}
        self.discarded = self.unresolved = np.inf

    @property
    def entries(self) -> list[Entry]:
        return list(self._entries.values())

    @property
    def is_full(self) -> bool:
        return len(self._entries) == self.top

    @property
    def _last(self) -> float:
        return next(reversed(self._entries.values())).value if self.is_full else np.inf

    @property
    def cutoff(self) -> float:
        """A node is pruned if its lower bound is at least this value."""
        return min(self._last - float(self._tolerance(self._last)) if self.is_full else np.inf, self._ceiling)

    def _tolerance(self, values: np.ndarray | float) -> np.ndarray:
        zero = _ZERO * self.problem.level
        return np.where(np.abs(values) <= self.problem.floor, zero, 0.999 * self._gap * np.abs(values))

    def gap_to(self, bound: float) -> float:
        value, zero = self.entries[0].value, _ZERO * self.problem.level
        if abs(value) <= self.problem.floor and value - bound <= zero:
            return 0.0
        return (value - bound) / abs(value) if value else np.inf

    def sift(self, bounds: np.ndarray) -> np.ndarray:
        """Returns which `bounds` are below the cutoff, and records the others, whose nodes the caller must discard."""
        survives = ~(bounds >= self.cutoff)  # a bound that overflowed to NaN proves nothing
        self.discarded = min(self.discarded, bounds.min(initial=np.inf, where=~survives))
        return survives

    def offer(self, members: np.ndarray, start: np.ndarray | None = None) -> Fits:
        """Fits these sets of units, and ranks their supports."""
        fits = fit(self.problem, members, places=self.problem.places, start=start)
        found, entries = fits.minima, self._entries
        if len(better := np.flatnonzero(found.value < self._last)):
            x = fits.x(self.problem)
            residuals = found.decrement / np.sqrt(found.magnitude + found.decrement**2 + np.finfo(float).tiny)
            for k, used in zip(better, self.problem.used(x[better])):
                if (key := used.tobytes()) not in entries or found.value[k] < entries[key].value:
                    entries[key] = Entry(
                        float(found.value[k]), x[k].copy(), found.is_stationary[k], found.trials[k] - 1, residuals[k]
                    )
            self._entries = dict(sorted(entries.items(), key=lambda item: item[1].value)[: self.top])
        return fits

    def settle(self, bounds: np.ndarray, values: np.ndarray) -> None:
        """Records the lower bounds of leaves that have been fitted, given the `values` of their fits."""
        is_resolved = np.isfinite(values) & (values - bounds <= self._tolerance(values))
        self.discarded = min(self.discarded, bounds.min())
        self.unresolved = min(self.unresolved, bounds.min(initial=np.inf, where=~is_resolved))
