"""How the estimators choose a size and a ridge weight."""

import numpy as np
import pytest
import sklearn
from estimator_data import TRUE, X, chosen, truth, y
from helpers import close, compilations
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneGroupOut,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from nhtp_jax.estimators import SparseClassifier, SparseRegressor, _compress

PATIENTS = np.arange(60) // 6


@pytest.mark.parametrize("rule", ["auto", "ebic"])
def test_the_size_is_found(rule):
    model = SparseRegressor(rule).fit(X, y)
    assert np.array_equal(model.get_support(), truth != 0) and model.sparsity_ == 3
    assert len(model.path_.sizes) == len(model.path_.scores) == len(model.path_.coefficients)
    with compilations() as seen:
        again = SparseRegressor(rule).fit(X[:55], y[:55]).fit(X, y)
    assert not seen and np.array_equal(again.coef_, model.coef_)


def test_equal_sampling_weights_are_as_none():
    model = SparseRegressor("ebic", weight_type="sampling")
    close(model.fit(X, y, np.full(60, 1 / 60)).coef_, SparseRegressor("ebic").fit(X, y).coef_)


def test_the_path_holds_each_folds_loss_and_choice():
    model = SparseRegressor([0, 3], alpha=[0.1], cv=KFold(4)).fit(X, y)
    ridge = make_pipeline(StandardScaler(), Ridge(0.1 * 45))
    errors = -cross_val_score(ridge, X[:, TRUE], y, cv=KFold(4), scoring="neg_mean_squared_error")
    assert model.path_.sizes.tolist() == [0, 3] and model.alpha_ == 0.1
    close(model.path_.fold_scores[:, 1], errors / 2)
    close(model.path_.scores[1], errors.mean() / 2)
    close(model.path_.intercepts, [y.mean(), model.intercept_])
    close(model.selection_frequency_, truth != 0)
    close(model.predict(X), ridge.set_params(ridge__alpha=6.0).fit(X[:, TRUE], y).predict(X[:, TRUE]))
    fixed = SparseRegressor(3).fit(X, y)
    assert fixed.selection_frequency_ is None and fixed.path_.fold_scores is None


@pytest.mark.slow
def test_auto_is_smaller_than_cv_where_the_difference_is_noise():
    noisy = [y + 2 * np.random.default_rng(seed).standard_normal(60) for seed in range(12)]
    least, auto = ([SparseRegressor(rule).fit(X, target) for target in noisy] for rule in ("cv", "auto"))
    assert all(model.sparsity_ == model.path_.sizes[model.path_.scores.argmin()] for model in least)
    saved = [first.sparsity_ - second.sparsity_ for first, second in zip(least, auto)]
    assert np.median(saved) >= 0 and np.mean(saved) > 0


@pytest.mark.slow
def test_a_strong_signal_is_not_shrunk():
    rng, w = np.random.default_rng(0), np.repeat([1.0, 0.0], 5)
    samples = [(A := rng.standard_normal((100, 10)), A @ w + rng.normal(0, (5 / 6) ** 0.5, 100)) for _ in range(20)]
    risk = lambda model: np.mean([np.sum((model.fit(*sample).coef_ - w) ** 2) for sample in samples])
    assert risk(SparseRegressor()) <= 1.15 * risk(SparseRegressor(alpha=0))


@pytest.mark.slow
def test_a_few_wide_rows_get_no_weak_ridge():
    wide = np.random.default_rng(0).standard_normal((30, 1000))
    labels = np.arange(30) % 2
    wide[:, 0] += 10 * labels
    model = SparseClassifier().fit(wide, labels)
    assert model.support_[0] and model.alpha_ == pytest.approx(1 / 30)


@pytest.mark.slow
def test_a_size_between_those_of_the_grid_is_found():
    rng = np.random.default_rng(0)
    wide = rng.standard_normal((200, 100))
    assert chosen(SparseRegressor().fit(wide, wide[:, :19].sum(axis=1) + rng.normal(0, 0.3, 200))) == list(range(19))


