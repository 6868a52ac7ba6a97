"""Logistic regression, binary and multinomial."""

from collections.abc import Callable
from dataclasses import field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from .family import CERTAIN, Covariance, Family, pytree


@pytree
class Categorical(Family):
    """`y` numbers the classes from 0."""

    classes: int = field(metadata={"static": True})

    # Separable classes have no minimum without a ridge.
    default_ridge: ClassVar[float] = 1.0
    weakest_ridge: ClassVar[float] = 0.05

    @property
    def fold_labels(self) -> np.ndarray:
        return self.y

    def totals(self, weights: np.ndarray) -> np.ndarray:
        return np.bincount(self.y, weights, self.classes)

    def shares(self, weights: np.ndarray) -> np.ndarray:
        return np.maximum(self.totals(weights) / weights.sum(), 1e-6)

    def curvature(self, weights: np.ndarray) -> float:
        shares = self.shares(weights)
        return float(np.mean(shares * (1 - shares)))

    def held_out(self, losses: Callable[[np.ndarray], np.ndarray], train: np.ndarray, test: np.ndarray) -> np.ndarray:
        """Skips test rows of a class absent from training, whose loss only shows how far its intercept diverged."""
        known = test * (self.totals(train) > 0)[self.y]
        return losses(known if known.any() else test)


@pytree
class Binary(Categorical):
    covariance: ClassVar[Covariance | None] = Covariance.LIKELIHOOD

    def row_losses(self, prediction: Array) -> Array:
        return jax.nn.softplus(jnp.where(self.y > 0, -prediction, prediction))

    def start(self, weights: np.ndarray) -> np.ndarray:
        return np.diff(np.log(self.shares(weights))) - np.average(self.offset, weights=weights)

    def is_certain(self, predictions: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        return (2 * self.y[:, None] - 1) * (predictions + intercepts + self.offset[:, None]) > CERTAIN


@pytree
class Multinomial(Categorical):
    covariance: ClassVar[Covariance | None] = Covariance.LIKELIHOOD
    ignores_shift: ClassVar[bool] = True

    @property
    def outputs(self) -> int:
        return self.classes

    @property
    def parameters_per_feature(self) -> int:
        return self.classes - 1

    def is_certain(self, predictions: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        errors = softmax(predictions + intercepts + self.offset, axis=1) - np.eye(self.classes)[self.y]
        return np.abs(errors) < np.exp(-CERTAIN)

    def row_losses(self, prediction: Array) -> Array:
        # From the odds against the row's class, since the logarithm of a probability near 1 has few correct digits.
        is_own = self.y[:, None] == np.arange(self.classes)
        others = jax.nn.logsumexp(jnp.where(is_own, -jnp.inf, prediction), axis=-1)
        return jax.nn.softplus(others - jnp.where(is_own, prediction, 0).sum(axis=-1))

    def start(self, weights: np.ndarray) -> np.ndarray:
        logits = np.log(self.shares(weights)) - np.average(self.offset, axis=0, weights=weights)
        return logits - logits.mean()


@pytree
class AgainstFirstClass(Multinomial):
    """The multinomial model with the first class's predictor fixed at zero, which makes its parameters unique."""

    ignores_shift: ClassVar[bool] = False

    @property
    def outputs(self) -> int:
        return self.classes - 1

    def loss(self, prediction: Array, intercept: Array | float, weights: Array) -> Array:
        return super().loss(jnp.pad(prediction + intercept, ((0, 0), (1, 0))), 0.0, weights)

    def start(self, weights: np.ndarray) -> np.ndarray:
        logits = super().start(weights)
        return logits[1:] - logits[0]
