"""Least squares, and what it shares with other losses of the residual."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import optax
from jax import Array

from .family import Covariance, Family, pytree

_MOST_PILOTS = 40


def weighted_quantile(values: np.ndarray, weights: np.ndarray, level: float = 0.5) -> np.ndarray:
    return np.quantile(values, level, axis=0, weights=weights, method="inverted_cdf")


def first_positive(*choices: Any) -> np.ndarray:
    """For each output, the first of these scales that is not zero."""
    return np.select([np.greater(choice, 0) for choice in choices], choices)


def settled(update: Callable[[np.ndarray], np.ndarray], scale: np.ndarray, *, tolerance: float) -> np.ndarray:
    """Re-estimates a scale until it no longer shrinks. Outliers bias a pilot fit in proportion to the scale it had."""
    for _ in range(_MOST_PILOTS):
        earlier, scale = scale, np.minimum(scale, update(scale))  # only a pilot that failed could widen it
        if (scale >= (1 - tolerance) * earlier).all():
            break
    return scale


@pytree
class Residual(Family):
    """A loss of `y - prediction`. With an intercept, `y` is stored minus its median, `location`, to keep precision."""

    location: Any

    has_dispersion: ClassVar[bool] = True

    @classmethod
    def of(cls, y: np.ndarray, weights: np.ndarray, *, intercept: bool, dtype: Any, **constants: Any) -> Self:
        location = weighted_quantile(y, weights) * intercept
        return cls((y - location).astype(dtype), None, np.atleast_1d(location), **constants)

    def intercepts(self, fitted: np.ndarray) -> np.ndarray:
        return fitted + self.location


@pytree
class Squares(Residual):
    covariance: ClassVar[Covariance | None] = Covariance.DISPERSION
    is_gaussian: ClassVar[bool] = True

    def row_losses(self, prediction: Array) -> Array:
        return optax.l2_loss(prediction, self.y)
