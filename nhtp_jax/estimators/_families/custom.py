"""A user's own elementwise loss."""

from collections.abc import Callable
from dataclasses import field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .family import Family, pytree
from .logistic import Categorical

Loss = Callable[[Array, Array], Array]  # maps predictions and targets to one or more losses for each row

_REACH = 40.0  # the bisection covers predictions up to the hyperbolic sine of this


@pytree
class CustomRegression(Family):
    function: Loss = field(metadata={"static": True})

    calls_user_code: ClassVar[bool] = True
    has_dispersion: ClassVar[bool] = True

    def row_losses(self, prediction: Array) -> Array:
        return self.function(prediction, self.y)

    def least_loss(self, weights: np.ndarray) -> float:
        """Each row's loss is least at a prediction of `y`, or else where its slope changes sign."""
        slopes = jax.grad(lambda prediction: self.row_losses(prediction).sum())

        def halve(step: Array, middle: Array) -> Array:
            slope = slopes(jnp.sinh(middle))
            uphill = jnp.sign(jnp.where(jnp.isfinite(slope), slope, middle))
            return middle - uphill * (_REACH * 0.5 ** (step + 1)).astype(middle.dtype)

        best = jnp.sinh(lax.fori_loop(0, 64, halve, jnp.zeros_like(self.y)))
        least = np.fmin(*(np.asarray(self.row_losses(jnp.asarray(at)), float) for at in (self.y, best)))
        return float(np.average(least[weights > 0], axis=0, weights=weights[weights > 0]).sum())


@pytree
class CustomBinary(Categorical):
    function: Loss = field(metadata={"static": True})

    calls_user_code: ClassVar[bool] = True

    def row_losses(self, prediction: Array) -> Array:
        return self.function(prediction, self.y.astype(prediction.dtype))
