"""Finds separation: a direction in which the loss falls for ever, so that some coefficients have no finite estimate."""

import numpy as np
import scipy.linalg
import scipy.sparse

from ._fitter import Fits, Fitter


def separating_features(fitter: Fitter, fit: Fits, weights: np.ndarray, *, alpha: float) -> np.ndarray:
    """The features whose coefficients are determined only by rows that the fit has pushed to certainty."""
    constraints, columns = fitter.constraints, fit.nonzero(0)
    coefficients = fit.on(columns)
    is_held = (coefficients > 0) & np.isfinite(constraints.upper[columns, None])
    is_held |= (coefficients < 0) & np.isfinite(constraints.lower[columns, None])
    if alpha or not len(columns := columns[~is_held.all(axis=1)]):
        return columns[:0]
    is_certain = fitter.family.is_certain(fitter.predictions(fit)[0], fit.intercepts[0])[weights > 0]
    if not is_certain.any():
        return columns[:0]
    Z = fitter.design.host[:, columns][weights > 0]
    Z = (Z.toarray() if scipy.sparse.issparse(Z) else Z) * fitter.scale[columns]
    Z = np.c_[Z, np.ones((len(Z), int(fitter.start.size > 0)))]
    unseen = lambda rows: np.sum(scipy.linalg.null_space(rows.T @ rows, rcond=1e-11) ** 2, axis=1)[: len(columns)]
    shares = np.max([unseen(Z[~certain]) for certain in is_certain.T], axis=0) - unseen(Z)
    return columns[shares > max(1e-6, shares.max() / 100)]
