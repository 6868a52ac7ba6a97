"""Scores the fits of a fold by the user's `scoring`."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.metrics import check_scoring

from .._core.status import Status
from ._fitter import Fits, Fitter
from ._folds import Folds
from ._rows import Rows


@dataclass
class FoldScorer:
    estimator: Any
    rows: Rows
    folds: Folds

    def __post_init__(self) -> None:
        self._scorer = check_scoring(self.estimator, self.estimator.scoring)
        self._passes_weights = bool((self.rows.weights != 1).any())

    def __call__(self, fitter: Fitter, fold: int, fits: Fits) -> np.ndarray:
        """Minus the scorer's value, for each fit on a fold's held-out rows."""
        rows, scores = self.rows, np.full(len(fits.status), np.nan)
        test = rows.at(np.repeat(np.arange(len(rows.y)), self.folds.test[fold] * (rows.weights > 0)))
        train, model = rows._replace(weights=self.folds.train[fold] * rows.weights), copy.copy(self.estimator)
        model._scored = test
        coefficients, intercepts = model._shaped(*fitter.in_user_units(fits), rows.y)
        model._prepare_for_scorers()
        for index in np.flatnonzero(fits.status != Status.NONFINITE).tolist():
            model.coef_, model.intercept_ = coefficients[index], intercepts[index]
            model.support_ = model._by_column(fitter.constraints.support(fits.nonzero(index)))
            model._complete(train)
            scores[index] = -self._score(model, test)
        return scores

    def _score(self, model: Any, test: Rows) -> float:
        if self._passes_weights:
            try:
                return self._scorer(model, test.table, test.y, sample_weight=test.weights)
            except TypeError as error:
                if "sample_weight" not in str(error):
                    raise
                warnings.warn("scoring takes no sample_weight, so the held-out rows count equally.", stacklevel=1)
                self._passes_weights = False
        return self._scorer(model, test.table, test.y)