@pytest.mark.slow
def test_the_path_goes_on_while_the_loss_falls():
    rng = np.random.default_rng(0)
    wide = rng.standard_normal((600, 200))
    model = SparseRegressor(alpha=0).fit(wide, wide[:, :110].sum(axis=1) + rng.standard_normal(600))
    assert model.support_[:110].all() and model.sparsity_ < 130


def test_a_fixed_size_with_ridges_to_try():
    model = SparseRegressor(3, alpha=[10, 0.001, 1]).fit(X, y)
    assert model.alpha_ == 0.001 and model.path_.fold_scores.shape == (5, 1)
    close(model.coef_, SparseRegressor(3, alpha=0.001).fit(X, y).coef_)


def test_a_scorer_sees_the_folds_rows_weights_and_offsets():
    offset, weights = 10 * np.cos(np.arange(60)), np.resize([1.0, 2.0, 3.0], 60)
    fit = lambda scoring: SparseRegressor(scoring=scoring, alpha=0).fit(X, y + offset, weights, offset=offset)
    close(fit("neg_mean_squared_error").path_.fold_scores, 2 * fit(None).path_.fold_scores)
    assert SparseRegressor("cv", scoring=lambda model, X, y: -abs(model.support_.sum() - 7)).fit(X, y).sparsity_ == 7
    with pytest.raises(ValueError, match="scoring is defined"):
        SparseRegressor(scoring=lambda model, X, y: np.nan, alpha=0).fit(X, y)


@pytest.mark.slow
def test_a_classifier_is_scored_on_its_own_labels():
    model = SparseClassifier(scoring="roc_auc", alpha=0.1).fit(X, np.where(y > 4, "high", "low"))
    assert model.path_.scores[0] == -0.5 and model.path_.scores.min() < -0.95


def test_groups_of_rows_reach_the_splitter():
    splits = list(GroupKFold(3).split(X, y, PATIENTS))
    expected = SparseRegressor(cv=splits).fit(X, y).path_.fold_scores
    close(SparseRegressor(cv=GroupKFold(3)).fit(X, y, groups=PATIENTS).path_.fold_scores, expected)
    with pytest.raises(ValueError, match="groups"):
        SparseRegressor(cv=GroupKFold(3)).fit(X, y)


def test_a_number_of_folds_keeps_groups_together():
    held_out = set()

    def record(model, X, y):
        held_out.add(tuple(y))
        return 0.0

    SparseRegressor([1], scoring=record, alpha=0).fit(X, PATIENTS, groups=PATIENTS)
    assert sorted(len(set(fold)) for fold in held_out) == [2] * 5


def test_groups_and_offsets_are_routed():
    offset = 10 * np.cos(np.arange(60))
    with sklearn.config_context(enable_metadata_routing=True):
        model = SparseRegressor(cv=LeaveOneGroupOut()).set_fit_request(offset=True).set_score_request(offset=True)
        routed = {"groups": PATIENTS, "offset": offset}
        found = cross_validate(model, X, y + offset, cv=GroupKFold(2), params=routed, return_estimator=True)
        pipeline = make_pipeline(StandardScaler(), model.set_predict_request(offset=True)).fit(X, y + offset, **routed)
        assert np.abs(pipeline.predict(X, offset=offset) - offset - y).max() < 1
    assert found["test_score"].min() > 0.99 and len(found["estimator"][0].path_.fold_scores) == 5


def test_a_used_up_generator_is_named():
    model = SparseRegressor(cv=KFold(3).split(X)).fit(X, y)
    with pytest.raises(ValueError, match="generator"):
        model.fit(X, y)


def test_other_folds_sizes_and_ridges_compile_nothing():
    SparseRegressor(2).fit(X, y), SparseRegressor().fit(X, y)
    with compilations() as seen:
        GridSearchCV(SparseRegressor(), {"sparsity": [1, 5], "alpha": [0, 0.3]}, cv=2).fit(X, y)
        cross_validate(SparseRegressor(cv=4), X, y, cv=3)
    assert not seen


