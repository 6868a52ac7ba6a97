"""Huber's robust regression."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import optax
from jax import Array

from .family import Family, pytree
from .squares import Residual, first_positive, settled, weighted_quantile

_WIDTH = 1.345 * 1.4826  # in median absolute residuals; gives 95% efficiency under normal noise


@pytree
class Huber(Residual):
    delta: Any  # where the loss turns linear, for each output; 0 until it is calibrated

    def row_losses(self, prediction: Array) -> Array:
        return optax.huber_loss(prediction, self.y, delta=self.delta)

    def calibrated(self, pilot: Callable[[Family], np.ndarray], weights: np.ndarray) -> Family:
        if self.delta:
            return self
        width = lambda residuals: _WIDTH * weighted_quantile(np.abs(residuals), weights)
        widest = first_positive(width(self.y), np.abs(self.y).mean(axis=0), 1.0)
        narrowest = min(1e-4, 100 * np.finfo(self.y.dtype).eps ** 0.5) * widest
        with_delta = lambda delta: replace(self, delta=delta.astype(self.y.dtype))
        update = lambda delta: np.maximum(narrowest, width(self.y - pilot(with_delta(delta))))
        return with_delta(settled(update, widest, tolerance=0.01))
