"""The paper's nine baselines in NumPy, from their authors' descriptions. Each returns `x`."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from scipy.linalg import lstsq, solve_triangular
from scipy.optimize import minimize
from scipy.special import expit

_MAX_ITER, _TOL = 1000, 1e-6


def _top(values: ndarray, count: int) -> ndarray:
    return np.sort(np.argpartition(-np.abs(values), min(count, len(values)) - 1)[:count])


def _placed(size: int, support: ndarray, values: ndarray) -> ndarray:
    x = np.zeros(size)
    x[support] = values
    return x


def _threshold(x: ndarray, s: int) -> ndarray:
    support = _top(x, s)
    return _placed(len(x), support, x[support])


def _times(A: ndarray, x: ndarray) -> ndarray:
    support = np.flatnonzero(x)
    return A[:, support] @ x[support]


def _fit(A: ndarray, b: ndarray, support: ndarray) -> ndarray:
    return _placed(A.shape[1], support, lstsq(A[:, support], b, lapack_driver="gelsy", check_finite=False)[0])


def _normalised_step(A: ndarray, direction: ndarray) -> float:
    image = _times(A, direction)
    return direction @ direction / (image @ image) if image.any() else 1.0


def htp(A: ndarray, b: ndarray, s: int) -> ndarray:
    """Hard thresholding pursuit (Foucart), with the normalised step, until a support repeats."""
    x, seen = _fit(A, b, _top(b @ A, s)), set()
    while len(seen) < _MAX_ITER:
        slope = (b - _times(A, x)) @ A
        support = _top(x + _normalised_step(A, _threshold(slope, s)) * slope, s)
        if support.tobytes() in seen:
            break
        seen.add(support.tobytes())
        x = _fit(A, b, support)
    return x


def niht(A: ndarray, b: ndarray, s: int) -> ndarray:
    """Normalised iterative hard thresholding (Blumensath and Davies)."""
    x = np.zeros(A.shape[1])
    for _ in range(_MAX_ITER):
        slope = (b - _times(A, x)) @ A
        support = np.flatnonzero(x) if x.any() else _top(slope, s)
        step = _normalised_step(A, _placed(len(x), support, slope[support]))
        new = _threshold(x + step * slope, s)
        while not np.array_equal(np.flatnonzero(new), support) and step > 0.99 * _normalised_step(A, new - x):
            step /= 2
            new = _threshold(x + step * slope, s)
        x, change = new, np.linalg.norm(new - x)
        if change <= 1e-8 * np.linalg.norm(x):
            break
    return x


def gp(A: ndarray, b: ndarray, s: int) -> ndarray:
    """Gradient pursuit (Blumensath and Davies): one exact gradient step after each choice."""
    x, residual, support = np.zeros(A.shape[1]), b.copy(), np.zeros(A.shape[1], bool)
    for _ in range(_MAX_ITER + s):
        slope = residual @ A
        if support.sum() < s:
            support[np.abs(slope).argmax()] = True
        direction = slope * support
        step = _normalised_step(A, direction)
        x, residual = x + step * direction, residual - step * _times(A, direction)
        if np.linalg.norm(direction) <= 1e-14 * np.linalg.norm(b):
            break
    return x


def omp(A: ndarray, b: ndarray, s: int) -> ndarray:
    """Orthogonal matching pursuit, with a growing orthonormal basis."""
    basis, residual, support = np.zeros((s, len(b))), b.copy(), []
    for k in range(s):
        scores = np.abs(residual @ A)
        scores[support] = -1
        support.append(scores.argmax())
        column = A[:, support[-1]]
        for _ in range(2):
            column = column - basis[:k] @ column @ basis[:k]
        basis[k] = column / np.linalg.norm(column)
        residual -= basis[k] @ residual * basis[k]
    return _placed(A.shape[1], np.array(support), solve_triangular(basis @ A[:, support], basis @ b))


def _merge_and_prune(A: ndarray, b: ndarray, s: int, added: int, refit: bool) -> ndarray:
    x = best = np.zeros(A.shape[1])
    residual, least, idle = b, np.inf, 0
    while least > _TOL * np.linalg.norm(b) and idle < (1 if refit else 10):
        x = _threshold(_fit(A, b, np.union1d(np.flatnonzero(x), _top(residual @ A, added))), s)
        x = _fit(A, b, np.flatnonzero(x)) if refit else x
        residual = b - _times(A, x)
        size = np.linalg.norm(residual)
        best, least, idle = (x, size, 0) if size < (1 - _TOL) * least else (best, least, idle + 1)
    return best


def cosamp(A: ndarray, b: ndarray, s: int) -> ndarray:
    """Compressive sampling matching pursuit (Needell and Tropp), until ten steps gain nothing."""
    return _merge_and_prune(A, b, s, 2 * s, refit=False)


def sp(A: ndarray, b: ndarray, s: int) -> ndarray:
    """Subspace pursuit (Dai and Milenkovic), until the residual rises."""
    return _merge_and_prune(A, b, s, s, refit=True)


def _logistic(z: ndarray, x: ndarray, y: ndarray) -> float:
    return np.mean(np.logaddexp(0, z) - y * z) + 1e-6 / len(y) * x @ x


def _slope(A: ndarray, z: ndarray, x: ndarray, y: ndarray) -> ndarray:
    return ((expit(z) - y) @ A + 2e-6 * x) / len(y)


def _descend(A: ndarray, y: ndarray, step: Callable[[ndarray, ndarray, float], ndarray], limit: int) -> ndarray:
    """Takes `step(x, A @ x, f(x))` for as long as f falls by the paper's 1e-6."""
    x, z, value = np.zeros(A.shape[1]), np.zeros(len(y)), np.log(2)
    for _ in range(limit):
        new = step(x, z, value)
        z = _times(A, new)
        gain = value - _logistic(z, new, y)
        x, value = (new, value - gain) if gain > 0 else (x, value)
        if gain < _TOL:
            break
    return x


