"""The models that are compared, behind one interface."""

from typing import Any

import numpy as np
from sklearn.linear_model import LassoCV, LogisticRegressionCV

from nhtp_jax.estimators import SparseClassifier, SparseRegressor

from ... import data
from ...harness import Row, Table


def ours(classifies: bool, sparsity: int | None = None) -> Any:
    model = SparseClassifier if classifies else SparseRegressor
    return model() if sparsity is None else model(sparsity, alpha=0.0)


def abess(classifies: bool, sparsity: int | None = None) -> Any:
    from abess import LinearRegression, LogisticRegression

    return (LogisticRegression if classifies else LinearRegression)(support_size=sparsity and [sparsity])


def l1(classifies: bool, *, default_grid: bool = False) -> Any:
    if not classifies:
        return LassoCV() if default_grid else LassoCV(alphas=30, eps=1e-2, random_state=0)
    grid = {} if default_grid else {"Cs": np.logspace(-2, 2, 7)}
    return LogisticRegressionCV(**grid, l1_ratios=(1,), solver="liblinear", scoring="neg_log_loss", random_state=0)


MODELS = {"ours": ours, "abess": abess, "L1": l1}


def predictor(model: Any, X: Any) -> np.ndarray:
    return X @ np.ravel(model.coef_) + np.ravel(model.intercept_)


def error(z: np.ndarray, y: np.ndarray, classifies: bool) -> float:
    return data.logistic_loss(z, y) if classifies else float(np.mean((z - y) ** 2))


def autoregressive(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    """Columns of unit variance, each with a correlation of 0.5 to the one before."""
    X = rng.standard_normal((m, n))
    for j in range(1, n):
        X[:, j] = 0.5 * X[:, j - 1] + 0.75**0.5 * X[:, j]
    return X


def figure(case: str, what: str, value: float, peer: str | None = None, theirs: float | None = None) -> Row:
    return {"case": case, "figure": what, "nhtp_jax": value, "against": peer, "its figure": theirs}


def figures(rows: list[Row], note: str = "") -> Table:
    return Table("estimators", "Estimators", rows, note)
