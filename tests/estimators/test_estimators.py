"""What the estimators take and give: tables, weights, groups of features, and errors."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from estimator_data import TRUE, X, chosen, clean, truth, y
from helpers import close, compilations
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV

from nhtp_jax.estimators import SparseClassifier, SparseRegressor

NAMES = ["a_0", "a_1", "a_2", *"bcdefghijkl"]


def test_constant_column():
    ones = np.c_[X, np.full(60, 0.1)]
    assert not SparseRegressor(15).fit(ones, y).get_support()[-1]
    close(SparseRegressor(4, fit_intercept=False).fit(ones, clean + 4).coef_, np.r_[truth, 40])


def test_weights_drop_and_repeat_rows():
    weights = np.resize([0, 2, 1], 60)
    weighted = SparseRegressor(3, alpha=0.2).fit(X, np.where(weights, y, 1e6), weights)
    close(weighted.coef_, SparseRegressor(3, alpha=0.2).fit(X.repeat(weights, 0), y.repeat(weights)).coef_)


def test_frames_labels_and_forced_columns():
    frame = pd.DataFrame(np.round(10 * X).astype(int), columns=list("abcdefghijklmn"))
    idle, copy = frame.columns[truth == 0][0], frame.copy()
    model = SparseClassifier(3, always_select=[idle]).fit(frame, np.where(y > 4, "high", "low"))
    assert set(model.get_feature_names_out()) == {idle, *frame.columns[truth != 0]}
    assert set(model.predict(frame)) == {"high", "low"} and frame.equals(copy)
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves([vars(model), dict(model.path_)]))
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict_proba(frame), model.predict_proba(frame))


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_sparse_input_gives_the_dense_answer(dtype):
    rng = np.random.default_rng(0)
    holed = rng.standard_normal((300, 300)) * (rng.random((300, 300)) < 0.1)
    holed[:, 2] = 2000 + 5 * rng.standard_normal(300)  # far from zero, yet no constant
    holed, target = holed.astype(dtype), holed[:, 2] + 3 * holed[:, 7] + 0.1 * rng.standard_normal(300)
    model = SparseRegressor(2).fit(scipy.sparse.csr_array(holed), target)
    assert chosen(model) == [2, 7] and model.coef_.dtype == dtype
    close(model.coef_[[2, 7]], LinearRegression().fit(holed[:, [2, 7]].astype(float), target).coef_, dtype)
    with compilations() as seen:
        assert chosen(model.set_params(sparsity=1).fit(scipy.sparse.csc_array(holed[:295]), target[:295])) == [2]
    assert not seen


@pytest.mark.slow
def test_positive_groups_and_several_outputs():
    model = SparseRegressor(2, positive=True, groups=np.arange(14) // 2).fit(
        X, np.c_[X[:, 0] - X[:, 9], X[:, 1] + X[:, 4]]
    )
    assert model.get_support(indices=True).tolist() == [0, 1, 4, 5] and (model.coef_ >= 0).all()


def test_precision_follows_the_input_and_no_setting_changes():
    with jax.enable_x64(False):
        close(SparseRegressor(3).fit(X, clean).coef_, truth)
        assert not jax.config.jax_enable_x64


@pytest.mark.slow
@pytest.mark.parametrize(
    "groups",
    [[name[0] for name in NAMES], lambda name: name[0], [1, 1, 1] + [-1] * 11],
    ids=["text", "rule", "numbers"],
)
def test_named_groups_enter_together(groups):
    model = SparseRegressor(2, groups=groups).fit(pd.DataFrame(X, columns=NAMES), X[:, 1] + X[:, 9])
    assert list(model.get_feature_names_out()) == ["a_0", "a_1", "a_2", "h"]


@pytest.mark.slow
def test_a_fit_without_a_minimum_advises_on_the_estimators_parameters():
    with pytest.warns(ConvergenceWarning, match="Raise alpha") as caught:
        SparseRegressor(1, loss=lambda prediction, y: y - prediction).fit(X, y)
    assert "tol" not in str(caught[0].message)


@pytest.mark.parametrize(
    "wrong",
    [
        {"sparsity": -1},
        {"sparsity": []},
        {"sparsity": [1, 2.5]},
        {"loss": "l1"},
        {"alpha": -1},
        {"alpha": [0, 1], "sparsity": "bic"},
        {"groups": [1]},
        {"groups": str.upper},
        {"always_select": ["a"]},
        {"quantile": 1},
        {"huber_delta": 0},
        {"scoring": ["r2"]},
        {"scoring": "best"},
        {"cv": []},
    ],
)
def test_wrong_parameters(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        SparseRegressor(**wrong).fit(X, y)


@pytest.mark.parametrize(
    "wrong", [{"offset": np.ones(5)}, {"offset": y * np.nan}, {"groups": np.arange(14)}, {"sample_weight": -y}]
)
def test_wrong_arguments_of_fit(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        SparseRegressor().fit(X, y, **wrong)


@pytest.mark.slow
def test_grid_search_in_parallel():
    assert GridSearchCV(SparseRegressor(effort=0), {"sparsity": [1, 3]}, cv=2, n_jobs=2).fit(X, y).best_params_ == {
        "sparsity": 3
    }


@pytest.mark.slow
def test_a_negative_label_among_strings_is_a_group_of_its_own():
    assert len(chosen(SparseRegressor(1, groups=[-1 if j in TRUE else "others" for j in range(14)]).fit(X, y))) == 1


@pytest.mark.parametrize("kind", [np.int8, np.uint8, bool])
def test_integers_fit_as_their_floats_do(kind):
    table = (100 * X).clip(-128 * (kind is np.int8), 127).astype(kind)
    given, floats = (SparseRegressor(holdout=0.3).fit(some, y) for some in (table, table.astype(float)))
    assert given.support_.any() and given.coef_.dtype == np.float64
    close(given.predict(table), floats.predict(table))
    close(given.summary(), floats.summary())
