"""Sparse principal components."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from helpers import close, correlated
from sklearn.decomposition import PCA

from nhtp_jax.estimators import SparsePCA

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_with_every_feature_it_is_pca(dtype):
    X = correlated(0, 60, 10)[0] + 100
    ours, theirs = SparsePCA(10, n_components=3).fit(X.astype(dtype)), PCA(3).fit(X)
    for name in ("components_", "explained_variance_", "explained_variance_ratio_"):
        close(getattr(ours, name), getattr(theirs, name), dtype)
    close(ours.transform(X), theirs.transform(X), dtype)


@pytest.mark.parametrize("seed", range(5))
def test_the_first_component_is_the_best_subsets(seed):
    X = correlated(seed, 60, 10)[0]
    covariance, model = np.cov(X.T), SparsePCA(3).fit(X)
    best = max(np.linalg.eigvalsh(covariance[np.ix_(T, T)])[-1] for T in itertools.combinations(range(10), 3))
    close(model.explained_variance_, best)
    assert np.count_nonzero(model.components_) == 3


def test_variance_is_not_counted_twice():
    X = correlated(1, 60, 10)[0]
    model = SparsePCA(3, n_components=4).fit(X)
    close(np.linalg.norm(model.components_, axis=1), 1)
    close(model.explained_variance_, np.diag(np.linalg.qr(model.transform(X), "r")) ** 2 / 59)


def test_components_beyond_the_rank_explain_nothing():
    with pytest.warns(UserWarning, match="first 1 of n_components=2"):
        model = SparsePCA(2, n_components=2).fit(np.outer(np.arange(20.0), [3, 0, 4]))
    close(model.explained_variance_ratio_, [1, 0])
    close(np.linalg.norm(model.components_, axis=1), 1)


@pytest.mark.slow
def test_sparse_input_gives_the_dense_answer():
    rng = np.random.default_rng(0)
    X = rng.random((300, 300)) * (rng.random((300, 300)) < 0.1)
    X[:, :4] += np.outer(rng.random(300) < 0.3, [1, 2, 3, 4])
    model = SparsePCA(4).fit(scipy.sparse.csr_array(X))
    close(model.transform(scipy.sparse.csr_array(X)), PCA(1).fit_transform(X[:, :4]))


@pytest.mark.parametrize("wrong", [{"sparsity": 0}, {"sparsity": "auto"}, {"n_components": 4}])
def test_wrong_parameters(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        SparsePCA(**{"sparsity": 1} | wrong).fit(np.eye(3))


def test_each_component_has_its_own_size():
    X = correlated(1, 60, 10)[0]
    model = SparsePCA([4, 1, 2], n_components=3).fit(X)
    assert np.count_nonzero(model.components_, axis=1).tolist() == [4, 1, 2]
    close(model.components_[0], SparsePCA(4).fit(X).components_[0])
    with pytest.raises(ValueError, match="the length of sparsity"):
        SparsePCA([4, 1], n_components=3).fit(X)
    with pytest.raises(ValueError, match="1 or more"):
        SparsePCA([4, 0], n_components=2).fit(X)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_inverse_is_the_regression_on_the_scores(form):
    X = correlated(1, 60, 10)[0] + 7
    model = SparsePCA(3, n_components=4).fit(form(X))
    scores = model.transform(X)
    restored, predictors = model.inverse_transform(scores), np.c_[np.ones(60), scores]
    close(restored, predictors @ np.linalg.lstsq(predictors, X)[0])
    close(model.transform(restored), scores)
    assert restored.var(axis=0, ddof=1).sum() >= model.explained_variance_.sum()
    with pytest.raises(ValueError, match="4 components"):
        model.inverse_transform(X)
