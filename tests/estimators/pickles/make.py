"""Writes `<version>.pkl` beside this file: fitted estimators, their data, and what they predicted.

Run it once for each release, with that release first on the path. 0.2.0 lacked the stratified and the proved model.
0.1.0 also lacked PCA, and the quantile, ordinal and Cox models.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

import nhtp_jax
from nhtp_jax.estimators import SparseClassifier, SparseCox, SparsePCA, SparseRegressor


def main():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((48, 6))
    y = 2 * X[:, 1] - 1.5 * X[:, 4] + 3 + 0.3 * rng.standard_normal(48)
    columns = list("abcdef")
    cases = {
        "regressor": (SparseRegressor(2), y),
        "validated": (SparseRegressor(cv=KFold(3)), y),
        "criterion": (SparseRegressor("bic", positive=True, groups=[0, 1, 1, 2, 3, 3]), y),
        "outputs": (SparseRegressor(2), np.c_[y, -y]),
        "huber": (SparseRegressor(2, loss="huber"), y),
        "poisson": (SparseRegressor(2, loss="poisson"), np.round(np.exp(y / 3))),
        "classifier": (SparseClassifier(2, class_weight="balanced"), np.where(y > 3, "high", "low")),
        "multinomial": (SparseClassifier(2), np.digitize(y, [2, 4])),
        "frame": (SparseRegressor(2, always_select=["a"]), y),
        "quantile": (SparseRegressor(2, loss="quantile", quantile=0.7), y),
        "ordinal": (SparseClassifier(2, loss="ordinal"), np.digitize(y, [2, 4])),
        "cox": (SparseCox(2), np.c_[np.exp(y), np.arange(48) % 4 > 0]),
    }
    saved = {"X": X, "columns": columns, "cases": {}}
    for name, (model, target) in cases.items():
        data = pd.DataFrame(X, columns=columns) if name == "frame" else X
        model.fit(data, target)
        methods = [m for m in ("predict", "predict_proba", "decision_function") if hasattr(model, m)]
        outputs = {method: getattr(model, method)(data) for method in methods}
        saved["cases"][name] = {"pickle": pickle.dumps(model), "y": target, "repr": repr(model), "outputs": outputs}
    pca = SparsePCA(2, n_components=2).fit(X)
    saved["pca"] = {"pickle": pickle.dumps(pca), "scores": pca.transform(X)}
    strata, outcomes = np.resize(["east", "west"], 48), np.c_[np.exp(y) / 9, np.exp(y), np.arange(48) % 4 > 0]
    cox = SparseCox(2, bounds=(-1, 1)).fit(X, outcomes, strata=strata)
    survival = cox.predict_survival_function(X, [5, 50], strata=strata)
    saved["stratified"] = {"pickle": pickle.dumps(cox), "strata": strata, "survival": survival}
    proved = SparseRegressor(2, exact=True).fit(X, y)
    saved["proved"] = {"pickle": pickle.dumps(proved), "gap": proved.gap_, "runners_up": dict(proved.runners_up_)}
    Path(__file__).with_name(f"{nhtp_jax.__version__}.pkl").write_bytes(pickle.dumps(saved))


if __name__ == "__main__":
    main()
