"""Bounds for a positive definite quadratic: no support that a node allows beats the fit on its IN and OPEN entries.

This is the bound of Furnival and Wilson (1974). The units must be single entries without bounds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .nodes import IN, OPEN, OUT, Nodes
from .problem import SubsetProblem
from .quadratic import Quadratic
from .ranking import Ranking

_ENTRIES = 2**23  # the most matrix entries in one round of splitting
_MOST_LANES = 4096


class Reduced(NamedTuple):
    """Nodes with equally many open entries, each as a quadratic in its open entries with the IN entries refitted."""

    nodes: Nodes
    entries: np.ndarray
    gain: np.ndarray  # twice the decrease in f from fitting the IN entries alone
    slope: np.ndarray
    hessian: np.ndarray

    def rows(self, index: np.ndarray) -> "Reduced":
        return Reduced(self.nodes.rows(index), *(part[index] for part in self[1:]))


class Tableau:
    def __init__(self, problem: SubsetProblem, quadratic: Quadratic) -> None:
        counted = quadratic.with_free_fitted(problem)  # single entries are numbered in the order of their coordinates
        weight = counted.hessian.diagonal() ** -0.5
        self._hessian = weight[:, None] * counted.hessian * weight
        self._slope, self._s = weight * counted.slope, problem.s
        self._value, self._share = counted.value, (1 + counted.lowering) / 2
        self.lanes, self.root_start = int(np.clip(_ENTRIES // len(weight) ** 2, 1, _MOST_LANES)), np.zeros(0)

    def split(self, nodes: Nodes, ranking: Ranking) -> Nodes:
        room, width = nodes.room(self._s), np.count_nonzero(nodes.states == OPEN, axis=1)
        kinds, children = room * (nodes.states.shape[1] + 1) + width, list[Nodes]()
        for kind in np.unique(kinds):
            (alike,) = np.nonzero(kinds == kind)
            children += self._children(self._reduced(nodes.rows(alike)), ranking, room=room[alike[0]])
        return Nodes.joined(children)

    def _bound(self, gain: np.ndarray) -> np.ndarray:
        return self._value - self._share * gain

    def _reduced(self, nodes: Nodes) -> Reduced:
        """Eliminates the IN entries by Cholesky steps. It starts from the stored Hessian, so errors do not build up."""
        taken, entries = (np.nonzero(nodes.states == state)[1].reshape(len(nodes.states), -1) for state in (IN, OPEN))
        block = lambda rows, columns: self._hessian.take(rows[:, :, None] * len(self._slope) + columns[:, None, :])
        both, depth = np.c_[taken, entries], taken.shape[1]
        rows = np.concatenate([block(taken, both), self._slope[taken][:, :, None]], axis=2)
        for k in range(depth):
            rows[:, k] -= np.einsum("bi,bij->bj", rows[:, :k, k], rows[:, :k])
            rows[:, k] /= np.sqrt(rows[:, k, k, None])
        white, coupling = rows[:, :, -1], rows[:, :, depth:-1]
        slope = self._slope[entries] - np.einsum("bi,bij->bj", white, coupling)
        hessian = block(entries, entries) - np.ascontiguousarray(coupling.swapaxes(1, 2)) @ coupling
        return Reduced(nodes, entries, np.sum(white**2, axis=1), slope, hessian)

    def _children(self, group: Reduced, ranking: Ranking, *, room: int) -> Iterator[Nodes]:
        if room == 2:
            group = group.rows(ranking.sift(self._bound(_best_of_pairs(group))))
        alone = self._bound(group.gain)
        yield _leaves(group, *np.nonzero(ranking.sift(alone)), bounds=alone)
        if room == 1:
            bounds = self._bound(group.gain[:, None] + group.slope**2 / group.hessian.diagonal(axis1=1, axis2=2))
            yield _leaves(group, *np.nonzero(ranking.sift(bounds)), bounds=bounds)
        elif len(group.gain):
            yield self._by_first_entry(group, ranking)

    def _by_first_entry(self, group: Reduced, ranking: Ranking) -> Nodes:
        """Branches so that child k has the k-th most important open entry IN, and all more important ones OUT.

        An entry's importance is the rise in f when it is dropped from the full fit. One Cholesky factorisation bounds
        all the children. Each child lacks the important entries of those before it, so the later ones are soon pruned.
        """
        inverse, each = np.linalg.inv(group.hessian), np.arange(len(group.gain))[:, None]
        needs = np.einsum("bij,bj->bi", inverse, group.slope) ** 2 / inverse.diagonal(axis1=1, axis2=2)
        order, width = np.argsort(needs, axis=1), needs.shape[1]
        bordered = np.full((len(needs), width + 1, width + 1), np.finfo(float).max / 2)
        bordered[:, :-1, :-1] = group.hessian[each[:, :, None], order[:, :, None], order[:, None, :]]
        bordered[:, -1, :-1] = group.slope[each, order]
        white = np.linalg.cholesky(bordered)[:, -1, :-1]
        bounds = self._bound(group.gain[:, None] + np.cumsum(white**2, axis=1))[:, ::-1]
        parents, ranks = np.nonzero(ranking.sift(bounds))
        states, position = group.nodes.states[parents], np.arange(width) - ranks[:, None]
        entries = group.entries[each, order[:, ::-1]][parents]
        np.put_along_axis(states, entries, np.select([position < 0, position == 0], [OUT, IN], OPEN), axis=1)
        return Nodes.of(states, bounds[parents, ranks])


def _best_of_pairs(group: Reduced) -> np.ndarray:
    """The largest `gain` of each node with two more entries. This enumerates the tree's last two levels at once."""
    weight, (first, second) = group.hessian.diagonal(axis1=1, axis2=2) ** -0.5, np.triu_indices(group.slope.shape[1], 1)
    slope, cosine = weight * group.slope, group.hessian[:, first, second] * weight[:, first] * weight[:, second]
    pairs = slope[:, first] ** 2 + (slope[:, second] - cosine * slope[:, first]) ** 2 / (1 - cosine**2)
    return group.gain + np.maximum(slope[:, 0] ** 2, pairs.max(axis=1, initial=0))


def _leaves(group: Reduced, parents: np.ndarray, *added: np.ndarray, bounds: np.ndarray) -> Nodes:
    states = np.where(group.nodes.states[parents] == IN, IN, OUT)
    for columns in added:
        states[np.arange(len(parents)), group.entries[parents, columns]] = IN
    return Nodes.of(states, bounds[parents, *added])
