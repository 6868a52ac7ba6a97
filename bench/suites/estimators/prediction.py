"""How well the default predicts, and with how many features."""

import warnings

import numpy as np
import scipy.sparse
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler

from nhtp_jax.estimators import SparseRegressor

from ... import data
from ...harness import Config, Row, in_parallel, installed, target
from .models import MODELS, autoregressive, error, predictor


def scores(config: Config, method: str, name: str, seeds: range) -> np.ndarray:
    """For each fold: the mean squared error or log loss, the share misclassified, and the number of features."""
    warnings.simplefilter("ignore")
    (X, y, _), classifies, runs = data.load(config, name), name in data.CLASSIFICATIONS, []
    splitter = StratifiedKFold if classifies else KFold
    for seed in seeds:
        for train, test in splitter(config.by_mode(2, 3, 3), shuffle=True, random_state=seed).split(X, y):
            if method == "ours":
                Z = scipy.sparse.csr_array(X) if name == "basehock" else X
            else:
                Z = X[:, np.ptp(X[train], axis=0) > 0]  # abess refuses a constant column
                Z = StandardScaler().fit(Z[train]).transform(Z) if method == "L1" else Z
            model = MODELS[method](classifies).fit(Z[train], y[train])
            z = predictor(model, Z[test])
            runs.append((error(z, y[test], classifies), np.mean((z > 0) != y[test]), np.count_nonzero(model.coef_)))
    return np.array(runs)


def _cell(name: str, loss: float, wrong: float, size: float) -> str:
    return f"{loss:.4g}{f', {wrong:.1%} wrong' if name in data.CLASSIFICATIONS else ''} ({size:.0f})"


def held_out(config: Config) -> tuple[list[Row], list[Row]]:
    """A row for each data set, and the targets."""
    methods = [method for method in MODELS if method != "abess" or installed("abess")]
    names = (data.REGRESSIONS + data.CLASSIFICATIONS)[: config.by_mode(1, 3, 9)]
    jobs = [(method, name, range(config.by_mode(1, 1, 3))) for name in reversed(names) for method in methods]
    found = {job[:2]: runs.mean(axis=0) for job, runs in zip(jobs, in_parallel(config, scores, jobs))}
    rows = [{"data": name, **{method: _cell(name, *found[method, name]) for method in methods}} for name in names]
    over = lambda peer, column: np.array([found["ours", name][column] / found[peer, name][column] for name in names])
    mean = lambda ratios: float(np.exp(np.mean(np.log(ratios))))
    errors, features = over("L1", 0), mean(over("L1", 2))
    summaries = [
        target(
            f"Held-out error over L1's, geometric mean of {len(names)} real data sets",
            "1.0, with 0.7 of its features; no set above 1.25",
            f"{mean(errors):.2f}, with {features:.2f}; L1 is better on {np.sum(errors > 1)}, "
            f"most on {names[errors.argmax()]} ({errors.max():.2f})",
            mean(errors) <= 1 and features <= 0.7 and errors.max() <= 1.25,
        )
    ]
    if "abess" in methods:
        ratio = mean(over("abess", 0))
        summaries.append(target("The same over abess's", "0.9", f"{ratio:.2f}", ratio <= 0.9))
    return rows, summaries


def _support(config: Config) -> Row:
    (m, n, s), exact = config.size(500, 5000, 10), []
    for seed in range(config.by_mode(1, 1, 10)):
        rng, w = np.random.default_rng(seed), np.zeros(n)
        X = autoregressive(rng, m, n)
        w[rng.choice(n, s, replace=False)] = rng.uniform(1, 2, s) * rng.choice([-1, 1], s)
        exact.append(np.array_equal(SparseRegressor().fit(X, X @ w + rng.standard_normal(m)).get_support(), w != 0))
    measured = f"{sum(exact)} of {len(exact)}"
    return target("500 x 5000, 10 true features", "exactly those in 9 of 10", measured, np.mean(exact) >= 0.9)


def _strong_signal(config: Config) -> Row:
    w, risks = np.repeat([1.0, 0.0], 5), []
    for seed in range(config.by_mode(2, 20, 100)):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((100, 10))
        y = X @ w + np.sqrt(w @ w / 6) * rng.standard_normal(100)
        models = [SparseRegressor(alpha=alpha).fit(X, y) for alpha in ("auto", 0)]
        risks.append([np.sum((model.coef_ - w) ** 2) + model.intercept_**2 for model in models])
    ratio = np.divide(*np.mean(risks, axis=0))
    wanted, measured = "an excess risk within 1.15 of alpha=0", f"{ratio:.2f}, over {len(risks)} samples"
    return target("100 x 10, signal-to-noise 6", wanted, measured, ratio <= 1.15)


def _case(config: Config, name: str) -> Row:
    return {"support": _support, "strong signal": _strong_signal}[name](config)


def synthetic(config: Config) -> list[Row]:
    return in_parallel(config, _case, [("support",), ("strong signal",)])
