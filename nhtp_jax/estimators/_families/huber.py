"""Huber's robust regression."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import optax
from jax import Array

from .family import Family, pytree
from .squares import Residual, weighted_quantile

_WIDTH = 1.345 * 1.4826  # median absolute residuals, for 95% efficiency under normal noise
_PILOTS = 3


@pytree
class Huber(Residual):
    delta: float  # where the loss turns linear; 0 until it is calibrated

    def row_losses(self, prediction: Array) -> Array:
        return optax.huber_loss(prediction, self.y, delta=self.delta)

    def calibrated(self, pilot: Callable[[Family], np.ndarray], weights: np.ndarray) -> Family:
        if self.delta:
            return self
        width = lambda residuals: _WIDTH * float(weighted_quantile(np.abs(residuals), weights).mean())
        family = replace(self, delta=width(self.y) or float(np.abs(self.y).mean()) or 1.0)
        floor = 1e-4 * family.delta
        for _ in range(_PILOTS):
            family = replace(self, delta=max(floor, width(self.y - pilot(family))))
        return family
