"""Estimators pickled by earlier releases. `pickles/make.py` wrote the files."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import close
from sklearn.base import clone

from nhtp_jax.estimators import SparseRegressor, _pickles

SAVED = pickle.loads((Path(__file__).parent / "pickles/0.1.0.pkl").read_bytes())


def load(name):
    case = SAVED["cases"][name]
    X = pd.DataFrame(SAVED["X"], columns=SAVED["columns"]) if name == "frame" else SAVED["X"]
    return pickle.loads(case["pickle"]), X, case


@pytest.mark.parametrize("name", SAVED["cases"])
@pytest.mark.filterwarnings("error")
def test_an_old_model_predicts_the_same(name):
    old, X, case = load(name)
    for model in (old, pickle.loads(pickle.dumps(old))):
        for method, expected in case["outputs"].items():
            (np.testing.assert_array_equal if expected.dtype.kind == "U" else close)(
                getattr(model, method)(X), expected
            )
        assert model.transform(X).shape[1] == len(model.get_feature_names_out()) == model.support_.sum()
        assert repr(model).split() == repr(clone(model)).split() == case["repr"].split()
        assert model.get_params().keys() == type(model)().get_params().keys()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "regressor")) for name in SAVED["cases"]]
)
def test_an_old_model_can_be_fitted_again(name):
    model, X, case = load(name)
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


@pytest.mark.parametrize("name", SAVED["cases"])
def test_an_old_model_gains_the_new_attributes(name):
    model, X, _ = load(name)
    path, known = model.path_, model.path_.sizes == model.sparsity_
    assert model.scoring is None and model.selection_frequency_ is None and path.fold_scores is None
    assert np.array_equal(path.intercepts[known][0], model.intercept_) and np.isnan(path.intercepts[~known]).all()
    if name == "poisson":
        close(model.predict(X, offset=np.ones(len(X))), np.e * model.predict(X))
