"""Gamma regression with the log link."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from .family import Covariance, Family, pytree


@pytree
class Gamma(Family):
    covariance: ClassVar[Covariance | None] = Covariance.DISPERSION
    has_dispersion: ClassVar[bool] = True

    def row_losses(self, prediction: Array) -> Array:
        excess = jnp.log(self.y) - prediction
        return jnp.expm1(excess) - excess

    def start(self, weights: np.ndarray) -> np.ndarray:
        rates = (np.log(self.y) - self.offset).reshape(len(weights), -1)
        return logsumexp(rates, b=self.weigh(weights)[:, None], axis=0)
