"""The sparse classifier."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from ._base import SparseModel
from ._columns import Column
from ._families.custom import CustomBinary, Loss
from ._families.family import Family
from ._families.logistic import AgainstFirstClass, Binary, Multinomial
from ._families.ordinal import Ordinal, log_probabilities
from ._matrix_facts import float_type
from ._parameters import is_among, is_flag, require
from ._rows import Rows
from ._summary import Terms
from ._tables import check_alignment, read_columns, read_offset, read_weights

_LOSSES = ("log_loss", "ordinal")


@dataclass(eq=False, repr=False, kw_only=True)
class SparseClassifier(ClassifierMixin, SparseModel):
    """Logistic regression, binary, multinomial or ordinal, on the best few columns. All classes share one support.

    Args:
        loss: `"log_loss"`; `"ordinal"`, the cumulative logit model, for numbers or ordered categories; or an
            elementwise JAX function `loss(prediction, y)`. With a function the model is binary, `y` is 0 or 1, and
            there is no `predict_proba`.
        fit_intercept: Whether to fit an intercept. With one, a constant column is never chosen.
        class_weight: A dict from class to weight, `"balanced"` or None.

    Attributes:
        classes_: The labels, sorted. An ordinal model keeps the order of ordered categories.
        coef_: The coefficients in the units of `X`: (classes, features) if multinomial, otherwise (1, features).
        intercept_: One for each row of `coef_`. If ordinal, one for each class but the last: the log odds of
            a class above `classes_[k]` are `X @ coef_[0] + intercept_[k]`.

    Examples:
        >>> X = np.random.default_rng(0).standard_normal((40, 8))
        >>> SparseClassifier(1).fit(X, np.where(X[:, 3] > 0, "yes", "no")).get_support(indices=True).tolist()
        [3]
    """

    loss: str | Loss = "log_loss"
    fit_intercept: bool = True
    class_weight: Any = None

    _shown = None  # in a scorer's copy of an ordinal model, the rank of each of the sorted `classes_`

    def decision_function(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The log odds for two classes. For more, the log probability of each, up to a constant for each row."""
        check_is_fitted(self, "coef_")
        scores = self._linear_predictor(X, offset, by_class=len(self.coef_) > 1)
        if len(self.classes_) == 2:
            return -scores[:, 0] if self._shown is not None and self._shown[0] else scores[:, 0]
        scores = scores if len(self.coef_) > 1 else log_probabilities(scores)
        return scores if self._shown is None else scores[:, self._shown]

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The likeliest class."""
        scores = self.decision_function(X, offset=offset)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]

    @available_if(lambda self: not callable(self.loss))
    def predict_proba(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The probability of each class, in the order of `classes_`."""
        scores = self.decision_function(X, offset=offset)
        return expit(np.c_[-scores, scores]) if scores.ndim == 1 else softmax(scores, axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The accuracy of `predict`."""
        check_alignment(X, y=y, sample_weight=sample_weight)
        y = _read_classes(y).labels()
        weights = read_weights(sample_weight, len(y))
        return float(accuracy_score(y, self.predict(X, offset=offset), sample_weight=weights))

    def _check_parameters(self) -> None:
        super()._check_parameters()
        require(self, "loss", callable(self.loss) or is_among(self.loss, _LOSSES), f"a function or one of {_LOSSES}")
        require(self, "fit_intercept", is_flag(self.fit_intercept), "True or False")
        if self.loss == "ordinal":
            require(self, "fit_intercept", self.fit_intercept, "True for loss='ordinal', whose thresholds they are")

    def _read_target(self, y: Any, *, reset: bool) -> np.ndarray:
        column = _read_classes(y)
        y = column.labels()
        if reset:
            check_classification_targets(y)
            self.classes_ = np.unique(y)
            if self.loss == "ordinal":
                self.classes_ = _ranked(self.classes_, column)
            if callable(self.loss) and len(self.classes_) > 2:
                raise ValueError(
                    "Only binary classification is supported with a loss function, but y has "
                    f"{len(self.classes_)} classes."
                )
        return y

    def _read_offset(self, offset: Any, y: np.ndarray) -> np.ndarray:
        shape = (len(y), len(self.classes_)) if self._is_multinomial else (len(y),)
        return read_offset(offset, shape, by_class=self._is_multinomial)

    def _as_numbers(self, y: np.ndarray) -> np.ndarray:
        return pd.Index(self.classes_, dtype=object).get_indexer(pd.Index(y, dtype=object)).astype(np.int32)

    def _loss_weights(self, rows: Rows) -> np.ndarray:
        labels = self._as_numbers(rows.y)
        totals = np.bincount(labels, rows.weights, len(self.classes_))
        if np.count_nonzero(totals) < 2:
            raise ValueError(
                "This solver needs samples of at least 2 classes in the data, but the data contains only one class."
            )
        if self.class_weight == "balanced":
            by_class = totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, 1)
        else:
            by_class = compute_class_weight(self.class_weight, classes=self.classes_, y=rows.y)
        return read_weights(rows.weights * by_class[labels], len(labels))

    def _terms(self, rows: Rows) -> Terms:
        classes, found = self.classes_.tolist(), np.unique(rows.y[rows.weights > 0]).tolist()
        if set(found) != set(classes):
            raise ValueError(f"summary needs the model's classes {classes} in y, but it has {found}.")
        family, outputs = self._family(rows), None
        if self._is_multinomial:
            family, outputs = AgainstFirstClass(family.y, family.offset, len(classes)), ("class", classes[1:])
        intercepts = [f"intercept > {c}" for c in classes[:-1]] if isinstance(family, Ordinal) else ["intercept"]
        return Terms([family], intercepts if self.fit_intercept else [], not callable(self.loss), outputs)

    def _prepare_for_scorers(self) -> None:
        self._shown = np.argsort(self.classes_)
        self.classes_ = self.classes_[self._shown]

    @property
    def _is_multinomial(self) -> bool:
        return len(self.classes_) > 2 and self.loss == "log_loss"

    def _family(self, rows: Rows) -> Family:
        labels, classes = self._as_numbers(rows.y).clip(min=0), len(self.classes_)
        offset = self._read_offset(rows.offset, rows.y).astype(float_type(rows.X))
        if callable(self.loss):
            return CustomBinary(labels, offset, classes, self.loss)
        kind = Binary if classes == 2 else Multinomial if self._is_multinomial else Ordinal
        return kind(labels, offset, classes)

    def _shaped(self, coefficients: np.ndarray, intercepts: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._is_multinomial:  # softmax is invariant to a common shift
            intercepts = intercepts - intercepts.mean(axis=1, keepdims=True)
        return coefficients, intercepts

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = not callable(self.loss)
        # Classes without an order, such as those of scikit-learn's checks, do not suit the ordinal model.
        tags.classifier_tags.poor_score = is_among(self.loss, ("ordinal",))
        return tags


def _read_classes(y: Any) -> Column:
    columns, dimensions = read_columns(y, "y")
    if dimensions > 1:  # it warns of one column, and refuses more
        column_or_1d(np.zeros((len(columns[0].values), len(columns))), warn=True)
    return columns[0]


def _ranked(classes: np.ndarray, y: Column) -> np.ndarray:
    if y.is_ordered and y.declared is not None:
        return classes[np.argsort([y.declared.index(label) for label in classes.tolist()])]
    if isinstance(classes[0], str):
        raise ValueError(
            f"loss='ordinal' needs to know the order of the classes {classes.tolist()}, and text has none. Pass y as "
            "numbers, as an ordered Categorical of pandas, or as an Enum of polars."
        )
    return classes
