"""Estimators pickled by earlier releases. `pickles/make.py` wrote the files."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import close
from sklearn.base import clone

from nhtp_jax.estimators import SparseRegressor, _pickles

SAVED = {file.stem: pickle.loads(file.read_bytes()) for file in sorted(Path(__file__).parent.glob("pickles/*.pkl"))}
CASES = [(release, name) for release, saved in SAVED.items() for name in saved["cases"]]


def load(release, name):
    saved = SAVED[release]
    case, X = (
        saved["cases"][name],
        pd.DataFrame(saved["X"], columns=saved["columns"]) if name == "frame" else saved["X"],
    )
    return pickle.loads(case["pickle"]), X, case


@pytest.mark.parametrize(("release", "name"), CASES)
@pytest.mark.filterwarnings("error")
def test_an_old_model_predicts_the_same(release, name):
    old, X, case = load(release, name)
    for model in (old, pickle.loads(pickle.dumps(old))):
        for method, expected in case["outputs"].items():
            (np.testing.assert_array_equal if expected.dtype.kind == "U" else close)(
                getattr(model, method)(X), expected
            )
        assert model.transform(X).shape[1] == len(model.get_feature_names_out()) == model.support_.sum()
        assert repr(model).split() == repr(clone(model)).split() == case["repr"].split()
        assert model.get_params().keys() == type(model)().get_params().keys()
        assert model.exact is False and model.gap_ is None and model.runners_up_ is None
        assert model.bounds is None


@pytest.mark.parametrize("release", [release for release in SAVED if release != "0.1.0"])
def test_old_principal_components_transform_the_same(release):
    saved = SAVED[release]
    model, scores = pickle.loads(saved["pca"]["pickle"]), saved["pca"]["scores"]
    close(model.transform(saved["X"]), scores)
    close(model.transform(model.inverse_transform(scores)), scores)


def test_old_models_keep_their_strata_bounds_and_proofs():
    saved = SAVED["0.3.0"]
    cox, proved = (pickle.loads(saved[name]["pickle"]) for name in ("stratified", "proved"))
    survival = cox.predict_survival_function(saved["X"], [5, 50], strata=saved["stratified"]["strata"])
    close(survival, saved["stratified"]["survival"])
    assert cox.bounds == (-1, 1) and proved.exact is True and proved.gap_ == saved["proved"]["gap"]
    np.testing.assert_equal(dict(proved.runners_up_), saved["proved"]["runners_up"])


@pytest.mark.parametrize("release", SAVED)
def test_an_old_model_has_a_summary_and_knows_its_rows_from_format_2(release):
    model, X, case = load(release, "regressor")
    if release in ("0.1.0", "0.2.0"):
        with pytest.warns(UserWarning, match="without a record"):
            close(model.summary(X, case["y"]).coef, np.r_[model.intercept_, model.coef_[model.support_]])
    else:
        with pytest.raises(ValueError, match="was given rows"):
            model.summary(X, case["y"])
        close(model.summary(X, -case["y"]).coef, -np.r_[model.intercept_, model.coef_[model.support_]])


@pytest.mark.slow
def test_an_old_survival_model_has_one_baseline():
    model, X, case = load("0.2.0", "cox")
    close(
        model.predict_survival_function(X, [5, 50]),
        clone(model).fit(X, case["y"]).predict_survival_function(X, [5, 50]),
    )


@pytest.mark.parametrize(
    ("release", "name"), [pytest.param(*case, marks=[pytest.mark.slow] * (case[1] != "regressor")) for case in CASES]
)
def test_an_old_model_can_be_fitted_again(release, name):
    model, X, case = load(release, name)
    support, coefficients = model.support_, model.coef_
    model.fit(X, case["y"])
    assert np.array_equal(model.support_, support)
    np.testing.assert_allclose(model.coef_, coefficients, atol=0.05 if name in ("validated", "huber") else 1e-6)


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(_pickles, "FORMAT", _pickles.FORMAT + 1)
        saved = pickle.dumps(SparseRegressor())
    with pytest.raises(ValueError, match="Upgrade nhtp-jax"):
        pickle.loads(saved)


@pytest.mark.parametrize("name", SAVED["0.1.0"]["cases"])
def test_an_old_model_gains_the_new_attributes(name):
    model, X, _ = load("0.1.0", name)
    path, known = model.path_, model.path_.sizes == model.sparsity_
    assert model.scoring is None and model.selection_frequency_ is None and path.fold_scores is None
    assert np.array_equal(path.intercepts[known][0], model.intercept_) and np.isnan(path.intercepts[~known]).all()
    if name == "poisson":
        close(model.predict(X, offset=np.ones(len(X))), np.e * model.predict(X))
