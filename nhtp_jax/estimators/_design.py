"""The data of one `fit` on the device, and penalised fits to it under any row weights."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._api.options import Options
from .._api.path import follow_path
from .._api.result import Status
from .._api.solve import solve
from .._kernels.sparse_matrix import sparse_matrix

Loss = Callable[[Array, Array], Array]  # from predictions and targets, one value or more for each row

_ROUGH_SHARE = 0.1


class Fits(NamedTuple):
    """One for each size, in the user's units."""

    coefficients: np.ndarray  # (sizes, features, outputs)
    intercepts: np.ndarray
    support: np.ndarray
    status: np.ndarray
    iterations: np.ndarray

    @property
    def sound(self) -> np.ndarray:
        return self.status != Status.NONFINITE


class Constraints(NamedTuple):
    intercept: bool
    positive: bool
    labels: np.ndarray  # a group for each feature
    forced: np.ndarray


def _rounded_up(count: int, least: int, steps: int) -> int:
    """Shapes are padded to one of `steps` values in each octave, so that similar data shares a compilation."""
    unit = max(1, (1 << count.bit_length()) // (2 * steps))
    return max(least, -(-count // unit) * unit)


def _aligned_zeros(shape: tuple[int, int], dtype: Any) -> np.ndarray:
    """JAX takes such an array over without copying it."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _centre_full_columns(X: Any, weights: np.ndarray) -> tuple[Any, np.ndarray]:
    """Only a column that is mostly nonzero can have a mean above its spread, and centring it costs little."""
    shares = weights / weights.sum()
    centre = np.where(shares @ (X != 0) > 0.5, shares @ X, 0).astype(X.dtype)
    ones = scipy.sparse.csc_array(np.ones((X.shape[0], 1), X.dtype))
    return scipy.sparse.csc_array(X) - ones @ scipy.sparse.csc_array(centre[None]), centre


def _objective(
    model: dict[str, Array], X: Any, y: Array, weights: Array, scale: Array, alpha: Array, loss: Loss
) -> Array:
    prediction = X @ (scale * model["w"]) + model.get("b", 0)
    # A row that is held out must not overflow either.
    losses = loss(jnp.where(weights.reshape(-1, *[1] * (prediction.ndim - 1)) > 0, prediction, 0), y)
    return jnp.sum(weights.reshape(-1, *[1] * (losses.ndim - 1)) * losses) + alpha / 2 * jnp.sum(model["w"] ** 2)


class Design:
    def __init__(self, X: Any, y: np.ndarray, weights: np.ndarray, outputs: int, constraints: Constraints) -> None:
        self.rows, self.features = X.shape
        self.outputs, self.constraints, self.dtype = outputs, constraints, X.dtype
        self.centre = np.zeros(self.features, X.dtype)
        if scipy.sparse.issparse(X):
            if constraints.intercept:
                X, self.centre = _centre_full_columns(X, weights)
            self.host, self.device = X, sparse_matrix(X)
        else:
            small = X.size <= 2**12
            shape = (
                _rounded_up(self.rows, 64, 1) if small else _rounded_up(self.rows, 8, 8),
                _rounded_up(self.features, 16, 1) if self.features <= 64 else self.features,
            )
            if constraints.intercept:
                self.centre = (weights / weights.sum()).astype(X.dtype) @ X
            padded = _aligned_zeros(shape, X.dtype)
            self.host = np.subtract(X, self.centre, out=padded[: self.rows, : self.features])
            self.device = jax.device_put(padded)
        self.y = jax.device_put(y[np.arange(self.device.shape[0]).clip(max=self.rows - 1)])
        self._scales: dict[bytes, np.ndarray] = {}

    def _padded(self, values: np.ndarray, axis: int, fill: Any = 0) -> np.ndarray:
        return np.pad(values, (0, self.device.shape[axis] - len(values)), constant_values=fill)

    def _scale(self, weights: np.ndarray) -> np.ndarray:
        """What standardises each column under these weights. Zero shuts a column out."""
        X, key = self.host, weights.tobytes()
        if key not in self._scales:
            if scipy.sparse.issparse(X):
                wide = X.astype(np.float64)
                mean, power = weights @ wide, weights @ wide.multiply(wide)
            else:
                mean, power, rows = (
                    np.zeros(self.features),
                    np.zeros(self.features),
                    max(1, 2**16 // self.features),
                )
                for first in range(0, self.rows, rows):  # a few rows at a time stay in the cache
                    part, share = X[first : first + rows], weights[first : first + rows]
                    mean, power = mean + share @ part, power + share @ np.square(part, dtype=np.float64)
            variance, epsilon = power - mean**2, np.finfo(self.dtype).eps
            varies = variance > 100 * epsilon * power + (4 * epsilon * self.centre.astype(float)) ** 2
            spread = np.sqrt(np.where(varies, variance, 0 if self.constraints.intercept else power))
            self._scales[key] = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        return self._scales[key]

    def fit(
        self,
        loss: Loss,
        weights: np.ndarray,
        alpha: float,
        sizes: Sequence[int],
        start: Any,
        effort: float,
        rough: bool = False,
    ) -> Fits:
        """`start` is a guess of the intercept. A `rough` path goes only upwards, with a short search."""
        weights = (weights / weights.sum()).astype(self.dtype)
        scale, constraints = self._scale(weights), self.constraints
        tail = (self.outputs,) * (self.outputs > 1)
        by_feature = lambda values, fill: self._padded(values, 1, fill).reshape(-1, *[1] * len(tail))
        x0 = {"w": np.zeros((self.device.shape[1], *tail), self.dtype)}
        if constraints.intercept:
            x0["b"] = np.broadcast_to(start, (self.outputs,)).astype(self.dtype).reshape((1, *tail) if tail else ())
        only = lambda w, b: {name: value for name, value in (("w", w), ("b", b)) if name in x0}
        labels = np.r_[
            constraints.labels, constraints.labels.max() + 1 + np.arange(self.device.shape[1] - self.features)
        ]
        keywords: dict[str, Any] = {
            "args": (
                self.device,
                self.y,
                self._padded(weights, 0),
                by_feature(scale.astype(self.dtype), 0),
                float(alpha),
                loss,
            ),
            "free": only(by_feature(constraints.forced, False), True),
            "groups": only(by_feature(labels, 0), None),
            "bounds": (only(0.0, None), None) if constraints.positive else None,
            "options": Options(effort=effort),
        }
        if len(sizes) == 1:
            result = jax.tree.map(lambda a: np.asarray(a)[None], solve(_objective, x0, sizes[0], **keywords))
        else:
            room, places = _rounded_up(len(sizes), 32, 1), _rounded_up(max(sizes), 16, 4)
            found = follow_path(
                _objective,
                x0,
                list(sizes),
                keywords,
                places=places,
                room=room,
                share=_ROUGH_SHARE if rough else 1.0,
                both_ways=not rough,
            )
            result = jax.tree.map(lambda a: np.asarray(a)[: len(sizes)], found)
        shape = (len(sizes), -1, self.outputs)
        coefficients = (result.x["w"].reshape(shape)[:, : self.features] * scale[:, None]).astype(self.dtype)
        intercepts = np.zeros((len(sizes), self.outputs), self.dtype)
        if constraints.intercept:
            intercepts = result.x["b"].reshape(len(sizes), -1) - self.centre @ coefficients
        support = result.support["w"].reshape(shape)[:, : self.features, 0]
        return Fits(coefficients, intercepts, support, result.status, result.iterations)

    def predictions(self, fits: Fits) -> np.ndarray:
        """The linear predictor of each fit: (sizes, rows, outputs)."""
        used = np.flatnonzero(fits.support.any(axis=0))
        columns, offsets = self.host[:, used], fits.intercepts + self.centre @ fits.coefficients
        return np.stack([columns @ w[used] + b for w, b in zip(fits.coefficients, offsets)])

    def losses(self, loss: Loss, fits: Fits, weights: np.ndarray) -> np.ndarray:
        """The weighted mean loss of each fit."""
        predictions = self.predictions(fits)
        padding = (
            _rounded_up(len(predictions), 32, 1) - len(predictions) if len(predictions) > 1 else 0,
            len(self.y) - self.rows,
            0,
        )
        padded = np.pad(predictions, [(0, extra) for extra in padding])
        values = np.asarray(
            jax.vmap(loss, (0, None))(jnp.asarray(padded if self.outputs > 1 else padded[..., 0]), self.y)
        )
        by_row = values.reshape(len(padded), len(self.y), -1).sum(axis=2, dtype=float)[: len(predictions), : self.rows]
        means = by_row[:, weights > 0] @ weights[weights > 0] / weights.sum()
        return np.where(fits.sound & ~np.isnan(means), means, np.inf)
