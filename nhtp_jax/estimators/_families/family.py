"""What every family of model provides, and the defaults that suit most."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._kernels.dots import at_full_precision

T = TypeVar("T")

CERTAIN = 10.0  # log odds beyond which a row is taken to be fitted exactly


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass whose fields are traced, so that changing their values causes no recompilation."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


class Covariance(Enum):
    """How the covariance of the estimates follows from the Hessian H of the total loss."""

    LIKELIHOOD = auto()  # the inverse of H
    DISPERSION = auto()  # the inverse of H, times Pearson's estimate of the dispersion
    SANDWICH = auto()  # H^-1 J H^-1, where J sums the outer products of the rows' gradients


@pytree
class Family:
    """A loss of the linear predictor, with the targets that it needs.

    Only `loss`, `row_losses`, `predictor` and `from_convex` are traced by JAX. The rest is NumPy.

    Attributes:
        y: One entry for each row.
        offset: Added to the linear predictor. None if it has been subtracted from `y` instead.
    """

    y: Any
    offset: Any

    # For alpha="auto": the ridge weight without cross-validation, and the weakest with it. Both are divided by the
    # number of rows.
    default_ridge: ClassVar[float] = 0.0
    weakest_ridge: ClassVar[float] = 0.0

    covariance: ClassVar[Covariance | None] = Covariance.SANDWICH  # None if the loss is not smooth
    has_dispersion: ClassVar[bool] = False  # whether the noise has an unknown scale
    is_gaussian: ClassVar[bool] = False  # whether an estimate over its standard error has Student's distribution
    ignores_shift: ClassVar[bool] = False  # whether adding the same to every output leaves the loss unchanged
    corrects_sandwich: ClassVar[bool] = True  # whether custom scales a sandwich up for small samples

    # A user's function may close over values that change between calls, so no trace of it may be kept.
    calls_user_code: ClassVar[bool] = False

    @property
    def outputs(self) -> int:
        """The number of columns of the linear predictor."""
        return 1 if self.y.ndim == 1 else self.y.shape[1]

    @property
    def parameters_per_feature(self) -> int:
        return self.outputs

    @property
    def fold_labels(self) -> np.ndarray | None:
        """The labels by which the folds are stratified, if any."""
        return None

    def row_losses(self, prediction: Array) -> Array:
        raise NotImplementedError

    def loss(self, prediction: Array, intercept: Array | float, weights: Array) -> Array:
        """The weighted mean loss. `weights` come from `weigh`."""
        losses = self.row_losses(self.predictor(prediction + intercept, weights))
        return jnp.sum(_by_row(weights, losses) * losses)

    def predictor(self, prediction: Array, weights: Array) -> Array:
        """Adds the offset, and sets rows of zero weight to 0, since their losses could overflow."""
        shifted = prediction if self.offset is None else prediction + self.offset
        return jnp.where(_by_row(weights, shifted) > 0, shifted, 0)

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        return weights / weights.sum()

    def row_gradients(self, derivatives: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each row's part of the gradient, from the gradient's derivatives with respect to the result of `weigh`."""
        return self.weigh(weights)[:, None] * derivatives

    def is_certain(self, predictions: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        """For each row and output, whether its loss would only fall if the prediction went on to infinity."""
        return np.zeros(predictions.shape, bool)

    def absorbed_columns(self, X: Any, weights: np.ndarray) -> np.ndarray:
        """The mask of the columns that vary, yet cannot change the loss."""
        return np.zeros(X.shape[1], bool)

    def start(self, weights: np.ndarray) -> np.ndarray:
        """Initial values of the family's own parameters: the intercepts, or a reparametrisation of them."""
        return np.zeros(self.outputs)

    def intercepts(self, fitted: np.ndarray) -> np.ndarray:
        """The intercepts that users see, from the family's own parameters along the last axis."""
        return fitted

    def intercept_jacobian(self, fitted: np.ndarray) -> np.ndarray:
        return np.eye(len(fitted))

    def to_convex(self, fitted: np.ndarray) -> np.ndarray:
        """The family's own parameters in a form in which the loss is convex, for a proof. `from_convex` undoes it."""
        return fitted

    def from_convex(self, parameters: Any) -> Any:
        return parameters

    def curvature(self, weights: np.ndarray) -> float:
        """A typical second derivative of the loss: the unit of the ridge weights to try."""
        return 1.0

    def calibrated(self, pilot: Callable[["Family"], np.ndarray], weights: np.ndarray) -> "Family":
        """Sets any constants from the data. `pilot` returns the predictions of a quick fit."""
        return self

    def surrogate(self) -> "Family | None":
        """An easier loss, whose fit gives the search a second starting point."""
        return None

    def continuation(self) -> Iterator["Family"]:
        """Losses to refit the chosen support with, in turn."""
        return iter(())

    def losses(self, predictions: np.ndarray, intercepts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted mean loss of each of several fits."""
        losses = _each_loss if self.calls_user_code else _compiled_losses
        return np.asarray(losses(self, predictions, intercepts, weights))

    def held_out(self, losses: Callable[[np.ndarray], np.ndarray], train: np.ndarray, test: np.ndarray) -> np.ndarray:
        """The held-out score of each fit on one fold. `losses` maps row weights to the mean loss of each fit."""
        return losses(test)

    def least_loss(self, weights: np.ndarray) -> float:
        """The mean loss of a model with a parameter for each row, if `deviance` depends on it."""
        return 0.0

    def deviance(self, losses: np.ndarray, rows: float) -> np.ndarray:
        """Minus twice the log likelihood, up to a constant."""
        if self.has_dispersion:
            return profiled_deviance(2 * losses / self.outputs, rows * self.outputs)
        return 2 * rows * losses.astype(float)

    def informative_share(self, weights: np.ndarray) -> float:
        """The share of the rows that an information criterion counts."""
        return 1.0

    def padded(self, rows: int) -> Self:
        index = np.arange(rows).clip(max=len(self.y) - 1)
        return replace(self, y=self.y[index], offset=None if self.offset is None else self.offset[index])


def _by_row(weights: Array, like: Array) -> Array:
    return weights.reshape(-1, *[1] * (like.ndim - 1))


def _each_loss(family: Family, predictions: Any, intercepts: Any, weights: Any) -> Array:
    return jax.vmap(family.loss, (0, 0, None))(predictions, intercepts, weights)


_compiled_losses = jax.jit(partial(at_full_precision, _each_loss))


def profiled_deviance(losses: np.ndarray, observations: float) -> np.ndarray:
    """The deviance of a likelihood with an unknown scale parameter, which is profiled out."""
    floor = float(losses[0]) * float(np.finfo(losses.dtype).eps) ** 1.5 + np.finfo(float).tiny  # for exact fits
    return observations * np.log(np.maximum(losses.astype(float), floor))
