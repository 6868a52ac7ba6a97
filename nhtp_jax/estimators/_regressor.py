"""The sparse regressor and its losses."""

from functools import partial
from numbers import Real
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data

from ._base import ARRAYS, SparseModel, Target, read_weights
from ._design import Design, Loss

_RIDGES = (0.0, 8.0, 30.0)
_HUBER_WIDTH = 1.345 * 1.4826  # median absolute residuals, for 95% efficiency under normal noise


def _poisson(prediction: Array, y: Array) -> Array:
    return jnp.exp(prediction) - y * prediction


def _gamma(prediction: Array, y: Array) -> Array:
    excess = jnp.log(y) - prediction
    return jnp.expm1(excess) - excess


_LOSSES: dict[str, Loss] = {
    "squared_error": optax.l2_loss,
    "huber": optax.huber_loss,
    "poisson": _poisson,
    "gamma": _gamma,
}


def _median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.quantile(values, 0.5, axis=0, weights=weights, method="inverted_cdf")


class SparseRegressor(RegressorMixin, SparseModel):
    """A linear model on the best few features.

    It minimises the weighted mean loss plus `alpha / 2 * |w|^2` on standardised columns. Several
    outputs share one support.

    Parameters
    ----------
    sparsity : int, or "auto", "cv", "aic", "bic" or "ebic"
        The number of features or groups, not counting `always_select`; or how to choose it.
    loss : "squared_error", "huber", "poisson", "gamma", or an elementwise JAX function `loss(prediction, y)`
        The squared error is halved. Poisson and gamma use the log link.
    max_sparsity : int or None
        The largest size to try.
    cv : int, splitter or list of splits
        An integer means so many folds, shuffled the same way on every run.
    alpha : float or "auto"
        The ridge weight. "auto" cross-validates it along with the size, and is otherwise 0.
    fit_intercept, positive : bool
    groups : array of int or None
        Features with one label enter and leave together.
    always_select : indices or column names, or None
    effort : float
        As in `Options`.
    huber_delta : float or "auto"
        Where the Huber loss turns linear. "auto" takes it from the residuals of pilot fits.
    verbose : bool
        Whether to show progress.

    Attributes
    ----------
    coef_, intercept_ : in the units of `X` and `y`
    sparsity_, alpha_ : the size and the ridge weight chosen
    support_ : the mask that `get_support` returns
    n_iter_ : the iterations of the chosen fit
    path_ : `sizes`, `coefficients` and `scores` (lower is better) of every size tried

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((40, 8))
    >>> SparseRegressor(2).fit(X, 3 * X[:, 1] - X[:, 5] + 7).get_support(indices=True).tolist()
    [1, 5]
    """

    def __init__(
        self,
        sparsity: int | str = "auto",
        *,
        loss: str | Loss = "squared_error",
        max_sparsity: int | None = None,
        cv: Any = 5,
        alpha: float | str = "auto",
        fit_intercept: bool = True,
        positive: bool = False,
        groups: Any = None,
        always_select: Any = None,
        effort: float = 1.0,
        huber_delta: float | str = "auto",
        verbose: bool = False,
    ) -> None:
        self.sparsity = sparsity
        self.loss = loss
        self.max_sparsity = max_sparsity
        self.cv = cv
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.groups = groups
        self.always_select = always_select
        self.effort = effort
        self.huber_delta = huber_delta
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        self._check_parameters(tuple(_LOSSES))
        if not (
            self.huber_delta == "auto" or (isinstance(self.huber_delta, Real) and 0 < float(self.huber_delta) < np.inf)
        ):
            raise ValueError(
                f"The 'huber_delta' parameter must be 'auto' or a positive number. Got {self.huber_delta!r} instead."
            )
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **ARRAYS)
        weights = read_weights(sample_weight, len(y))
        values = np.asarray(y, float).reshape(len(y), -1)
        mean = np.average(values, axis=0, weights=weights)
        if (self.loss == "poisson" and ((values < 0).any() or not mean.all())) or (
            self.loss == "gamma" and (values <= 0).any()
        ):
            raise ValueError(
                f"Some values of y are out of range for loss={self.loss!r}: "
                "poisson needs y >= 0 and not all 0, gamma y > 0."
            )
        # These losses depend on y only through the residual, and a large offset would cost digits.
        offset = _median(values, weights) * (self.fit_intercept and self.loss in ("squared_error", "huber"))
        outputs, curvature = values.shape[1], mean.mean() if self.loss == "poisson" else 1.0
        target = Target(
            values=(values - offset).astype(X.dtype).reshape(values.shape if outputs > 1 else -1),
            outputs=outputs,
            loss=_LOSSES[self.loss] if isinstance(self.loss, str) else self.loss,
            start=np.log(mean) if self._has_log_link else 0.0,
            ridges=tuple(curvature * ridge for ridge in _RIDGES),
            default_ridge=0.0,
            free_scale=self.loss != "poisson",
        )
        coefficients, intercepts = self._fit(X, target, weights, weights)
        self.coef_, self.intercept_ = coefficients, (intercepts + offset).astype(X.dtype)
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
            self.path_.coefficients = self.path_.coefficients[:, 0]
        return self

    @property
    def _has_log_link(self) -> bool:
        return self.loss in ("poisson", "gamma")

    def _calibrated_loss(
        self, design: Design, target: Target, weights: np.ndarray, alpha: float, sizes: list[int]
    ) -> Loss:
        if self.loss != "huber":
            return target.loss
        if self.huber_delta != "auto":
            return partial(optax.huber_loss, delta=float(self.huber_delta))
        y = target.values.reshape(len(weights), -1)
        width = lambda residuals: _HUBER_WIDTH * float(_median(np.abs(residuals), weights).mean())
        delta = width(y) or float(np.abs(y).mean()) or 1.0
        floor = 1e-4 * delta
        # A pilot that overfits would make the residuals look small.
        pilot = sizes if len(sizes) == 1 else [0, min(sizes[-1], max(1, int(weights.sum()) // 10))]
        for _ in range(3):
            fits = design.fit(
                partial(optax.huber_loss, delta=delta), weights, alpha, pilot, 0.0, self.effort, rough=True
            )
            delta = max(floor, width(y - design.predictions(fits)[-1]))
        return partial(optax.huber_loss, delta=delta)

    def predict(self, X: Any) -> np.ndarray:
        """The mean for Poisson and gamma, and otherwise the linear predictor."""
        predictor = self._linear_predictor(X)
        return np.exp(predictor) if self._has_log_link else predictor

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self._has_log_link
        return tags
