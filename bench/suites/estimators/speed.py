"""The estimators' times and memory."""

import time
import warnings
from functools import partial

import numpy as np
from sklearn.preprocessing import StandardScaler

from nhtp_jax.estimators import SparseRegressor

from ... import data
from ...harness import Config, Table, added_memory, in_turns, installed, isolated, steady, timed, warm
from .models import MODELS, error, figure, figures, l1, ours, predictor

_DENSE = tuple(name for name in data.REGRESSIONS + data.CLASSIFICATIONS if name != "basehock")


def warm_fits(config: Config, *, names: tuple[str, ...] = _DENSE) -> Table:
    if config.data is None:
        return Table("fit_times", "A warm default fit", [], data.NO_DATA)
    warnings.simplefilter("ignore")
    rows = []
    for name in names:
        (X, y, _), classifies = data.load(config, name), name in data.CLASSIFICATIONS
        own = warm(partial(ours(classifies).fit, X, y), 1)[1]
        theirs = timed(partial(l1(classifies, default_grid=True).fit, StandardScaler().fit_transform(X), y))[1]
        rows.append({"data": name, "nhtp_jax, seconds": own, "L1, seconds": theirs, "ratio": own / theirs})
    return Table("fit_times", "A warm default fit", rows)


def _first_fit(config: Config, name: str) -> float:
    (X, y, _), start = data.load(config, name), time.process_time()
    ours(classifies=name in data.CLASSIFICATIONS).fit(X, y)
    return time.process_time() - start


def first_fit(config: Config) -> Table:
    if config.data is None:
        return figures([], data.NO_DATA)
    times = {name: isolated(config, _first_fit, name) for name in ("colon", "diabetes64")}
    return figures(
        [figure(f"The first default fit of a process, {name}", "CPU seconds", times[name]) for name in times]
    )


def tall(config: Config, *, m: int = 200_000, n: int = 50, rules: tuple[str, ...] = ("auto", "bic")) -> Table:
    rng, rows = np.random.default_rng(0), []
    X = rng.standard_normal((m, n)).astype(config.dtype)
    y = X[:, :5].sum(axis=1) + rng.standard_normal(m)
    models = [*map(SparseRegressor, rules), l1(False, default_grid=True)]
    fits = [partial(model.fit, X, y) for model in models]
    *times, lasso = in_turns(fits, 3)[1]
    for model, fit, seconds in zip(models, fits, times):
        case = f'{m} x {n}, "{model.sparsity}"'
        rows += [
            figure(case, "warm seconds", seconds, "L1", lasso),
            figure(case, "features, 5 being true", int(model.sparsity_), "L1", np.count_nonzero(models[-1].coef_)),
            figure(case, "copies of `X` in memory", added_memory(fit)[1] / X.nbytes),
        ]
    return figures(rows)


def _large_fit(config: Config, method: str, classifies: bool, shape: tuple[int, int, int]) -> tuple[float, float]:
    (m, n, s), rng = shape, np.random.default_rng(0)
    X, w = rng.standard_normal((m, n)).astype(config.dtype), np.zeros(n)
    w[rng.choice(n, s, replace=False)] = rng.standard_normal(s)
    y = (X @ w / 3 + rng.logistic(size=m) > 0).astype(float) if classifies else X @ w + rng.standard_normal(m)
    fit = lambda: MODELS[method](classifies, s).fit(X, y)
    model, seconds = warm(fit, 1) if method == "ours" else steady(fit)
    return error(predictor(model, X), y, classifies), seconds


def large(config: Config, model: str = "linear", *, shape: tuple[int, int, int] = (5000, 10000, 100)) -> Table:
    if not installed("abess"):
        return figures([], "Skipped: abess is not installed.")
    own, theirs = (isolated(config, _large_fit, method, model == "logistic", shape) for method in ("ours", "abess"))
    case = "{}, {} x {}, sparsity {}".format(model.capitalize(), *shape)
    return figures(
        [figure(case, what, a, "abess", b) for what, a, b in zip(("training loss", "warm seconds"), own, theirs)]
    )