def grasp(A: ndarray, y: ndarray, s: int) -> ndarray:
    """Gradient support pursuit (Bahmani, Raj and Boufounos), with L-BFGS and debiasing."""

    def fit(x: ndarray, support: ndarray) -> ndarray:
        B = A[:, support]
        objective = lambda w: (_logistic(z := B @ w, w, y), _slope(B, z, w, y))
        return _placed(len(x), support, minimize(objective, x[support], jac=True, method="L-BFGS-B").x)

    def step(x: ndarray, z: ndarray, value: float) -> ndarray:
        wide = fit(x, np.union1d(np.flatnonzero(x), _top(_slope(A, z, x, y), 2 * s)))
        return fit(0 * wide, _top(wide, s))

    return _descend(A, y, step, _MAX_ITER)


def _thresholded_search(
    x: ndarray, slope: ndarray, s: int, step: float, value: float, f: Callable[[ndarray], float]
) -> tuple[ndarray, float]:
    """A thresholded gradient step, halved until it lowers `f` enough."""
    for _ in range(50):
        new = _threshold(x - step * slope, s)
        if f(new) <= value - 5e-5 / step * np.sum((new - x) ** 2):
            return new, step
        step /= 2
    return x, step


def ntgp(A: ndarray, y: ndarray, s: int) -> ndarray:
    """Newton greedy pursuit (Yuan and Liu): 20 quadratic models, each minimised by up to 50 thresholded steps."""

    def step(x: ndarray, z: ndarray, value: float) -> ndarray:
        slope, weights = _slope(A, z, x, y), expit(z) * expit(-z) / len(y)
        model = lambda w: slope @ (w - x) + weights @ _times(A, w - x) ** 2 / 2 + 1e-6 / len(y) * np.sum((w - x) ** 2)
        w, size = x, 1.0
        for _ in range(50):
            tilt = slope + (weights * _times(A, w - x)) @ A + 2e-6 / len(y) * (w - x)
            old, (w, size) = w, _thresholded_search(w, tilt, s, 2 * size, model(w), model)
            if np.linalg.norm(w - old) <= 1e-3 * np.linalg.norm(w):
                break
        return w

    return _descend(A, y, step, 20)


def iiht(A: ndarray, y: ndarray, s: int) -> ndarray:
    """Improved iterative hard thresholding (Pan, Zhou, Xiu and Qi), with an Armijo step."""
    size = 1.0

    def step(x: ndarray, z: ndarray, value: float) -> ndarray:
        nonlocal size
        new, size = _thresholded_search(
            x, _slope(A, z, x, y), s, 4 * size, value, lambda w: _logistic(_times(A, w), w, y)
        )
        return new

    return _descend(A, y, step, _MAX_ITER)


SENSING = {"HTP": htp, "NIHT": niht, "GP": gp, "OMP": omp, "CoSaMP": cosamp, "SP": sp}
LOGISTIC = {"GraSP": grasp, "NTGP": ntgp, "IIHT": iiht}