def tall(dtype=np.float64):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((3000, 9)) * np.logspace(-2, 2, 9) + 50
    A[:, 7], A[:, 8] = 0.1, A[:, 6]
    A = A.astype(dtype)
    return A, 100.0 * A[:, 0].astype(float) + A[:, 4] + rng.standard_normal(3000), rng.integers(0, 3, 3000)


@pytest.mark.parametrize(
    "cv", [5, TimeSeriesSplit(3), ShuffleSplit(2, random_state=0)], ids=["folds", "time", "random"]
)
def test_compressed_rows_give_each_folds_loss(cv, monkeypatch):
    A, b, weights = tall()
    rows, shrink = [], _compress._equivalent_rows
    monkeypatch.setattr(_compress, "_equivalent_rows", lambda *cell: rows.append(len(cell[-1])) or shrink(*cell))
    model = SparseRegressor([2], alpha=0, cv=cv).fit(A, b, weights)
    assert sum(rows) == np.count_nonzero(weights)
    folds = (KFold(5, shuffle=True, random_state=0) if cv == 5 else cv).split(A)
    for (train, test), score in zip(folds, model.path_.fold_scores[:, 0], strict=True):
        fitted = LinearRegression().fit(A[train][:, [0, 4]], b[train], weights[train]).predict(A[test][:, [0, 4]])
        close(score, np.average((fitted - b[test]) ** 2, weights=weights[test]) / 2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("sparsity", ["bic", 9])
def test_compressed_rows_give_the_plain_fit(sparsity, dtype):
    A, b, weights = tall(dtype)
    model = SparseRegressor(sparsity, weight_type="frequency").fit(A, b, weights)
    used = model.transform(A).astype(float)
    assert chosen(model) == [0, 4] if sparsity == "bic" else not model.support_[7]
    assert model.coef_.dtype == dtype
    used, roots = np.c_[used - used.mean(axis=0), np.ones(len(used))], np.sqrt(weights, dtype=float)
    close(model.predict(A), used @ np.linalg.lstsq(roots[:, None] * used, roots * b)[0], dtype)


def test_progress_changes_no_answer(capsys):
    close(SparseRegressor(verbose=True).fit(X, y).coef_, SparseRegressor().fit(X, y).coef_)
    assert "cross-validation: 100%" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:The least populated class")
@pytest.mark.parametrize("scoring", ["neg_log_loss", "neg_brier_score", "roc_auc_ovr"])
def test_a_scorer_of_probabilities_with_a_rare_class(scoring):
    if scoring == "neg_brier_score":
        pytest.importorskip("sklearn", "1.7", reason="Brier's score took only two classes.")
    classes = np.where(np.arange(60) < 3, 2, X[:, 0] > 0)
    model = SparseClassifier([0, 1], scoring=scoring).fit(X, classes)
    assert chosen(model) == [0] and np.isfinite(model.path_.fold_scores).all()


def test_r2_is_scored_with_the_offset():
    offset = 100 * np.random.default_rng(0).standard_normal(60)
    model = SparseRegressor([3], scoring="r2").fit(X, y + offset, offset=offset)
    assert -model.path_.scores[0] > 0.999 and model.score(X, y + offset, offset=offset) > 0.999
    with pytest.raises(ValueError, match="pass offset"):
        model.score(X, y + offset)


@pytest.mark.parametrize("scoring", ["neg_max_error", lambda model, X, y: -abs(model.predict(X) - y).max()])
def test_a_scorer_that_takes_no_weights(scoring):
    model = SparseRegressor([3], alpha=0, scoring=scoring, cv=KFold(3))
    expected = cross_val_score(Ridge(0), X[:, TRUE], y, scoring=scoring, cv=KFold(3))
    close(-model.fit(X, y).path_.fold_scores[:, 0], expected)
    with pytest.warns(UserWarning, match="takes no sample_weight") as caught:
        close(-model.fit(X, y, np.full(60, 2)).path_.fold_scores[:, 0], expected)
    assert len(caught) == 1
