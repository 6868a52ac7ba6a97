"""The sparse classifier."""

from typing import Any, Self

import numpy as np
import optax
from scipy.special import expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from ._base import ARRAYS, SparseModel, Target, read_weights
from ._design import Loss

_RIDGES = (0.1, 1.5, 6.0)
_DEFAULT_RIDGE = 1.0


class SparseClassifier(ClassifierMixin, SparseModel):
    """Logistic regression, binary or multinomial, on the best few features. All classes share one support.

    The parameters and attributes are those of `SparseRegressor`, with these differences.

    Parameters
    ----------
    loss : "log_loss", or an elementwise JAX function `loss(prediction, y)`
        With a function the model is binary, `y` is 0 or 1, and there is no `predict_proba`.
    alpha : float or "auto"
        "auto" cross-validates it along with the size, and is otherwise 1 over the number of rows.
    class_weight : dict, "balanced" or None

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((40, 8))
    >>> SparseClassifier(1).fit(X, np.where(X[:, 3] > 0, "yes", "no")).get_support(indices=True).tolist()
    [3]
    """

    def __init__(
        self,
        sparsity: int | str = "auto",
        *,
        loss: str | Loss = "log_loss",
        max_sparsity: int | None = None,
        cv: Any = 5,
        alpha: float | str = "auto",
        fit_intercept: bool = True,
        positive: bool = False,
        groups: Any = None,
        always_select: Any = None,
        effort: float = 1.0,
        class_weight: Any = None,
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
        self.class_weight = class_weight
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        self._check_parameters(("log_loss",))
        X, y = validate_data(self, X, y, **ARRAYS)
        check_classification_targets(y)
        given = read_weights(sample_weight, len(y))
        self.classes_, labels = np.unique(y, return_inverse=True)
        totals = np.bincount(labels, given)
        if np.count_nonzero(totals) < 2:
            raise ValueError(
                "This solver needs samples of at least 2 classes in the data, but the data contains only one class."
            )
        binary = len(self.classes_) == 2
        if callable(self.loss) and not binary:
            raise ValueError(
                f"Only binary classification is supported with a loss function, but y has {len(totals)} classes."
            )
        if self.class_weight == "balanced":
            by_class = given.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, 1)
        else:
            by_class = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        weights = read_weights(given * by_class[labels], len(y))

        log_loss = optax.sigmoid_binary_cross_entropy if binary else optax.softmax_cross_entropy_with_integer_labels
        target = Target(
            values=labels.astype(X.dtype if binary else np.int32),
            outputs=1 if binary else len(totals),
            loss=self.loss if callable(self.loss) else log_loss,
            start=0.0,
            ridges=_RIDGES,
            default_ridge=_DEFAULT_RIDGE,
            free_scale=False,
        )
        self.coef_, self.intercept_ = self._fit(X, target, weights, given)
        if not binary:  # softmax does not see a shift
            self.intercept_ -= self.intercept_.mean()
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The linear predictor: one value for two classes, otherwise one for each class."""
        scores = self._linear_predictor(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]

    @available_if(lambda self: not callable(self.loss))
    def predict_proba(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return expit(np.c_[-scores, scores]) if scores.ndim == 1 else softmax(scores, axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = not callable(self.loss)
        return tags
