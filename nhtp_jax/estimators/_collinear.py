"""Where chosen columns depend on each other, as a dummy for every level does, takes the coefficients of least norm."""

import numpy as np
import scipy.linalg

from .._core.status import Status
from ._fitter import Fits, Fitter, Setting, joined

_SUSPECT = 1e-10  # an eigenvalue of the correlations, which resolve only half the digits of the columns
_CANCELLING = 1e3


def least_norm(fitter: Fitter, setting: Setting, fits: Fits, *, room: int) -> Fits:
    """The same predictions. A fit whose coefficients cancel has fitted rounding errors, so it is made again."""
    if setting.alpha:
        return fits
    return joined([_least_norm(fitter, setting, fits.at([k]), room) for k in range(len(fits.status))])


def _least_norm(fitter: Fitter, setting: Setting, fit: Fits, room: int) -> Fits:
    columns = np.flatnonzero(fitter.supports(fit)[0] & (setting.scale > 0))
    if fit.status[0] == Status.NONFINITE or not (null := _null_space(fitter, setting, columns)).size:
        return fit
    w = fit.on(columns)
    shortest = w - null @ (null.T @ w)
    if fit.status[0] != Status.CONVERGED or np.linalg.norm(w) > _CANCELLING * np.linalg.norm(shortest):
        dependent = columns[scipy.linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]]
        scale = setting.scale * ~np.isin(np.arange(len(setting.scale)), dependent)
        fit = fitter.search_within(setting._replace(scale=scale * fitter.supports(fit)[0]), room)
        w = fit.on(columns)
        shortest = w - null @ (null.T @ w)
    lower, upper = fitter.constraints.lower[columns, None], fitter.constraints.upper[columns, None]
    if ((shortest < lower) | (shortest > upper)).any():
        return fit
    intercepts, mean = fit.intercepts.copy(), setting.weights @ fitter.design.host[:, columns] / setting.weights.sum()
    intercepts[0, : w.shape[1]] += fitter.design.centred * mean @ (w - shortest)
    return fit._replace(columns=columns, coefficients=shortest[None].astype(w.dtype), intercepts=intercepts)


def _null_space(fitter: Fitter, setting: Setting, columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis, in the units of X."""
    design, scale = fitter.design, setting.scale[columns]
    values, vectors = np.linalg.eigh(design.covariance(columns, setting.weights) * np.outer(scale, scale))
    suspects = vectors[:, values < _SUSPECT] * scale[:, None]
    if not suspects.size:
        return suspects
    shares, images = setting.weights / setting.weights.sum(), design.host[:, columns] @ suspects
    images = np.sqrt(shares)[:, None] * (images - design.centred * shares @ images)
    squares, combinations = np.linalg.eigh(images.T @ images)
    is_null = squares < max(1e-11, 8 * np.finfo(design.dtype).eps) ** 2
    return np.linalg.qr(suspects @ combinations[:, is_null])[0]
