"""Index tracking with weights that are positive and sum to one, and its references in NumPy."""

import itertools

import numpy as np
from numpy import ndarray
from scipy.optimize import nnls


def market(seed: int, days: int, assets: int) -> tuple[ndarray, ndarray]:
    """Daily returns near 0.01 from three factors, and those of an index that holds every asset."""
    rng = np.random.default_rng(seed)
    loadings = np.array([[1.0], [0], [0]]) + 0.4 * rng.standard_normal((3, assets))
    returns = 0.01 * (rng.standard_normal((days, 3)) @ loadings + 0.7 * rng.standard_normal((days, assets)))
    return returns, returns @ rng.dirichlet(np.ones(assets))


def _summing_to_one(gram: ndarray, supports: ndarray) -> tuple[ndarray, ndarray]:
    """The best weights of any sign on each support, and their errors."""
    weights = np.linalg.solve(gram[supports[:, :, None], supports[:, None]], np.ones((*supports.shape, 1)))[..., 0]
    return weights / weights.sum(axis=1, keepdims=True), 1 / weights.sum(axis=1)


def _excess_gram(returns: ndarray, index: ndarray) -> ndarray:
    """Weights that sum to one have the squared tracking error `w @ gram @ w`."""
    excess = returns - index[:, None]
    return excess.T @ excess


def optimum(returns: ndarray, index: ndarray, s: int) -> float:
    gram, best = _excess_gram(returns, index), np.inf
    for size in range(1, s + 1):
        weights, errors = _summing_to_one(gram, np.array(list(itertools.combinations(range(len(gram)), size))))
        best = errors[(weights >= 0).all(axis=1)].min(initial=best)
    return float(best)


def _refit(block: ndarray) -> float:
    # The error is homogeneous in the weights, so a penalty on their sum changes only their scale.
    weights = nnls(np.vstack([np.linalg.cholesky(block).T, np.ones(len(block))]), np.r_[np.zeros(len(block)), 1])[0]
    return float(weights @ block @ weights / weights.sum() ** 2)


def greedy(returns: ndarray, index: ndarray, s: int) -> float:
    """The error of forward selection, which adds the asset whose exact refit is best."""
    gram, support = _excess_gram(returns, index), np.zeros(0, int)
    for _ in range(s):
        others = np.setdiff1d(np.arange(len(gram)), support)
        supports, best = np.c_[np.tile(support, (len(others), 1)), others], np.inf
        floors = _summing_to_one(gram, supports)[1]
        for k in floors.argsort():
            if floors[k] >= best:
                break
            if (error := _refit(gram[np.ix_(supports[k], supports[k])])) < best:
                best, support = error, supports[k]
    return best
