"""The cumulative logit model: the log odds of a class above the k-th are `prediction + intercept[k]`."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import log_expit, logit

from .family import CERTAIN, Covariance, pytree
from .logistic import Categorical


@pytree
class Ordinal(Categorical):
    """The parameters are the first intercept and the log gaps between intercepts, so the intercepts stay ordered."""

    covariance: ClassVar[Covariance | None] = Covariance.LIKELIHOOD

    def loss(self, prediction: Array, intercept: Array | float, weights: Array) -> Array:
        parameters, predictor = jnp.asarray(intercept), self.predictor(prediction, weights)
        gaps = jnp.exp(parameters[1:])
        intercepts = parameters[0] - jnp.tri(self.classes - 1, self.classes - 2, -1, dtype=gaps.dtype) @ gaps
        member = jax.nn.one_hot(self.y, self.classes, dtype=gaps.dtype)
        # The difference of two sigmoids is written as a product of three factors, which avoids cancellation.
        above_lower = jnp.where(self.y > 0, jax.nn.softplus(-predictor - member[:, 1:] @ intercepts), 0)
        below_upper = jnp.where(self.y < self.classes - 1, jax.nn.softplus(predictor + member[:, :-1] @ intercepts), 0)
        between = (weights @ member[:, 1:-1]) @ jnp.log(-jnp.expm1(-gaps))
        return jnp.sum(weights * (above_lower + below_upper)) - between

    def start(self, weights: np.ndarray) -> np.ndarray:
        shares = self.shares(weights)
        intercepts = -logit(np.cumsum(shares)[:-1] / shares.sum())
        return np.r_[intercepts[0] - np.average(self.offset, weights=weights), np.log(-np.diff(intercepts))]

    def intercepts(self, fitted: np.ndarray) -> np.ndarray:
        return np.cumsum(np.concatenate([fitted[..., :1], -np.exp(fitted[..., 1:])], axis=-1), axis=-1)

    def intercept_jacobian(self, fitted: np.ndarray) -> np.ndarray:
        return np.tri(len(fitted)) * np.r_[1, -np.exp(fitted[1:])]

    def to_convex(self, fitted: np.ndarray) -> np.ndarray:
        return np.r_[fitted[0], np.exp(fitted[1:])]

    def from_convex(self, parameters: Any) -> Array:
        return jnp.append(parameters[0], jnp.log(parameters[1:]))

    def is_certain(self, predictions: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        logs = log_probabilities(predictions + self.offset[:, None] + self.intercepts(intercepts))
        return np.take_along_axis(logs, self.y[:, None], axis=1) > -np.exp(-CERTAIN)

    def curvature(self, weights: np.ndarray) -> float:
        return float(1 - np.sum(self.shares(weights) ** 3)) / 3


def log_probabilities(log_odds: np.ndarray) -> np.ndarray:
    """The log probability of each class, from the log odds of lying above each class but the last."""
    logs = np.pad(log_expit(log_odds), ((0, 0), (1, 0))) + np.pad(log_expit(-log_odds), ((0, 0), (0, 1)))
    gaps = np.maximum(-np.diff(log_odds), np.finfo(log_odds.dtype).tiny)
    logs[:, 1:-1] += np.log(-np.expm1(-gaps))
    return logs
