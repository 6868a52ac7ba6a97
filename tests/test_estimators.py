"""The scikit-learn estimators, and the plots."""

import pickle

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from helpers import close, compilations, planted, squares
from matplotlib.figure import Figure
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import GammaRegressor, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

import nhtp_jax as nhtp
from nhtp_jax import plot
from nhtp_jax.estimators import SparseClassifier, SparseRegressor

X, clean, truth = planted(m=60, n=14, s=3)
y = clean + 4 + 0.3 * np.random.default_rng(1).standard_normal(60)


@pytest.mark.slow
@parametrize_with_checks([SparseRegressor(effort=0.1), SparseClassifier(effort=0, cv=2)])
def test_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("ours", "theirs", "target"),
    [
        (SparseRegressor(3, alpha=0.1), Ridge(6.0), y),
        (
            SparseRegressor(3, alpha=0.1, loss="poisson"),
            PoissonRegressor(alpha=0.1, tol=1e-10),
            np.round(np.exp(y / 3)),
        ),
        (SparseRegressor(3, alpha=0.1, loss="gamma"), GammaRegressor(alpha=0.1, tol=1e-10), np.exp(y / 3)),
        (SparseClassifier(3, alpha=0.1), LogisticRegression(C=1 / 6, tol=1e-10), y > 4),
        (SparseClassifier(3, alpha=0.1), LogisticRegression(C=1 / 6, tol=1e-10), np.digitize(y, [3, 5])),
    ],
    ids=["squared", "poisson", "gamma", "binary", "multinomial"],
)
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_the_objective_is_scikit_learns_on_the_support(ours, theirs, target):
    raw = X * np.logspace(-3, 3, 14) + 5
    chosen = ours.fit(raw, target).transform(raw)
    theirs.fit(standard := (chosen - chosen.mean(axis=0)) / chosen.std(axis=0), target)
    method = "predict_proba" if hasattr(ours, "predict_proba") else "predict"
    np.testing.assert_allclose(getattr(ours, method)(raw), getattr(theirs, method)(standard), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("rule", ["auto", "ebic"])
def test_the_size_is_found(rule):
    model = SparseRegressor(rule).fit(X, y)
    assert np.array_equal(model.get_support(), truth != 0) and model.sparsity_ == 3
    assert len(model.path_.sizes) == len(model.path_.scores) == len(model.path_.coefficients)
    with compilations() as seen:
        again = SparseRegressor(rule).fit(X[:55], y[:55]).fit(X, y)
    assert not seen and np.array_equal(again.coef_, model.coef_)


def test_weights_that_sum_to_one_count_as_their_rows():
    close(SparseRegressor("ebic").fit(X, y, np.full(60, 1 / 60)).coef_, SparseRegressor("ebic").fit(X, y).coef_)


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


def test_sparse_input_gives_the_dense_answer():
    holed = X * (np.abs(X) > 0.7)
    close(SparseRegressor(3).fit(scipy.sparse.csr_array(holed), y).coef_, SparseRegressor(3).fit(holed, y).coef_)


def test_a_sparse_column_far_from_zero_is_no_constant():
    holed = (X * (np.abs(X) > 0.7)).astype(np.float32)
    holed[:, 2] = 2000 + 5 * X[:, 2]
    dense, sparse = (SparseRegressor(1).fit(data, X[:, 2] + y / 20) for data in (holed, scipy.sparse.csr_array(holed)))
    assert sparse.get_support(indices=True).tolist() == [2]
    close(sparse.coef_, dense.coef_, np.float32)


def test_positive_groups_and_several_outputs():
    model = SparseRegressor(2, positive=True, groups=np.arange(14) // 2).fit(
        X, np.c_[X[:, 0] - X[:, 9], X[:, 1] + X[:, 4]]
    )
    assert model.get_support(indices=True).tolist() == [0, 1, 4, 5] and (model.coef_ >= 0).all()


def test_huber_ignores_outliers_in_any_units():
    spoiled = y + 300 * (np.arange(60) % 12 == 0)
    for unit in (1e-4, 1e4):
        np.testing.assert_allclose(
            SparseRegressor(3, loss="huber").fit(X, unit * spoiled).coef_ / unit, truth, atol=0.15
        )


def test_a_loss_function():
    model = SparseClassifier(3, loss=optax.l2_loss, alpha=0).fit(X, y > 4)
    assert not hasattr(model, "predict_proba")
    close(model.coef_[0], SparseRegressor(3).fit(X, y > 4).coef_)


def test_precision_follows_the_input_and_no_setting_changes():
    with jax.enable_x64(False):
        close(SparseRegressor(3).fit(X, clean).coef_, truth)
        assert not jax.config.jax_enable_x64


def test_a_fit_without_a_minimum_warns():
    with pytest.warns(ConvergenceWarning):
        SparseRegressor(1, loss=lambda prediction, y: y - prediction).fit(X, y)


@pytest.mark.parametrize(
    "wrong", [{"sparsity": -1}, {"loss": "l1"}, {"alpha": -1}, {"groups": [1]}, {"always_select": ["a"]}]
)
def test_wrong_parameters(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        SparseRegressor(**wrong).fit(X, y)


@pytest.mark.slow
def test_grid_search_in_parallel():
    assert GridSearchCV(SparseRegressor(effort=0), {"sparsity": [1, 3]}, cv=2, n_jobs=2).fit(X, y).best_params_ == {
        "sparsity": 3
    }


def test_plots_draw_what_they_are_given():
    first, second, third = Figure().subplots(3)
    result = nhtp.solve(squares, np.zeros(14), 3, args=(X, y), options=nhtp.Options(effort=0, history=True))
    assert plot.signal(result, truth, ax=first) is first
    close(first.lines[1].get_ydata(), result.x[result.support])
    close(plot.convergence(result, ax=second).lines[0].get_ydata(), result.history.residual[: result.iterations])
    assert plot.coefficient_path(SparseRegressor("ebic").fit(X, y), ax=third).lines[-1].get_xdata()[0] == 3
    with pytest.raises(ValueError, match="history"):
        plot.convergence(nhtp.Result(*[None] * 7))
