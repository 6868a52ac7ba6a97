"""Scores the fits of a fold by the user's `scoring`."""

import copy
import warnings
from typing import Any

import numpy as np
from sklearn.metrics import check_scoring

from .._core.status import Status
from ._fitter import Fits, Fitter
from ._folds import Folds
from ._rows import Rows


def fold_scores(estimator: Any, rows: Rows, folds: Folds, fitter: Fitter, fold: int, fits: Fits) -> np.ndarray:
    """Minus the scorer's value, for each fit on a fold's held-out rows."""
    scorer, scores = check_scoring(estimator, estimator.scoring), np.full(len(fits.status), np.nan)
    test = rows.at(np.repeat(np.arange(len(rows.y)), folds.test[fold] * (rows.weights > 0)))
    train, model = rows._replace(weights=folds.train[fold] * rows.weights), copy.copy(estimator)
    model._scored = test
    coefficients, intercepts = model._shaped(*fitter.in_user_units(fits), rows.y)
    model._prepare_for_scorers()
    for index in np.flatnonzero(fits.status != Status.NONFINITE).tolist():
        model.coef_, model.intercept_ = coefficients[index], intercepts[index]
        model.support_ = model._by_column(fitter.constraints.support(fits.nonzero(index)))
        model._complete(train)
        scores[index] = -_score(scorer, model, test, is_weighted=bool((rows.weights != 1).any()))
    return scores


def _score(scorer: Any, model: Any, test: Rows, *, is_weighted: bool) -> float:
    if is_weighted:
        try:
            return scorer(model, test.table, test.y, sample_weight=test.weights)
        except TypeError as error:
            if "sample_weight" not in str(error):
                raise
            warnings.warn("scoring takes no sample_weight, so the held-out rows count equally.", stacklevel=1)
    return scorer(model, test.table, test.y)
