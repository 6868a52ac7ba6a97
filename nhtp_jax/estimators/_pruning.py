"""Backward elimination, which shows cheaply whether a path that only grows has kept features that it does not need."""

import numpy as np

from ._fitter import Fits, Fitter

_JITTER = 1e-12


def pruning_costs(fitter: Fitter, fit: Fits, weights: np.ndarray) -> np.ndarray:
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
