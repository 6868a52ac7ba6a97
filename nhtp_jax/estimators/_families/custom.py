"""A user's own elementwise loss."""

from collections.abc import Callable
from dataclasses import field
from typing import ClassVar

import numpy as np
from jax import Array

from .family import Family, profiled_deviance, pytree
from .logistic import Categorical

Loss = Callable[[Array, Array], Array]  # maps predictions and targets to one or more losses for each row


@pytree
class CustomRegression(Family):
    function: Loss = field(metadata={"static": True})

    calls_user_code: ClassVar[bool] = True

    def row_losses(self, prediction: Array) -> Array:
        return self.function(prediction, self.y)

    def deviance(self, losses: np.ndarray, rows: float) -> np.ndarray:
        if losses.min() < 0:
            return super().deviance(losses, rows)
        return profiled_deviance(2 * losses / self.outputs, rows * self.outputs)


@pytree
class CustomBinary(Categorical):
    function: Loss = field(metadata={"static": True})

    calls_user_code: ClassVar[bool] = True

    def row_losses(self, prediction: Array) -> Array:
        return self.function(prediction, self.y.astype(prediction.dtype))
