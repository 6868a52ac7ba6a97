"""The sparse regressor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from ._base import SparseModel
from ._families.custom import CustomRegression, Loss
from ._families.family import Family
from ._families.gamma import Gamma
from ._families.huber import Huber
from ._families.poisson import Poisson
from ._families.quantile import Quantile
from ._families.squares import Squares
from ._matrix_facts import float_type
from ._parameters import is_among, is_amount, is_flag, require
from ._rows import Rows
from ._summary import Terms
from ._tables import check_alignment, read_numbers, read_offset, read_weights

_LOSSES = ("squared_error", "huber", "quantile", "poisson", "gamma")


@dataclass(eq=False, repr=False, kw_only=True)
class SparseRegressor(RegressorMixin, SparseModel):
    """A linear model on the best few columns. `y` may have several outputs, which share one support.

    Args:
        loss: `"squared_error"` (halved), `"huber"`, `"quantile"`, `"poisson"`, `"gamma"`, or an elementwise JAX
            function `loss(prediction, y)`. Poisson and gamma use the log link. The quantile loss has no `summary`.
        fit_intercept: Whether to fit an intercept. With one, a constant column is never chosen.
        huber_delta: The residual at which the Huber loss turns linear. `"auto"` estimates it from pilot fits.
        quantile: The level of the quantile loss, between 0 and 1.

    Attributes:
        coef_: The coefficients in the units of `X` and `y`: (features,), or (outputs, features).
        intercept_: A number, or one for each output.

    Examples:
        >>> X = np.random.default_rng(0).standard_normal((40, 8))
        >>> SparseRegressor(2).fit(X, 3 * X[:, 1] - X[:, 5] + 7).get_support(indices=True).tolist()
        [1, 5]
    """

    loss: str | Loss = "squared_error"
    fit_intercept: bool = True
    huber_delta: float | str = "auto"
    quantile: float = 0.5

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The mean for Poisson and gamma, and otherwise the linear predictor."""
        predictor = self._linear_predictor(X, offset)
        return np.exp(predictor) if self._has_log_link else predictor

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The coefficient of determination of `predict`."""
        check_alignment(X, y=y, sample_weight=sample_weight)
        y = read_numbers(y, "y")
        return float(r2_score(y, self.predict(X, offset=offset), sample_weight=read_weights(sample_weight, len(y))))

    def _check_parameters(self) -> None:
        super()._check_parameters()
        delta = self.huber_delta
        require(self, "loss", callable(self.loss) or is_among(self.loss, _LOSSES), f"a function or one of {_LOSSES}")
        require(self, "fit_intercept", is_flag(self.fit_intercept), "True or False")
        require(
            self, "huber_delta", delta != 0 if is_amount(delta) else is_among(delta, ("auto",)), "'auto' or above 0"
        )
        require(self, "quantile", is_amount(self.quantile) and 0 < self.quantile < 1, "above 0 and below 1")
        if self.holdout is not None:
            self._require_smooth_loss()

    def _require_smooth_loss(self) -> None:
        if self.loss == "quantile":
            raise ValueError(
                "summary and holdout need a smooth loss, and loss='quantile' has no Hessian. For intervals, "
                "bootstrap a fit of the chosen features, or pass transform(X) to statsmodels' QuantReg."
            )

    def _read_target(self, y: Any, *, reset: bool) -> np.ndarray:
        y = read_numbers(y, "y")
        if not reset and (found := y.size // len(y)) != (count := len(np.atleast_2d(self.coef_))):
            raise ValueError(f"y has {found} outputs, but the model was fitted to {count}.")
        return y

    def _read_offset(self, offset: Any, y: np.ndarray) -> np.ndarray:
        return read_offset(offset, (len(y),) if y.size == len(y) else y.shape)

    def _family(self, rows: Rows) -> Family:
        offset = self._read_offset(rows.offset, rows.y)
        return self._family_of(rows.y.reshape(offset.shape), offset, rows.weights, float_type(rows.X))

    def _terms(self, rows: Rows) -> Terms:
        self._require_smooth_loss()
        y, offset = (values.reshape(len(rows.y), -1).T for values in (rows.y, self._read_offset(rows.offset, rows.y)))
        return Terms(
            families=[self._family_of(own, shift, rows.weights, float) for own, shift in zip(y, offset)],
            intercepts=["intercept"] if self.fit_intercept else [],
            has_ratio=self._has_log_link,
            outputs=("output", list(range(len(y)))) if len(y) > 1 else None,
        )

    def _family_of(self, y: np.ndarray, offset: np.ndarray, weights: np.ndarray, dtype: Any) -> Family:
        if callable(self.loss):
            return CustomRegression(y.astype(dtype), offset.astype(dtype), self.loss)
        if self.loss == "poisson":
            self._require_range((y >= 0).all() and (weights @ y).all(), "y >= 0, and not all 0")
            return Poisson(y.astype(dtype), offset.astype(dtype))
        if self.loss == "gamma":
            self._require_range((y > 0).all(), "y > 0")
            return Gamma(y.astype(dtype), offset.astype(dtype))
        shared: dict[str, Any] = {"y": y - offset, "weights": weights, "intercept": self.fit_intercept, "dtype": dtype}
        if self.loss == "huber":
            return Huber.of(**shared, delta=0.0 if self.huber_delta == "auto" else float(self.huber_delta))
        if self.loss == "quantile":
            return Quantile.of(**shared, level=float(self.quantile))
        return Squares.of(**shared)

    def _require_range(self, valid: Any, wanted: str) -> None:
        if not valid:
            raise ValueError(f"Some values of y are out of range for loss={self.loss!r}, which needs {wanted}.")

    @property
    def _has_log_link(self) -> bool:
        return is_among(self.loss, ("poisson", "gamma"))

    def _shaped(self, coefficients: np.ndarray, intercepts: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (coefficients[:, 0], intercepts[:, 0]) if y.ndim == 1 else (coefficients, intercepts)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self._has_log_link
        return tags
