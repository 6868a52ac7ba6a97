"""Patterns of sparsity, and the usual pruning methods, written from their descriptions.

Each takes a matrix with a row for each output, and the second moments of the inputs.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.linalg import cho_factor, cho_solve

_BLOCK = 128


class Pattern(NamedTuple):
    """Keeps a `share` of each "run" of four inputs, of each "output", or of the whole "layer"."""

    share: float
    within: str

    def parts(self, matrix: ndarray) -> ndarray:
        """A row for each part that has a budget."""
        return matrix.reshape(-1, {"run": 4, "output": matrix.shape[1], "layer": matrix.size}[self.within])

    def budget(self, matrix: ndarray) -> int:
        return int(self.share * self.parts(matrix).shape[1])

    def largest(self, scores: ndarray) -> ndarray:
        parts = self.parts(scores)
        kept = np.zeros(parts.shape, bool)
        np.put_along_axis(kept, np.argpartition(-parts, self.budget(scores))[:, : self.budget(scores)], True, axis=1)
        return kept.reshape(scores.shape)

    def checked(self, pruned: ndarray) -> ndarray:
        if np.count_nonzero(self.parts(pruned), axis=1).max() > self.budget(pruned):
            raise AssertionError(f"More weights are kept than {self} allows.")
        return pruned


PATTERNS = {
    "2:4": Pattern(0.5, "run"),
    "half": Pattern(0.5, "output"),
    "50%": Pattern(0.5, "layer"),
    "70%": Pattern(0.3, "layer"),
}


def refitted(weights: ndarray, hessian: ndarray, kept: ndarray) -> ndarray:
    pruned = np.zeros_like(weights)
    for row, pull, mask in zip(pruned, weights @ hessian, kept):
        row[mask] = cho_solve(cho_factor(hessian[mask][:, mask], check_finite=False), pull[mask])
    return pruned


def by_magnitude(weights: ndarray, moments: ndarray, pattern: Pattern) -> ndarray:
    return weights * pattern.largest(np.abs(weights))


def wanda(weights: ndarray, moments: ndarray, pattern: Pattern) -> ndarray:
    """Sun, Liu, Bair and Kolter's score: a weight times the size of its input, compared within each output."""
    pattern = pattern._replace(within="output") if pattern.within == "layer" else pattern
    return weights * pattern.largest(np.abs(weights) * np.sqrt(moments.diagonal()))


def sparse_gpt(weights: ndarray, hessian: ndarray, pattern: Pattern) -> ndarray:
    """Frantar and Alistarh's sweep over the inputs: later weights make up for each one that is dropped.

    The mask is chosen for one run at a time, or else for a block of 128 inputs.
    """
    W, U = np.array(weights, float, order="F"), np.linalg.cholesky(np.linalg.inv(hessian)).T
    ahead = 4 if pattern.within == "run" else _BLOCK
    for start in range(0, W.shape[1], _BLOCK):
        span = slice(start, start + _BLOCK)
        block, factor = W[:, span], U[span, span]
        kept, errors = np.zeros(block.shape, bool), np.zeros(block.shape, order="F")
        for j in range(block.shape[1]):
            if j % ahead == 0:
                kept[:, j : j + ahead] = pattern.largest(
                    (block[:, j : j + ahead] / factor.diagonal()[j : j + ahead]) ** 2
                )
            errors[:, j] = np.where(kept[:, j], 0, block[:, j] / factor[j, j])
            block[:, j:] -= np.outer(factor[j, j:], errors[:, j]).T
        block *= kept
        W[:, span.stop :] -= errors @ U[span, span.stop :]
    return np.ascontiguousarray(W)
