"""Quantile regression. The pinball loss is smoothed to choose the features, then sharpened in steps."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .family import Covariance, Family, profiled_deviance, pytree
from .squares import Residual, first_positive, settled, weighted_quantile

_WIDTH = 0.5  # the smoothing width, as a multiple of the mean pinball loss of a pilot fit
_SHRINKAGE, _STAGES = 4, 5  # smoothing adds at most half the width, which in the end is 0.03% of the pinball loss


@pytree
class Quantile(Residual):
    level: float
    width: Any = 0.0  # the smoothing width, for each output

    covariance: ClassVar[Covariance | None] = None

    def row_losses(self, prediction: Array) -> Array:
        # Unlike a softplus, a hyperbola keeps some curvature far from the kink, which Newton's method needs.
        residual = (self.y - prediction) / self.width
        return self.width * (jnp.sqrt(residual**2 + 1) / 2 + (self.level - 0.5) * residual)

    def _pinball(self, residuals: np.ndarray) -> np.ndarray:
        return residuals * (self.level - (residuals < 0))

    def start(self, weights: np.ndarray) -> np.ndarray:
        return np.atleast_1d(weighted_quantile(self.y, weights, self.level))

    def curvature(self, weights: np.ndarray) -> float:
        # Under normal noise the density at a quantile is about this.
        return (self.level * (1 - self.level)) ** 1.5 / (float(np.max(self.width)) / _WIDTH)

    def calibrated(self, pilot: Callable[[Family], np.ndarray], weights: np.ndarray) -> Family:
        def width(residuals: np.ndarray) -> np.ndarray:
            losses = self._pinball(residuals - weighted_quantile(residuals, weights, self.level))
            # Outliers must not inflate the smoothing width.
            capped = np.minimum(losses, 10 * weighted_quantile(losses, weights, 0.75))
            return _WIDTH * first_positive(*(np.average(part, axis=0, weights=weights) for part in (capped, losses)))

        widest = first_positive(width(self.y), 1e-3 * np.abs(self.y).max(axis=0), 1e-3)
        with_width = lambda scale: replace(self, width=scale.astype(self.y.dtype))
        update = lambda scale: np.maximum(1e-3 * widest, width(self.y - pilot(with_width(scale))))
        return with_width(settled(update, widest, tolerance=0.25))

    def continuation(self) -> Iterator[Family]:
        return (replace(self, width=self.width / _SHRINKAGE**stage) for stage in range(1, _STAGES + 1))

    def losses(self, predictions: np.ndarray, intercepts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The pinball loss, without smoothing."""
        fitted = predictions.reshape(len(predictions), len(weights), -1) + intercepts[:, None]
        losses = self._pinball(self.y.reshape(len(weights), -1) - fitted).sum(axis=2)
        return (losses @ weights).astype(predictions.dtype)

    def deviance(self, losses: np.ndarray, rows: float) -> np.ndarray:
        """The deviance of the asymmetric Laplace distribution."""
        return profiled_deviance(losses, 2 * rows * self.outputs)
