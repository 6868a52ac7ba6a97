"""The scikit-learn estimators."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler

import nhtp_jax as nhtp
from nhtp_jax.estimators import SparseClassifier, SparseRegressor

from .. import data
from ..harness import Config, Row, Table, in_parallel, installed, isolated, progress, skipped, target, timed, warm


def _model(name: str, classifies: bool, sparsity: int | None = None) -> Any:
    if name == "abess":
        import abess

        return (abess.LogisticRegression if classifies else abess.LinearRegression)(
            support_size=sparsity and [sparsity]
        )
    if name == "L1":
        l1 = LogisticRegressionCV(
            Cs=np.logspace(-2, 2, 7),
            l1_ratios=(1,),
            solver="liblinear",
            scoring="neg_log_loss",
            random_state=0,
        )
        return l1 if classifies else LassoCV(alphas=30, eps=1e-2, random_state=0)
    model = SparseClassifier if classifies else SparseRegressor
    return model() if sparsity is None else model(sparsity, alpha=0.0)


def _predictor(model: Any, X: np.ndarray) -> np.ndarray:
    return X @ np.ravel(model.coef_) + np.ravel(model.intercept_)


def _held_out(config: Config, method: str, name: str) -> tuple[float, float, float]:
    """The mean squared error or log loss, the share misclassified, and the number of features."""
    warnings.simplefilter("ignore")
    (X, y, _), classifies, runs = data.load(config, name), name in data.CLASSIFICATIONS, []
    for seed in range(config.by_mode(1, 1, 3)):
        folds = list(
            (StratifiedKFold if classifies else KFold)(config.by_mode(2, 3, 3), shuffle=True, random_state=seed).split(
                X, y
            )
        )
        for train, test in folds:
            Z = X[:, np.ptp(X[train], axis=0) > 0]  # abess refuses a constant column
            Z = StandardScaler().fit(Z[train]).transform(Z) if method == "L1" else Z
            model = _model(method, classifies).fit(Z[train], y[train])
            z = _predictor(model, Z[test])
            error = data.logistic_loss(z, y[test]) if classifies else np.mean((z - y[test]) ** 2)
            runs.append((error, np.mean((z > 0) != y[test]), np.count_nonzero(model.coef_)))
    return tuple(np.mean(runs, axis=0).tolist())


def _real(config: Config) -> tuple[list[Row], Row]:
    methods, rows, ratios = ["ours", "abess", "L1"], [], []
    names = (data.REGRESSIONS + data.CLASSIFICATIONS)[: config.by_mode(1, 1, 9)]
    jobs = [(method, name) for name in reversed(names) for method in methods]  # the longest first
    results = dict(zip(jobs, in_parallel(config, _held_out, jobs)))
    for name in names:
        found = {method: results[method, name] for method in methods}
        classifies = name in data.CLASSIFICATIONS
        ratios.append([found["ours"][k] / found["abess"][k] for k in (0, int(classifies))])
        cells = {
            m: f"{e:.4g}{f', {wrong:.1%} wrong' if classifies else ''} ({size:.0f})"
            for m, (e, wrong, size) in found.items()
        }
        rows.append({"data": name, **cells})
    by_loss, by_mistakes = np.exp(np.mean(np.log(ratios), axis=0))
    measured = f"{by_loss:.2f} by log loss, {by_mistakes:.2f} by misclassification"
    return rows, target(
        f'"auto" on {len(rows)} real data sets',
        "0.9 of abess's error",
        measured,
        max(by_loss, by_mistakes) <= 0.9,
    )


def _support(config: Config) -> Row:
    (m, n, s), runs = config.size(500, 5000, 10), []
    for seed in progress(range(config.by_mode(1, 1, 10)), "support"):
        rng, w = np.random.default_rng(seed), np.zeros(n)
        X = rng.standard_normal((m, n))
        for j in range(1, n):
            X[:, j] = 0.5 * X[:, j - 1] + 0.75**0.5 * X[:, j]
        w[rng.choice(n, s, replace=False)] = rng.uniform(1, 2, s) * rng.choice([-1, 1], s)
        model, seconds = timed(lambda X=X, y=X @ w + rng.standard_normal(m): SparseRegressor().fit(X, y))  # noqa: B008
        runs.append((np.array_equal(model.get_support(), w != 0), seconds))
    found = sum(run[0] for run in runs)
    return target(
        '"auto", 500 x 5000, 10 true features',
        "the true support in 9 of 10",
        f"{found} of {len(runs)}, {np.median(runs, axis=0)[1]:.0f} s each",
        found >= 0.9 * len(runs),
    )


def _large_fit(config: Config, method: str, classifies: bool) -> tuple[float, float]:
    (m, n, s), rng = config.size(5000, 10000, 100), np.random.default_rng(0)
    X, w = rng.standard_normal((m, n)).astype(config.dtype), np.zeros(n)
    w[rng.choice(n, s, replace=False)] = rng.standard_normal(s)
    y = (X @ w / 3 + rng.logistic(size=m) > 0).astype(float) if classifies else X @ w + rng.standard_normal(m)
    model, seconds = warm(lambda: _model(method, classifies, s).fit(X, y), config.by_mode(1, 1, 3))
    z = _predictor(model, X)
    return data.logistic_loss(z, y) if classifies else float(np.mean((z - y) ** 2)), seconds


def _first_fit(config: Config) -> Row:
    X, y, _ = data.load(config, "hitters")
    seconds = timed(lambda: SparseRegressor().fit(X, y))[1]
    return target('The first "auto" fit of a process, hitters', "10 s", f"{seconds:.1f} s", seconds < 10)


def _against_solve(config: Config, name: str, s: int) -> float:
    (X, y, _), args = data.load(config, name), data.reference_problem(config, name)
    fitted = np.sum((SparseRegressor(s, alpha=0.0).fit(X, y).predict(X) - y) ** 2)
    return float(fitted / (2 * nhtp.solve(data.squares, np.zeros(X.shape[1]), s, args=args).fun))


def _fixed(config: Config) -> Row:
    jobs = [(row["data"], row["s"]) for row in data.references(config) if row["loss"] == "squares"]
    ratios = in_parallel(config, _against_solve, jobs[:: config.by_mode(99, 18, 1)])
    same = sum(ratio <= 1 + 1e-8 for ratio in ratios)
    return target(
        "Fixed sparsity on the reference regressions",
        "what solve reaches",
        f"on {same} of {len(ratios)}, at most {max(ratios):.3f} of it",
        same == len(ratios),
    )


def run(config: Config) -> Iterator[Table]:
    rows, real = [_support(config)], []
    if installed("abess"):
        for classifies in (False, True)[: config.by_mode(1, 0, 2)]:
            ours, theirs = (isolated(config, _large_fit, method, classifies) for method in ("ours", "abess"))
            measured = "loss {:.4f} in {:.2f} s; abess {:.4f} in {:.2f} s".format(*ours, *theirs)
            met = ours[0] <= theirs[0] * (1 + 1e-9) and 3 * ours[1] <= theirs[1]
            rows.append(
                target(
                    f"{'Logistic' if classifies else 'Linear'}, 5000 x 10000, sparsity 100",
                    "abess's loss, 3 times faster",
                    measured,
                    met,
                )
            )
    else:
        rows.append(skipped("Comparisons with abess", "it is not installed"))
    if config.data is None:
        rows.append(skipped("Real data", data.NO_DATA))
    else:
        rows += [_fixed(config), isolated(config, _first_fit)]
        if installed("abess") and config.mode != "quick":
            real, summary = _real(config)
            rows.append(summary)
    yield Table("estimators", "Estimators", rows)
    note = (
        "Mean squared error or log loss on held-out rows, with the number of features in brackets. "
        "Three folds, for each of three seeds in full mode. L1 is `LassoCV` or L1 logistic regression."
    )
    yield Table("held_out", "Estimators on real data", real, note)
