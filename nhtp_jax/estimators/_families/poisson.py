"""Poisson regression with the log link."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from .family import CERTAIN, Covariance, Family, pytree
from .squares import Squares


@pytree
class Poisson(Family):
    covariance: ClassVar[Covariance | None] = Covariance.LIKELIHOOD

    def row_losses(self, prediction: Array) -> Array:
        """Half the deviance. Unlike `exp(p) - y * p`, it stays accurate when counts are large."""
        seen = self.y > 0
        excess = prediction - jnp.log(jnp.where(seen, self.y, 1))
        return jnp.where(seen, self.y * (jnp.expm1(excess) - excess), jnp.exp(excess))

    def start(self, weights: np.ndarray) -> np.ndarray:
        exposure = logsumexp(self.offset.reshape(len(weights), -1), b=weights[:, None], axis=0)
        return np.log(weights @ self.y) - exposure

    def is_certain(self, predictions: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        counts, offset = self.y.reshape(predictions.shape), self.offset.reshape(predictions.shape)
        return (counts == 0) & (predictions + intercepts + offset < np.log(counts.mean(axis=0)) - CERTAIN)

    def curvature(self, weights: np.ndarray) -> float:
        return float(np.average(self.y, axis=0, weights=weights).mean())

    def surrogate(self) -> Family:
        """Least squares on log counts. Where counts vary widely, the largest few dominate the Poisson loss."""
        return Squares(np.log(self.y + 0.5) - self.offset, None, np.zeros(self.outputs))
